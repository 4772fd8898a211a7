"""Labels as people write them. Where a message gives advice, following it gives the right fit."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from subsampled_ols import (
    DataError,
    DataWarning,
    FormulaWarning,
    InferenceWarning,
    OptionError,
    plan_sample,
    smglm,
    smols,
)
from subsampled_ols._cli import main
from tests.support import assert_same_fit


def labelled(yes, no, n=120):
    """Half of the rows are events."""
    event = np.arange(n) % 2 == 0
    spelt = [(yes if e else no)[k // 2 % len(yes if e else no)] for k, e in enumerate(event)]
    x = np.random.default_rng(0).normal(size=n) + event
    return pd.DataFrame({"lab": spelt, "x": x, "truth": 1 * event})


def advised(message):
    return re.findall(r"I\(lab(?: == '[^']*'|\.isin\(\[.*?\]\))\)", str(message))[-1]


SPELLINGS = [
    (["yes", "Yes"], ["no"]),
    (["yes", "YES ", "Yes."], ["no", "No"]),
    (["TRUE", "1"], ["FALSE", "0"]),
    (["spam", "Spam"], ["ham"]),
]


@pytest.mark.parametrize(("yes", "no"), SPELLINGS)
def test_the_advice_on_a_text_response_is_right(yes, no):
    data = labelled(yes, no)
    with pytest.raises(DataError) as caught:
        smols("lab ~ x", data)
    assert_same_fit(smols(f"{advised(caught.value)} ~ x", data), smols("truth ~ x", data))


@pytest.mark.parametrize(("yes", "no"), SPELLINGS[:3])
def test_yes_and_no_in_several_spellings_are_two_answers(yes, no):
    data = labelled(yes, no)
    with pytest.warns(FormulaWarning, match="several ways"):
        found = smglm("lab ~ x", data, family="binomial")
    assert_same_fit(found, smglm("truth ~ x", data, family="binomial"))


@pytest.mark.parametrize(("yes", "no"), SPELLINGS)
@pytest.mark.parametrize("test", ["lab == {!r}", "lab != {!r}", "lab.isin([{!r}])", "lab.eq({!r})"])
@pytest.mark.parametrize("place", ["response", "predictor", "subset"])
def test_a_comparison_names_the_spellings_that_it_misses(yes, no, test, place, tmp_path, blocks):
    blocks(7)
    labelled(yes, no).to_parquet(path := tmp_path / "a.parquet")

    def fit(test):
        formula = {"response": f"I({test}) ~ x", "predictor": f"x ~ I({test})"}.get(place, "x ~ 1")
        return smols(formula, path, subset=test if place == "subset" else None)

    with pytest.warns(FormulaWarning, match=re.escape(repr(yes[1]))) as caught:
        fit(test.format(yes[0]))
    cure = re.search(r"(?<=as in ).*(?=\.$)", str(caught[0].message))[0]
    np.testing.assert_allclose(fit(cure).params, fit(f"truth == {int('!=' not in test)}").params)


def test_a_spelling_that_never_occurs_and_text_against_numbers():
    data = labelled(["Yes"], ["No"])
    with pytest.warns(FormulaWarning, match=r"as in ~lab.isin\(\['Yes'\]\)"):
        smols("x ~ 1", data, subset="lab != 'yes'")
    with pytest.warns(FormulaWarning, match="Leave out the quotes"):
        smols("x ~ 1", data, subset="truth != '1'")
    with pytest.warns(FormulaWarning, match="compares 'lab' with a number"):
        smols("x ~ 1", data, subset="lab != 1")


def test_answers_among_other_labels():
    with pytest.warns(FormulaWarning, match=r"lab.isin\(\['Y', 'yes'\]\)"):
        smols("I(lab == 'yes') ~ 1", labelled(["yes", "Y"], ["no", "maybe", "unsure"]))
    data = labelled(["yes"], ["no", "N/A", ""])
    with pytest.warns(FormulaWarning, match="stand for none") as caught:
        smols("I(lab == 'yes') ~ 1", data)
    subset = eval(re.search(r"subset=(.*)\.$", str(caught[0].message))[1])
    assert smols("I(lab == 'yes') ~ 1", data, subset=subset).params.iloc[0] == pytest.approx(0.75)


def test_naming_both_spellings_or_folding_them_is_quiet():
    data = labelled(["yes", "Yes"], ["no"])
    for test in ("(lab == 'yes') | (lab == 'Yes')", "lab.str.lower() == 'yes'", "lab != 'no'"):
        assert smols(f"I({test}) ~ 1", data).params.iloc[0] == pytest.approx(0.5)


@pytest.mark.parametrize("cell", ["?", "#DIV/0!"])
@pytest.mark.parametrize("left", ["lab", "I(lab == 'yes')"])
def test_error_cells_are_missing_with_a_count(cell, left):
    data = labelled(["yes"], ["no"])
    data.loc[:8, "lab"] = cell
    with pytest.warns(DataWarning, match=re.escape(f"{cell!r} (9 rows)")):
        found = smglm(f"{left} ~ x", data, family="binomial")
    assert_same_fit(found, smglm("truth ~ x", data[9:], family="binomial"))


@pytest.mark.parametrize("first", [0, 1])
def test_true_is_one_in_a_file(tmp_path, first):
    data = labelled(["TRUE", "1"], ["false", "0"])
    parts = [data[data.lab.str.isdecimal()], data[~data.lab.str.isdecimal()]]
    parts[first].to_csv(tmp_path / "a.csv", index=False)
    parts[1 - first].to_csv(tmp_path / "b.csv", index=False)
    assert_same_fit(smols("lab ~ x", tmp_path), smols("truth ~ x", data))


def test_the_event_is_named_and_a_yes_that_is_not_the_event_warns(tmp_path, capsys):
    (data := labelled(["Yes"], ["no"])).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(FormulaWarning, match="The event is lab = 'no'") as caught:
        smglm("lab ~ x", data, family="binomial")
    found = smglm(f"{advised(caught[0].message)} ~ x", data, family="binomial")
    assert_same_fit(found, smglm("truth ~ x", data, family="binomial"))
    labelled(["b"], ["a"]).to_csv(tmp_path / "a.csv", index=False)
    assert (
        main(["lab ~ x", str(tmp_path / "a.csv"), "--family", "binomial", "--format", "csv"]) == 0
    )
    assert "The event is lab = 'b'" in capsys.readouterr().err


def test_codes_one_and_two():
    data = labelled([2], [1])
    with pytest.raises(DataError, match=r"I\(lab == 2\)"):
        smglm("lab ~ x", data, family="binomial")


@pytest.mark.parametrize("value", [1, "yes"])
def test_a_response_with_one_value_is_refused_whatever_the_weights(value):
    data = labelled([value], [value], 2000)
    for seed in range(12):
        weights = np.random.default_rng(seed).uniform(0.5, 2, len(data))
        plan = plan_sample("~ x", data, r=100, rng=seed)
        for options in ({"data": data, "weights": weights}, {"data": plan}):
            with pytest.raises(DataError, match="nothing to fit"):
                smglm("lab ~ x", family="binomial", **options)


def test_a_stray_spelling_in_a_proxy_is_blamed_on_the_proxy():
    data = labelled(["yes"], ["no"], 1000)
    records = data[["x"]].assign(guess=data.lab.mask(data.index % 10 == 0, "Yes."))
    records.loc[1::7, "guess"] = "yes"
    plan = plan_sample("~ x", records, r=300, rng=1)
    plan = plan.with_columns(data.lab[plan.rows.index])
    with pytest.warns(FormulaWarning, match="With the proxy 'guess' in place of 'lab'"):
        smglm("lab ~ x", plan, family="binomial", proxy={"lab": "guess"}, population=records)
    records.loc[::9, "guess"] = "maybe"
    with pytest.warns(InferenceWarning, match="proxy was not used.*'guess'"):
        smglm("lab ~ x", plan, family="binomial", proxy={"lab": "guess"}, population=records)


def test_altered_families_are_refused():
    data, poisson = labelled([1], [0]), sm.families.Poisson()
    poisson.variance = sm.families.varfuncs.mu_squared
    for family in (poisson, sm.families.Binomial(sm.families.links.Probit(dbn=stats.logistic))):
        with pytest.raises(OptionError, match="of its own"):
            smglm("lab ~ x", data, family=family)


@pytest.mark.parametrize(
    ("family", "far"), [("gamma", 9), (("poisson", "identity"), -9), (("gamma", "identity"), -9)]
)
def test_an_impossible_mean_warns(family, far):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 300)
    fit = smglm("y ~ x", {"x": x, "y": rng.gamma(20, np.exp(x) / 4)}, family=family)
    for predict in (fit.predict, fit.get_prediction):
        with pytest.warns(InferenceWarning, match="outside the range .* for 1 row"):
            predict({"x": [0.5, far]})
