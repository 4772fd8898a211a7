"""Sheets as spreadsheets and labelling services return them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from subsampled_ols import DataError, DataWarning, plan_sample, smols
from tests.support import assert_same_fit


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    records = pd.DataFrame(
        {"x": rng.normal(size=500), "id": 12 * 10**17 + rng.integers(10**16, size=500)}
    )
    records["text"] = np.resize(["=1+1", "#N/A", "007", "a\x0b\nb", 'say "x", y'], 500)
    records["day"] = pd.date_range("2020-01-01", periods=500, freq="7h")
    plan = plan_sample("~ x", records, r=60, rng=1)
    return plan, (records.x + rng.normal(size=500))[plan.rows.index].rename("y")


def assert_measured(found, study):
    plan, y = study
    assert_same_fit(smols("y ~ x", found), smols("y ~ x", plan.with_columns(y)))


@pytest.mark.filterwarnings("ignore:'#N/A' in the text column")
def test_a_workbook_keeps_text_and_comes_back(study, tmp_path):
    plan, y = study
    plan.to_sheet(path := tmp_path / "a.xlsx", "y")
    page = (book := openpyxl.load_workbook(path)).active
    assert [cell.value for cell in page["C"]][1:] == list(map(str, plan.rows.id))
    assert {cell.data_type for cell in page["D"]} == {"s"}
    assert "=1+1" in [cell.value for cell in page["D"]]
    for cell, value in zip(page["F"][1:], y, strict=True):
        cell.value = value
    page.insert_rows(1, 2)
    page["A1"] = "Please fill in"
    book.create_sheet("Read me", 0).append(["A note"])
    book.save(path)
    assert_measured(plan.with_columns(path), study)
    assert_measured(plan.with_columns(path, key="id"), study)


@pytest.mark.parametrize("name", ["Input.plan_row", "Plan Row", "PLAN-ROW"])
def test_a_respelt_key_is_found(study, tmp_path, name):
    plan, y = study
    sheet = pd.DataFrame({name: y.index, "Input.x": plan.rows.x, "y": y})[::-1].reset_index(
        drop=True
    )
    sheet.to_csv(path := tmp_path / "a.csv", index=False)
    for given, key in [(sheet, None), (sheet, name), (path, None), (path, name)]:
        assert_measured(plan.with_columns(given, key), study)


@pytest.mark.parametrize("rounded", [lambda k: f"{k:.5E}", lambda k: k // 10**4 * 10**4, float])
def test_rounded_keys_are_named(study, tmp_path, rounded):
    plan, y = study
    pd.DataFrame({"id": plan.rows.id.map(rounded), "y": y}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match="spreadsheet has rounded"):
        plan.with_columns(tmp_path / "a.csv", key="id")


def test_measurements_that_disagree_are_counted(study):
    plan, y = study
    first = plan.with_columns(y > 0)
    first.with_columns((y > 0).astype(int))
    with pytest.warns(DataWarning, match="in 7 of the 40 rows that both cover"):
        first.with_columns(((y > 0) ^ (np.arange(60) < 7)).rename("y").iloc[:40])


def test_error_cells_are_not_measurements(study):
    plan, y = study
    with pytest.warns(DataWarning, match="'#VALUE!' in 3 rows"):
        found = plan.with_columns(y.astype(object).mask(np.arange(60) < 3, "#VALUE!"))
    assert_same_fit(smols("y ~ x", found), smols("y ~ x", plan.with_columns(y.iloc[3:])))


def test_an_index_named_plan_row_holds_positions():
    records = pd.DataFrame({"x": np.arange(300.0) % 17}, index=np.arange(300)[::-1])
    plan = plan_sample("~ x", records, r=60, rng=1)
    y = pd.Series(np.sin(plan.rows.index), plan.rows.index, name="y")
    returned = y.set_axis(pd.Index(plan.sample["position"], name="plan_row"))[::-1]
    for given in (returned, returned.to_frame()):
        assert_measured(plan.with_columns(given), (plan, y))
        assert_same_fit(plan.fit(given), plan.fit(y))
