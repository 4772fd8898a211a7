"""Plans and shares with absorbed effects and instruments."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    FormulaError,
    InferenceWarning,
    OptionError,
    RankWarning,
    SamplePlan,
    plan_sample,
    smglm,
    smols,
)

MODELS = [
    "y ~ x + C(kind) | firm + year^kind2",
    "y ~ x | d ~ z",
    "y ~ x | firm | d + d:x ~ z + z:x",
]


def population(seed=0, n=6000):
    """Simulated, with singletons, gaps, and effects that go with the predictors."""
    rng = np.random.default_rng(seed)
    firm, (z, u, noise) = rng.integers(n // 6, size=n), rng.normal(size=(3, n))
    x, d = rng.normal(size=n) + np.sin(firm), 30 + z + u + np.cos(firm)
    y = x + 2 * d + 3 * np.sin(firm) - 3 * u + noise
    labels = {k: rng.integers(3, size=n) for k in ("year", "kind", "kind2")}
    data = pd.DataFrame({"y": y, "x": x, "d": d, "z": z, "firm": [f"f{k}" for k in firm]} | labels)
    return data.assign(
        guess=y + rng.normal(size=n), w=rng.lognormal(0, 0.3, n), x=x + np.where(z > 2.3, np.nan, 0)
    )


@pytest.fixture(scope="module")
def data():
    return population()


def measured(plan, data):
    return plan.with_columns(data.loc[plan.rows.index, ["y"]])


@pytest.mark.filterwarnings("ignore:The proxy errs in only")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", MODELS)
def test_a_plan_of_all_rows_or_with_a_perfect_proxy_gives_the_exact_fit(data, formula, weights):
    exact, known = smols(formula, data, weights=weights), data.drop(columns="y")
    plan = plan_sample(formula, known, r=len(data.dropna()), weights=weights, rng=0)
    res = smols(formula, measured(plan, data), population=known)
    assert_allclose(res.params, exact.params, 1e-6)
    plan = measured(plan_sample(formula, known, r=200, weights=weights, rng=0), data)
    res = smols(formula, plan, population=known.assign(guess=data["y"]), proxy={"y": "guess"})
    assert_allclose(res.params, exact.params, 1e-5)


@pytest.mark.parametrize("further", [None, "kind > 0"])
@pytest.mark.parametrize("formula", ["y ~ d | firm", "y ~ 1 | firm | d ~ z"])
def test_the_population_is_the_rows_that_the_plan_could_draw(data, formula, further):
    rows, known = data.dropna().query("year > 0"), data.drop(columns="y")
    plan = measured(plan_sample("~ x", known, r=len(rows), subset="year > 0", rng=0), data)
    res = smols(formula, plan, population=known, subset=further)
    assert_allclose(res.params, smols(formula, rows, subset=further).params, 1e-6)


def test_the_noise_of_the_data_is_that_of_the_instrumented_fit(data):
    formula, known = MODELS[1], data.drop(columns="y")
    plan = measured(plan_sample(formula, known, r=3000, rng=0), data)
    for options in ({}, {"proxy": {"y": "guess"}}):
        res = smols(formula, plan, population=known, target="beta0", **options)
        assert_allclose(res.bse_data, smols(formula, data, cov_type="HC1").bse, 0.06)
    assert res.scale == pytest.approx(smols(formula, data).scale, 0.06)
    assert res.first_stage["d"].nobs == len(data.dropna())


@pytest.mark.parametrize("proxy", [None, {"y": "guess"}], ids=str)
@pytest.mark.parametrize("formula", MODELS[:2])
def test_errors_match_the_spread_of_the_estimates(data, formula, proxy):
    exact, known, z = smols(formula, data).params, data.drop(columns="y"), []
    for seed in range(40):
        plan = measured(plan_sample(formula, known, r=300, rng=seed), data)
        res = smols(formula, plan, population=known, proxy=proxy, target="full")
        z.append((res.params - exact) / res.bse)
    assert 0.75 < np.sqrt(np.mean(np.square(z))) < 1.25


@pytest.mark.parametrize("formula", MODELS)
def test_such_a_plan_is_saved_extended_and_pickled(data, formula, tmp_path):
    known, proxy = data.drop(columns="y"), {"y": "guess"}
    known.to_csv(path := tmp_path / "d.csv", index=False)
    plan_sample(formula, path, r=200, proxy=proxy, rng=1).save(tmp_path / "plan.zip")
    plan = SamplePlan.load(tmp_path / "plan.zip").extend(100, path)
    assert plan.rows.index.equals(plan_sample(formula, path, r=300, proxy=proxy, rng=1).rows.index)
    res = smols(
        formula, measured(plan, data), population=path, proxy=proxy, groups="firm", target="beta0"
    )
    assert (np.abs(res.params - smols(formula, data).params) < 4 * res.bse).all()
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_any_plan_serves_and_so_do_whole_clusters_and_several_responses(data):
    known, formula = data.drop(columns="y"), "y ~ d | firm"
    uniform = SamplePlan.from_rows(data.sample(400, random_state=0), n=len(data))
    clusters = measured(plan_sample(formula, known, r=80, cluster="firm", rng=0), data)
    for plan in (uniform, clusters):
        many = smols("cbind(y, 2 * y) ~ d | firm", plan, population=known)
        assert (
            abs(many["y"].params["d"] - smols(formula, data).params["d"]) < 3 * many["y"].bse["d"]
        )


def test_a_column_that_the_effects_explain_is_nan(data):
    known = data.drop(columns="y")
    plan = measured(plan_sample("~ x", known, r=200, rng=0), data)
    with pytest.warns(RankWarning, match="explained by the absorbed effects"):
        res = smols("y ~ x + I(year / 3) | year", plan, population=known)
    assert list(res.params.isna()) == [False, True]


def test_what_such_a_plan_refuses(data):
    known = data.drop(columns="y")
    plan = measured(plan_sample(MODELS[0], known, r=200, rng=0), data)
    for call in (lambda: smols(MODELS[0], plan), lambda: plan.fit(plan.rows["y"])):
        with pytest.raises(OptionError, match="population=data"):
            call()
    with pytest.raises(OptionError, match="only the response can be measured"):
        smols("d ~ y | firm", plan, population=known)
    with pytest.raises(FormulaError, match="a GLM on a plan"):
        smglm("y ~ x | firm", plan, population=known, family="poisson")
    res = smols(MODELS[0], plan, population=known)
    for call in (res.fixef, lambda: res.predict(data)):
        with pytest.raises(DataError, match="slopes alone"):
            call()
    assert np.isnan([res.rsquared, res.scale]).all()


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    data = population(n=120_000).assign(
        person=np.arange(120_000) // 5, n=lambda k: k["kind"] + (k["z"] > 0)
    )
    data.to_parquet(path := tmp_path_factory.mktemp("lake") / "d.parquet", row_group_size=200)
    return path


@pytest.mark.parametrize(
    "formula", ["y ~ x | year + kind", "y ~ x | person", MODELS[1], "y ~ x | year | d ~ z"]
)
def test_a_share_has_errors_that_match_its_spread(lake, formula):
    data = pd.read_parquet(lake)
    exact = smols(formula, data)
    fits = [smols(formula, lake, fraction=0.11, target="full", rng=seed) for seed in range(12)]
    assert 0.6 < np.sqrt(np.mean([((k.params - exact.params) / k.bse) ** 2 for k in fits])) < 1.45
    assert not any(k.warnings for k in fits)
    assert fits[0].rsquared == pytest.approx(exact.rsquared, abs=0.05)
    assert "SEGMENTS" in str(pickle.loads(pickle.dumps(fits[0])).summary())


def test_a_share_serves_a_glm_and_a_margin(lake):
    exact = smglm("n ~ z | year", lake, family="poisson").params["z"]
    res = smglm("n ~ z | year", lake, family="poisson", margin={"z": 0.008}, rng=0)
    assert res.fraction < 1
    assert abs(res.params["z"] - exact) < 3 * res.bse["z"] < 0.013
    dummies = smglm("n ~ z + C(year)", lake, family="poisson", fraction=res.fraction, rng=0)
    with pytest.warns(InferenceWarning, match="averaged over the rows that were read"):
        ours, theirs = (k.get_margeff().summary_frame().loc["z"].iloc[:2] for k in (res, dummies))
    assert_allclose(ours, theirs, 0.01)


@pytest.mark.filterwarnings("ignore::subsampled_ols.RankWarning")
@pytest.mark.parametrize(
    "options", [{"fraction": 0.2}, {"cov_type": "CR3", "groups": "kind"}], ids=str
)
@pytest.mark.parametrize("formula", ["n ~ 1 | year", "n ~ I(2 * year) | year"])
def test_a_fit_with_no_slope_left_has_a_summary(lake, formula, options):
    for res in (smols(formula, lake, **options), smglm(formula, lake, family="poisson", **options)):
        assert res.params.isna().all()
        assert "Levels of year" in str(res.summary())
    with pytest.raises(OptionError, match="no slope"):
        res.get_margeff()


def test_a_share_warns_of_levels_that_it_saw_in_few_segments(lake):
    with pytest.warns(InferenceWarning, match="Each level of firm was seen in only a few"):
        smols("y ~ x | firm", lake, fraction=0.11, rng=0)
