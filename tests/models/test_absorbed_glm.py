"""GLMs with absorbed effects, against fits to dummies and pyfixest."""

import os
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from subsampled_ols import DataError, InferenceWarning, OptionError, smglm
from subsampled_ols.fitting.glm import _joint_newton

pytestmark = pytest.mark.filterwarnings("ignore:.*clusters:subsampled_ols.InferenceWarning")
links, families = sm.families.links, sm.families
FAMILIES = {
    "poisson": ("count", families.Poisson()),
    "logit": ("event", families.Binomial()),
    "probit": ("event", families.Binomial(links.Probit())),
    "cloglog": ("event", families.Binomial(links.CLogLog())),
    "gamma": ("cost", families.Gamma(links.Log())),
    "negative binomial": ("count", families.NegativeBinomial(alpha=0.5)),
    "tweedie": ("count", families.Tweedie(var_power=1.5)),
    "log-linear": ("cost", families.Gaussian(links.Log())),
}
SLOPES, DUMMIES = ["x", "z"], "x + z + C(a) + C(b)"


@pytest.fixture(scope="module")
def data():
    """Simulated, with a skewed predictor and more variance than Poisson's."""
    rng, n = np.random.default_rng(1), 3000
    a, b = rng.integers(35, size=n), rng.integers(6, size=n)
    x, z = rng.normal(size=n) + np.sin(a), rng.lognormal(0, 0.5, n)
    mean = np.exp(0.4 * x - 0.3 * z + np.cos(a) / 2 + b / 9)
    responses = {
        "count": rng.poisson(mean * rng.gamma(3, 1 / 3, n)),
        "event": 1 * (rng.random(n) < mean / (1 + mean)),
        "cost": mean * rng.gamma(4, 1 / 4, n),
    }
    others = {"w": rng.lognormal(0, 0.4, n), "k": rng.integers(1, 4, n), "g": a + 7 * b % 41}
    return pd.DataFrame(responses | {"x": x, "z": z, "a": a, "b": [f"b{k}" for k in b]} | others)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_the_fit_with_dummies(data, name):
    y, family = FAMILIES[name]
    theirs = smf.glm(f"{y} ~ {DUMMIES}", data, family=family).fit(tol=1e-12)
    ours = smglm(f"{y} ~ x + z | a + b", data, family=family, cov_type="nonrobust")
    assert_allclose(ours.params, theirs.params[SLOPES], 1e-6)
    assert_allclose(ours.bse, theirs.bse[SLOPES], 1e-5)
    assert_allclose([ours.deviance, ours.df_resid], [theirs.deviance, theirs.df_resid], 1e-8)
    assert_allclose(ours.predict(data), theirs.predict(data), 1e-5)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, 1e-5)
    effects = ours.fixef()
    linear = data[SLOPES] @ ours.params + data["a"].map(effects["a"]) + data["b"].map(effects["b"])
    assert_allclose(family.link.inverse(linear), theirs.fittedvalues, 1e-5)


@pytest.mark.parametrize(
    "given",
    [{}, {"offset": "z"}, {"exposure": "w"}, {"var_weights": "w"}, {"freq_weights": "k"}],
    ids=str,
)
def test_offsets_and_weights(data, given):
    columns = {name: data[column] for name, column in given.items()}
    theirs = smf.glm(f"count ~ {DUMMIES}", data, family=families.Poisson(), **columns)
    theirs = theirs.fit(cov_type="HC0", tol=1e-12)
    ours = smglm("count ~ x + z | a + b", data, family="poisson", cov_type="HC0", **given)
    dummies = smglm(
        f"count ~ {DUMMIES}", data, family="poisson", method="FULL", cov_type="HC0", **given
    )
    assert_allclose(ours.params, theirs.params[SLOPES], 1e-7)
    assert_allclose(ours.bse, dummies.bse[SLOPES], 1e-6)
    assert_allclose([ours.llf, ours.aic], [dummies.llf, dummies.aic], 1e-8)


@pytest.mark.parametrize("family", ["poisson", "logit", "probit"])
@pytest.mark.parametrize("groups", [None, "a", "g"])
def test_pyfixest_agrees(data, family, groups):
    pf = pytest.importorskip("pyfixest")
    y, ours = FAMILIES[family]
    formula, vcov = f"{y} ~ x + z | a + b", {"CRV1": groups} if groups else "hetero"
    fit = pf.fepois if family == "poisson" else lambda *k, **m: pf.feglm(*k, family=family, **m)
    theirs = fit(formula, data, vcov=vcov)
    ours = smglm(formula, data, family=ours, groups=groups, cov_type=None if groups else "HC1")
    assert_allclose(ours.params, theirs.coef(), 1e-5)
    assert_allclose(ours.bse, theirs.se(), 1e-3)


