"""refine=True against statsmodels and the exact fit, on simulated wide data."""

import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    OptionError,
    RankWarning,
    SubsampledGLM,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols._cli import main

N, P = 90_000, 50
NAMES = [f"x{j}" for j in range(P)]
RIGHT = " ~ " + " + ".join(NAMES)
LOGIT = {"family": "binomial"}


@cache
def simulated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, P)) / np.sqrt(rng.chisquare(5, (N, 1)) / 5)
    eta = np.clip(x @ rng.normal(size=P) / 15, -4, 4)
    data = pd.DataFrame(x, columns=NAMES).assign(
        event=1 * (eta > rng.logistic(size=N)),
        rare=1 * (eta - 4.5 > rng.logistic(size=N)),
        count=rng.poisson(np.exp(eta / 2) * rng.gamma(2, 0.5, N)),
        cost=np.exp(eta / 2) * rng.lognormal(0, 1, N),
        w=rng.integers(1, 5, N),
        firm=rng.integers(300, size=N),
    )
    data["x1"] += 100
    data.loc[::97, "x2"] = np.nan
    return data


def assert_refined(found, exact):
    assert (found.method, found.target, found.nobs) == ("REFINED", "beta0", exact.nobs)
    bound = found._fit.refinement.bound
    assert ((found.params - exact.params) / exact.bse).abs().max() <= bound <= 0.1
    assert_allclose(found.bse, exact.bse, rtol=0.1)
    assert np.mean(found.bse / exact.bse) == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("event", LOGIT),
        ("rare", LOGIT),
        ("event", {"family": ("binomial", "probit"), "cov_type": "nonrobust"}),
        ("event", LOGIT | {"weights": "w", "subset": "x0 > -1"}),
        ("event", LOGIT | {"freq_weights": "w", "cov_type": "HC3"}),
        ("event", LOGIT | {"groups": "firm", "cov_type": "cluster"}),
        ("count", {"family": "poisson", "exposure": "w", "cov_type": "HC1"}),
        ("count", {"family": "poisson", "scale": "dev", "cov_type": "nonrobust"}),
        ("cost", {"family": ("gamma", "log")}),
    ],
)
def test_a_glm_reaches_the_exact_fit(response, options):
    exact = smglm(response + RIGHT, simulated(), method="FULL", **{"cov_type": "HC0"} | options)
    found = smglm(response + RIGHT, simulated(), refine=True, rng=1, **options)
    assert_refined(found, exact)
    assert (found.scale, found.deviance) == pytest.approx((exact.scale, exact.deviance), rel=2e-3)


def test_the_exact_fit_of_a_wide_glm_is_statsmodels():
    data = simulated().dropna()
    x = sm.add_constant(data[NAMES])
    expected = sm.GLM(data.event, x, sm.families.Binomial()).fit(tol=1e-12)
    found = SubsampledGLM(data.event, x, "binomial")
    assert_allclose(found.fit("FULL").params, expected.params, rtol=1e-7)
    assert_allclose(found.fit("FULL").bse, expected.bse, rtol=1e-6)
    assert_refined(found.fit(refine=True, rng=1), found.fit("FULL", cov_type="HC0"))


@pytest.mark.parametrize("intercept", ["1", "0"])
def test_least_squares_with_a_heavy_tailed_response(intercept):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_t(4, (200, 120_000)).T).add_prefix("x")
    data["y"] = data.x0 + (1 + data.x1.abs()) * (rng.pareto(2.5, len(data)) - 2 / 3)
    exact = smols(f"y ~ {intercept} + .", data, method="FULL", cov_type="HC0")
    found = smols(f"y ~ {intercept} + .", data, refine=True, rng=1)
    assert_refined(found, exact)
    assert (found.rsquared, found.scale) == pytest.approx((exact.rsquared, exact.scale), rel=1e-6)
    assert "refine=True would reach" in str(smols(f"y ~ {intercept} + .", data, rng=1).summary())


@cache
def exact_logit():
    return smglm("event" + RIGHT, simulated(), method="FULL", cov_type="HC0", **LOGIT)


@pytest.mark.parametrize("rows", [{"method": "UNIF", "r": 300}, {"method": "ICNLEV"}, {"r": 3000}])
def test_any_first_sample_will_do(rows):
    found = smglm("event" + RIGHT, simulated(), refine=True, rng=2, **LOGIT, **rows)
    assert_refined(found, exact_logit())


def test_a_seed_gives_one_fit_from_every_source(tmp_path, capsys):
    data, path = simulated(), tmp_path / "wide.parquet"
    data.to_parquet(path, row_group_size=7000)
    first, *others = (
        smglm("event" + RIGHT, source, refine=True, rng=3, **LOGIT)
        for source in (data, path, dd.from_pandas(data, npartitions=3))
    )
    for found in others:
        assert_allclose(found.params, first.params, atol=1e-4 * first.bse.min())
        assert_allclose(found.bse, first.bse, rtol=1e-4)
    assert (
        main(["event" + RIGHT, str(path), "--family", "binomial", "--refine", "--seed", "3"]) == 0
    )
    assert "Distance bound" in capsys.readouterr().out


def test_the_summary_a_pickle_and_other_errors():
    found = smglm("event" + RIGHT, simulated(), refine=True, rng=1, **LOGIT)
    text, stored = str(found.summary()), pickle.loads(pickle.dumps(found))
    assert f" {found._fit.refinement.passes} " in text.split("Passes:")[1].split("\n")[0]
    assert str(stored.summary()) == text
    assert_allclose(stored.fit(cov_type="HC1").bse, found.bse, rtol=1e-3)
    with pytest.raises(DataError, match="needs the full data"):
        stored.fit(cov_type="HC3")
    assert_refined(found.fit(groups="firm"), exact_logit().fit(groups="firm"))
    jackknife = found.fit(groups="firm", cov_type="CR3")
    assert jackknife.method == "FULL"
    assert_allclose(jackknife.params, exact_logit().params, rtol=1e-7)


