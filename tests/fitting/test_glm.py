"""Generalised linear models against statsmodels, on simulated data."""

import pickle
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    DataWarning,
    InferenceWarning,
    OptionError,
    RankWarning,
    SubsampledGLM,
    plan_sample,
    smglm,
    smquantreg,
)
from tests.support import assert_same_fit, assert_same_sample, mixed_frame

F, L = sm.families, sm.families.links
RIGHT = "x + z + h"


def responses(n):
    frame, rng = mixed_frame(n).drop(columns="y"), np.random.default_rng(2)
    eta = 0.4 * np.tanh(frame.x.fillna(0)) + 0.03 * (frame.z - 50) + 0.3 * (frame.h == "h2")
    frame["time"] = rng.uniform(0.5, 3, n)
    frame["binomial"] = 1.0 * (rng.random(n) < 1 / (1 + np.exp(1 - eta)))
    frame["poisson"] = rng.poisson(frame.time * np.exp(1 + eta))
    return frame.assign(gamma=rng.gamma(3, np.exp(eta) * 100), v=rng.uniform(0.5, 2, n))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "family",
    [
        F.Binomial(),
        F.Binomial(L.Probit()),
        F.Binomial(L.CLogLog()),
        F.Poisson(),
        F.Poisson(L.Sqrt()),
        F.Gamma(),
        F.Gamma(L.Log()),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
@pytest.mark.parametrize(("n", "weighted"), [(1500, True), (32_000, False)])
def test_full_equals_statsmodels(family, n, weighted):
    # With a far-out x, statsmodels' inverse link settles on negative means.
    data = responses(n).dropna().assign(x=lambda d: d.x.clip(-3, 3))
    formula = f"{type(family).__name__.lower()} ~ {RIGHT}"
    model = smf.glm(formula, data, family=family, var_weights=data.v if weighted else None)
    expected = model.fit(tol=1e-13)
    found = smglm(formula, data, family=family, method="FULL", weights="v" if weighted else None)
    assert_same_fit(found, expected, rtol=2e-6)
    stored = pickle.loads(pickle.dumps(found))
    for name in ("deviance", "null_deviance", "pearson_chi2", "llf", "aic", "scale", "pvalues"):
        assert_allclose(
            getattr(stored, name), getattr(expected, name), rtol=1e-5, atol=1e-9, err_msg=name
        )
    for name in (
        "fittedvalues",
        "resid_response",
        "resid_pearson",
        "resid_deviance",
        "resid_working",
    ):
        assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=1e-5, atol=1e-4, err_msg=name
        )
    table = expected.get_prediction(data[:5]).summary_frame().to_numpy(copy=True)
    table[:, 2:].sort()  # statsmodels swaps the limits of a decreasing link
    assert_allclose(stored.get_prediction(data[:5]).summary_frame(), table, rtol=1e-5)
    assert_allclose(
        found.fit(cov_type="HC0").bse, model.fit(tol=1e-13, cov_type="HC0").bse, rtol=1e-5
    )
    clustered = model.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": data.unit})
    assert_allclose(found.fit(groups="unit").bse, clustered.bse, rtol=1e-5)
    assert str(stored.summary()) == str(found.summary())


def test_offsets_and_exposure():
    data = responses(2000).dropna()
    expected = smf.glm(
        "poisson ~ x + z", data, family=F.Poisson(), exposure=data.time, offset=data.v / 9
    ).fit()
    found = smglm("poisson ~ x + z", data, family="poisson", exposure="time", offset="v / 9")
    assert_same_fit(found, expected, rtol=1e-6)
    assert found.null_deviance == pytest.approx(expected.null_deviance)
    assert_allclose(found.predict(data), expected.fittedvalues)
    assert_allclose(found.predict(data, exposure="time"), expected.fittedvalues)
    assert_allclose(found.predict(data, offset=0, exposure=1), expected.predict(data))
    with pytest.warns(DataWarning, match="no exposure"):
        assert_allclose(found.predict(data[["x", "z"]], offset=0), expected.predict(data))


@pytest.mark.parametrize(
    ("at", "method", "dummy"),
    [
        ("overall", "dydx", False),
        ("mean", "eyex", False),
        ("overall", "dydx", True),
        ("overall", "eydx", False),
    ],
)
def test_marginal_effects(at, method, dummy):
    data = responses(2000).dropna()
    if dummy:  # statsmodels is right only for a factor of two levels
        data = data.assign(g=np.where(data.g == "a", "a", "b"))
    expected = (
        smf.logit("binomial ~ x + z + g", data).fit(disp=0).get_margeff(at, method, dummy=dummy)
    )
    found = smglm("binomial ~ x + z + g", data, family="binomial").get_margeff(
        at, method, dummy=dummy
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)
    assert "g[T.b]" in str(found.summary())


