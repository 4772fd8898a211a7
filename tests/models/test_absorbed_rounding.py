"""Rounding in single precision is no variation within levels. All data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import RankWarning, smols


def people(count=200, years=5):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(count * years), years)
    born, (x, noise, other) = rng.uniform(1940, 1990, count)[unit], rng.normal(size=(3, len(t)))
    singles = {
        "age": 2000 + t - born,
        "far": 1e6 + t / 3 + np.sin(unit),
        "growth": np.exp(t / 7) * born,
        "rest": born / 1000 - x,
        "year": 2000 + t,
        "square": (2000 + t) ** 2,
        "slight": born + other / 500,
        "rounded": np.round(other, 1),
    }
    doubles = {"faint": born + other / 1e6, "whole": 1e7 + (other > 0), "w": np.exp(other)}
    data = pd.DataFrame({"unit": unit, "t": t, "x": x, "y": x + noise} | doubles)
    return data.join(pd.DataFrame(singles, dtype="float32"))


@pytest.mark.parametrize(
    "term",
    ["age", "far", "rest", "I(far - 1e6)", "I(age / 10 - 4)", "standardize(age)", "np.log(growth)"],
)
@pytest.mark.parametrize(("count", "weights"), [(200, None), (8000, "w")])
def test_what_the_effects_explain_but_for_rounding_is_nan(term, count, weights):
    data = people(count)
    with pytest.warns(RankWarning, match="explained by the absorbed effects"):
        found = smols(f"y ~ x + {term} | unit + t", data, weights=weights)
    plain = smols("y ~ x | unit + t", data, weights=weights)
    assert_allclose(found.params, [plain.params["x"], np.nan], 1e-9)
    assert_allclose(found.bse["x"], plain.bse["x"], 1e-9)
    assert_allclose(found.predict(data), plain.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("terms", ["age + I(age**2)", "bs(age, df=4)", "age:C(unit % 2)"])
def test_the_same_columns_go_as_in_double_precision(terms):
    data = people()
    exact = data.assign(age=data.groupby("unit")["age"].transform("first") + data["t"] * 1.0)
    with pytest.warns(RankWarning):
        found, expected = (smols(f"y ~ {terms} | unit + t", each) for each in (data, exact))
    assert found.params.isna().sum() == 1
    assert_allclose(found.params, expected.params, 1e-3)


def test_every_source_shows_the_rounding(tmp_path, blocks):
    blocks(170)
    data = people()[["y", "x", "age", "unit", "t"]]
    data.to_parquet(tmp_path / "a.parquet")
    data.to_stata(tmp_path / "a.dta", write_index=False)
    nullable = data.astype({"age": "Float32"}).mask(data["x"] > 2)
    frames = data.astype(float), nullable, dd.from_pandas(data, npartitions=3)
    for source in (tmp_path / "a.parquet", tmp_path / "a.dta", *frames):
        with pytest.warns(RankWarning, match="'age'"):
            assert np.isnan(smols("y ~ x + age | unit + t", source, subset="t != 2").params["age"])


@pytest.mark.parametrize(
    "terms",
    [
        "slight",
        "faint",
        "whole",
        "year + square",
        "I(year + 0.1) + I((year + 0.1)**2)",
        "far + I((far - 1e6)**2)",
        "slight + I(1.0 * (rounded == 0.5)) + np.floor(rounded)",
    ],
)
def test_small_variation_is_kept(terms):
    data = people()
    found = smols(f"y ~ {terms} | unit", data)
    expected = smols(f"y ~ {terms} + C(unit)", data, method="FULL").params[found.params.index]
    assert_allclose(found.params, expected, 1e-5, equal_nan=False)
