"""Files of other programs give the fit of the frame that pandas reads from them."""

import gzip
import json
import pickle
import re
import sqlite3
import sys
import zipfile

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from subsampled_ols import DataError, DataWarning, FileError, OptionError, plan_sample, smols
from subsampled_ols._cli import main
from subsampled_ols.sources.formats import _converted, _statistical
from tests.support import assert_same_fit, assert_same_sample, mixed_frame

FORMULA = "y ~ x + g + C(k) + grade"
GRADES = {1: "low", 2: "mid", 3: "high"}


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(_statistical, "_PIECE_CELLS", 1)
    monkeypatch.setattr(_converted, "_PIECE_ROWS", 700)
    monkeypatch.setattr(_converted, "_PIECE_BYTES", 5000)
    frame = mixed_frame(4500)[["y", "x", "g", "k"]].astype({"g": object})
    return frame.assign(grade=3 - np.arange(len(frame)) // 1500)  # a piece lacks some levels


def stata(frame, path, **options):
    frame.to_stata(path, write_index=False, value_labels={"grade": GRADES}, **options)


def zipped(write, name):
    def pack(frame, path):
        write(frame, inner := path.with_name(name))
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(inner, f"folder/{name}")
            archive.writestr("README.txt", "Simulated.")

    return pack


def read_zipped(read, name):
    return lambda path: read(path.with_name(name))


FORMATS = {
    "old.dta": (stata, pd.read_stata),
    "new.dta": (lambda f, p: stata(f, p, version=118), pd.read_stata),
    "a.dta.gz": (stata, pd.read_stata),
    "a.sav": (
        lambda f, p: pyreadstat.write_sav(f, p, variable_value_labels={"grade": GRADES}),
        pd.read_spss,
    ),
    "a.xpt": (
        lambda f, p: pyreadstat.write_xport(f, p, file_format_version=5),
        lambda p: pd.read_sas(p, encoding="utf-8"),
    ),
    "a.xlsx": (
        lambda f, p: f.to_excel(p, index=False),
        lambda p: pd.read_excel(p, engine="openpyxl"),
    ),
    "a.jsonl": (
        lambda f, p: f.to_json(p, orient="records", lines=True),
        lambda p: pd.read_json(p, lines=True, precise_float=True),
    ),
    "csv.zip": (
        zipped(lambda f, p: f.to_csv(p, index=False), "b.csv"),
        read_zipped(pd.read_csv, "b.csv"),
    ),
    "parquet.zip": (
        zipped(pd.DataFrame.to_parquet, "b.parquet"),
        read_zipped(pd.read_parquet, "b.parquet"),
    ),
    "stata.zip": (zipped(stata, "b.dta"), read_zipped(pd.read_stata, "b.dta")),
}


@pytest.mark.parametrize("name", FORMATS)
def test_fits_plans_and_the_command_agree_with_pandas(table, tmp_path, name, capsys):
    (write, read), path = FORMATS[name], tmp_path / name
    write(table, path)
    frame = read(path)
    assert_same_sample(*(smols(FORMULA, data, r=500, rng=1) for data in (path, frame)))
    ours, theirs = (plan_sample("~ x + grade", data, r=60, rng=1) for data in (path, frame))
    assert ours.rows.index.equals(theirs.rows.index)
    assert ours.rows.grade.tolist() == theirs.rows.grade.tolist()
    assert ours.extend(10, path).r == 70
    assert main([FORMULA, str(path), "--format", "json"]) == 0
    printed = [line["coef"] for line in json.loads(capsys.readouterr().out)]
    np.testing.assert_allclose(printed, smols(FORMULA, frame).params)


@pytest.mark.parametrize("share", [0.03, 0.61])
@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_was_cut_short_is_named(table, tmp_path, name, share):
    FORMATS[name][0](table, path := tmp_path / name)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content)) | 1])
    with pytest.raises(FileError, match=re.escape(name)):
        smols(FORMULA, path)