@pytest.mark.parametrize("method", ["auto", "UNIF", "ICNLEV", "PL", "ALEV"])
def test_a_sample_solves_the_weighted_score_equations(method):
    data = responses(8000)
    found = smglm(
        f"poisson ~ {RIGHT}",
        data,
        family="poisson",
        exposure="time",
        method=method,
        r=900,
        replace=False,
        cov_type="HC0",
        target="beta0",
        rng=0,
    )
    rows = data.loc[found.sample.index]
    expected = smf.glm(
        f"poisson ~ {RIGHT}",
        rows,
        family=F.Poisson(),
        exposure=rows.time,
        var_weights=found.sample.weight,
    ).fit(cov_type="HC0")
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)
    assert_allclose(
        pickle.loads(pickle.dumps(found)).fit(cov_type="HC2").bse, found.fit(cov_type="HC2").bse
    )


def test_every_source_gives_one_fit(tmp_path, blocks):
    data = responses(6000)
    expected = [
        smglm("binomial ~ x + h", data, family="binomial", **o) for o in ({"r": 800, "rng": 0}, {})
    ]
    blocks(1700)
    data.to_parquet(tmp_path / "a.parquet")
    for source in (tmp_path / "a.parquet", dd.from_pandas(data, npartitions=2)):
        assert_same_sample(
            smglm("binomial ~ x + h", source, family="binomial", r=800, rng=0), expected[0]
        )
        assert_same_fit(smglm("binomial ~ x + h", source, family="binomial"), expected[1])


def test_rare_events_gain_and_cover():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(60_000), "z": rng.lognormal(0, 0.6, 60_000)})
    data["y"] = rng.random(len(data)) < 1 / (1 + np.exp(5.5 - data.x - 0.3 * data.z))
    model = SubsampledGLM.from_formula("y ~ x + z", data, family="binomial")
    full, errors = model.fit("FULL").params, {}
    for method in ("auto", "UNIF"):
        fits = [
            model.fit(method, r=3000, target="full", cov_type="population", rng=seed)
            for seed in range(60)
        ]
        errors[method] = np.mean([np.square(fit.params - full) for fit in fits])
        assert 0.9 <= np.mean([(fit.params - full).abs() < 1.96 * fit.bse for fit in fits]) < 1
    assert errors["auto"] < 0.15 * errors["UNIF"]


def test_a_text_or_boolean_response():
    data = responses(1000).assign(answer=lambda d: np.where(d.binomial, "yes", "no"))
    expected = smglm("binomial ~ x", data, family="binomial")
    for left in ("answer", "I(binomial > 0)"):
        assert_same_fit(smglm(f"{left} ~ x", data, family="binomial"), expected)
    assert "The event is answer = 'yes'" in str(
        smglm("answer ~ x", data, family="binomial").summary()
    )
    with pytest.raises(DataError, match="with two"):
        smglm("g ~ x", data, family="binomial")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("options", [{"method": "FULL"}, {"r": 1500, "rng": 0}])
@pytest.mark.parametrize("level", ["h4", "h0"])
def test_a_level_with_no_events(family, options, level):
    data = responses(4000).dropna()
    data.loc[data.h == level, family] = 0
    with pytest.warns(RankWarning, match="infinite.*separated in the data"):
        found = smglm(f"{family} ~ {RIGHT}", data, family=family, **options)
    assert found.params.isna().sum() == (1 if level == "h4" else 9)
    rest = smglm(f"{family} ~ {RIGHT}", data[data.h != level], family=family)
    assert (
        (found.params - rest.params)[["x", "z"]].abs()
        < (1e-7 if "r" not in options else 4 * found.bse["x"])
    ).all()


def test_separation_in_the_sample_only_and_complete_separation():
    data = responses(8000).dropna()
    data.loc[data.h == "h4", "binomial"] = 0
    data.loc[data.index[data.h == "h4"][0], "binomial"] = 1
    with pytest.warns(RankWarning, match="in the sample only"):
        smglm("binomial ~ h", data, family="binomial", method="UNIF", r=500, rng=0)
    assert smglm("binomial ~ h", data, family="binomial", r=1500, rng=0).params.notna().all()
    with pytest.raises(DataError, match="separated in the data"):
        smglm("I(z > 50) ~ z", data, family="binomial")


def test_a_far_out_row_is_not_separation():
    data = responses(2000).dropna()
    data.loc[data.index[0], ["x", "binomial"]] = 1e6, 1
    found, rest = (smglm("binomial ~ x", part, family="binomial") for part in (data, data[1:]))
    assert_allclose([found.params, found.bse], [rest.params, rest.bse], rtol=1e-5)


@pytest.mark.parametrize("method", ["FULL", "auto", "UNIF"])
@pytest.mark.parametrize(("family", "value"), [("binomial", 2), ("poisson", -1), ("gamma", 0)])
def test_a_response_out_of_range(method, family, value):
    data = responses(20_000).dropna()
    data.loc[data.index[-1], family] = value
    with pytest.raises(DataError, match=f"{family} family it must"):
        smglm(f"{family} ~ x", data, family=family, method=method, rng=0)


