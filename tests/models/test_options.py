"""Weights, subsets and statsmodels' spellings, against statsmodels."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    InputTypeError,
    OptionError,
    SubsampledOLS,
    smols,
)
from tests.support import EXACT_METHODS, assert_same_fit, assert_same_sample, mixed_frame

FORMULA = "y ~ x + z + h"


def weighted(n=3000):
    return mixed_frame(n).assign(v=np.random.default_rng(1).uniform(0.2, 5, n))


@pytest.mark.parametrize("n", [400, 20_000])
@pytest.mark.parametrize("unit", [1e-14, 1e9])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + x + k"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_full_equals_wls(n, unit, formula, cov_type):
    data = weighted(n).assign(v=lambda d: d.v * unit)
    found = smols(formula, data, method="FULL", weights="v", cov_type=cov_type)
    expected = smf.wls(formula, data, weights=data.v).fit(cov_type=cov_type)
    assert_same_fit(found, expected, rtol=1e-7)
    for name in ("rsquared", "scale", "ssr", "llf", "fvalue", "resid", "fittedvalues"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, err_msg=name)
    assert_allclose(
        found.get_prediction().summary_frame(), expected.get_prediction().summary_frame(), rtol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in [*EXACT_METHODS, "ALEV"]),
        {"residual_aware": True, "cov_type": "population", "replace": False},
        {"cov_type": "asymptotic"},
        {"groups": np.arange(2940) % 50, "cov_type": "CR3"},
    ],
)
def test_weights_multiply_the_rows_by_their_root(options):
    data = weighted().dropna()[:2940]
    x = np.column_stack([np.ones(len(data)), data.x, data.k])
    root = np.sqrt(data.v.to_numpy())
    y = data.y.to_numpy() + 24
    found = SubsampledOLS(y, x, weights=data.v.to_numpy()).fit(r=500, rng=0, **options)
    expected = SubsampledOLS(y * root, x * root[:, None]).fit(r=500, rng=0, **options)
    assert_allclose(found.sample.weight, expected.sample.weight)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    assert found.scale == pytest.approx(expected.scale)
    assert_allclose(
        pickle.loads(pickle.dumps(found)).fit(cov_type="HC1").bse, found.fit(cov_type="HC1").bse
    )


@pytest.mark.parametrize("route", ["frame", "parquet", "csv", "dask"])
def test_every_source_takes_names_expressions_and_arrays(route, tmp_path, blocks):
    blocks(700)
    frame = data = weighted()
    frame.loc[frame.k == 1, "v"] = 0.0
    if route == "dask":
        data = dd.from_pandas(frame, npartitions=3)
    elif route != "frame":
        getattr(frame, f"to_{route}")(data := tmp_path / f"a.{route}", index=False)
    formula, options = "y ~ x + center(z) + g", {"r": 500, "rng": 0}
    kept = frame[frame.g != "a"]
    expected = smols(formula, kept, weights="v", **options)
    for weights, subset in [
        ("v", "g != 'a'"),
        ("2 * v / 2", frame.g != "a"),
        (frame.v.to_numpy(), kept.index),
    ]:
        found = smols(formula, data, weights=weights, subset=subset, **options)
        assert list(found.sample.index) == list(expected.sample.index)
        assert_same_fit(found, expected)
    assert expected.nobs == len(kept[kept.v > 0].dropna())


def test_a_subset_is_not_missing_data(frame):
    complete = frame.x.notna() & frame.y.notna()
    found = smols(FORMULA, frame, subset=complete, missing="raise")
    assert_same_sample(found, smols(FORMULA, frame))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "x"}, "negative"),
        ({"weights": "g"}, "one number"),
        ({"weights": np.ones(5)}, "one value for each"),
        ({"weights": np.full(3000, np.inf)}, "infinite"),
        ({"weights": pd.Series(1.0, np.arange(3000) + 5)}, "index"),
        ({"subset": "k > 99"}, "leave no row"),
        ({"subset": "k"}, "True or False"),
        ({"subset": [1, 99_999]}, "unknown labels"),
    ],
)
def test_bad_weights_and_subsets(frame, options, message):
    with pytest.raises(DataError, match=message):
        smols(FORMULA, frame, **options)


@pytest.mark.parametrize("ways", [["unit"], ["unit", "other"]])
@pytest.mark.parametrize("keywords", [{}, {"use_correction": False, "df_correction": False}])
@pytest.mark.parametrize("use_t", [None, True])
def test_clusters_as_statsmodels_spells_them(frame, ways, keywords, use_t):
    frame["other"] = np.arange(len(frame)) % 45
    groups = frame.dropna()[ways].to_numpy().squeeze()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, **keywords}, "use_t": use_t}
    expected = smf.ols("y ~ x + z", frame).fit(**options)
    named = smols("y ~ x + z", frame, groups=ways, cov_kwds=keywords, use_t=use_t)
    for found in (smols("y ~ x + z", frame).fit(**options), named):
        assert_same_fit(found, expected)
        assert_allclose(found.conf_int(), expected.conf_int())


def test_two_way_clusters_on_a_sample(frame):
    frame["other"] = np.arange(len(frame)) % 45
    found = smols("y ~ x", frame, r=900, replace=False, groups=["unit", "other"], rng=0)
    rows = frame.loc[found.sample.index]
    expected = smf.wls("y ~ x", rows, weights=found.sample.weight).fit(
        cov_type="cluster", cov_kwds={"groups": rows[["unit", "other"]].to_numpy()}
    )
    assert_allclose(found.bse, expected.bse)


def test_slips_name_the_nearest_thing(frame):
    with pytest.raises(InputTypeError, match="cov_type="):
        smols(FORMULA, frame, vcov="hetero")
    with pytest.raises(InputTypeError, match="Did you mean 'method'"):
        smols(FORMULA, frame, metod="RL")
    with pytest.raises(OptionError, match="called 'HAC'"):
        smols(FORMULA, frame).fit(cov_type="NW", cov_kwds={"maxlags": 2})