def test_strong_clusters_get_exact_errors():
    data = simulated().assign(firm=lambda d: d.firm % 40)
    data["event"] = np.where(data.firm % 2, data.event | (data.w > 1), data.event & (data.w == 1))
    options = {"groups": "firm", **LOGIT}
    found = smglm("event" + RIGHT, data, refine=True, rng=1, **options)
    assert_allclose(found.bse, smglm("event" + RIGHT, data, method="FULL", **options).bse, rtol=0.1)


@pytest.mark.parametrize("term", ["I(x0 - x3)", "I((firm == 7) & (event == 0))"])
def test_redundant_columns_and_separation_fall_back_on_exact_steps(term):
    with pytest.warns(RankWarning):
        found, exact = (
            smglm(f"event{RIGHT} + {term}", simulated(), cov_type="HC0", **LOGIT, **how)
            for how in ({"refine": True, "rng": 1}, {"method": "FULL"})
        )
    assert found.method == "FULL"
    assert "This is the exact fit" in str(found.summary())
    assert_allclose(found.params, exact.params, rtol=1e-5, atol=1e-7)


def test_a_rare_level_is_found():
    data = simulated().assign(level=lambda d: d.index % 3001 == 1)
    found, exact = (
        smglm(f"count{RIGHT} + level", data, family="poisson", cov_type="HC0", **how)
        for how in ({"refine": True, "rng": 1}, {"method": "FULL"})
    )
    assert_refined(found, exact)


@pytest.mark.parametrize("function", [smols, smquantreg])
def test_where_the_exact_fit_is_as_quick_it_is_given(function):
    found = function("cost ~ x0 + x3", simulated(), refine=True)
    exact = function("cost ~ x0 + x3", simulated(), method="FULL", cov_type="HC0")
    assert (found.method, found.cov_type) == ("FULL", "HC0")
    assert_allclose(found.bse, exact.bse, rtol=1e-12)


def test_refusals_say_why():
    with pytest.raises(OptionError, match=r"plan cannot be refined.*response of every row"):
        smols("cost ~ x0", plan_sample("~ x0", simulated(), r=50), refine=True)
    for options in ({"fraction": 0.1}, {"target": "full"}):
        with pytest.raises(OptionError, match=r"Leave .* out"):
            smols("cost ~ x0", "absent.parquet", refine=True, **options)
    with pytest.raises(DataError, match="must lie from 0 to 1"):
        smglm("I(event + (x0 > 9))" + RIGHT, simulated(), refine=True, **LOGIT)


def normal_data(n, p, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return "y ~ " + " + ".join(data), data, rng


@pytest.mark.parametrize(
    ("family", "rows", "options"),
    [
        ("binomial", 1, {"refine": True}),
        ("binomial", 20, {"refine": True}),
        ("poisson", 50, {"refine": True}),
        ("binomial", 3000, {"method": "FULL"}),
    ],
)
def test_a_level_with_no_events_is_seen_whatever_its_size(family, rows, options):
    formula, data, rng = normal_data(60_000, 50, 3)
    events = data.to_numpy() @ rng.normal(0, 0.1, 50) > rng.logistic(size=len(data))
    data["x0"] = 1.0 * (data.index < rows)
    data["y"] = 1.0 * (events & (data.index >= rows))
    with pytest.warns(RankWarning, match="infinite"):
        found = smglm(formula, data, family=family, rng=0, **options)
    assert list(found.params.index[found.bse.isna()]) == ["x0"]


def test_complete_separation_is_an_error():
    formula, data, _ = normal_data(60_000, 50, 0)
    with pytest.raises(DataError, match=r"finite estimate|separate"):
        smglm(formula, data.assign(y=1 * (data.x0 > 0)), **LOGIT, refine=True, rng=0)


def test_another_scale_gives_the_exact_fit():
    options = {"family": "poisson", "cov_type": "nonrobust"}
    found = smglm("count" + RIGHT, simulated(), refine=True, rng=0, **options).fit(scale="X2")
    exact = smglm("count" + RIGHT, simulated(), method="FULL", scale="X2", **options)
    assert_allclose(found.bse, exact.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("kind", ["normal", "rare", "lognormal", "few clusters"])
def test_joint_tests_and_errors_are_those_of_the_exact_fit(kind):
    formula, data, rng = normal_data(70_000, 200, 1)
    noise = rng.normal(size=len(data))
    data["y"] = {"rare": 1.0 * (noise > 3), "lognormal": np.exp(2.5 * noise)}.get(kind, noise)
    options = {"groups": rng.integers(20, size=len(data))} if kind == "few clusters" else {}
    exact = smols(formula, data, method="FULL", **(options or {"cov_type": "HC0"}))
    found = [smols(formula, data, refine=True, rng=seed, **options) for seed in range(3)]
    assert_allclose([each.bse for each in found], [exact.bse] * 3, rtol=0.1)
    assert_allclose(np.mean([each.fvalue for each in found]), exact.fvalue, rtol=0.06)
    assert kind != "normal" or {each.method for each in found} == {"REFINED"}


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_as_many_constraints_as_clusters_are_too_many():
    data = simulated().assign(firm=simulated().firm % 45)
    found = smglm("event" + RIGHT, data, **LOGIT, groups="firm", refine=True, rng=0)
    assert found.method == "REFINED"
    with pytest.warns(UserWarning, match="supports only 44 of the 45"):
        found.wald_test(np.eye(P + 1)[1:46])
