"""What pandas reads from a URL is read, and it is the file that was named."""

import time
import traceback
from email.utils import formatdate
from types import SimpleNamespace

import fsspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from subsampled_ols import DataWarning, FileError, MissingFileError, smols
from subsampled_ols.sources.files import _remote
from tests.sources.server import serving
from tests.support import assert_same_fit

TOKEN = "dummy-token-0123"
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["x", "y"])
FEW = DATA[:200]


def fit(data, **options):
    return smols("y ~ x", data, method="FULL", **options)


@pytest.fixture
def web(tmp_path, monkeypatch):
    """With the pauses that a fit asked for, in place of taking them."""
    FEW.to_csv(tmp_path / "a.csv", index=False)
    FEW.to_parquet(tmp_path / "a.parquet")
    with serving(tmp_path) as server:
        server.pauses = []
        clock = SimpleNamespace(sleep=server.pauses.append, time=time.time)
        monkeypatch.setattr(_remote, "time", clock)
        yield server


@pytest.fixture
def memory():
    yield (system := fsspec.filesystem("memory"))
    system.rm("/urls", recursive=True)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("b.sav", pyreadstat.write_sav),
        ("b.xpt", pyreadstat.write_xport),
        ("b.csv.gz", pd.DataFrame.to_csv),
        ("b.csv.zip", pd.DataFrame.to_csv),
        ("b.dta", pd.DataFrame.to_stata),
        ("b.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    ],
)
def test_a_reader_that_takes_small_steps_makes_few_requests(web, name, write):
    write(DATA, web.folder / name)
    assert_same_fit(fit(f"{web.url}/{name}"), fit(web.folder / name))
    assert len(web.asked) < 20
    assert sum(web.sent) < 2.1 * (web.folder / name).stat().st_size


@pytest.mark.parametrize("query", ["sig=a%2Fb%3a%7E+c%2B", "range=1::5", "a[0]=*&b", "to=x://y"])
@pytest.mark.parametrize("redirected", [False, True])
def test_a_query_is_sent_as_it_was_given(web, query, redirected):
    target = f"/a.parquet?{query}"

    def instead(request):
        if request.path == "/moved":
            return 302, {"Location": target}
        return None if (request.command, request.path) == ("GET", target) else (403, {})

    web.instead = instead
    assert_same_fit(fit(web.url + ("/moved" if redirected else target)), fit(FEW))


@pytest.mark.parametrize("name", ["a b.csv", "é.csv", "100%.csv", "d[1].csv"])
def test_a_name_that_needs_escapes(web, name):
    (web.folder / "a.csv").rename(path := web.folder / name)
    moved = 302, {"Location": "/" + name.encode().decode("latin-1")}
    web.instead = lambda request: moved if request.path == "/moved" else None
    uris = path.as_uri(), f"file://{path}", f"FILE://localhost{path}", f"file:{path}"
    for url in (f"{web.url}/{name}", f"{web.url}/moved", *uris):
        assert_same_fit(fit(url), fit(FEW))


def test_a_file_uri_may_keep_the_escapes_of_a_partition(tmp_path):
    FEW.assign(city="New York").to_parquet(tmp_path, partition_cols=["city"])
    assert fit(f"file://{tmp_path}/city=New%20York/*.parquet").nobs == 200


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_other_ways_to_the_same_file(web, name):
    for start in (web.url.upper(), f"simplecache::{web.url}", f" {web.url}"):
        assert_same_fit(fit(f"{start}/{name}?token={TOKEN}"), fit(FEW))
    web.instead = lambda request: (400, {}) if "Range" in request.headers else None
    assert_same_fit(fit(f"{web.url}/{name}"), fit(FEW))
    web.instead, web.compresses = lambda request: None, True
    assert_same_fit(fit(f"{web.url}/{name}"), fit(FEW))


def test_a_proxy_is_used_unless_the_host_is_exempt(web, monkeypatch):
    with serving(web.folder) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        assert fit(f"{web.url}/a.csv?s=%2F").nobs == 200
        assert (set(proxy.asked), web.asked) == ({f"{web.url}/a.csv?s=%2F"}, [])
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert fit(f"{web.url}/a.csv").nobs == 200
        assert set(web.asked) == {"/a.csv"}


def test_a_query_tells_files_apart(web):
    DATA[200:500].to_csv(web.folder / "b.csv", index=False)
    web.name_of = lambda target: f"{target[-1]}.csv"
    first, second = (f"{web.url}/get?token={TOKEN}&id={name}" for name in "ab")
    assert_same_fit(fit([first, second]), fit(DATA[:500]))
    with pytest.warns(DataWarning, match="/get' is named more than once"):
        fit([first, first])


