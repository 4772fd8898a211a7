import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from subsampled_ols import OptionError, RankWarning, smols

FORMULA = "y ~ x + z + g + k"
HYPOTHESES = [
    "x = 2",
    "g[T.b] = g[T.c] + 1, x = 2",
    ["k", "z = -0.5"],
    np.eye(6)[[2, 5]],
    (np.eye(6)[[1, 3]], [1, 2]),
]


@pytest.fixture(params=["nonrobust", "HC3", "sample"])
def pair(request, frame):
    """Our fit, and the statsmodels fit that should give the same inference."""
    if request.param != "sample":
        ours = smols(FORMULA, frame, cov_type=request.param)
        return ours, smf.ols(FORMULA, frame).fit(cov_type=request.param)
    ours = smols(FORMULA, frame, r=500, replace=False, rng=0)
    rows = frame.loc[ours.sample.index]
    return ours, smf.wls(FORMULA, rows, weights=ours.sample.weight).fit(cov_type="HC3")


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_tests_equal_statsmodels(pair, hypothesis):
    ours, theirs = (fit.t_test(hypothesis) for fit in pair)
    assert isinstance(ours, ContrastResults)
    for name in ("effect", "sd", "tvalue", "pvalue"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert str(theirs) in str(ours)
    ours, theirs = (fit.wald_test(hypothesis, scalar=True) for fit in pair)
    assert ours.distribution == theirs.distribution
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-7)
    assert_allclose(*(fit.f_test(hypothesis).fvalue for fit in pair))
    other = 2 * np.asarray(pair[1].cov_params())
    assert_allclose(*(fit.t_test(hypothesis, cov_p=other).sd for fit in pair))
    assert_allclose(*(fit.f_test(hypothesis, cov_p=other).fvalue for fit in pair))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "skip_single": True,
            "combine_terms": ["g"],
            "extra_constraints": [("last", np.eye(6)[4:])],
        },
    ],
)
def test_terms_equal_statsmodels(pair, options):
    ours, theirs = (fit.wald_test_terms(scalar=True, **options) for fit in pair)
    assert isinstance(ours, WaldTestResults)
    pd.testing.assert_frame_equal(
        ours.summary_frame(), theirs.summary_frame().astype(float), check_dtype=False
    )


def test_predictions_equal_statsmodels(pair, frame):
    new = frame.dropna().sample(20, random_state=0)
    ours, theirs = (fit.get_prediction(new).summary_frame(0.1).set_axis(new.index) for fit in pair)
    mean = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    pd.testing.assert_frame_equal(ours[mean], theirs[mean])
    width = (
        (ours.mean_ci_upper - ours["mean"])
        / ours.mean_se
        * np.hypot(ours.mean_se, pair[0].scale ** 0.5)
    )
    assert_allclose(ours.obs_ci_upper, ours["mean"] + width)
    assert_allclose(pair[0].predict(new), pair[1].predict(new))
    assert_allclose(pair[0].predict(new.iloc[0]), pair[1].predict(new)[:1])
    assert_allclose(pair[0].predict(np.eye(6), transform=False), pair[1].params)
    assert_allclose(pair[0].get_prediction().predicted_mean, pair[0].fittedvalues)


def test_one_sided(pair):
    results = pair[0]
    both, larger, smaller = (
        results.t_test("x = 1.9", alternative=a) for a in ("two-sided", "larger", "smaller")
    )
    assert both.tvalue > 0
    assert_allclose([larger.pvalue, smaller.pvalue], [both.pvalue / 2, 1 - both.pvalue / 2])
    assert_allclose(larger.conf_int(0.05), [[both.conf_int(0.1)[0, 0], np.inf]])
    assert "true coefficients: x = 1.9\nH1: x > 1.9" in str(larger)


def test_simultaneous_intervals_hold_jointly(frame):
    results = smols(FORMULA, frame, r=500, rng=0)
    contrasts = "g[T.b], g[T.c], g[T.b] - g[T.c], x"
    bounds = results.simultaneous_conf_int(contrasts)
    assert list(bounds.index) == contrasts.split(", ")
    errors = stats.multivariate_normal(cov=results.cov_params(contrasts), allow_singular=True)
    inside = np.abs(errors.rvs(100_000, random_state=1)) < (bounds[1] - bounds[0]).to_numpy() / 2
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.004)
    assert_allclose(results.simultaneous_conf_int("x"), results.conf_int().loc[["x"]])


def test_the_papers_linear_functions(frame):
    results, x = smols(FORMULA, frame, r=500, rng=0), smf.ols(FORMULA, frame).exog
    everything = results.wald_test(np.eye(6))
    for rows in (x, x.T @ x):
        assert_allclose(
            results.t_test(rows).sd ** 2,
            (rows @ results.cov_params().to_numpy() * rows).sum(axis=1),
        )
        joint = results.wald_test(rows)
        assert_allclose([joint.statistic, joint.df_denom], [everything.statistic, 6], rtol=1e-6)


def test_unidentified_contrasts_are_nan(frame):
    with pytest.warns(RankWarning):
        results = smols("y ~ x + w + z", frame.assign(w=2 * frame.x))
    with pytest.warns(RankWarning):
        assert np.isnan(results.t_test("w = 0").pvalue)
    assert_allclose(results.t_test("x + 2*w").effect, results.params["x"])
    assert_allclose(results.t_test("z").tvalue, smols("y ~ x + z", frame).tvalues["z"])


@pytest.mark.parametrize("hypothesis", ["nothing = 1", np.eye(3), "x = 1, x = 2", "x * z = 1"])
def test_bad_hypotheses(frame, hypothesis):
    with pytest.raises(OptionError):
        smols(FORMULA, frame).wald_test(hypothesis)
