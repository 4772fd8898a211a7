import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import DataError, FormulaError, smols
from tests.support import assert_same_fit


@pytest.mark.parametrize(
    "formula",
    ["y ~ 1", "y ~ x - 1", "y ~ -1 + g + z", "y ~ x + (g - 1)", "y ~ x - x + z + 0 + 1", "y ~ g/x"],
)
def test_intercept_rules(frame, formula):
    assert_same_fit(smols(formula, frame), smf.ols(formula, frame).fit())


def test_the_callers_variables(frame):
    weights, cut, knots = np.arange(len(frame)) % 5, 0.5, [49, 51]  # noqa: F841
    formula = "y ~ weights + I(x * cut) + bs(z, knots=knots) + g.str.upper() + h.isin(['h4'])"
    assert_same_fit(smols(formula, frame), smf.ols(formula, frame).fit())


def test_a_series_in_another_order_is_refused(frame):
    other = frame.z[::-1]  # noqa: F841
    with pytest.raises(DataError, match="index of 'other' differs"):
        smols("y ~ other", frame)


def test_a_function_cannot_change_the_data(frame):
    def vandal(values):
        values -= 1
        return values

    before = frame.copy()
    assert_allclose(smols("y ~ vandal(z)", frame).params.iloc[1], smols("y ~ z", frame).params["z"])
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x +", "Cannot parse"),
        ("y ~ x ~ z", "only be used once"),
        ("y:z ~ x", "one response"),
        ("y ~ y + x", "both sides"),
        ("y ~ x + (1 | k)", "absorbed effects"),
        ("y ~ 0", "no term"),
        ("x + z", "no response"),
        ("y ~ nothing(x)", "nothing.*not defined"),
        ("y ~ np.log(g)", "'g' holds text"),
        ("y ~ C(g, Treatment('zzz'))", "zzz"),
        ("y ~ C(g, [[1], [2]])", "contrast matrix for factor C"),
        ("y ~ I(x + frame.z)", "one value for each row"),
    ],
)
def test_bad_formulas(frame, formula, message, blocks):
    blocks(1000)
    with pytest.raises(FormulaError, match=message):
        smols(formula, frame)
