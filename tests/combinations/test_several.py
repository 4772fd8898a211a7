"""Several responses, in every cell where one response works.

Each member must be its separate fit, which the other cells check. Least squares is linear in the
response, so the difference of two fits must have the covariance of the fit to their difference.
Any other estimator is given a response and its mirror image, whose fits are perfectly correlated.
"""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.combinations import test_every_cell as cells

pytestmark = cells.pytestmark
sources = cells.sources
SECOND = {
    "ols": "event",
    "effects": "event",
    "instruments": "event",
    "logit with effects": "cbind(1 - event)",
    "logit": "cbind(1 - event)",
    "quantile": "I(2 * y + 1)",
    "expectile": "I(2 * y + 1)",
}


def call(left, estimator, rows, source, weighted, kind, ways):
    function, formula = cells.ESTIMATORS[estimator]
    formula = f"{left} ~{formula.partition('~')[2]}"
    options = {"cov_type": kind, "groups": ways or None, "weights": "w" if weighted else None}
    options["cov_kwds"] = cells.OVER_TIME.get(kind)
    if rows in cells.FROM_DATA:
        return function(formula, source, rng=1, **options | cells.FROM_DATA[rows])
    proxy = {name: f"{name}_guess" for name in ("y", "event") if name in left and "proxy" in rows}
    plan = cells.plan("clusters" in rows)
    return function(formula, plan, population=source, proxy=proxy or None, **options)


def tolerance_of(estimator, rows, kind, ways):
    """The identity is exact unless a covariance is not quadratic in the response."""
    if ways and ("share" in rows or "clusters" in rows):  # a negative V_data is raised to 0
        return 0.15
    if estimator == "instruments" and rows in cells.PLANS:  # V_data takes V_sampling's correlation
        return 0.03
    pooled = kind in ("nonrobust", "population", "asymptotic")
    return 0.03 if pooled and rows not in ("FULL", "refined", "share") else 1e-6


def between(many, weights):
    """The covariance of a combination of the two fits."""
    combination = np.kron(weights, np.eye(len(many.params)))
    return combination @ many.cov_params().to_numpy() @ combination.T


@pytest.mark.parametrize(
    ("source", "weighted"), [("frame", True), ("parquet", False), ("csv", True), ("dask", False)]
)
@pytest.mark.parametrize("rows", [*cells.FROM_DATA, *cells.PLANS])
@pytest.mark.parametrize("estimator", cells.ESTIMATORS)
def test_a_cell_with_two_responses(estimator, rows, source, weighted, sources, monkeypatch):
    monkeypatch.setattr("subsampled_ols.models._several._FEWEST_SHARED", 0)
    first, second = cells.ESTIMATORS[estimator][1].split()[0], SECOND[estimator]
    covariances = cells.COVARIANCES if source == "frame" else [("cluster", ["firm"]), ("HC1", [])]
    allowed = [each for each in covariances if not cells.advice(estimator, rows, *each)]
    if not allowed:
        with pytest.raises(ValueError, match=cells.advice(estimator, rows, "HC1", [])):
            call(f"{first} + {second}", estimator, rows, sources[source], weighted, "HC1", [])
        return
    linear, given = second == "event", (estimator, rows, sources[source], weighted, *allowed[0])
    many, alone = call(f"{first} + {second}", *given), call(first, *given)
    other = call("I(y - event)", *given) if linear else None
    for kind, ways in allowed:
        options = {"cov_type": kind, "groups": ways or None, "cov_kwds": cells.OVER_TIME.get(kind)}
        found, expected = many.fit(**options), alone.fit(**options)
        assert_allclose(found.params[first], expected.params, rtol=1e-9)
        assert_allclose(found.bse[first], expected.bse, rtol=1e-9)
        errors = found.bse.to_numpy()
        assert_allclose(np.diag(found.cov_params()) ** 0.5, errors.T.ravel(), rtol=1e-9)
        if not linear:
            sign = -1 if "logit" in estimator else 1
            total = np.diag(between(found, [1, sign])) ** 0.5
            assert_allclose(total, errors.sum(axis=1), rtol=2e-3, err_msg=kind)
        elif "proxy" not in rows:
            difference = np.diag(between(found, [1, -1])) ** 0.5
            tolerance = tolerance_of(estimator, rows, kind, ways)
            assert_allclose(difference, other.fit(**options).bse, rtol=tolerance, err_msg=kind)
    assert_allclose(pickle.loads(pickle.dumps(found)).cov_params(), found.cov_params())