def test_a_folder_of_stata_files(table, tmp_path):
    stata(table[:2000], tmp_path / "a.dta")
    stata(table[2000:], tmp_path / "b.dta")
    assert_same_fit(smols("y ~ x + g", tmp_path), smols("y ~ x + g", table))


def test_declared_missing_values_are_missing(table, tmp_path):
    coded = table.fillna({"x": -99.0})
    pyreadstat.write_sav(coded, tmp_path / "a.sav", missing_ranges={"x": [-99.0]})
    lettered = table.astype({"x": object}).fillna({"x": "a"})
    pyreadstat.write_dta(lettered, tmp_path / "a.dta", missing_user_values={"x": ["a"]})
    for name in ("a.sav", "a.dta"):
        assert_same_fit(smols("y ~ x", tmp_path / name), smols("y ~ x", table))


def test_numbers_with_one_label_warn_and_the_advice_gives_numbers(table, tmp_path):
    table["age"] = 20 + np.arange(len(table)) % 80
    table.to_stata(path := tmp_path / "a.dta", value_labels={"age": {99: "refused"}})
    with pytest.warns(DataWarning, match="'column_types': {'age': 'number'}"):
        assert_same_fit(smols("y ~ age", path), smols("y ~ age", table))
    found = smols("y ~ age", path, read_options={"column_types": {"age": "number"}})
    assert_same_fit(found, smols("y ~ age", table))


def test_a_workbook_with_a_title_notes_errors_and_two_sheets(base, tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Data"
    rows = [["A simulated\nstudy"], [], ["x", "y", "g"], *base.to_numpy().tolist()]
    for row in [*rows, [13, "#DIV/0!", "c"], [], ["Source: none, really"]]:
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(path := tmp_path / "a.xlsx")
    with pytest.warns(DataWarning, match=r"'#DIV/0!' in column 'y' .* in 1 of its rows"):
        assert_same_fit(smols("y ~ x", path), smols("y ~ x", base))
    book["Empty"].append(["a codebook"])
    book.save(path)
    with pytest.raises(FileError, match="'sheet': 'Data'"):
        smols("y ~ x", path)
    assert smols("x ~ g", path, read_options={"sheet": "Data"}).nobs == 13
    with pytest.raises(OptionError, match="no sheet 'Other'"):
        smols("y ~ x", path, read_options={"sheet": "Other"})


def test_json_lines_whose_keys_vary(base, tmp_path):
    records = [{"y": 1.0}, *base.assign(g=base.g.replace("a", "NA")).to_dict("records")]
    records[3] = dict(reversed(records[3].items())) | {"more": {"a": [1, 'b"\n']}}
    (path := tmp_path / "a.json").write_text("\n".join(map(json.dumps, records)))
    assert_same_fit(smols("y ~ x + g", path), smols("y ~ x + g", pd.DataFrame(records)))


def test_what_would_expand_too_far_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"x,y\n" + b"1,2\n" * 26_000_000)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD20000"] = "x", 1
    book.save(tmp_path / "a.xlsx")
    for name in ("a.zip", "a.xlsx"):
        with pytest.raises(FileError, match="past the limit"):
            smols("y ~ x", tmp_path / name)


