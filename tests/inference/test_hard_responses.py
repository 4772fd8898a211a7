"""Skewed and rare responses, all simulated: a quick part of benchmarks/honesty.py."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

from subsampled_ols import InferenceWarning, SubsampledOLS, plan_sample, smols
from subsampled_ols.datasets import make_regression
from subsampled_ols.sampling.scoring import _distribution
from tests.support import hard_frame, mixed_frame, textbook_probabilities

FORMULA = "y ~ a + b + g"
SHAPES = ["binary", "zero-inflated", "pareto"]
quiet = pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")


def misses(fit, truth):
    """Which intervals miss, and whether the joint test of the slopes rejects."""
    test = fit.wald_test((np.eye(len(truth))[1:], truth[1:]))
    return np.append((fit.params - truth).abs() > 1.96 * fit.bse, test.pvalue < 0.05)


@pytest.mark.parametrize("formula", ["y ~ x + z + g", "y ~ x + h"])
@pytest.mark.parametrize("method", ["BLEV", "UNIF"])
@pytest.mark.parametrize(("replace", "r"), [(True, 500), (False, 500), (False, 9000)])
@pytest.mark.parametrize("streamed", [False, True])
def test_population_form_equals_the_dense_formula(
    formula, method, replace, r, streamed, tmp_path, monkeypatch
):
    data = frame = mixed_frame(12_000)
    if streamed:
        frame.to_parquet(data := tmp_path / "a.parquet", row_group_size=5000)
        monkeypatch.setattr(_distribution, "STORED_ROWS", 0)
    found = smols(formula, data, method=method, r=r, replace=replace, cov_type="population", rng=0)
    full, sample = smf.ols(formula, frame).fit(), found.sample
    x = pd.DataFrame(full.model.exog, full.resid.index)
    probability = pd.Series(textbook_probabilities(x.to_numpy(), method), x.index)
    m = probability * (sample.expected / probability).max()
    omega = 1 / m if replace else 1 / np.minimum(m, 1) - 1
    rows = x.loc[sample.index]
    a = np.linalg.solve((rows.T * sample.weight) @ rows, x.T) * full.resid.to_numpy()
    assert_allclose(found.cov_params(), a * (1 + omega.to_numpy()) @ a.T, rtol=1e-6)
    stored = pickle.loads(pickle.dumps(found))
    assert_allclose(stored.fit(target="ols").cov_params(), a * omega.to_numpy() @ a.T, rtol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_wide_sketch_sums_the_large_residuals(shape):
    frame = hard_frame(shape, 30_000)
    y, x = frame.y.to_numpy(), np.random.default_rng(1).standard_normal((len(frame), 60))
    model = SubsampledOLS(y, np.column_stack([np.ones(len(y)), x]))
    sketched, exact = (
        model.fit("RL", r=3000, scores=s, cov_type="population", rng=0) for s in ("sketch", "exact")
    )
    assert sketched.scores == "sketch"
    assert np.median(sketched.bse / exact.bse) == pytest.approx(1, abs=0.1)


@quiet
@pytest.mark.parametrize("shape", SHAPES)
def test_the_default_covers_where_hc3_does_not(shape):
    model = SubsampledOLS.from_formula(FORMULA, hard_frame(shape))
    truth = model.fit("FULL").params
    fits = [model.fit(r=1000, target="ols", rng=seed) for seed in range(200)]
    default = np.mean([misses(fit, truth) for fit in fits], axis=0)
    hc3 = np.mean([misses(fit.fit(cov_type="HC3"), truth) for fit in fits], axis=0)
    assert 0.025 <= default[:-1].mean() <= 0.07
    assert default[:-1].max() <= 0.10
    assert default[-1] <= 0.13 < hc3[-1]


def test_the_summary_says_why_and_explicit_hc3_warns():
    data = hard_frame("binary")
    default = smols(FORMULA, data, r=1000, rng=0)
    assert default.cov_type == "population"
    assert "missed large residuals" in str(default.summary())
    with pytest.warns(InferenceWarning, match="HC3's errors are too small for"):
        explicit = smols(FORMULA, data, r=1000, rng=0, cov_type="HC3")
    assert explicit.cov_type == "HC3"
    assert_allclose(explicit.params, default.params, rtol=0)


def test_tame_data_keep_hc3_and_seldom_warn():
    model = SubsampledOLS.from_formula("y ~ .", make_regression("MN", rng=0))
    assert np.mean([model.fit(r=220, rng=seed).cov_type == "HC3" for seed in range(100)]) >= 0.95
    assert np.mean([bool(model.fit("UNIF", r=220, rng=s).warnings) for s in range(100)]) <= 0.05


@quiet
@pytest.mark.parametrize("shape", SHAPES)
def test_a_uniform_sample_covers_or_warns(shape):
    model = SubsampledOLS.from_formula(FORMULA, hard_frame(shape))
    truth = model.fit("FULL").params
    fits = [model.fit("UNIF", r=500, target="ols", rng=seed) for seed in range(100)]
    assert (
        np.sum([misses(fit, truth) for fit in fits if not fit.warnings] or [0], axis=0).max() <= 10
    )


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC3"}, {"method": "UNIF"}, {"replace": False}]
)
@pytest.mark.parametrize("formula", ["y ~ 0 + g", "y ~ g"])
def test_a_level_without_events_has_an_error(options, formula):
    data = hard_frame("binary")
    data.loc[data.g == "s", "y"] = 0.0
    with pytest.warns(InferenceWarning) as caught:
        found = smols(formula, data, r=3000, rng=0, **options)
    assert any("no event" in (text := str(w.message)) and "residual_aware" in text for w in caught)
    assert (found.get_prediction(pd.DataFrame({"g": list("pqrs")})).se_mean > 1e-4).all()


def test_a_sample_without_events_has_no_zero_error():
    data = hard_frame("binary").assign(y=lambda d: 1.0 * (d.index < 3))
    with pytest.warns(InferenceWarning, match="no event"):
        default, uniform = (smols("y ~ a", data, method=m, r=200, rng=0) for m in ("auto", "UNIF"))
    assert (default.bse > 0).all()
    assert uniform.bse.isna().all()
    assert "nan" in str(uniform.summary())


@pytest.mark.parametrize("replace", [True, False])
def test_sample_size_delivers_the_margin(replace):
    model = SubsampledOLS.from_formula(FORMULA, hard_frame("zero-inflated"))
    options = {"replace": replace, "target": "ols"}
    for seed in range(3):
        r = model.fit(r=500, rng=seed, **options).sample_size("a", margin=0.1)
        found = model.fit(r=r, rng=seed, cov_type="population", **options)
        assert 1.96 * found.bse["a"] == pytest.approx(0.1, rel=0.1)


def test_scale_is_unbiased_under_residual_aware():
    model = SubsampledOLS.from_formula("y ~ .", make_regression("LN", rng=0))
    fits = [model.fit(r=150, residual_aware=True, rng=seed) for seed in range(200)]
    assert np.mean([fit.scale for fit in fits]) == pytest.approx(model.fit("FULL").scale, rel=0.04)


def test_nested_anova_agrees_with_statsmodels():
    data = make_regression("MN", 30_000, 2, rng=0).assign(noise=np.cos(np.arange(30_000)))
    formulas = ["y ~ x1 + x2", "y ~ x1 + x2 + noise"]
    ours = [smols(formula, data, rng=seed) for seed, formula in enumerate(formulas)]
    theirs = anova_lm(*(smf.ols(formula, data).fit() for formula in formulas))
    assert_allclose(anova_lm(*ours).ss_diff[1], theirs.ss_diff[1], rtol=1e-6)
    assert_allclose(anova_lm(*ours).F[1], theirs.F[1], rtol=0.1)
    with pytest.warns(InferenceWarning, match="differences between fits"):
        assert pickle.loads(pickle.dumps(ours[0])).ssr == pytest.approx(ours[0].ssr, rel=0.1)


def test_gaps_that_follow_the_design_warn():
    plan = plan_sample("~ x1 + x2", make_regression("MN", p=2, rng=0), r=400, rng=0)
    rows, chance = plan.rows, np.random.default_rng(0).random(400)
    assert not plan.fit(rows.y.mask(chance < 0.3), missing="drop").warnings
    for far in (rows.x2 > 1, (rows.x2 - 1).abs() > 1):
        with pytest.warns(InferenceWarning, match="depends on 'x2'"):
            plan.fit(rows.y.mask(far & (chance < 0.6)), missing="drop")


@pytest.mark.parametrize("method", ["FULL", "auto"])
@pytest.mark.parametrize("treated", [1, 3])
@quiet
def test_cr3_is_the_jackknife_with_t_on_the_effective_clusters(method, treated):
    from scipy import stats

    data = mixed_frame().dropna().assign(law=lambda d: 1.0 * (d.unit < treated))
    found = smols(
        "y ~ law + x",
        data,
        method=method,
        groups="unit",
        cov_type="CR3",
        rng=0,
        **({} if method == "FULL" else {"r": 900}),
    )
    rows, root = data.loc[found.sample.index], np.sqrt(found.sample.weight.to_numpy())[:, None]
    y, x = (np.asarray(part) * root for part in patsy.dmatrices("y ~ law + x", rows))
    clusters = [(rows.unit == unit).to_numpy() for unit in rows.unit.unique()]
    steps = np.array(
        [np.linalg.lstsq(x[~c], y[~c, 0], rcond=None)[0] - found.params for c in clusters]
    )
    assert_allclose(found.cov_params(), steps.T @ steps * (1 - 1 / len(clusters)), rtol=1e-6)
    shares = np.array([np.square(x[c] @ np.linalg.inv(x.T @ x)).sum(axis=0) for c in clusters])
    df = shares.sum(axis=0) ** 2 / np.square(shares).sum(axis=0)
    assert_allclose(found.pvalues, 2 * stats.t.sf(np.abs(found.tvalues), df), rtol=1e-6)
    assert_allclose(found.t_test("law, x").pvalue, found.pvalues[1:])
    assert_allclose(found.t_test("law").conf_int()[0], found.conf_int().loc["law"])
    assert str(pickle.loads(pickle.dumps(found)).summary()) == str(found.summary())
    assert "P>|t|" in str(found.t_test("law, x"))
    assert any("'law'" in note for note in found.fit(cov_type="cluster").warnings)


def test_the_summary_says_what_sampling_cost():
    data = make_regression("MN", 10_001, 2, rng=0)
    found, full = smols("y ~ .", data, rng=0), smols("y ~ .", data, method="FULL")
    text = " ".join(str(found.summary()).split())
    low = float(text.split("would be ")[2].split()[0])
    assert low == pytest.approx((found.bse / full.bse).min(), rel=0.1)
    assert "as fast" not in str(full.summary())


def test_a_one_sided_table_says_so(frame):
    test = smols("y ~ x", frame, r=500, rng=0).t_test("x = 2", alternative="larger")
    assert "P>z" in str(test)
    assert "0.975]" not in str(test)
    assert "P>z" in test.summary_frame()


def test_a_level_too_rare_for_its_skewed_response_warns_about_beta0():
    data = hard_frame("pareto")
    data.loc[:19, "g"] = "rare"
    found = smols(FORMULA, data, r=5000, rng=0)
    assert any("Even the full data" in note and "g[T.rare]" in note for note in found.warnings)
    assert not found.fit(target="ols").warnings


def test_a_joint_test_on_few_effective_rows_keeps_its_size():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((20_000, 7)), columns=list("yabcdef"))
    frame["big"] = rng.uniform(0, 40, len(frame)) ** 2  # PL all but ignores rows where it is small
    model = SubsampledOLS.from_formula("y ~ .", frame)
    truth = model.fit("FULL").params
    fits = [model.fit("PL", r=500, target="ols", rng=seed) for seed in range(200)]
    assert np.mean([misses(fit, truth)[-1] for fit in fits]) <= 0.08
    assert np.mean([misses(fit.fit(cov_type="HC3"), truth)[-1] for fit in fits]) > 0.12
    few, even = fits[0], model.fit("UNIF", r=500, rng=0)
    statistics = [few.fit(cov_type=kind).fvalue for kind in ("HC3", "nonrobust")]
    assert few.fvalue == pytest.approx(min(statistics))
    assert even.fvalue == even.fit(cov_type="HC3").fvalue