@pytest.mark.parametrize("source", ["parquet", "csv", "dask"])
def test_every_source_gives_the_same_fit(data, source, tmp_path):
    data = data.assign(count=data["count"].where(data["a"] != 3, 0))
    data.to_parquet(tmp_path / "d.parquet", row_group_size=400)
    data.to_csv(tmp_path / "d.csv", index=False)
    other = dd.from_pandas(data, 4) if source == "dask" else tmp_path / f"d.{source}"
    one, two = (
        smglm("count ~ x + z | a + b", k, family="poisson", exposure="w", groups="a^b")
        for k in (data, other)
    )
    assert two.n_separated == one.n_separated == (data["a"] == 3).sum()
    assert_allclose(two.summary_frame(), one.summary_frame(), 1e-6)
    assert_allclose(two.get_margeff().margeff_se, one.get_margeff().margeff_se, 1e-5)


def separated_by_linear_programming(x, y):
    """The zeros whose linear predictor can go to minus infinity while the others stay."""
    zero, p = y == 0, x.shape[1]
    slack = np.eye(zero.sum())
    found = linprog(
        np.append(np.zeros(p), -np.ones(len(slack))),
        np.hstack([x[zero], slack]),
        np.zeros(len(slack)),
        np.hstack([x[~zero], np.zeros(((~zero).sum(), len(slack)))]),
        np.zeros((~zero).sum()),
        [(None, None)] * p + [(0, 1)] * len(slack),
    )
    return np.flatnonzero(zero)[found.x[p:] > 0.5]


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("seed", range(25))
def test_separated_rows_are_those_that_a_linear_program_finds(seed):
    rng, n = np.random.default_rng(seed), 90
    data = pd.DataFrame({k: rng.integers(9, size=n) for k in "ab"} | {"x": rng.normal(size=n)})
    data["y"] = rng.poisson(3, n) * (rng.random(n) < 0.25)
    data["z"] = np.where(data["y"] > 0, 0, rng.integers(-(seed % 2), 2, n)) + data["a"] % 2
    x = pd.get_dummies(data.drop(columns="y"), columns=["a", "b"]).to_numpy(float)
    kept = data.drop(separated_by_linear_programming(x, data["y"].to_numpy()))
    while (alone := ~(kept.duplicated("a", keep=False) & kept.duplicated("b", keep=False))).any():
        kept = kept[~alone]
    ours = smglm("y ~ x + z | a + b", data, family="poisson")
    assert list(ours.fittedvalues.index) == list(kept.index)
    theirs = smf.glm(f"y ~ {DUMMIES}", kept, family=families.Poisson()).fit(tol=1e-11)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, 1e-4)


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
def test_the_published_separated_sets():
    files = sorted(Path(os.environ.get("SMOLS_DATA_DIR", "."), "separation").glob("*.csv"))
    if not files:
        pytest.skip("needs SMOLS_DATA_DIR")
    for data in map(pd.read_csv, files):
        x, effects = (" + ".join(data.filter(regex=f"^{k}")) for k in ("x", "id"))
        formula = f"y ~ {x or 1} | {effects or 'one'}"
        res = smglm(formula, data.assign(one=1), family="poisson")
        assert res.n_separated == data["separated"].sum()


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_average_marginal_effects_are_those_of_the_dummies(data, family, groups):
    y, family = FAMILIES[family]
    options = {"groups": groups, "cov_type": "cluster" if groups else "HC0", "family": family}
    ours = smglm(f"{y} ~ x + z | a + b", data, **options).get_margeff()
    theirs = smglm(f"{y} ~ {DUMMIES}", data, method="FULL", **options).get_margeff()
    assert_allclose(ours.summary_frame(), theirs.summary_frame().loc[SLOPES], 1e-4, 1e-12)


def test_a_pickle_keeps_the_effects_and_the_count(data):
    data = data.assign(event=data["event"].where(data["a"] != 3, 1))
    res = smglm("event ~ x | a + b", data, family="binomial", groups="g")
    back = pickle.loads(pickle.dumps(res))
    assert str(back.summary()) == str(res.summary())
    assert back.n_separated == (data["a"] == 3).sum()
    rows = data[data["a"] != 3]
    assert_allclose(back.predict(rows), res.predict(rows))


def test_a_logit_with_few_rows_in_each_level_says_that_it_is_biased(data):
    with pytest.warns(InferenceWarning, match="biased"):
        smglm("event ~ x | unit", data.assign(unit=data.index // 4), family="binomial")


def test_a_fit_that_has_not_converged_is_an_error(data, monkeypatch):
    monkeypatch.setattr(_joint_newton, "_MOST_STEPS", 2)
    with pytest.raises(DataError, match="converge"):
        smglm("count ~ x | a + b", data, family="poisson")


def test_effects_at_the_mean_are_refused(data):
    with pytest.raises(OptionError, match="every row has its own"):
        smglm("count ~ x | a", data, family="poisson").get_margeff(at="mean")
