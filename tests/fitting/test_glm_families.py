"""More families, weights that count, and a free scale, against statsmodels. Data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

from subsampled_ols import (
    DataError,
    InferenceWarning,
    OptionError,
    SamplePlan,
    SubsampledGLM,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from tests.support import assert_same_fit

F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.DomainWarning", "ignore::RuntimeWarning:statsmodels"
)


def simulated(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(-1, 1, n), rng.choice(list("abc"), n)
    mean, trials = np.exp(0.5 + 0.4 * x + 0.3 * (g == "b")), rng.integers(1, 12, n)
    successes = rng.binomial(trials, special.expit(x))
    columns = {
        "normal": mean + 0.3 * rng.standard_normal(n),
        "claims": rng.gamma(np.maximum(2 * rng.poisson(mean), 1e-300), 0.5).round(9),
        "amount": rng.wald(mean, 30),
        "visits": rng.negative_binomial(2, 2 / (2 + mean)),
        "k": rng.poisson(mean),
        "event": 1 * (rng.random(n) < special.expit(x)),
    }
    extras = {"w": rng.uniform(0.5, 2, n), "n": rng.integers(1, 6, n), "unit": np.arange(n) % 40}
    return pd.DataFrame(
        {"x": x, "g": g, "s": successes, "f": trials - successes} | columns | extras
    )


DATA = simulated()
FAMILIES = {
    "gaussian": ("normal", F.Gaussian()),
    "gaussian log": ("normal", F.Gaussian(L.Log())),
    "gaussian inverse": ("amount", F.Gaussian(L.InversePower())),
    "tweedie": ("claims", F.Tweedie(var_power=1.5)),
    "tweedie 1": ("k", F.Tweedie(var_power=1)),
    "tweedie eql": ("amount", F.Tweedie(var_power=1.3, eql=True)),
    "tweedie power": ("claims", F.Tweedie(L.Power(0.25), var_power=1.7)),
    "inverse gaussian": ("amount", F.InverseGaussian()),
    "inverse gaussian log": ("amount", F.InverseGaussian(L.Log())),
    "negative binomial": ("visits", F.NegativeBinomial(alpha=0.5)),
    "negative binomial sqrt": ("visits", F.NegativeBinomial(L.Sqrt(), alpha=0.5)),
    "loglog": ("event", F.Binomial(L.LogLog())),
    "cauchy": ("event", F.Binomial(L.Cauchy())),
    "trials": ("s + f", F.Binomial()),
    "poisson": ("k", F.Poisson()),
    "gamma": ("amount", F.Gamma(L.Log())),
}
NUMBERS = "params bse pvalues scale llf llnull deviance null_deviance pearson_chi2 aic bic_llf"
ROWS = "resid_response resid_pearson resid_deviance fittedvalues"


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "n"}, {"var_weights": "w"}], ids=str)
@pytest.mark.parametrize("name", FAMILIES)
def test_full_equals_statsmodels(name, weights):
    left, family = FAMILIES[name]
    found = pickle.loads(
        pickle.dumps(live := smglm(f"{left} ~ x + g", DATA, family=family, **weights))
    )
    arrays = {role: DATA[column] for role, column in weights.items()}
    expected = smf.glm(f"{left} ~ x + g", DATA, family=family, **arrays).fit(tol=1e-14, maxiter=500)
    for number in [*NUMBERS.split(), "df_resid", "nobs", "bic_deviance"]:
        assert_allclose(
            getattr(found, number), getattr(expected, number), 1e-6, 1e-9, err_msg=number
        )
    for number in ROWS.split():
        assert_allclose(
            getattr(live, number), getattr(expected, number), 1e-6, 1e-6, err_msg=number
        )
    assert_allclose(
        live.get_hat_matrix_diag(observed=False), expected.get_hat_matrix_diag(observed=False), 1e-5
    )


@pytest.mark.parametrize("name", ["gaussian", "tweedie", "negative binomial", "loglog"])
def test_robust_errors_equal_statsmodels(name):
    left, family = FAMILIES[name]
    expected = smf.glm(f"{left} ~ x", DATA, family=family).fit(cov_type="HC0", tol=1e-13)
    assert_allclose(
        smglm(f"{left} ~ x", DATA, family=family, cov_type="HC0").bse, expected.bse, 1e-6
    )


@pytest.mark.parametrize(
    "options", [{}, *({"cov_type": f"HC{k}"} for k in range(4)), {"groups": "unit"}], ids=str
)
@pytest.mark.parametrize("name", ["gamma", "trials", "poisson"])
def test_frequency_weights_stand_for_repeated_rows(name, options):
    formula, options = f"{FAMILIES[name][0]} ~ x + g", options | {"family": FAMILIES[name][1]}
    found = smglm(formula, DATA, freq_weights="n", **options)
    expected = smglm(formula, DATA.loc[DATA.index.repeat(DATA.n)], **options)
    for number in ("params", "bse", "llf", "bic", "df_resid"):
        assert_allclose(getattr(found, number), getattr(expected, number), 1e-6, err_msg=number)
    assert found.pseudo_rsquared() == pytest.approx(expected.pseudo_rsquared())
    for at in ("overall", "mean", "median"):
        assert_allclose(
            *(k.get_margeff(at, dummy=True).summary_frame() for k in (found, expected)), 1e-5
        )


@pytest.mark.parametrize("cov_type", [None, "population", "asymptotic"])
@pytest.mark.parametrize("method", ["auto", "UNIF"])
def test_a_samples_data_error_counts_the_cases(method, cov_type):
    data, options = simulated(20_000), {"family": "binomial", "freq_weights": "n"}
    found = smglm("event ~ x", data, method=method, r=3000, rng=0, cov_type=cov_type, **options)
    full = smglm("event ~ x", data, method="FULL", **options)
    assert_allclose(found.bse_data, full.bse, rtol=0.06)
    assert found.df_resid == pytest.approx(full.df_resid, rel=0.03)


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        *((name, {}) for name in ("gaussian log", "tweedie", "negative binomial", "trials")),
        ("poisson", {"freq_weights": "n"}),
    ],
)
def test_sampled_intervals_cover(name, weights):
    left, family = FAMILIES[name]
    model = SubsampledGLM.from_formula(
        f"{left} ~ x + g", simulated(12_000), family=family, **weights
    )
    full, fits = (
        model.fit("FULL").params,
        [model.fit(r=500, target="full", rng=k) for k in range(70)],
    )
    assert 0.91 < np.mean([(fit.params - full).abs() < 1.96 * fit.bse for fit in fits]) < 0.99


@pytest.mark.parametrize("left", ["s + f", "cbind(s, f)", "cbind(s, (s + f) - s)", "s + I(f)"])
def test_successes_and_failures(left):
    data = DATA.assign(s=DATA.s.mask(DATA.index < 3, 0), f=DATA.f.mask(DATA.index < 3, 0))
    found, used = smglm(f"{left} ~ x", data, family="binomial"), data[3:]
    assert (found.nobs, found.model.endog_names) == (len(used), left)
    assert found.llf == pytest.approx(stats.binom.logpmf(used.s, used.s + used.f, found.mu).sum())
    arrays = SubsampledGLM(used[["s", "f"]], sm.add_constant(used.x), "binomial").fit()
    assert_allclose([*arrays.bse, arrays.llf], [*found.bse, found.llf])
    assert found.pred_table().sum(axis=1) == pytest.approx([used.f.sum(), used.s.sum()])


def test_a_two_by_two_table():
    table = pd.DataFrame({"exposed": [0, 1], "ill": [30, 60], "well": [70, 40]})
    found = smglm("ill + well ~ exposed", table, family="binomial")
    odds = found.summary_frame(exponentiate=True).loc["exposed"]
    error = np.sqrt(1 / 30 + 1 / 60 + 1 / 70 + 1 / 40)
    assert_allclose(odds.iloc[[0, 4, 5]], 3.5 * np.exp(stats.norm.ppf([0.5, 0.025, 0.975]) * error))
    assert "odds ratio" in str(found.summary(exponentiate=True))
    assert not found.warnings
    counts = table.melt("exposed", value_name="n").assign(y=lambda t: t.variable == "ill")
    by_counts = smglm("y ~ exposed", counts, family="binomial", freq_weights="n", cov_type="HC0")
    assert by_counts.bse["exposed"] == pytest.approx(error)
    with pytest.warns(InferenceWarning, match="table of counts, pass them as freq_weights"):
        smglm("y ~ exposed", counts, family="binomial", weights="n")


def test_a_plan_for_successes_and_failures(tmp_path):
    family = F.Binomial(L.Probit())
    plan_sample("s + f ~ x", DATA[["x"]], r=300, family=family, rng=0).save(tmp_path / "a.plan")
    plan = SamplePlan.load(tmp_path / "a.plan")
    found = smglm(
        "s + f ~ x", plan.with_columns(DATA.loc[plan.rows.index, ["s", "f"]]), family=family
    )
    expected = smf.glm(
        "s + f ~ x", DATA.loc[plan.rows.index], family=family, var_weights=plan.sample.weight
    )
    assert_allclose(found.params, expected.fit().params, rtol=1e-6)


@pytest.mark.parametrize("scale", ["X2", "dev", 2.0])
@pytest.mark.parametrize("name", ["poisson", "trials", "loglog", "gamma"])
def test_the_scale(name, scale):
    formula, family = f"{FAMILIES[name][0]} ~ x", FAMILIES[name][1]
    found = smglm(formula, DATA, family=family, scale=scale)
    if (name, scale) != ("trials", "X2"):
        expected = smf.glm(formula, DATA, family=family).fit(scale=scale, tol=1e-13)
        assert_allclose(
            [*found.bse, found.scale, found.llf],
            [*expected.bse, expected.scale, expected.llf],
            1e-6,
        )
    else:  # statsmodels leaves out the trials
        assert found.scale == pytest.approx(found.pearson_chi2 / found.df_resid)
    plain = smglm(formula, DATA, family=family)
    assert_same_fit(plain.fit(scale=scale, disp=0, maxiter=5, method="newton"), found)
    assert_same_fit(plain.model.fit("IRLS", scale=scale), found)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("k ~ x", {"family": "tweedie"}, OptionError, r"tweedie\(1.5\)"),
        ("k ~ x", {"family": "negative_binomial(0)"}, OptionError, "above 0"),
        ("k ~ x", {"family": "poisson(2)"}, OptionError, "no parameter"),
        ("k ~ x", {"family": "quasipoisson"}, OptionError, "'poisson' with scale='X2'"),
        ("k ~ x", {"family": "tweedie(2.5)"}, DataError, "be positive"),
        ("k ~ x", {"family": "poisson", "scale": "big"}, OptionError, "'X2'"),
        ("k ~ x", {"family": "poisson", "freq_weights": "x"}, DataError, "negative"),
        (
            "k ~ x",
            {"family": "poisson", "weights": "w", "var_weights": "w"},
            OptionError,
            "Give one",
        ),
        ("cbind(s, f - 3) ~ x", {"family": "binomial"}, DataError, "from 0 to 1|negative"),
        ("I(-k) ~ x", {"family": ("gaussian", "log")}, DataError, "not positive"),
    ],
)
def test_mistakes(formula, options, error, message):
    with pytest.raises(error, match=message):
        smglm(formula, DATA, **options)


def notes(fit, responses, repeats=60, n=500):
    rng, found = np.random.default_rng(0), []
    for _ in range(repeats):
        data = {"x": (x := rng.normal(size=n)), "g": rng.choice(list("aaaaaaabbc"), n)}
        found.append(bool(fit(data | responses(rng, x)).warnings))
    return np.mean(found)


def least_squares(data):
    return smols("y ~ x + g", data)


def logit(data):
    return smglm("y ~ x + g", data, family="binomial", weights=data.get("w"))


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize(
    ("fit", "responses", "sound"),
    [
        (least_squares, lambda rng, x: {"y": rng.lognormal(0, 1.2, len(x))}, True),
        (least_squares, lambda rng, x: {"y": np.exp(x + rng.normal(0, 0.5, len(x)))}, False),
        (logit, lambda rng, x: {"y": rng.random(len(x)) < special.expit(x - 1)}, True),
        (
            logit,
            lambda rng, x: {"y": rng.random(len(x)) < 0.4, "w": rng.exponential(size=len(x))},
            False,
        ),
        (
            lambda data: smglm("y ~ x", data, family=("gamma", "log")),
            lambda rng, x: {"y": rng.gamma(shape := np.where(abs(x) > 1.3, 0.7, 20), 1 / shape)},
            False,
        ),
        (
            lambda data: smquantreg("y ~ x", data, cov_type="nonrobust"),
            lambda rng, x: {"y": rng.normal(size=len(x))},
            True,
        ),
    ],
)
def test_classical_errors_get_a_note_when_robust_ones_are_larger(fit, responses, sound):
    share = notes(fit, responses)
    assert (0 if sound else 0.85) <= share <= (0.05 if sound else 1)


def test_the_note_on_large_data_and_in_a_pickle():
    x, noise = np.random.default_rng(0).standard_normal((2, 60_000))
    found = smols("y ~ x", {"x": x, "y": x * noise}, method="FULL")
    (note,) = pickle.loads(pickle.dumps(found)).warnings
    assert "up to 1.7 times these for 'x'" in note or "up to 1.8 times these for 'x'" in note
    assert not found.fit(cov_type="HC3").warnings
