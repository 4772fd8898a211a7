"""Clustered errors of all rows, with factors kept as codes, against dense formulas."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import InferenceWarning, smglm, smols

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 9000
    firm = rng.integers(1, 300, n) ** 2 // 900
    x = rng.standard_normal(n) + np.sin(firm)
    codes = {"firm": firm, "day": rng.integers(400, size=n), "kind": rng.integers(9, size=n)}
    y = rng.poisson(np.exp(0.3 * x + 0.5 * np.cos(firm)))
    return pd.DataFrame({"y": y, "x": x, "w": rng.lognormal(size=n), "area": firm % 8} | codes)


@pytest.mark.parametrize("terms", ["x + C(kind) + C(area)", "x * C(kind, Sum)", "0 + C(kind) + x"])
@pytest.mark.parametrize("groups", [["firm"], ["firm", "day"]])
@pytest.mark.parametrize("rows", [700, 20_000])
def test_covariances_are_statsmodels(data, terms, groups, rows, monkeypatch):
    monkeypatch.setenv("SMOLS_BLOCK_ROWS", str(rows))
    formula, options = f"y ~ {terms}", {"method": "FULL", "groups": groups}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data[groups].squeeze().to_numpy()}}
    theirs = smf.wls(formula, data, weights=data["w"]).fit(**clustered)
    ours = smols(formula, data, weights="w", **options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-7, 1e-12)
    theirs = smf.glm(formula, data, family=sm.families.Poisson()).fit(**clustered)
    ours = smglm(formula, data, family="poisson", **options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-5, 1e-9)


@pytest.mark.parametrize("coding", ["Treatment", "Sum", "Helmert"])
def test_effective_clusters_are_exact_for_slopes_and_close_for_dummies(data, coding):
    terms = f"x + C(kind, {coding}) + C(area, {coding})"
    x = patsy.dmatrix(terms, data, return_type="dataframe")
    shares = np.square(x @ np.linalg.inv(x.T @ x)).groupby(data["firm"]).sum()
    expected = (shares.sum() ** 2 / np.square(shares).sum()).to_numpy()
    fit = smols(f"y ~ {terms}", data, groups="firm")
    found = fit._inference.covariance.effective_clusters
    assert_allclose(found[[0, -1]], expected[[0, -1]])
    assert_allclose(found, expected, 0.15)


def test_doubtful_dummies_take_one_line(data):
    with pytest.warns(InferenceWarning) as caught:
        fit = smols("y ~ x + C(firm) + C(area):x", data, groups=["firm", "day"])
    assert len([note for note in fit.warnings if "C(firm)" in note]) == 1
    assert max(len(str(each.message)) for each in caught if "C(firm)" in str(each.message)) < 200


def test_full_is_called_as_fast_only_where_clusters_cost_little(data):
    def promised(**options):
        return "about as fast" in str(smols("y ~ x", data, r=600, rng=0, **options).summary())

    assert promised(groups="firm")
    assert not promised(groups="firm", cov_type="CR3")
    assert not promised(groups=["firm", "day"])
    assert not promised(groups=np.arange(len(data)))
