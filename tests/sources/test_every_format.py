"""One simulated table gives the same fit and warnings in every format, in parts, and over HTTP."""

import re
import threading
import warnings
import zipfile
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from subsampled_ols import SubsampledOLSWarning, smols

SEED, ROWS = 0, 150
FORMULA = "y ~ x + C(grade, Treatment('low')) + note + I(day > '2020-07-01') | town + kind + item"
BY_CODES = "y ~ x + C(grade) + note + I(day > '2020-07-01') + C(town) + C(kind) + item"
SLOPES = {
    "x": "x",
    "C(grade, Treatment('low'))[T.mid]": "C(grade)[T.2]",
    "C(grade, Treatment('low'))[T.high]": "C(grade)[T.3]",
    "note[T.late]": "note[T.late]",
    "I(day > '2020-07-01')[T.True]": "I(day > '2020-07-01')[T.True]",
}
ITEMS = ["1.1", "1.10", "2.1", "2.10", "07", "7"]
LABELS = {
    "grade": {1: "low", 2: "mid", 3: "high"},
    "town": {code: f"Town {code // 2}" for code in range(8)},  # each label has two codes
    "kind": {1: "first", 4: "last"},  # 2 and 3 have none
    "x": {-9: "refused"},  # it never occurs
}


def simulated(seed):
    rng = np.random.default_rng(seed)
    pick = partial(rng.choice, size=ROWS)
    table = pd.DataFrame(
        {
            "x": rng.normal(size=ROWS).round(6),
            "grade": pick([1, 2, 3]),
            "town": np.sort(pick(8)),  # so each part lacks some
            "kind": pick([1.0, 2.0, 3.0, 4.0]),
            "note": pick(["early", "late", "", " "], p=[0.45, 0.45, 0.05, 0.05]),
            "item": pick(ITEMS),
            "firm": pick(
                ["Acme", "ACME", *(f"firm {k}" for k in range(30))], p=[0.1] * 2 + [0.8 / 30] * 30
            ),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(pick(365), unit="D"),
        }
    )
    table["y"] = (table.x + table.town + table.grade + rng.normal(size=ROWS)).round(6)
    for name in ("x", "y", "day"):
        table[name] = table[name].mask(rng.random(ROWS) < 0.03)
    table.loc[3, "kind"] = np.nan  # so only the first part holds it as floats
    return table


def named(table):
    """For a format without value labels."""
    return table.assign(grade=table.grade.map(LABELS["grade"]))


def with_nulls(table):
    """For a format that tells missing text from empty text."""
    return named(table).assign(note=table.note.where(table.note.str.strip() != ""))


def stata(table, path, **options):
    table = table if table.kind.hasnans else table.astype({"kind": "int8"})
    table.to_stata(
        path, write_index=False, value_labels=LABELS, convert_dates={"day": "td"}, **options
    )


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", named(table).to_csv(index=False))


def json_lines(table, path):
    table = named(table).assign(day=table.day.dt.strftime("%Y-%m-%d"))
    table.to_json(path, orient="records", lines=True)


LABELLED = {
    "114.dta": stata,
    "118.dta": partial(stata, version=118),
    "sav": partial(pyreadstat.write_sav, variable_value_labels=LABELS),
    "zsav": partial(pyreadstat.write_sav, variable_value_labels=LABELS, compress=True),
}
TYPED = {
    "parquet": lambda table, path: with_nulls(table).to_parquet(path, index=False),
    "feather": lambda table, path: with_nulls(table).reset_index(drop=True).to_feather(path),
    "xpt": lambda table, path: pyreadstat.write_xport(named(table), path),
}
if hasattr(pyreadstat, "write_sas7bdat"):
    TYPED["sas7bdat"] = lambda table, path: pyreadstat.write_sas7bdat(named(table), path)
UNTYPED = {
    "csv": lambda table, path: named(table).to_csv(path, index=False),
    "tsv.gz": lambda table, path: named(table).to_csv(path, index=False, sep="\t"),
    "xlsx": lambda table, path: named(table).to_excel(path, index=False),
    "jsonl": json_lines,
    "zip": zipped,
}
WRITERS = LABELLED | TYPED | UNTYPED


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *args):
        pass

    def do_GET(self):
        whole = content = (self.server.folder / self.path[1:]).read_bytes()
        asked = self.headers.get("Range")
        self.send_response(206 if asked else 200)
        if asked:
            first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", asked).groups()
            content = whole[int(first) : int(last or len(whole)) + 1]
            end = int(first) + len(content) - 1
            self.send_header("Content-Range", f"bytes {first}-{end}/{len(whole)}")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    do_HEAD = do_GET


@pytest.fixture
def url(tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.folder = tmp_path
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


@pytest.fixture(scope="module")
def case():
    table = simulated(SEED)
    complete = table[table.note.str.strip() != ""].dropna()
    clusters = {"groups": pd.factorize(complete.firm)[0]}
    model = smf.ols(BY_CODES, complete)
    return SimpleNamespace(
        table=table,
        expected=model.fit(cov_type="cluster", cov_kwds=clusters),
        said=fit(with_nulls(table))[1],
    )


def fit(data, **options):
    """The result, and the warnings without the names of files."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SubsampledOLSWarning)
        found = smols(FORMULA, data, method="FULL", cov_type="cluster", groups="firm", **options)
    ours = (str(k.message) for k in caught if issubclass(k.category, SubsampledOLSWarning))
    return found, {re.sub(r"\S*(whole|part\d)\.\S*", "FILE", text) for text in ours}


@pytest.mark.parametrize("ending", WRITERS)
def test_the_same_fit_and_warnings(case, ending, tmp_path, url):
    parts = {f"part{k}.{ending}": case.table[50 * k : 50 * (k + 1)] for k in range(3)}
    for name, rows in {f"whole.{ending}": case.table, **parts}.items():
        WRITERS[ending](rows, tmp_path / name)
    routes = [
        [f"{place}/{name}" for name in names]
        for place in (tmp_path, url)
        for names in ([f"whole.{ending}"], parts)
    ]
    options = {"read_options": {"column_types": {"item": "text"}}} if ending in UNTYPED else {}
    fits, said = zip(*(fit(route, **options) for route in routes), strict=True)

    for found in fits:
        assert found.nobs == case.expected.nobs
        for name in ("params", "bse"):
            expected = getattr(case.expected, name)[list(SLOPES.values())]
            np.testing.assert_allclose(getattr(found, name)[list(SLOPES)], expected, rtol=1e-7)
    assert all(each == said[0] for each in said)
    of_labels = sorted(text for text in said[0] if "value label" in text)
    assert said[0].difference(of_labels) == case.said
    assert any("'ACME' and 'Acme'" in text for text in case.said)
    columns = [re.match(r"Column '(\w+)'", text)[1] for text in of_labels]
    assert columns == (["kind", "town"] if ending in LABELLED else [])
    if ending in UNTYPED:
        for route in routes[:2]:
            (merged,) = fit(route)[1] - case.said
            assert "'07' and '7'; '1.1' and '1.10'; '2.1' and '2.10'" in merged
