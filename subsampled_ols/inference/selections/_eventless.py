"""Levels whose sampled rows all have one response, as when they hold no event.

Where all the sampled rows of a level have one response, as when they hold no event, a sandwich
would give that level an error of 0. Such rows get u = σ̂² unless the population form knows better.
If the whole sample holds no event and only the sample can speak, the errors are NaN. Both cases
warn.
"""

from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import variances, weighted_gram
from subsampled_ols.design import add_pieces
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences._base import SATURATED
from subsampled_ols.inference.influences._held import HeldInfluences


def with_eventless_rows(
    influences: HeldInfluences, request: Request, covariance: Covariance
) -> Covariance:
    """A level whose sampled rows all have one response would get an error of 0.

    Unless the rows that were not drawn know better, such rows get the pooled variance. If no
    sampled row has a residual, nothing is known.
    """
    fit = influences.fit
    rows, y = fit.influence, fit.sample.y
    if fit.fits_exactly:
        if covariance.kind == "population" or 2 * np.count_nonzero(y == np.median(y)) <= len(y):
            return covariance
        nothing = np.full_like(covariance.total, np.nan)
        return replace(covariance, total=nothing, parts=(nothing, nothing))
    silent = np.flatnonzero(
        (rows.residual**2 <= 1e-14 * rows.variance) & (rows.leverage <= SATURATED)
    )
    if not len(silent):
        return covariance
    x, pooled = rows.whitened[silent], [w[silent] for w in influences.row_weights("nonrobust")]
    usual = 1e-8 * variances(x, weighted_gram(x, request.total(*pooled)))
    unseen = variances(x, influences.outer("HC0", request)) < usual
    if not unseen.any():
        return covariance
    loadings, own = fit.coefficients[1], weighted_gram(x, fit.sample.draw.weight[silent] * unseen)
    affected = np.flatnonzero(variances(loadings, own) > 0.25 * np.square(loadings).sum(axis=1))
    extra = [
        weighted_gram(x, weights * (variances(x, covariance.total) < usual)) for weights in pooled
    ]
    sampling, data = add_pieces(list(influences.parts(covariance)), extra)
    total = covariance.total + request.total(*extra)
    return replace(covariance, total=total, parts=(sampling, data), eventless=affected.tolist())
