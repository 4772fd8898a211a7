"""Two-stage least squares, against dense formulas, pyfixest and linearmodels."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    FormulaError,
    InferenceWarning,
    OptionError,
    RankWarning,
    plots,
    smglm,
    smols,
)

pytestmark = pytest.mark.filterwarnings("ignore:The .* keyword in")
ERRORS = {
    "iid": ({}, {"cov_type": "unadjusted"}),
    "hetero": ({"cov_type": "HC1"}, {"cov_type": "robust"}),
    "g": ({"groups": "g"}, {"cov_type": "clustered"}),
}


def economy(seed=0, n=3000, strength=1.0):
    """Simulated. The errors are skewed, uneven, clustered and related to d and e."""
    rng = np.random.default_rng(seed)
    g, firm, kind = rng.integers(60, size=n), rng.integers(45, size=n), rng.integers(7, size=n)
    x, z, z2, z3 = rng.normal(size=(4, n)) + np.c_[[50, 0, 0, 900]]
    u = (rng.exponential(size=n) - 1) * (1 + np.abs(z) / 2) + rng.normal(size=60)[g] / 2
    d = strength * (z + z2 / 2 + kind / 5) + x / 3 + u / 2 + np.sin(firm) + rng.normal(size=n)
    e = z2 - z3 - u / 3 + rng.normal(size=n)
    y = 2 * d - e / 2 + x + np.cos(firm) + u
    columns = {"y": y, "d": d, "e": e, "x": x, "z": z, "z2": z2, "z3": z3, "g": g, "firm": firm}
    others = {"kind": [f"k{k}" for k in kind], "w": rng.lognormal(0, 0.5, n), "year": g % 4}
    return pd.DataFrame(columns | others).assign(high=1 * (d > np.median(d)), y2=y - d + z * u)


@pytest.fixture(scope="module")
def data():
    return economy()


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize(
    ("exogenous", "endogenous", "excluded"),
    [
        ("x", "d", "z"),
        ("1", "d", "z + z2"),
        ("0 + x", "d", "z"),
        ("x + C(firm)", "d + e", "z + z2 + z3"),
        ("x", "C(high)", "kind + z"),
        ("x + C(year)", "d:C(year)", "z:C(year)"),
        ("x", "np.arcsinh(d) + d:x", "z + z:x + I(z2 > 0)"),
    ],
)
@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_it_is_the_dense_formula(data, exogenous, endogenous, excluded, errors):
    x = patsy.dmatrix(f"{exogenous} + {endogenous}", data, return_type="dataframe")
    z, root = (
        np.asarray(patsy.dmatrix(f"{exogenous} + {excluded}", data)),
        data[["w"]].values ** 0.5,
    )
    basis, (n, k) = np.linalg.qr(z * root)[0], x.shape
    inverse = np.linalg.pinv(basis @ (basis.T @ (x.values * root)))
    beta = inverse @ (data["y"] * root[:, 0])
    u = (data["y"] - x @ beta).values
    scores = inverse.T * u[:, None] * root
    sums = pd.DataFrame(scores).groupby(data["g"]).sum().values
    wanted = {
        "iid": inverse @ inverse.T * (u**2 @ data["w"]) / (n - k),
        "hetero": scores.T @ scores * n / (n - k),
        "g": sums.T @ sums * 60 / 59 * (n - 1) / (n - k),
    }[errors]
    for formula in ("y ~ {} | {} ~ {}", "y ~ {} + [{} ~ {}]"):
        formula = formula.format(exogenous, endogenous, excluded)
        res = smols(formula, data, weights="w", **ERRORS[errors][0])
        assert list(res.params.index) == list(x.columns)
        assert_allclose(res.params, beta, 1e-7)
        assert_allclose(res.bse, wanted.diagonal() ** 0.5, 1e-7)
    assert_allclose(res.resid, u, atol=1e-6)
    assert_allclose(res.predict(data.drop(columns=["z", "z2", "y"])), x @ beta, 1e-7)
    assert "2SLS" in str(pickle.loads(pickle.dumps(res)).summary())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("errors", [*ERRORS, "g+firm"])
@pytest.mark.parametrize("effects", ["", "firm |", "firm + year |", "g^kind |"])
@pytest.mark.filterwarnings("ignore:.*singleton")
def test_pyfixest_agrees(data, effects, errors, weights):
    pf, formula = pytest.importorskip("pyfixest"), f"y ~ x | {effects} d ~ z + z2"
    vcov = errors if errors in ("iid", "hetero") else {"CRV1": errors}
    theirs = pf.feols(formula, data, vcov=vcov, weights=weights)
    options = ERRORS[errors][0] if errors in ERRORS else {"groups": ["g", "firm"]}
    ours = smols(formula, data, weights=weights, **options)
    wanted = theirs.tidy().loc[ours.params.index]
    assert_allclose(ours.summary_frame(), wanted, 1e-5, 1e-12)
    assert list(ours.first_stage) == ["d"]
    assert_allclose(ours.first_stage["d"].params["z"], theirs._model_1st_stage.coef()["z"], 1e-6)


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("endogenous", ["d", "d + e"])
def test_the_tests_are_those_of_linearmodels_and_of_plain_fits(data, endogenous, errors):
    iv, (ours, theirs) = pytest.importorskip("linearmodels.iv"), ERRORS[errors]
    formula = f"y ~ 1 + x + [{endogenous} ~ z + z2 + z3]"
    theirs = theirs | ({"clusters": data["g"]} if errors == "g" else {})
    wanted = iv.IV2SLS.from_formula(formula, data).fit(debiased=True, **theirs)
    res, plain = smols(formula, data, **ours), ours | {"method": "FULL", "use_t": True}
    tests, names = res.instrument_tests(), endogenous.split(" + ")
    assert_allclose(res.bse, wanted.std_errors[res.params.index], 1e-7)
    assert res.rsquared == pytest.approx(wanted.rsquared)

    stages = {k: smols(f"{k} ~ x + z + z2 + z3", data, **plain) for k in names}
    for name, stage in stages.items():
        assert_allclose(res.first_stage[name].summary_frame(), stage.summary_frame(), 1e-6, 1e-12)
        assert tests.loc[f"first-stage F: {name}", "statistic"] == pytest.approx(
            stage.f_test("z, z2, z3").fvalue
        )
    z = data[["z", "z2", "z3"]].apply(
        lambda k: smols("k ~ x", data.assign(k=k), method="FULL").resid
    )
    gram, pi = (z.T @ z).values, stages["d"].params[z.columns]
    effective = pi @ gram @ pi / np.trace(stages["d"].cov_params().loc[z.columns, z.columns] @ gram)
    assert tests.loc["effective F: d", "statistic"] == pytest.approx(effective)

    left = {f"v{name}": stage.resid for name, stage in stages.items()}
    control = smols(f"y ~ x + {' + '.join([*names, *left])}", data.assign(**left), **plain)
    assert tests.loc["endogeneity", "statistic"] == pytest.approx(
        control.f_test(", ".join(left)).fvalue
    )
    weighting = {"weight_type": theirs.pop("cov_type")} | theirs
    gmm = iv.IVGMM.from_formula(formula, data, **weighting).fit()
    j = wanted.sargan if errors == "iid" else gmm.j_stat
    assert_allclose(
        tests.loc["over-identification", ["statistic", "pvalue"]], [j.stat, j.pval], 1e-6
    )


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC1"}, {"groups": "g"}, {"cov_type": "HAC"}], ids=str
)
@pytest.mark.parametrize(("effects", "excluded"), [("", "z"), ("| firm", "z + z2")])
@pytest.mark.parametrize("strength", [1, 0.03, 0])
def test_the_anderson_rubin_set_inverts_its_test(strength, effects, excluded, options):
    data = economy(3, 600, strength).eval("y = y + e / 2")
    res = smols(f"y ~ x {effects} | d ~ {excluded}", data, **options)

    def pvalue(b):
        formula, rows = f"y ~ x + {excluded} {effects}", data.assign(y=data["y"] - b * data["d"])
        return (
            smols(formula, rows, method="FULL", **options).f_test(excluded.replace("+", ",")).pvalue
        )

    found = res.anderson_rubin(0.1)
    assert found == pickle.loads(pickle.dumps(res)).anderson_rubin(0.1)
    for end in filter(np.isfinite, np.ravel(found)):
        assert pvalue(end) == pytest.approx(0.1, 1e-5)
    for b in (-1e4, -3, 1, 2, 2.5, 6, 1e4):
        assert any(low <= b <= high for low, high in found) == (pvalue(b) > 0.1)


def test_contradictory_instruments_give_an_empty_set(data):
    res = smols("y ~ x + e | d ~ z + z2", data.eval("y = y + z2"))
    assert res.anderson_rubin() == []
    assert res.instrument_tests().loc["over-identification", "pvalue"] < 1e-6


def test_weak_instruments_warn_and_name_the_cure(data):
    with pytest.warns(InferenceWarning, match=r"weak for 'd'.*anderson_rubin"):
        res = smols("y ~ x | d ~ z", economy(strength=0.02))
    assert "Effective F" in str(res.summary())
    # Each first stage is strong, but they are nearly the same one.
    twin = data["d"] + np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(InferenceWarning, match="weak"):
        tests = smols("y ~ x | d + twin ~ z + z2", data.assign(twin=twin)).instrument_tests()
    assert (
        tests.loc["first-stage F: d", "statistic"]
        > 100
        > 10
        > tests.loc["conditional F: d", "statistic"]
    )


@pytest.mark.parametrize("source", ["frame", "parquet", "csv", "dask"])
def test_every_source_and_stage_drops_the_same_rows(source, tmp_path):
    data = economy(n=30_000)
    data.loc[::7, "z"], data.loc[::11, "y"], data.loc[5, "firm"] = np.nan, np.nan, 999
    data.to_parquet(tmp_path / "d.parquet", row_group_size=7000)
    data.to_csv(tmp_path / "d.csv", index=False)
    given = {"frame": data, "dask": dd.from_pandas(data, 3)}.get(source, tmp_path / f"d.{source}")
    one, two = (smols("y ~ x | firm | d ~ z + kind", k, groups="g") for k in (data.dropna(), given))
    assert_allclose(two.summary_frame(), one.summary_frame(), 1e-7)
    assert_allclose(two.instrument_tests(), one.instrument_tests(), 1e-6)
    assert_allclose(two.anderson_rubin(), one.anderson_rubin(), 1e-6)
    assert two.first_stage["d"].nobs == len(two.resid) == len(data.dropna()) - 1
    dummies = smols("y ~ x + C(firm) | d ~ z + kind", data.drop(5))
    assert_allclose(two.fittedvalues, dummies.fittedvalues, 1e-7)
    assert two.rsquared == pytest.approx(dummies.rsquared)


@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"cov_type": "HAC"}], ids=str)
def test_several_responses(data, options):
    many = smols("y + y2 ~ x | firm | d ~ z", data, **options)
    gap = smols("I(y - y2) ~ x | firm | d ~ z", data, **options)
    assert_allclose(many["y2"].bse, smols("y2 ~ x | firm | d ~ z", data, **options).bse)
    assert many.t_test("y:d = y2:d").sd.item() == pytest.approx(gap.bse["d"])
    assert "y2" in str(many.summary())


def test_it_is_exact_by_default_and_other_tools_work():
    res = smols("y ~ . | d ~ z", economy(n=60_000)[["y", "x", "e", "d", "z"]])
    assert (res.method, res.model.exog_names) == ("FULL", ["Intercept", "x", "e", "d"])
    assert res.fit(cov_type="HC1").first_stage["d"].cov_type == "HC1"
    assert "Two-stage" in str(res.summary2())
    assert (
        np.ptp(plots.plot_residuals(res).collections[0].get_offsets()[:, 1])
        < np.ptp(res.resid) * 1.01
    )
    with pytest.raises(DataError, match="ordinary least squares"):
        res.to_statsmodels()


def test_instruments_that_are_nested_in_the_effects_lose_only_their_redundant_dummies(data):
    data = data.assign(
        judge=data["kind"] + data["year"].astype(str), d=data["d"] + data["kind"].str[1].astype(int)
    )
    assert smols("y ~ x | year | d ~ judge", data).instrument_tests().iloc[0]["df"] == 24


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x | d + e ~ z", FormulaError, "Too few instruments"),
        ("y ~ x | d ~ I(2 * x + 1)", DataError, r"explain the instrument I\(2"),
        (
            "y ~ x | firm | d ~ z + np.sin(firm)",
            DataError,
            "absorbed effects.*the instrument np.sin",
        ),
        ("y ~ x | firm | np.sin(firm) ~ z", DataError, "nothing is left to instrument"),
        ("y ~ x | d ~ x + z", FormulaError, "x stands in two parts"),
        ("y ~ x + d | d ~ z", FormulaError, "d stands in two parts"),
        ("y ~ x | d ~ y", FormulaError, "both sides"),
        ("y ~ x | d ~", FormulaError, "no first stage"),
        ("y ~ x | d ~ 1", FormulaError, "a term on each side"),
        ("y ~ x | d ~ z | e ~ z2", FormulaError, "one first stage"),
        ("y ~ x:[d ~ z]", FormulaError, "term of its own"),
        ("y ~ d + x | z + x", DataError, r"'y ~ x \| d ~ z'"),
    ],
)
def test_errors_name_the_cause(data, formula, error, message):
    with pytest.raises(error, match=message):
        smols(formula, data)


def test_the_syntax_of_r_with_discrete_terms_warns(data):
    with pytest.warns(RankWarning, match=r"both sides of '\|'.*'y ~ x \| d ~ z'"):
        smols("y ~ d + year | high + year", data)


def test_what_cannot_be_combined(data):
    with pytest.raises(FormulaError, match="for least squares"):
        smglm("high ~ x | d ~ z", data, family="binomial")
    for options in ({"r": 200}, {"cov_type": "HC3"}, {"cov_type": "CR3", "groups": "g"}):
        with pytest.raises(OptionError, match="instruments"):
            smols("y ~ x | d ~ z", data, **options)
