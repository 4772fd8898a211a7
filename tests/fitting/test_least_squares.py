from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import RankWarning, SubsampledOLS, smols
from subsampled_ols.sampling import _exact
from tests.support import FLIGHT_MODEL, assert_same_fit, mixed_frame

STATISTICS = (
    *("tvalues", "pvalues", "df_model", "df_resid", "scale", "rsquared", "rsquared_adj"),
    *("llf", "aic", "bic", "fittedvalues", "resid", "use_t", "ssr", "mse_resid"),
)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize("formula", ["y ~ x * g + z", "y ~ 0 + x + z", "y ~ h * x + C(k)"])
@pytest.mark.parametrize("n", [400, 30_000])
def test_equals_statsmodels(formula, cov_type, n, blocks):
    blocks(n // 3)
    frame = mixed_frame(n)
    clustered = cov_type == "cluster"
    keywords = {"cov_kwds": {"groups": frame.dropna().unit}} if clustered else {}
    expected = smf.ols(formula, frame).fit(cov_type=cov_type, **keywords)
    found = smols(
        formula, frame, method="FULL", cov_type=cov_type, groups="unit" if clustered else None
    )
    assert_same_fit(found, expected)
    for name in (*STATISTICS, "fvalue", "f_pvalue"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-9, err_msg=name)
    pd.testing.assert_frame_equal(found.conf_int(0.1), expected.conf_int(0.1))
    pd.testing.assert_frame_equal(found.cov_params(), expected.cov_params())


@pytest.mark.parametrize(
    "formula", ["y ~ 0 + g + z", "y ~ 0 + bs(z, df=5, include_intercept=True)"]
)
@pytest.mark.parametrize("n", [400, 30_000])
def test_an_implied_constant_centres_r_squared(formula, n):
    frame = mixed_frame(n)
    expected, found = smf.ols(formula, frame).fit(), smols(formula, frame, method="FULL")
    for name in ("params", "rsquared", "rsquared_adj", "df_model", "fvalue"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-7)


def test_nested_factors_on_large_data():
    frame = mixed_frame(30_000).assign(region=lambda d: d.unit // 10)
    with pytest.warns(RankWarning):
        found = smols("y ~ C(region) + C(unit) + x", frame, method="FULL", cov_type="HC1")
    expected = smf.ols("y ~ C(unit) + x", frame).fit(cov_type="HC1")
    assert found.params.isna().sum() == 5
    assert_allclose([found.params["x"], found.bse["x"]], [expected.params["x"], expected.bse["x"]])


def test_a_constant_that_comes_last_is_never_the_redundant_column():
    frame = mixed_frame().dropna()
    x = pd.get_dummies(frame.g).assign(z=frame.z, one=1.0)
    with pytest.warns(RankWarning, match="'c'"):
        found = SubsampledOLS(frame.y, x).fit()
    assert_allclose(found.params.dropna(), sm.OLS(frame.y, x.drop(columns="c") * 1.0).fit().params)


def test_real_flights(flights):
    found = smols(FLIGHT_MODEL, flights, method="FULL")
    assert_same_fit(found, smf.ols(FLIGHT_MODEL, flights).fit(), rtol=1e-7)
    assert found.nobs == 2_319_121
    with pytest.warns(RankWarning, match="'actual_elapsed'"):
        smols("delay ~ air_time + taxi_in + taxi_out + actual_elapsed", flights, method="FULL")


NIST = [
    "Filip",
    "Longley",
    "NoInt1",
    "NoInt2",
    "Norris",
    "Pontius",
    *(f"Wampler{k}" for k in range(1, 6)),
]


def correct_digits(found, certified):
    return -np.log10(max(np.abs(np.asarray(found) / certified - 1).max(), 1e-15))


@pytest.mark.parametrize("name", NIST)
def test_nist_within_one_digit_of_plain_qr(name, data_dir):
    lines = [line.split() for line in (data_dir / "nist" / f"{name}.dat").read_text().splitlines()]
    certified = np.array(
        [float(w[1]) for w in lines[30:60] if w and w[0][0] == "B" and w[0][1:].isdigit()]
    )
    table = np.array([words for words in lines[60:] if words], float)
    y, x = table[:, 0], table[:, 1:]
    if name == "Longley":
        x = sm.add_constant(x)
    elif not name.startswith("NoInt"):
        x = x ** np.arange(len(certified))
    q, r = np.linalg.qr(x)
    plain = correct_digits(scipy.linalg.solve_triangular(r, q.T @ y), certified)
    assert correct_digits(SubsampledOLS(y, x).fit("FULL").params, certified) > plain - 1


@pytest.mark.parametrize("others", ["", " + h"])
@pytest.mark.parametrize(("noise", "redundant"), [(0.0, True), (1e-6, False)])
def test_only_a_nearly_redundant_column_needs_qr(others, noise, redundant, monkeypatch):
    frame, factored = mixed_frame(60_000), []
    wobble = np.random.default_rng(0).standard_normal(len(frame))
    frame["both"] = 2 * frame.x - frame.z + noise * wobble
    triangle = _exact._triangle
    monkeypatch.setattr(_exact, "_triangle", lambda block: factored.append(1) or triangle(block))
    with pytest.warns(RankWarning, match="both") if redundant else nullcontext():
        found = smols(f"y ~ x + z + both{others}", frame, method="FULL")
    expected = smf.ols(f"y ~ x + z{'' if redundant else ' + both'}{others}", frame).fit("qr")
    assert bool(factored) != redundant
    assert_allclose(found.ssr, expected.ssr, rtol=1e-8)
    assert_allclose(found.params.dropna(), expected.params, rtol=1e-5)
