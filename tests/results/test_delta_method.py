import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from subsampled_ols import plan_sample, smglm, smols, smquantreg
from subsampled_ols.errors import DataError, InferenceWarning, OptionError


def simulated(n=20_000, seed=0, level=5.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "treat": rng.integers(0, 2, n),
            "x": rng.uniform(1, 3, n),
            "g": rng.choice(["a", "b c", "d"], n),
            "site": rng.integers(0, 40, n),
            "time": rng.uniform(1, 2, n),
        }
    )
    frame["y"] = level + 0.5 * frame.treat + (frame.x - 2) + rng.standard_t(5, n)
    frame["event"] = 1 * (rng.random(n) < 1 / (1 + np.exp(3 - frame.treat - 0.5 * frame.x)))
    frame["count"] = rng.poisson(frame.time * np.exp(0.3 * frame.treat))
    return frame


DATA = simulated()
FULL = smols("y ~ treat * x + np.log(x) + C(g) + I(x ** 2)", DATA, method="FULL")
FITS = {
    "all rows": lambda: smols("y ~ treat + x", DATA, method="FULL"),
    "sample": lambda: smols("y ~ treat + x", DATA, method="ICNLEV", r=3000, rng=1),
    "about ols": lambda: smols("y ~ treat + x", DATA, method="IC", r=3000, rng=1, target="ols"),
    "effects": lambda: smols("y ~ treat + x | g", DATA, groups="site"),
    "CR3": lambda: smols("y ~ treat + x", DATA, method="FULL", cov_type="CR3", groups="site"),
    "logit": lambda: smglm("event ~ treat + x", DATA, family="binomial", r=8000, rng=1),
    "quantile": lambda: smquantreg("y ~ treat + x", DATA, r=4000, rng=1),
    "pickle": lambda: pickle.loads(pickle.dumps(FITS["sample"]())),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_ratio_has_the_textbook_error_and_the_results_distribution(kind):
    res = FITS[kind]()
    a, b = res.params["treat"], res.params["x"]
    gradient = pd.Series({"treat": 1 / b, "x": -a / b**2})
    linear = res.t_test(gradient)
    found = res.delta_method("treat / x", alpha=0.1)
    assert list(found.columns) == list(res.summary_frame(0.1).columns)
    assert_allclose(found.iloc[0, :2], [a / b, linear.sd.item()], rtol=1e-7)
    assert_allclose(found.iloc[0, 4:] - a / b, linear.conf_int(0.1)[0] - linear.effect, rtol=1e-6)


@pytest.mark.parametrize("kind", FITS)
def test_the_identity_gives_the_summary(kind):
    res = FITS[kind]()
    pd.testing.assert_frame_equal(res.delta_method(lambda b: b), res.summary_frame(), rtol=1e-5)


def test_it_agrees_with_statsmodels():
    theirs = smf.ols("y ~ treat + x", DATA).fit(cov_type="HC1")
    wald = theirs._get_wald_nonlinear(lambda b: np.array([np.exp(b[1]) / b[0], np.hypot(*b[1:])]))
    ours = smols("y ~ treat + x", DATA, method="FULL", cov_type="HC1")
    found = ours.delta_method(["np.exp(treat) / Intercept", "sqrt(treat^2 + x**2)"])
    assert_allclose(found["coef"], wald.predicted())
    assert_allclose(found["std err"], wald.se_vectorized(), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("treat:x + treat", lambda b: b["treat:x"] + b["treat"]),
        ("C(g)[T.b c] - C(g)[T.d]", lambda b: b["C(g)[T.b c]"] - b["C(g)[T.d]"]),
        ("2*I(x**2) + np.log(x)", lambda b: 2 * b["I(x ** 2)"] + b["np.log(x)"]),
        ("np.exp(`treat`) * 1e2", lambda b: 100 * np.exp(b["treat"])),
        ("-2 * treat^2 / np.pi", lambda b: -2 * b["treat"] ** 2 / np.pi),
    ],
)
def test_names_are_read_as_they_are_printed(text, value):
    assert_allclose(FULL.delta_method(text).loc[text, "coef"], value(FULL.params))


def test_functions_are_named_and_a_value_can_be_tested():
    def lift(b):
        return b.treat / b.Intercept

    res = FITS["all rows"]()
    found = res.delta_method({"a": "treat / Intercept = 0.15", "b": lambda b: {"c": lift(b)}})
    assert list(found.index) == ["a", "b[c]"]
    assert list(res.delta_method([lift, lambda b: math.log(b.x)]).index) == ["lift", "function"]
    assert_allclose(found["t"], (found["coef"] - [0.15, 0]) / found["std err"])
    assert_allclose(found["P>|t|"], 2 * stats.t.sf(found["t"].abs(), res.df_resid))


