"""References, ids and outcomes that do not mean what they seem to. The data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from subsampled_ols import (
    DataError,
    DataWarning,
    FormulaError,
    FormulaWarning,
    SamplePlan,
    plan_sample,
    smglm,
    smols,
)
from subsampled_ols.sources.csv import _reader
from tests.support import assert_same_fit

USES = {
    "term": {"formula": "y ~ x + C(g)"},
    "absorbed": {"formula": "y ~ x | g"},
    "crossed": {"formula": "y ~ x | g^a"},
    "clusters": {"formula": "y ~ x", "cov_type": "cluster", "groups": "g", "method": "FULL"},
    "drawn": {"formula": "y ~ x", "cov_type": "cluster", "groups": "g", "r": 2000, "rng": 0},
}
pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(3000, 2)), columns=["a", "b"])
    return table.assign(x=rng.normal(size=3000), y=rng.normal(size=3000))


def cycle(table, values):
    return table.assign(g=pd.Series(values).take(np.arange(len(table)) % len(values)).array)


@pytest.mark.parametrize(
    ("levels", "contrast", "taken"),
    [
        ([-4, -2, 0, 2], "Treatment(-1)", "2"),
        ([-2.0, 1.0, 3.0], "Treatment(reference=0)", "-2.0"),
        (["-2", "-1", "0"], "Treatment(-1)", "'0'. To choose it, write '-1', in quotes"),
        (["t-2", "t+0", "never"], "Treatment(-1)", "'t-2'"),
        ([5, 6, 7], "Sum(1)", "6"),
    ],
)
def test_a_reference_that_is_no_level_is_named(table, levels, contrast, taken):
    table, formula = cycle(table, levels), f"y ~ C(g, {contrast})"
    with pytest.warns(FormulaWarning, match=re.escape(f"the reference is {taken}")):
        assert_same_fit(smols(formula, table), smf.ols(formula, table).fit())


@pytest.mark.parametrize("levels", [[-2, -1, 0], [-1.0, 0.5], ["a", "b", "c"], [False, True]])
def test_a_reference_that_is_a_level_or_plainly_a_place_is_quiet(table, levels):
    table, formula = cycle(table, levels), "y ~ C(g, Treatment(-1))"
    assert_same_fit(smols(formula, table), smf.ols(formula, table).fit())


def test_a_subset_can_take_the_reference_away(table):
    with pytest.warns(FormulaWarning, match="no level -1"):
        smols("y ~ C(g, Treatment(-1))", cycle(table, [-2, -1, 0]), subset="g != -1")


def test_infinity_is_a_level(table, tmp_path):
    table, formula = cycle(table, [-np.inf, -1, 0, np.nan]), "y ~ x + C(g, Treatment(-1))"
    expected = smf.ols(formula, table).fit()
    assert_same_fit(smols(formula, table), expected)
    assert smols("y ~ x | g", table).params["x"] == pytest.approx(expected.params["x"])
    plan_sample(formula[1:], table, r=50, rng=0).save(tmp_path / "a.plan")
    assert SamplePlan.load(tmp_path / "a.plan", trust=True).extend(10, table).r == 60
    with pytest.raises(DataError, match="infinite values in g"):
        smols("y ~ g", table)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("others", [8, 200])
@pytest.mark.parametrize(
    "pair", [("ACME Inc.", "Acme inc"), ("Zurich", "Zürich"), ("Borg", "Borg ")]
)
def test_ids_that_split(table, use, others, pair):
    table = cycle(table, [*pair, *(f"firm {k}" for k in range(others))])
    with pytest.warns(
        FormulaWarning, match=re.escape("{!r} and {!r}".format(*sorted(pair, key=repr)))
    ):
        smols(data=table, **USES[use])


@pytest.mark.parametrize("use", USES)
def test_a_spelling_that_no_fitted_row_has_is_quiet(table, use):
    table = cycle(table, ["ACME", "Acme", "A+", "A-", *"pqrstu"]).astype({"g": "category"})
    table.loc[table.g == "ACME", "y"] = np.nan
    assert smols(data=table, **USES[use]).params.notna().all()


@pytest.mark.parametrize("use", USES)
def test_empty_text_in_a_frame_stays_a_level_and_warns(table, use):
    with pytest.warns(DataWarning, match="empty text"):
        smols(data=cycle(table, ["", *"pqrstuvw"]), **USES[use])


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("pair", [("1.1", "1.10"), ("007", "7"), ("10E2", "1E3")])
def test_ids_that_merge_as_numbers(table, tmp_path, monkeypatch, use, pair):
    monkeypatch.setattr(_reader, "_FEW_CELLS", 0)
    table = cycle(table, [*pair, *map(str, range(20, 40))])
    table.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.warns(DataWarning, match="{!r} and {!r}".format(*pair)) as caught:
        smols(data=path, **USES[use])
    options = eval(re.search("{.*}", str(caught[0].message))[0])
    assert_same_fit(
        smols(data=path, read_options=options, **USES[use]), smols(data=table, **USES[use])
    )
    assert smols("y ~ g", path).nobs == len(table)  # as numbers they are the same


def test_whole_numbers_that_one_file_writes_as_floats_are_quiet(table, tmp_path):
    table.to_csv(tmp_path / "1.csv", index=False)
    table.astype(float).to_csv(tmp_path / "2.csv", index=False)
    assert len(smols("y ~ C(a)", tmp_path).params) == 2


@pytest.mark.parametrize("left", ["a + b", "cbind(a, b)", "I(x > 0) + a", "a + I((1 - a) * b)"])
def test_two_outcomes_warn(table, left):
    with pytest.warns(FormulaWarning, match="successes and failures"):
        smglm(f"{left} ~ y", table, family="binomial")


@pytest.mark.parametrize("late_count", [False, True])
def test_true_successes_and_failures_are_quiet(table, late_count):
    if late_count:
        table.loc[2999, "b"] = 2
    else:
        table["b"] = 1 - table.a
    tried = table[table.a + table.b > 0]
    expected = smf.glm("a + b ~ x", tried, family=sm.families.Binomial()).fit()
    found = smglm("a + b ~ x", table, family="binomial")
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    "subset",
    [
        "a == 1 and x > 0",
        "a == 1 or x > 0",
        "not a",
        "0 < x < 1",
        "a == 1 & b > 0",
        "x > 0 & y < 1",
        "a in [0, 1]",
    ],
)
def test_words_of_logic_lead_to_the_operators(table, subset):
    with pytest.raises(FormulaError, match=re.escape("(a == 1) & (b > 2)")):
        smols("y ~ x", table, subset=subset)


def test_an_operator_that_binds_before_its_comparison_warns(table):
    with pytest.warns(FormulaWarning, match="before the comparison"):
        smols("y ~ x", table, subset="a == 1 & (x > 0)")


@pytest.mark.parametrize("subset", ["(a == 1) & (x > 0)", "(a == 1) | (x > 0)", "~(a == 1)"])
def test_the_operators_work_in_a_subset(table, subset):
    assert_same_fit(
        smols("y ~ x", table, subset=subset), smf.ols("y ~ x", table.query(subset)).fit()
    )


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%d %b %Y", "%d%b%Y", "%B %d, %Y"]
)
@pytest.mark.parametrize("test", ["> '2020-02-01'", "!= '2020-02-01'"])
def test_dates_that_are_compared_as_text(table, form, test):
    days = pd.date_range("2020-01-01", periods=100)
    rows = eval(f"g {test}", {"g": cycle(table, days).g}).sum()
    assert smols("y ~ x", cycle(table, days.astype(str)), subset=f"g {test}").nobs == rows
    table = cycle(table, days.strftime(form))
    with pytest.raises(FormulaWarning, match="letter by letter"):
        smols(f"y ~ I(g {test})", table)
    assert smols("y ~ x", table, subset=f"pd.to_datetime(g, format={form!r}) {test}").nobs == rows


def test_dates_that_meet_numbers_in_other_ways(table):
    table = cycle(table, pd.to_datetime(["2020", "2021"]))
    for data, subset in [
        (table, "~np.isin(g, [2020])"),
        (table.astype({"g": "category"}), "g != 2020"),
    ]:
        with pytest.warns(FormulaWarning, match="which no number equals"):
            smols("y ~ x", data, subset=subset)
