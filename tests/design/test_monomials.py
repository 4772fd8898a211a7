"""Products of columns are formed late, and must behave as if they had been evaluated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from subsampled_ols import DataError, smols
from subsampled_ols.design import DesignData, Layout, build
from subsampled_ols.formula import Specification, learn
from subsampled_ols.sources import open_source


def column(term, frame, **scope):
    data = DesignData.of(learn(Specification(f"y ~ 0 + {term}", scope), open_source(frame)))
    layout = Layout(data.design, response=False)
    parts = data.rows.map(lambda values, _: build(layout, values, keep=True).dense[:, 0], "")
    return np.concatenate(list(parts))


@pytest.mark.parametrize("term", ["a**2", "a*b", "a**2*b*a", "a*(b*a)", "a*b**2", "a**3", "2*a"])
@pytest.mark.parametrize("dtype", ["float64", "float32", "Int64"])
def test_to_the_last_bit(term, dtype):
    values = np.random.default_rng(0).uniform(-1e12, 1e12, (300, 3)).round()
    values[::11, 0] = values[::17, 1] = np.nan
    frame = pd.DataFrame(values, columns=["a", "b", "y"]).astype(dtype)
    expected = eval(term, {k: frame[k].to_numpy(float, na_value=np.nan) for k in "ab"})
    assert_array_equal(column(f"I({term})", frame), expected[~np.isnan(expected)])


def test_the_callers_own_function_named_i(base):
    assert_array_equal(column("I(x**2)", base, I=np.negative), -(base.x**2))


@pytest.mark.parametrize("value", [1e200, -1e200])
@pytest.mark.parametrize("gap", [1.0, np.nan])
def test_overflow_in_a_row_that_is_not_drawn_is_reported(value, gap):
    frame = pd.DataFrame(np.random.default_rng(0).random((5000, 2)), columns=["x", "y"])
    frame.loc[[3000, 4000], "x"] = gap, value
    with pytest.raises(DataError, match=r"infinite values in I\(x \*\* 2\)"):
        smols("y ~ I(x**2)", frame, method="UNIF", r=50, rng=0)
    frame.loc[4000, "y"] = np.nan
    assert smols("y ~ I(x**2)", frame, method="FULL").nobs == len(frame.dropna())
