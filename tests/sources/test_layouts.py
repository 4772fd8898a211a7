"""Workbooks and text files as people lay them out. The data are simulated."""

import datetime
import gc
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from subsampled_ols import DataError, DataWarning, FileError, FormulaError, FormulaWarning, smols
from tests.support import assert_same_fit


def save(path, rows, merged=()):
    if path.suffix == ".csv":
        pd.DataFrame(rows, dtype=object).to_csv(path, index=False, header=False)
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def rows_of(frame):
    return [list(frame), *frame.to_numpy(object).tolist()]


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, change(content))


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
@pytest.mark.parametrize("label", [None, "Yhteensä"])
def test_a_row_of_sums_is_found_by_its_numbers(base, tmp_path, name, label):
    sums = [base.x.mean(), round(base.y.sum() + 0.04, 1), label]
    path = save(tmp_path / name, [*rows_of(base), [None] * 3, sums])
    with pytest.warns(DataWarning, match="'y' in one row is the sum of all the others"):
        smols("y ~ x", path)
    expected = smf.ols("y ~ x", base).fit()
    assert_same_fit(smols("y ~ x", path, read_options={"skip_footer": 1}), expected)
    assert_same_fit(smols("y ~ x", path, subset="y < 100"), expected)


def test_sums_of_either_sign_in_the_first_row_of_a_later_file(base, tmp_path):
    base["y"] = np.random.default_rng(0).normal(size=12)
    save(tmp_path / "a.csv", rows_of(base))
    header, *rows = rows_of(base)
    save(tmp_path / "b.csv", [header, [0, base.y.sum(), "z"], *rows])
    with pytest.warns(DataWarning, match=r"b\.csv.*position 12"):
        smols("y ~ x", tmp_path)


@pytest.mark.parametrize(
    "values", [[0, 1, 0, 0, 1], [1, 2, 0, 3, 6], np.array([1, -1, 1, 0, 1]) / 3]
)
def test_values_that_add_up_by_chance_are_no_sums(base, tmp_path, values):
    assert smols("y ~ x", save(tmp_path / "a.csv", rows_of(base[:5].assign(x=values)))).nobs == 5


def test_a_cell_merged_downwards_counts_for_each_row(base, tmp_path):
    header, *rows = rows_of(base)
    merged = ["A1:A2", "B1:B2", "C1:C2", "C3:C6", "C7:C10", "C11:C14"]
    path = save(tmp_path / "a.xlsx", [header, [], *rows], merged)
    assert_same_fit(smols("y ~ x + g", path), smf.ols("y ~ x + g", base).fit())


def test_formulas_that_are_all_stored_as_zero(base, tmp_path):
    path = save(tmp_path / "a.xlsx", rows_of(base.assign(z="=A2-1")))
    rewrite(path, lambda text: re.sub(rb"</f><v ?/?>(</v>)?", b"</f><v>0</v>", text))
    with pytest.warns(DataWarning, match="12 formulas in column 'D' that seem never"):
        smols("y ~ x", path)
    rewrite(path, lambda text: text.replace(b"</f><v>0</v>", b"</f><v>7</v>", 1))
    assert smols("z ~ 1", path).params.item() == pytest.approx(7 / 12)


def test_a_number_that_is_both_a_name_and_a_place(base, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as book:
        for name, rows in [("1", 6), ("2", 12)]:
            base[:rows].to_excel(book, sheet_name=name, index=False)
    with pytest.warns(DataWarning, match="sheet named '1' was read; in that place stands '2'"):
        assert smols("y ~ x", path, read_options={"sheet": 1}).nobs == 6
    for sheet, rows in [("1", 6), (0, 6), (2, 12)]:
        assert smols("y ~ x", path, read_options={"sheet": sheet}).nobs == rows


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
@pytest.mark.parametrize("above", [[["Size", None, "Who"]], [["A", "A", "B"], ["p", "q", "r"]]])
def test_a_header_of_several_rows_leads_to_skip_rows(base, tmp_path, name, above):
    path = save(tmp_path / name, [*above, *rows_of(base)])
    with pytest.raises(FormulaError, match="skip_rows") as caught:
        smols("y ~ x", path)
    options = eval(re.search(r"{'skip_rows': \d}", str(caught.value))[0])
    assert_same_fit(smols("y ~ x", path, read_options=options), smf.ols("y ~ x", base).fit())


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv", "a.jsonl"])
def test_errors_and_blanks_among_text_are_missing(base, tmp_path, name):
    table = pd.concat([base, base[:3].assign(g=["#REF!", "#DIV/0!", " "])])
    if name == "a.jsonl":
        table.to_json(tmp_path / name, orient="records", lines=True)
    else:
        save(tmp_path / name, rows_of(table))
    with pytest.warns(DataWarning, match="'#DIV/0!', '#REF!' in column 'g' .* in 2 of its rows"):
        assert_same_fit(smols("y ~ g", tmp_path / name), smf.ols("y ~ g", base).fit())


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
def test_durations_are_durations(base, tmp_path, name):
    base["t"] = pd.to_timedelta(5 * base.x - 10, unit="h")
    path = save(tmp_path / name, rows_of(base))
    with pytest.raises(DataError, match="durations, which have no natural unit"):
        smols("y ~ t", path)
    found = smols("y ~ I(t / pd.Timedelta(hours=5) + 2)", path)
    np.testing.assert_allclose(found.params, smf.ols("y ~ x", base).fit().params)


def test_times_of_day_do_not_become_dummies_in_silence(base, tmp_path):
    base["t"] = [datetime.time(1 + k % 3, 30) for k in range(12)]
    with pytest.warns(FormulaWarning, match="durations or times of day"):
        smols("y ~ t", save(tmp_path / "a.xlsx", rows_of(base)))


def test_sound_files_that_cannot_be_read_are_not_called_damaged(base, tmp_path):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    strict = save(tmp_path / "a.xlsx", rows_of(base))
    rewrite(strict, lambda text: text.replace(usual, b"purl.oclc.org/ooxml/spreadsheetml/main"))
    with zipfile.ZipFile(packed := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", base.to_csv())
        archive.infolist()[0].compress_type = 9
    (western := tmp_path / "a.jsonl").write_bytes('{"y": 1, "x": "Köln"}\n'.encode("cp1252"))
    for path, cause in [(strict, "Strict Open XML"), (packed, "Deflate64"), (western, "UTF-8")]:
        with pytest.raises(FileError, match=cause) as caught:
            smols("y ~ x", path)
        assert "damaged" not in str(caught.value).replace(str(path), "")


def test_json_lines_are_closed(base, tmp_path, recwarn):
    base.to_json(path := tmp_path / "a.jsonl", orient="records", lines=True)
    smols("y ~ x", path)
    gc.collect()
    assert not [caught for caught in recwarn if str(path) in str(caught.message)]


def test_advice_leads_past_a_sheet_of_notes_and_numbers_held_as_text(base, tmp_path):
    spelt = [f"{1000 * y:,.1f}".replace(",", "\u00a0").replace(".", ",") for y in base.y]
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"Read me": ["Simulated."]}).to_excel(book, sheet_name="Notes", index=False)
        base.assign(y=spelt).to_excel(book, sheet_name="Data", index=False)
    with pytest.raises(FileError, match="'sheet': 'Data'"):
        smols("y ~ x", path)
    with pytest.raises(DataError, match="'decimal': ','"):
        smols("y ~ x", path, read_options={"sheet": "Data"})
    found = smols("y ~ x", path, read_options={"sheet": "Data", "decimal": ","})
    np.testing.assert_allclose(found.params, [1000, 2000])
