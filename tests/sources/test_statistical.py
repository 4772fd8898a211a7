"""Value labels, dates and encodings in the files of Stata, SPSS and SAS. The data are simulated."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from subsampled_ols import DataWarning, FileError, FormulaError, FormulaWarning, smglm, smols
from subsampled_ols.sources import ReadOptions, open_source
from tests.support import assert_same_fit

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    g = np.arange(120) % 4 + 1.0
    x = g + rng.normal(size=120)
    return pd.DataFrame({"g": g, "x": x, "y": x + 3 * g + rng.normal(size=120)})


def write(table, path, labels=None, **options):
    if labels:
        options["variable_value_labels"] = labels
    WRITERS[path.suffix[1:]](table, path, **options)
    return path


def column(path, name, **options):
    source = open_source(path, replace(ReadOptions(), **options))
    return source.whole_frame()[name]


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_codes_that_share_a_label_are_levels_with_their_own_names(table, tmp_path, name):
    path = write(table, tmp_path / name, {"g": {1: "Adams", 2: "Lake", 3: "Lake", 4: "Union"}})
    with pytest.warns(DataWarning, match=r"same value label.*'Lake \(2\)', 'Lake \(3\)'"):
        found = smols("y ~ x + g", path)
    assert list(found.params.index[1:4]) == ["g[T.Lake (2)]", "g[T.Lake (3)]", "g[T.Union]"]
    np.testing.assert_allclose(found.params, smf.ols("y ~ x + C(g)", table).fit().params)
    assert set(column(path, "g", uncorrected=True)) == {"Adams", "Lake", "Union"}


def test_a_label_that_only_one_of_its_codes_has_in_the_data_keeps_its_name(table, tmp_path):
    labels = {1: "a", 2: "b", 3: "c", 4: "d", 5: "d"}
    assert "g[T.d]" in smols("y ~ g", write(table, tmp_path / "a.dta", {"g": labels})).params


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_a_count_whose_labelled_code_does_not_occur_is_a_number(table, tmp_path, name):
    path = write(table, tmp_path / name, {"g": {99: "refused"}})
    assert_same_fit(smols("y ~ g", path), smf.ols("y ~ g", table).fit())


def test_a_salary_that_is_refused_in_only_one_file_is_a_number_in_all(table, tmp_path):
    table.loc[100, "x"] = -9
    for k in range(2):
        write(table[60 * k : 60 * k + 60], tmp_path / f"{k}.sav", {"x": {-9: "refused"}})
    with pytest.warns(DataWarning, match="'-9: refused'.* read as numbers"):
        found = smols("y ~ x", tmp_path, subset="x != -9")
    assert_same_fit(found, smf.ols("y ~ x", table.drop(100)).fit())


def test_a_code_is_one_level_whatever_its_type_or_label_in_each_file(table, tmp_path):
    labels = {"g": {1: "low", 4: "high"}}
    for k, (kind, own) in enumerate([("int8", labels), ("float32", labels), ("int16", {})]):
        part = table[40 * k : 40 * k + 40].astype({"g": kind})
        part.to_stata(tmp_path / f"{k}.dta", write_index=False, value_labels=own)
    with pytest.warns(DataWarning, match="none for 2 of its values"):
        found = smols("y ~ g", tmp_path)
    np.testing.assert_allclose(found.params, smf.ols("y ~ C(g)", table).fit().params)


def test_files_that_number_their_own_categories_match_by_label(table, tmp_path):
    table["g"] = table.g.map({1: "a", 2: "b", 3: "c", 4: "d"})
    parts = [table[:60], table[60:].query("g != 'a'")]
    for k, part in enumerate(parts):
        part.astype({"g": "category"}).to_stata(tmp_path / f"{k}.dta", write_index=False)
    assert_same_fit(smols("y ~ g", tmp_path), smf.ols("y ~ g", pd.concat(parts)).fit())


def test_a_code_whose_label_changes_between_files_warns(table, tmp_path):
    for k, last in enumerate(["Dune", "Dune Ltd"]):
        write(table, tmp_path / f"{k}.dta", {"g": {1: "a", 2: "b", 3: "c", 4: last}})
    with pytest.warns(DataWarning, match="code 4 with the value label 'Dune' in one file"):
        smols("y ~ x | g", tmp_path)


def test_a_negative_code_is_not_compared_with_labels_in_silence(table, tmp_path):
    path = write(
        table.assign(g=-table.g), tmp_path / "a.dta", {"g": {-k: f"k{k}" for k in range(5)}}
    )
    refused = [-4]  # noqa: F841 - the subset uses it
    for subset in ("g != -4", "~g.isin(refused)"):
        with pytest.warns(FormulaWarning, match="which no number equals"):
            smols("y ~ x", path, subset=subset)


@pytest.mark.parametrize(
    ("labels", "event", "warns"),
    [
        ({0: "Survived", 1: "Died"}, 0, True),
        ({0: "Yes", 1: "No"}, 0, True),
        ({1: "Male", 2: "Female"}, 1, True),
        ({0: "Alive", 1: "Dead"}, 1, False),
        ({1: "Yes", 2: "No"}, 1, False),
    ],
)
def test_an_event_with_the_lower_code_is_named(table, tmp_path, labels, event, warns):
    table["hit"] = min(labels) + 1.0 * (table.y > 10)
    path = write(table, tmp_path / "a.sav", {"hit": labels})
    named = pytest.warns(FormulaWarning, match=f"event is hit = '{labels[event]}'")
    with named if warns else np.errstate():
        found = smglm("hit ~ x", path, family="binomial")
    expected = smf.logit("e ~ x", table.assign(e=1 * (table.hit == event))).fit(disp=0)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_no_cut_within_the_labels_is_fitted_in_silence(table, tmp_path, version):
    labels = {"g": dict(enumerate("abcd", 1))}
    table.to_stata(path := tmp_path / "a.dta", value_labels=labels, version=version)
    content, size = path.read_bytes(), 88  # of the labels in the oldest version
    for lost in range(1, size, 3):
        path.write_bytes(content[:-lost])
        with pytest.raises(FileError, match="cut short"):
            smols("y ~ g", path)
    path.write_bytes(content[:-size])
    with pytest.raises((FileError, DataWarning), match="cut short"):
        smols("y ~ g", path)


@pytest.mark.parametrize("name", ["a.dta", "a.sav", "a.xpt"])
def test_empty_text_and_errors_are_missing(table, tmp_path, name):
    table["t"] = ["a", "b", "", "b", "#REF!", "a"] * 20
    with pytest.warns(DataWarning, match="'#REF!' in 20 rows"):
        found = smols("y ~ t", write(table, tmp_path / name))
    assert_same_fit(found, smf.ols("y ~ t", table[table.t.isin(["a", "b"])]).fit())


@pytest.mark.parametrize(
    "subset", ["year != 2002", "~year.isin([2002])", "year < 2002", "year != g"]
)
def test_a_year_that_is_a_date_is_not_compared_with_numbers(table, tmp_path, subset):
    table["year"] = 2000 + table.g
    path = write(table, tmp_path / "a.dta", variable_format={"year": "%ty"})
    with pytest.raises(FormulaError, match=r"holds dates.*year\.dt\.year"):
        smols("y ~ x", path, subset=subset)
    assert smols("y ~ x", path, subset="year.dt.year != 2002").nobs == 90


@pytest.mark.parametrize(
    ("name", "shown", "usual"),
    [
        ("a.sav", "DATE11", 1.3e10),
        ("a.sav", "DATETIME20", 1.3e10 + 0.25),
        ("a.sav", "TIME8", 3600.5),
        ("a.xpt", "DATE9", -20.0),
        ("a.xpt", "E8601DT19", 1.9e9),
        ("a.dta", "%td", 2e4),
        ("a.dta", "%tc", 1.9e12),
        ("a.dta", "%tm", 700.0),
    ],
)
def test_dates_are_the_librarys_and_a_far_one_is_missing(table, tmp_path, name, shown, usual):
    table["t"] = usual + 1000 * table.g
    path = write(table, tmp_path / name, variable_format={"t": shown})
    read = {"a.sav": pyreadstat.read_sav, "a.xpt": pyreadstat.read_xport}.get(name)
    assert column(path, "t").tolist() == (read(path)[0] if read else pd.read_stata(path)).t.tolist()
    table.loc[3, "t"] = 9e30
    write(table, path, variable_format={"t": shown})
    assert smols("y ~ x", path).nobs == 120
    with pytest.warns(DataWarning, match="outside the years 1 to 9999 in 1 row"):
        assert smols("y ~ C(t)", path).nobs == 119


@pytest.mark.parametrize(("name", "shown"), [("a.sav", "DTIME11"), ("a.xpt", "TIME8")])
def test_durations_do_not_start_again_at_midnight(table, tmp_path, name, shown):
    path = write(table.assign(t=table.g * 36_000), tmp_path / name, variable_format={"t": shown})
    assert column(path, "t")[2] == datetime.timedelta(hours=30)
    found = smols("y ~ I(t / pd.Timedelta(hours=10))", path)
    np.testing.assert_allclose(found.params, smf.ols("y ~ g", table).fit().params)


@pytest.mark.parametrize(
    ("name", "encoding", "word"),
    [
        ("a.dta", "cp1251", "река"),
        ("a.sav", "latin-1", "Köln"),
        ("a.sav", "mac_roman", "Köln"),
        ("a.xpt", "latin_1", "Köln"),
    ],
)
def test_an_encoding_is_used_and_a_wrong_one_is_named(table, tmp_path, name, encoding, word):
    path = write(table.assign(t=["AAAA", "ZZZZ"] * 60), tmp_path / name)
    path.write_bytes(path.read_bytes().replace(b"ZZZZ", word.encode(encoding)))
    assert f"t[T.{word}]" in smols("y ~ t", path, read_options={"encoding": encoding}).params
    with pytest.raises(FileError, match="cannot be read as ascii"):
        smols("y ~ t", path, read_options={"encoding": "ascii"})


def test_a_type_for_no_column_is_not_ignored(table, tmp_path):
    with pytest.warns(DataWarning, match="'gg', which is no column"):
        smols(
            "y ~ x",
            write(table, tmp_path / "a.dta"),
            read_options={"column_types": {"gg": "number"}},
        )


def test_a_portable_file_is_named_with_the_call_that_reads_it(table, tmp_path):
    pyreadstat.write_por(table.rename(columns=str.upper), path := tmp_path / "a.por")
    with pytest.raises(FileError, match=r"SPSS portable file.*read_por\(path\)\[0\]"):
        smols("Y ~ X", path)