def test_a_change_shows_in_the_time_of_the_file(web):
    found = fit(f"{web.url}/a.parquet")
    (path := web.folder / "a.parquet").write_bytes(path.read_bytes())
    with pytest.raises(FileError, match="changed"):
        found.fit(cov_type="HC3")


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("served", [0, 2])
def test_a_busy_server_is_given_its_time(web, status, dated, served):
    wait = formatdate(time.time() + 30, usegmt=True) if dated else "30"
    busy = status, {"Retry-After": wait}
    web.instead = lambda request: busy if len(web.asked) > served and not web.pauses else None
    assert fit(f"{web.url}/a.csv").nobs == 200
    assert web.pauses == [pytest.approx(30, abs=10 * dated)]


@pytest.mark.parametrize(
    ("status", "headers", "attempts", "advice"),
    [
        (429, {"Retry-After": "3600"}, 1, "in 3,600 s"),
        (429, {"Retry-After": "soon"}, 4, "limits requests"),
        (500, {}, 4, "try again"),
        (403, {}, 1, "storage_options"),
    ],
)
def test_a_refusal_is_named(web, status, headers, attempts, advice):
    web.instead = lambda request: (status, headers)
    with pytest.raises(FileError, match=f"status {status}.*{advice}") as caught:
        fit(f"{web.url}/a.csv")
    assert not isinstance(caught.value, MissingFileError)
    assert len(web.asked) == attempts


@pytest.mark.parametrize(
    "form",
    [
        "simplecache::http://{host}/a.csv?token={key}",
        "HTTP://{host}/a.csv?{key}",
        "http://{host}/a.csv#access={key}",
        "http://{key}@{host}/a.csv",
        "filecache::http://me:{key}@{host}/a.csv",
        "zip://a.csv::http://{host}/a.zip?token={key}",
        "http:/{host}/a.csv?token={key}",
        "unknown://me:a/{key}@{host}/a.csv?sig={key}",
        "memory://nowhere/a.csv?sig={key}",
    ],
)
@pytest.mark.parametrize("status", [403, 404, 500])
def test_no_error_shows_a_token(web, form, status):
    web.instead = lambda request: (status, {})
    url = form.format(host=web.url.removeprefix("http://"), key=TOKEN)
    with pytest.raises(FileError) as caught:
        fit(url)
    assert TOKEN not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("place", ["d[1].csv", "k[1]", "k[1]/*.csv", "k[1]/d[1].csv"])
def test_a_name_with_brackets_is_a_pattern_only_if_nothing_has_it(tmp_path, memory, place):
    sizes = {"d[1].csv": 30, "d1.csv": 20, "k[1]/d[1].csv": 30, "k1/d1.csv": 20, "e1.csv": 10}
    for name, rows in sizes.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        DATA[:rows].to_csv(tmp_path / name)
        memory.pipe(f"/urls/{name}", (tmp_path / name).read_bytes())
    for top in (tmp_path, "memory://urls"):
        assert fit(f"{top}/{place}").nobs == 30
        assert fit(f"{top}/e[12].csv").nobs == 10


@pytest.mark.parametrize("marker", ["_delta_log/0.json", "metadata/1.metadata.json", ".hoodie/a"])
def test_some_files_of_a_table_with_a_log(tmp_path, memory, marker):
    for name in ("t/data/a.parquet", "t/data/b.parquet", f"t/{marker}"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        FEW.to_parquet(tmp_path / name)
        memory.pipe(f"/urls/{name}", FEW.to_parquet())
    for top in (f"{tmp_path}/t/data", "memory://urls/t/data"):
        for data in (top, f"{top}/*.parquet", [f"{top}/a.parquet", f"{top}/b.parquet"]):
            with pytest.raises(FileError, match="only the log says"):
                fit(data)
        assert fit(f"{top}/a.parquet").nobs == 200


def test_the_lock_of_an_open_workbook_is_no_data(tmp_path, memory):
    FEW.to_excel(tmp_path / "a.xlsx", index=False, engine="openpyxl")
    (tmp_path / "~$a.xlsx").write_bytes(b"\4user".ljust(165, b"\0"))
    memory.put(str(tmp_path), "/urls", recursive=True)
    for data in (tmp_path, tmp_path / "*.xlsx", list(tmp_path.iterdir()), "memory://urls"):
        assert fit(data).nobs == 200
