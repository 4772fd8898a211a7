import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import SubsampledOLS
from subsampled_ols.datasets import make_regression
from tests.support import EXACT_METHODS, FLIGHT_MODEL, mixed_frame, textbook_probabilities


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("right", ["x * z + g", "0 + x + z", "0 + h + z", "h * x + C(k) + z"])
@pytest.mark.parametrize("n", [500, 40_000])
def test_equal_the_textbook(method, right, n):
    frame = mixed_frame(n)
    _, x = patsy.dmatrices(f"y ~ {right}", frame, return_type="dataframe")
    found = SubsampledOLS.from_formula(f"y ~ {right}", frame).probabilities(method)
    assert found.index.equals(x.index)
    assert_allclose(found, textbook_probabilities(x.to_numpy(), method), rtol=1e-8)


@pytest.mark.parametrize("kind", ["MN", "T3", "LN", "T1"])
def test_equal_the_textbook_on_arrays(kind):
    x = make_regression(kind, 20_000, rng=1).drop(columns="y").to_numpy()
    model = SubsampledOLS(None, np.ascontiguousarray(x))
    for method in EXACT_METHODS:
        assert_allclose(model.probabilities(method), textbook_probabilities(x, method), rtol=1e-8)


def test_equal_the_textbook_on_real_flights(flights):
    some = flights[::10]
    x = np.asarray(patsy.dmatrices(FLIGHT_MODEL, some)[1])
    model = SubsampledOLS.from_formula(FLIGHT_MODEL, some)
    for method in ("ICNLEV", "RLNLEV", "PLNLEV"):
        assert_allclose(model.probabilities(method), textbook_probabilities(x, method), rtol=1e-8)


def test_options_that_change_the_scores(frame):
    y, x = map(np.asarray, patsy.dmatrices("y ~ g + x + z", frame))
    model = SubsampledOLS.from_formula("y ~ g + x + z", frame)
    coefficients, rss, *_ = np.linalg.lstsq(x, y[:, 0], rcond=None)
    size = np.maximum(np.abs(y[:, 0] - x @ coefficients), 0.1 * np.sqrt(rss / (len(x) - 5)))
    rows = np.eye(5)
    cases = [
        ("auto", {}, "RL", {"mix": 0.1}),
        ("unif", {"leverage_mix": 0.4}, "UNIF", {"mix": 0.4}),
        ("PL", {"leverage_mix": 0.3}, "PL", {"mix": 0.3}),
        ("SLEV", {"shrinkage": 0.5}, "SLEV", {"shrinkage": 0.5}),
        ("auto", {"focus": "g"}, "IC", {"mix": 0.1, "focus": rows[1:3]}),
        ("ICNLEV", {"focus": "x - z"}, "ICNLEV", {"mix": 0.1, "focus": rows[3:4] - rows[4:]}),
        ("IC", {"focus": ["Intercept", "z"]}, "IC", {"mix": 0.1, "focus": rows[[0, 4]]}),
        ("IC", {"focus": x, "leverage_mix": 0}, "RL", {}),
        ("IC", {"residual_aware": True}, "IC", {"mix": 0.1, "factor": size}),
    ]
    for method, options, same_as, textbook in cases:
        expected = textbook_probabilities(x, same_as, **textbook)
        assert_allclose(model.probabilities(method, **options), expected, rtol=1e-8)