def test_a_distant_origin_costs_no_digits():
    res = smols("y ~ year", DATA.assign(year=1e7 + DATA.x), method="FULL")
    at = res.t_test("Intercept + 10000002 * year")
    found = res.delta_method("np.log(Intercept + 10000002 * year)")
    assert_allclose(found["std err"], at.sd.item() / at.effect, rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("tret / Intercept", "Did you mean 'treat'"),
        ("treat = x", "Subtract the right side"),
        ("treat, x", "as a list"),
        ("treat > 0", "elementwise"),
        ("treat.real + x", "elementwise"),
        ("np.add(treat, x, x)", "elementwise"),
        ("np.save('made', treat)", "elementwise"),
        ("open('made', 'w') and treat", "elementwise"),
        ("2 + 2", "names in params.index"),
        ("", "names in params.index"),
        ([], "takes an expression"),
        (np.eye(2), "takes an expression"),
        (lambda _: "text", "must return a number"),
        (lambda _: np.eye(2), "must return a number"),
    ],
)
def test_anything_else_is_refused_and_not_run(given, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OptionError, match=message):
        FULL.delta_method(given)
    assert not list(tmp_path.iterdir())


def test_a_nonlinear_t_test_points_to_it():
    with pytest.raises(OptionError, match="delta_method"):
        FULL.t_test("treat / Intercept = 0")


@pytest.mark.parametrize("text", ["treat / C(g)[T.d]", "C(g)[T.d] ** 2", "np.exp(50 * treat)"])
def test_a_curved_function_warns(text):
    with pytest.warns(InferenceWarning, match="far from linear"):
        FULL.delta_method(["treat", text])


def test_an_undefined_value_is_nan_and_spoils_no_other():
    with warnings.catch_warnings(action="ignore"):
        res = smols("y ~ x + I(2 * x) + treat", DATA, method="FULL")
    with pytest.warns(InferenceWarning, match="no standard error"):
        found = res.delta_method(["I(2 * x) / x", "np.log(-x)", "treat / x"])
    assert found.iloc[:2].isna().all(axis=None)
    assert_allclose(found.iloc[2:], FITS["all rows"]().delta_method("treat / x"), rtol=1e-6)


@pytest.mark.parametrize("level", [0.1, 0.4, 5])
def test_lifts_cover_or_warn(level):
    silent_misses = warned = 0
    for seed in range(200):
        res = smols("y ~ treat", simulated(400, seed, level), cov_type="HC1")
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = res.delta_method("treat / Intercept").iloc[0, 4:]
        warned += bool(caught)
        silent_misses += not (caught or low <= 0.5 / level <= high)
    assert silent_misses <= 17
    assert warned == 0 if level == 5 else warned > 50


# Average predictions


def dense_average(res, rows):
    x = np.column_stack([np.ones(len(rows)), rows.treat, rows.x])
    chance = 1 / (1 + np.exp(-x @ res.params.to_numpy()))
    return chance.mean(), chance * (1 - chance) @ x / len(x)


def planned():
    plan = plan_sample("event ~ treat + x", DATA.drop(columns="event"), r=3000, rng=1)
    plan = plan.with_columns(DATA[["event"]].loc[plan.rows.index])
    return smglm("event ~ treat + x", plan, family="binomial")


@pytest.mark.parametrize(
    "fit", [FITS["logit"], planned, lambda: pickle.loads(pickle.dumps(FITS["logit"]()))]
)
def test_a_samples_averages_and_contrasts_match_dense_formulas(fit):
    res, arms = fit(), [DATA.assign(treat=1), DATA.assign(treat=0)]
    (a, da), (b, db) = (dense_average(res, arm) for arm in arms)
    one, zero = (res.get_prediction(arm, average=True) for arm in arms)
    for found, value, gradient in [
        (one, a, da),
        (one - zero, a - b, da - db),
        (one / zero, a / b, da / b - a * db / b**2),
    ]:
        error = np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
        expected = [value, error, value - 1.959964 * error, value + 1.959964 * error]
        assert_allclose(found.summary_frame().iloc[0], expected, rtol=1e-6)


def test_weights_exposure_and_a_file_agree_with_statsmodels(tmp_path):
    formula, new = "count ~ treat + C(g) + x", DATA.iloc[:500]
    theirs = smf.glm(formula, DATA, family=sm.families.Poisson(), exposure=DATA.time).fit()
    ours = smglm(formula, DATA, family="poisson", exposure="time", method="FULL")
    asked = {"which": "mean", "average": True, "agg_weights": (new.x / new.x.mean()).to_numpy()}
    del theirs.model.formula
    x = theirs.model.exog[:500]
    expected = theirs.get_prediction(x, exposure=new.time.to_numpy(), transform=False, **asked)
    new.to_parquet(tmp_path / "new.parquet", row_group_size=64)
    for found in [
        ours.get_prediction(tmp_path / "new.parquet", **asked),
        ours.get_prediction(x, exposure=new.time.to_numpy(), **asked),
    ]:
        assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-6)


def test_what_has_no_average_or_contrast_says_why():
    res, other = FITS["logit"](), FITS["logit"]()
    average = res.get_prediction(DATA, average=True)
    with pytest.raises(OptionError, match="same result"):
        average - other.get_prediction(DATA, average=True)
    with pytest.raises(OptionError, match="agg_weights"):
        res.get_prediction(DATA, average=True, agg_weights=[1, 2])
    with pytest.raises(DataError, match="Drop those rows"):
        res.get_prediction(DATA.assign(x=DATA.x.where(DATA.x > 1.1)), average=True)
    with pytest.raises(Exception, match=r"get_prediction\(data, average=True\)"):
        res.get_prediction(average=True)
    stored = pickle.dumps(average)
    assert len(stored) < 20_000
    assert pickle.loads(stored).se == average.se
