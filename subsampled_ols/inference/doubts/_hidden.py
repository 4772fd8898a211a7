"""Effects that all the rows would show, but that the default sample does not.

If neither a method nor r was named, a coefficient with p > 0.05 in the sample is tested on all rows
too. That uses their estimate if it is known, and otherwise one Newton step towards it, whose own
error is allowed for. The summary warns if p is then below 0.001, or below 0.01/k for k > 10
coefficients.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Submatrix, add_pieces
from subsampled_ols.fitting import Fit, SubsampleFit, fit_sample
from subsampled_ols.inference._covariances import clustered
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.inference.influences._held import HeldInfluences
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.sampling import Census

_LEVEL = 0.001  # for up to ten coefficients, so that chance alone seldom brings the warning
_STEP_ERROR = 10  # times k/r: the share of V_sampling that one Newton step may leave


def _gradient(rows: BlockFit, block: Submatrix) -> list[Array]:
    block = block.deferred(grams=False)
    return [block.transposed_times(rows.terms(block).residual)[: len(rows.root)] @ rows.root]


def _from_all_rows(fit: SubsampleFit, step: Array | None) -> tuple[Array, float]:
    """Their estimate or, by one pass, a step towards it; and the share of V_sampling left in it."""
    population, estimate = fit.sample.all_rows("The check"), fit.estimate
    if fit.estimator.linear and population.is_factored:
        return fit_sample(Census.of(population), fit.estimator).estimate.coefficients, 0.0
    if step is None:
        rows = BlockFit(fit, "The check", exact=False)
        job = partial(_gradient, rows)
        (step,) = rows.data.fold(rows.layout, job, add_pieces, "Checking", light=True)
    left = _STEP_ERROR * (3 if fit.estimator.quantile else 1) * len(step) / fit.sample.r
    return estimate.coefficients + estimate.root @ step, left


def hidden_effects(influences: HeldInfluences, request: Request, own: Covariance) -> list[int]:
    """The coefficients that are not significant here, but plainly are in all the rows."""
    from scipy import special

    fit, (values, loadings) = influences.fit, influences.fit.coefficients
    hidden = np.square(values) < 1.96**2 * variances(loadings, own.total)
    if not hidden.any():
        return []
    meat = request.meat
    coefficients, left = _from_all_rows(fit, meat.gradient if meat else None)
    full = replace(fit.estimate, coefficients=coefficients)
    squares = np.square(Fit(fit.sample, fit.estimator, full).coefficients[0])
    squares /= special.ndtri(min(_LEVEL, 10 * _LEVEL / len(values)) / 2) ** 2
    sampling, data = (
        (meat.sampling, meat.data) if meat else influences.parts(Covariance("HC3", own.total))
    )
    hidden &= squares > variances(loadings, data + left * sampling)
    if hidden.any() and own.clusters:
        census = Fit(Census.of(fit.sample.all_rows("The check")), fit.estimator, full)
        by_label = replace(request, clusters=request.groups)
        data = clustered(StreamedInfluences(census), "cluster", by_label).total
        hidden &= squares > variances(loadings, data + left * sampling)
    return np.flatnonzero(hidden).tolist()
