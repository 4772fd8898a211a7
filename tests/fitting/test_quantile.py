"""Quantile regression against a linear programme, on simulated data."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.stats import norm

from subsampled_ols import (
    InferenceWarning,
    OptionError,
    SubsampledQuantReg,
    plan_sample,
    smquantreg,
)
from subsampled_ols.fitting import _quantile
from tests.support import assert_same_fit, hard_frame, mixed_frame


def loss(residual, q, weight=1.0):
    return float(np.sum(weight * residual * (q - (residual < 0))))


def optimum(formula, data, q, weight=1.0):
    """By the dual, whose value is the same."""
    y, x = (
        np.asarray(part) * np.reshape(weight, (-1, 1)) for part in patsy.dmatrices(formula, data)
    )
    return -linprog(-y[:, 0], A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(q - 1, q)).fun


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("band", [20_000, 300])
@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ x + z + h", mixed_frame(4000).dropna()),
        ("np.round(y) ~ g", mixed_frame(4000).dropna()),
        ("y ~ a + b + g", hard_frame("zero-inflated", 4000)),
        ("y ~ 0 + a + I(b**3)", hard_frame("pareto", 4000)),
    ],
    ids=["tame", "ties", "zeros", "pareto"],
)
def test_full_reaches_the_optimum(formula, data, q, band, monkeypatch, blocks):
    monkeypatch.setattr(_quantile, "_BAND_ROWS", band)
    blocks(1500)
    weight = 1 + np.arange(len(data)) % 3 if q == 0.9 else np.ones(len(data))
    found = smquantreg(formula, data, q=q, method="FULL", weights=weight if q == 0.9 else None)
    assert loss(found.resid, q, weight) == pytest.approx(
        optimum(formula, data, q, weight), rel=1e-9
    )


def test_names_agree_with_statsmodels():
    data = mixed_frame(6000).dropna()
    found, expected = (
        smquantreg("y ~ x + z", data, q=0.75),
        smf.quantreg("y ~ x + z", data).fit(0.75),
    )
    assert_allclose(found.params, expected.params, rtol=1e-3)
    stored = pickle.loads(pickle.dumps(found))
    assert stored.prsquared == pytest.approx(expected.prsquared)
    assert_allclose(stored.predict(data), expected.predict(data), rtol=1e-4)
    assert str(stored.summary()) == str(found.summary())
    assert_same_fit(
        smquantreg("y ~ x + z", dd.from_pandas(data, npartitions=2), q=0.75), found, 1e-6
    )


def test_errors_agree_with_those_of_the_true_density():
    data = mixed_frame(40_000).dropna()
    found, x = smquantreg("y ~ x + z", data, q=0.75, method="FULL"), patsy.dmatrix("x + z", data)
    mean = 1 + 2 * data.x - 0.5 * data.z + (data.g == "b")
    density = norm.pdf(found.fittedvalues, mean, 1 + 0.3 * data.x.abs())
    influence = (
        x @ np.linalg.inv(x.T * density @ x) * (0.75 - (found.resid < 0)).to_numpy()[:, None]
    )
    assert_allclose(found.bse, np.linalg.norm(influence, axis=0), rtol=0.08)


def test_a_sample_reaches_its_weighted_optimum(frame):
    found = smquantreg("y ~ x + g", frame, q=0.3, r=800, groups="unit", rng=0)
    rows, weight = frame.loc[found.sample.index], found.sample.weight.to_numpy()
    best = optimum("y ~ x + g", rows, 0.3, weight)
    assert loss(rows.y - found.predict(rows), 0.3, weight) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_coverage_with_a_heavy_tail_of_uneven_spread(q):
    model = SubsampledQuantReg.from_formula("y ~ a + b", hard_frame("pareto"), q=q)
    full = model.fit("FULL").params
    fits = [model.fit(r=1500, target="full", rng=seed) for seed in range(100)]
    assert 0.91 <= np.mean([(fit.params - full).abs() < 1.96 * fit.bse for fit in fits]) <= 0.985


def test_ties_and_extreme_quantiles_warn(frame):
    with pytest.warns(InferenceWarning, match="tied at the fitted quantile"):
        smquantreg("y ~ a", hard_frame("zero-inflated"), rng=0)
    with pytest.warns(InferenceWarning, match="100% of the responses are tied"):
        smquantreg("I(2 * z) ~ z", frame)
    with pytest.warns(InferenceWarning, match="beyond q=0.995"):
        smquantreg("y ~ x", frame, q=0.995, r=1000, rng=0)
    for options in ({"q": 1}, {"q": [0.1, 1.9]}, {"residual_aware": True}):
        with pytest.raises(OptionError):
            smquantreg("y ~ x", frame, r=500, **options)


def test_a_plan_with_a_proxy():
    data = mixed_frame(8000).dropna().assign(guess=lambda d: d.y.round(1))
    plan = plan_sample("~ x + z", data, r=600, rng=0)
    plain = smquantreg("y ~ x + z", plan, target="full")
    helped = smquantreg("y ~ x + z", plan, target="full", proxy={"y": "guess"}, population=data)
    assert (helped.bse < plain.bse / 1.5).all()
    assert ((helped.params - smquantreg("y ~ x + z", data).params).abs() < 3 * helped.bse).all()


def test_coverage_where_groups_differ_in_scale():
    rng = np.random.default_rng(0)
    group = 1 * (rng.random(20_000) < 0.3)
    data = pd.DataFrame({"h": group, "y": np.exp(1.5 * group + 2 * rng.standard_normal(20_000))})
    model = SubsampledQuantReg.from_formula("y ~ h", data, q=0.9)
    full = model.fit("FULL").params
    fits = [model.fit(target="full", rng=seed) for seed in range(150)]
    assert (
        np.mean([(fit.params - full).abs() < 1.96 * fit.bse for fit in fits], axis=0).min() > 0.89
    )


def test_an_outlier_changes_little():
    data = mixed_frame().dropna()
    spoilt = data.assign(y=data.y.mask(data.y == data.y.max(), 1e9))
    found, expected = (smquantreg("y ~ x + z", each) for each in (spoilt, data))
    assert_allclose(found.params, expected.params, rtol=1e-5)
    assert_allclose(found.bse, expected.bse, rtol=0.02)


def test_a_rare_level_has_a_thin_tail():
    data = hard_frame("pareto")
    few, signs = smquantreg("y ~ a + I(b > 6)", data, q=0.9, r=3000, rng=0).warnings
    assert "behind 'I(b > 6)[T.True]' lie beyond" in few
    assert "intervals of 'I(b > 6)[T.True]', so" in signs


def test_the_median_of_a_response_that_is_half_zeros():
    rng, n = np.random.default_rng(2), 100_000
    x, z = rng.normal(size=(2, n))
    y = np.where(rng.random(n) < 0.5, 0, rng.exponential(size=n))
    with pytest.warns(InferenceWarning, match="tied"):
        fit = smquantreg("y ~ x + z", {"x": x, "y": y, "z": z}, method="FULL")
    assert np.abs(fit.resid).sum() <= y.sum() * (1 + 1e-9)  # no worse than the line at 0


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize(("q", "warned"), [(0.5, 1), (0.8, 0)])
def test_a_quantile_near_a_heap_warns(q, warned):
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    data = pd.DataFrame(
        {"x": x, "y": (rng.random(5000) > 0.46 + 0.02 * x) * rng.lognormal(size=5000)}
    )
    fits = [smquantreg("y ~ x", data, q=q, r=400, rng=seed) for seed in range(15)]
    fits += [smquantreg("y ~ x", data[k : k + 400], q=q) for k in range(0, 4000, 400)]
    found = [any("heap" in note or "tied" in note for note in fit.warnings) for fit in fits]
    assert np.mean(found) == pytest.approx(warned, abs=0.05)


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_errors_in_a_thin_tail_stay_near_the_truth():
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        x = rng.lognormal(0, 0.6, 235)
        fit = smquantreg("y ~ x", {"x": x, "y": x * rng.lognormal(0, 0.5, 235)}, q=0.95)
        found.append([fit.params["x"], fit.bse["x"]])
    slopes, errors = np.transpose(found)
    assert 0.8 < np.median(errors) / slopes.std() < 1.3
    assert np.sqrt(np.mean(errors**2)) / slopes.std() < 1.7  # 12 rows beyond it give noisy errors


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_errors_hold_where_far_out_rows_lie_away_from_the_fit():
    """The model is wrong for them, so they have far less density at the fit than the others."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.8, 60_000)
    y = 5 * np.minimum(x, 3) + 0.5 * x**2 * np.sin(x / 3) + rng.exponential(size=60_000)
    model = SubsampledQuantReg.from_formula("y ~ x + I(x**2)", {"x": x, "y": y}, q=0.9)
    truth = model.fit("FULL").params
    fits = [model.fit(r=1000, target="full", rng=seed) for seed in range(100)]
    assert np.mean([(fit.params - truth).abs() < 1.96 * fit.bse for fit in fits], 0).min() > 0.85