def test_formats_that_are_not_read_are_named_with_a_call_that_works(base, tmp_path):
    with sqlite3.connect(tmp_path / "SQLite") as connection:
        base.to_sql("name", connection)
    connection.close()
    with duckdb.connect(tmp_path / "DuckDB") as connection:
        connection.from_df(base).create("name")
    base.to_json(tmp_path / "JSON", orient="records")
    (tmp_path / "pickle").write_bytes(pickle.dumps(base))
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match=f"is an? {path.name}") as caught:
            smols("y ~ x", path)
        call = re.search(r"as the data: (.*\))", str(caught.value))[1]
        data = eval(call, globals(), {"path": str(path)})
        assert_same_fit(smols("y ~ x", data), smols("y ~ x", base))
    for start, name in [(b"X\n\0\0\0\3", "RDS"), (b"RDX3\nX\n\0\0", "RData")]:
        (tmp_path / "a").write_bytes(gzip.compress(start + bytes(99)))
        with pytest.raises(FileError, match=f"is an {name} file of R"):
            smols("y ~ x", tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [("a.xlsx", "openpyxl", "excel"), ("a.sav", "pyreadstat", "statistical")],
)
def test_a_missing_library_gives_its_command(table, tmp_path, monkeypatch, name, library, extra):
    FORMATS[name][0](table[:20], tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(FileError, match=re.escape(f"pip install 'subsampled-ols[{extra}]'")):
        smols("y ~ x", tmp_path / name)


NOTES = ['"---"', "", '"Source: an agency, 2020"', "Rates are per 100,000.", "---"]


@pytest.mark.parametrize("mark", [",", "\t", ";"])
@pytest.mark.parametrize("order", [["x", "y", "g"], ["g", "x", "y"]])
def test_notes_under_a_table_are_passed_or_counted(base, tmp_path, mark, order):
    (path := tmp_path / "a.csv").write_text(
        base[order].to_csv(index=False, sep=mark) + "\n".join(NOTES * 5)
    )
    try:
        found = smols("y ~ x", path)
    except FileError as error:
        found = smols(
            "y ~ x", path, read_options=eval(re.search(r"{'skip_footer.*}", str(error))[0])
        )
    assert_same_fit(found, smols("y ~ x", base))


def test_a_last_row_with_a_quoted_line_break_is_no_note(base, tmp_path):
    base.assign(g=base.g + "\nmore").to_csv(path := tmp_path / "a.csv", index=False)
    assert smols("y ~ x", path).nobs == 12


@pytest.mark.parametrize("label", ["Total", "2003 Total", "SUBTOTAL:"])
def test_subtotals_are_counted_and_the_advice_leaves_them_out(base, tmp_path, label):
    sums = base.groupby("g", as_index=False).agg({"x": "max", "y": "sum"}).assign(Notes=label)
    table = pd.concat([base, sums]).sort_values("g", kind="stable")
    table.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.warns(DataWarning, match=f"3 rows labelled '{label}'") as caught:
        smols("y ~ x", path)
    subset = eval(re.search(r"subset=(.*)\.$", str(caught[0].message))[1])
    assert_same_fit(smols("y ~ x", path, subset=subset), smols("y ~ x", base))


def test_numbers_that_a_workbook_holds_as_text_with_a_decimal_comma(base, tmp_path):
    texts = base.y.astype(object).mask(base.index > 1, base.y.astype(str).str.replace(".", ","))
    base.assign(y=texts).to_excel(path := tmp_path / "a.xlsx", index=False)
    with pytest.raises(DataError, match="'decimal': ','"):
        smols("y ~ x", path)
    assert_same_fit(smols("y ~ x", path, read_options={"decimal": ","}), smols("y ~ x", base))


def test_a_last_row_that_averages_and_a_subset_that_keeps_it(base, tmp_path):
    pd.concat([base, base.tail(1).assign(g="Total Europe")]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(DataWarning, match="1 row labelled 'Total Europe'"):
        smols("y ~ x", tmp_path / "a.csv", subset="g != 'a'")
    assert smols("y ~ x", tmp_path / "a.csv", subset="g == 'a'").nobs == 4


def test_formulas_that_were_never_computed(base, tmp_path):
    base.assign(y=base.y.astype(object).mask(base.x > 9, "=A2*2")).to_excel(
        tmp_path / "a.xlsx", engine="openpyxl"
    )
    with pytest.warns(DataWarning, match="3 formulas with no stored value"):
        smols("y ~ x", tmp_path / "a.xlsx")


def test_a_code_for_missing_matches_with_decimals(base, tmp_path):
    base.assign(y=base.y.mask(base.x > 9, -999)).to_csv(tmp_path / "a.csv", index=False)
    assert smols("y ~ x", tmp_path / "a.csv", read_options={"na_values": ["-999"]}).nobs == 9