def test_other_mistakes():
    data = responses(500)
    with pytest.raises(DataError, match="nothing to fit"):
        smglm("I(0 * v) ~ x", data, family="binomial")
    with pytest.raises(DataError, match="did not converge"):
        smglm("I(z > 50) ~ z", data, family=F.Binomial(L.Log()))
    for options in ({"family": "normal"}, {"family": "binomial", "exposure": "time"}):
        with pytest.raises(OptionError):
            smglm("binomial ~ x", data, **options)


@pytest.mark.filterwarnings("ignore:The residuals are too skewed")
def test_a_plan_with_a_proxy():
    data = responses(6000).dropna()
    data["guess"] = 0.1 + 0.8 * data.binomial
    plan = plan_sample("~ x + z", data.drop(columns="binomial"), r=500, rng=0)
    plan = plan.with_columns(data.binomial[plan.rows.index])
    fit = partial(smglm, "binomial ~ x + z", plan, family="binomial", target="full")
    with pytest.warns(InferenceWarning, match="errs in only a few"):  # it tells every label
        plain, helped = fit(), fit(proxy={"binomial": "guess"}, population=data)
    assert (helped.bse < plain.bse / 5).all()
    full = smglm("binomial ~ x + z", data, family="binomial").params
    assert ((helped.params - full).abs() < 0.3 * plain.bse).all()
    assert (plain.get_margeff().margeff_se > 0).all()


def test_separation_by_a_predictor_in_large_data():
    data = responses(12_000).dropna()
    with pytest.raises(DataError, match="separated in the data"):
        smglm("I(z > 50) ~ z", data, family="binomial", rng=0)
    data["binomial"] = data.binomial.mask(data.g == "b", 1.0 * (data.x > 0))
    with pytest.warns(RankWarning, match=r"x:g\[T.b\].*in the data"):
        found = smglm("binomial ~ x * g", data, family="binomial", method="FULL")
    rest = smglm("binomial ~ x * g", data[data.g != "b"], family="binomial")
    assert_allclose(found.params.dropna(), rest.params, rtol=1e-5)


def test_overdispersion_warns_of_nonrobust_errors():
    data = responses(2000)
    with pytest.warns(InferenceWarning, match="as much as its family allows"):
        found = smglm("gamma ~ x", data, family="poisson")
    assert not found.fit(cov_type="HC0").warnings


def test_a_level_with_few_events_in_all_rows_warns_about_the_true_coefficients():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(60_000), "g": ["a"] * 59_000 + ["b"] * 1000})
    data["y"] = rng.random(len(data)) < 0.008
    found = smglm("y ~ x + g", data, family="binomial", rng=0)
    (note,) = found.warnings
    assert "Even the full data hold few rows behind 'g[T.b]' for" in note
    assert not found.fit(target="full").warnings
    assert not smglm("y ~ x", data, family="binomial", rng=0).warnings


def test_anova_lm_is_pointed_to_wald_tests():
    data = responses(500)
    for fit in (partial(smglm, family=("gamma", "log")), smquantreg):
        small, large = (fit(formula, data) for formula in ("gamma ~ g", "gamma ~ x + g"))
        for models in ([large], [small, large]):
            with pytest.raises(DataError, match="wald_test_terms"):
                sm.stats.anova_lm(*models)


def test_an_exposure_for_new_rows_is_matched_by_label():
    frame = responses(500).dropna()
    fit, new = smglm("poisson ~ z", frame, family="poisson", exposure="time"), frame.head(5)
    assert_allclose(fit.predict(new, exposure=new.time[::-1]), fit.fittedvalues[:5])
    assert_allclose(fit.predict(new, exposure=0), 0, atol=1e-100)
    with pytest.raises(DataError, match="negative"):
        fit.predict(new, exposure=-1)


def test_more_of_statsmodels_names():
    frame = responses(500).dropna()
    ours = smglm("gamma ~ z", frame, family="gamma")
    with pytest.warns(Warning, match="domain"):
        theirs = smf.glm("gamma ~ z", frame, family=F.Gamma()).fit()
    assert ours.converged
    assert isinstance(ours.model.family, F.Gamma)
    assert_allclose(ours.bic, theirs.bic_llf)
    assert_allclose(ours.resid_anscombe, theirs.resid_anscombe_scaled, atol=1e-6)
    assert_allclose(ours.summary2().tables[1], theirs.summary2().tables[1], rtol=1e-4)
    table = ours.get_prediction(frame).summary_frame()
    assert table["mean"].between(table.mean_ci_lower, table.mean_ci_upper).all()
    with pytest.raises(TypeError, match="which='linear'"):
        ours.predict(linear=True)
