"""The jackknife with absorbed effects, and the wild bootstrap, against refits to dummies."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import InferenceWarning, OptionError, smglm, smols
from subsampled_ols.inference.influences import _across_clusters

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
# Effects nested in the clusters, across them, and both.
EFFECTS = ["unit", "year", "unit + year", "g^year + job", "unit + year + job"]


def panel(seed=0, clusters=9, n=900):
    """Simulated, with clusters of unequal size and skewed errors."""
    rng = np.random.default_rng(seed)
    g = rng.choice(clusters, n, p=(sizes := rng.uniform(1, 4, clusters)) / sizes.sum())
    year, shock = rng.integers(5, size=n), rng.normal(size=(2, clusters, 5))
    x, z = rng.normal(size=n) + shock[0, g, year], rng.lognormal(size=n)
    y = 0.2 * x + z + shock[1, g, year] + rng.exponential(size=n)
    others = {"unit": g * 3 + rng.integers(3, size=n), "job": rng.integers(12, size=n)}
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "year": year} | others)
    return data.assign(w=rng.lognormal(0, 0.5, n), count=rng.poisson(np.exp(x / 4)))


def dummies(effects):
    return "".join(f" + C({k.strip().replace('^', '):C(')})" for k in effects.split("+") if k)


def dense(data, effects, weights):
    root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    x = patsy.dmatrix("x + z" + dummies(effects), data, return_type="dataframe")
    return x[["x", "z", *x.columns.drop(["x", "z"])]].to_numpy() * root[:, None], data["y"] * root


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_the_jackknife_refits_the_effects(effects, weights, tmp_path):
    data = panel()
    x, y = dense(data, effects, weights)
    fits = [np.linalg.lstsq(x[data["g"] != g], y[data["g"] != g], 1e-9)[0][:2] for g in range(9)]
    steps = fits - np.linalg.lstsq(x, y, 1e-9)[0][:2]
    data.to_parquet(tmp_path / "d.parquet", row_group_size=200)
    for source in (data, tmp_path / "d.parquet"):
        res = smols(f"y ~ x + z | {effects}", source, weights=weights, groups="g", cov_type="CR3")
        assert_allclose(res.cov_params(), steps.T @ steps * 8 / 9, 1e-6)


def test_the_jackknife_of_a_glm_is_that_of_the_dummies():
    options = {"data": panel(), "family": "poisson", "groups": "g", "cov_type": "CR3"}
    theirs = smglm("count ~ x + C(year) + C(job)", method="FULL", **options)
    assert smglm("count ~ x | year + job", **options).bse["x"] == pytest.approx(theirs.bse["x"])


def test_an_approximate_jackknife_or_bootstrap_says_so(monkeypatch):
    monkeypatch.setattr(_across_clusters, "_MOST_WORK", 100)
    res = smols("y ~ x | year", panel(), groups="g", cov_type="CR3")
    assert "CR3 is approximate" in res.warnings[0]
    assert "approximate" in str(res.wild_bootstrap("x"))


def refitted_pvalue(x, y, g, null):
    inverse, member = np.linalg.pinv(x, 1e-9), np.eye(g.max() + 1)[g]

    def statistic(y):
        scores = member.T @ (inverse[0][:, None] * (y - x @ (inverse @ y)))
        return np.abs(inverse[0] @ y - null) / np.linalg.norm(scores, axis=0)

    rest = y - null * x[:, 0]
    u = rest - x[:, 1:] @ np.linalg.lstsq(x[:, 1:], rest, 1e-9)[0]
    signs = np.array(list(itertools.product([1, -1], repeat=g.max() + 1))).T
    found = statistic((y - u)[:, None] + u[:, None] * signs[g])
    return np.mean(found >= found[0] * (1 - 1e-9))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", *EFFECTS])
def test_the_bootstrap_is_that_of_refitting_every_replicate(effects, weights):
    data = panel()
    x, y = dense(data, effects, weights)
    formula = "y ~ x + z" + f" | {effects}" * bool(effects)
    res = smols(formula, data, weights=weights, groups="g", method="FULL")

    def pvalue(null):
        return refitted_pvalue(x, y.to_numpy(), data["g"].to_numpy(), null)

    for null in (0, 0.3):
        assert res.wild_bootstrap(f"x = {null}").pvalue == pytest.approx(pvalue(null))
    low, high = res.wild_bootstrap("x").conf_int(0.1)
    assert min(pvalue(low + 1e-5), pvalue(high - 1e-5)) > 0.1
    assert max(pvalue(low - 1e-5), pvalue(high + 1e-5)) <= 0.1


def test_random_signs_follow_the_seed_and_agree_with_all_of_them():
    res = smols("y ~ x + z | unit + year", panel(2, 14), groups="g")
    one, again = (res.wild_bootstrap("x", rng=1) for _ in range(2))
    every = res.wild_bootstrap("x", reps=2**14)
    assert (one.pvalue, one.reps, every.reps) == (again.pvalue, 9999, 2**14)
    assert one.pvalue == pytest.approx(every.pvalue, abs=0.015)


def test_one_treated_cluster_or_five_clusters_warn():
    data = panel().assign(treated=lambda k: 1.0 * (k["g"] == 2) * (k["year"] > 2))
    res = smols("y ~ treated | g + year", data, groups="g")
    assert any("wild_bootstrap" in k and "CR3" in k for k in res.warnings)
    with pytest.warns(InferenceWarning, match="as when few are treated"):
        res.wild_bootstrap("treated")
    with pytest.warns(InferenceWarning, match="unbounded"):
        assert np.isinf(res.wild_bootstrap("treated", groups="year").conf_int()).all()


@pytest.mark.parametrize(
    ("fit", "term", "message"),
    [
        (lambda k: smols("y ~ x", k, r=200, rng=0, groups="g"), "x", "method='FULL'"),
        (lambda k: smglm("count ~ x | year", k, family="poisson", groups="g"), "x", "CR3"),
        (lambda k: smols("y ~ x | year", k), "x", "needs one grouping"),
        (lambda k: smols("y ~ x + z | year", k, groups="g"), "x, z", "one coefficient"),
    ],
)
def test_what_the_bootstrap_refuses(fit, term, message):
    with pytest.raises(OptionError, match=message):
        fit(panel()).wild_bootstrap(term)


@pytest.mark.parametrize("options", [{"method": "FULL"}, {"r": 300, "rng": 1}], ids=str)
def test_clusters_may_be_combinations_of_columns(options, tmp_path):
    (data := panel()).to_csv(tmp_path / "d.csv", index=False)
    theirs = smols("y ~ x", data, groups=data.groupby(["g", "year"]).ngroup(), **options)
    for source in (data, tmp_path / "d.csv"):
        assert_allclose(smols("y ~ x", source, groups="g^year", **options).bse, theirs.bse)
