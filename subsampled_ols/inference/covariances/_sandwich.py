"""Sandwich covariances from a sample. With B = (Σ w x x')⁻¹,

    V_sampling = B [ Σ k c / m² · u(e, g/k) · x x' ] B
    V_data     = B [ Σ w        · u(e, g)   · x x' ] B

They are kept for whitened rows, for which B is the identity.
"""

from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import variances, weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import add_pieces
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import CorrectedFit, Influence, SubsampleFit
from subsampled_ols.inference._records import Covariance, Inference, Question

_SATURATED = 0.99  # beyond this leverage a residual is near zero whatever the error was


def squared_error(kind: str, rows: Influence, count: Array | float, n: float, rank: int) -> Array:
    """u(e, g/k): each row's estimate of its squared error, for a fit to n draws."""
    if kind == "nonrobust":
        return np.broadcast_to(rows.variance, rows.residual.shape)
    if kind in ("HC0", "HC1"):
        return rows.residual**2 * (n / (n - rank or 1) if kind == "HC1" else 1.0)
    deflation = (1 - np.minimum(rows.leverage, _SATURATED) / count) ** (1 if kind == "HC2" else 2)
    # Judged by g, not g/k: drawing a row twice does not make its residual informative.
    return np.where(rows.leverage > _SATURATED, rows.variance, rows.residual**2 / deflation)


def data_error(kind: str, rows: Influence, n: float, rank: int) -> Array:
    """Each row's part of V_data. The cases behind one row err separately."""
    squares = squared_error(kind, rows, rows.frequency, n, rank)
    return squares / rows.frequency if np.ndim(rows.frequency) else squares


def row_weights(fit: SubsampleFit, kind: str) -> tuple[Array, Array]:
    """The factor of x x' for each row, in V_sampling and in V_data."""
    draw, rows = fit.sample.draw, fit.influence
    sizes = int(draw.count.sum()), rows.whitened.shape[1]
    per_draw, per_row = (
        squared_error(kind, rows, draw.count, *sizes),
        data_error(kind, rows, *sizes),
    )
    return draw.variance_weight * per_draw, draw.weight * per_row


def sandwich(fit: SubsampleFit, question: Question) -> Covariance:
    kind = question.kind or "HC3"
    if kind == "nonrobust" and fit.sample.scheme.residual_aware:
        raise OptionError(
            "cov_type='nonrobust' is wrong if rows are picked by their residuals, as they are with "
            "residual_aware and by a GLM's method='auto'. Leave cov_type out."
        )
    return Covariance(
        kind, weighted_gram(fit.influence.whitened, question.total(*row_weights(fit, kind)))
    )


def pooled_with_df(fit: SubsampleFit, question: Question, rows: Array) -> tuple[Array, float]:
    """The pooled covariance of q functions of θ, and their sandwich's degrees of freedom.

    Those are a Wishart matrix's of the same noise: q(q + 1)/2Σh², where h is a row's leverage in
    that covariance. With even weights and normal rows they are about half the rows.
    """
    roots = np.sqrt(question.total(*row_weights(fit, "nonrobust")))
    shares = fit.influence.whitened @ rows.T * roots[:, None]
    pooled = shares.T @ shares
    noise = 2 * np.square(variances(shares, np.linalg.pinv(pooled, hermitian=True))).sum()
    return pooled, len(rows) * (len(rows) + 1) / noise if noise else np.inf


def parts_of(fit: SubsampleFit, covariance: Covariance) -> tuple[Array, Array]:
    """V_sampling and V_data. With clusters, the data's part is what sampling does not explain."""
    if covariance.parts is not None:
        return covariance.parts
    clustered = covariance.clusters is not None
    weights = row_weights(fit, "HC1" if clustered else covariance.kind)
    sampling = weighted_gram(fit.influence.whitened, weights[0])
    if clustered:
        return sampling, covariance.total - sampling
    return sampling, weighted_gram(fit.influence.whitened, weights[1])


def variance_parts(inference: Inference) -> tuple[Array, Array]:
    if isinstance(inference.fit, SubsampleFit):
        return parts_of(inference.fit, inference.covariance)
    covariance = inference.covariance
    return covariance.parts or (np.zeros_like(covariance.total), covariance.total)


def with_eventless_rows(
    fit: SubsampleFit, question: Question, covariance: Covariance
) -> Covariance:
    """A level whose sampled rows all have one response would get an error of 0.

    Unless the rows that were not drawn know better, such rows get the pooled variance. If no
    sampled row has a residual, nothing is known.
    """
    rows, y = fit.influence, fit.sample.y
    if fit.fits_exactly:
        if covariance.kind == "population" or 2 * np.count_nonzero(y == np.median(y)) <= len(y):
            return covariance
        nothing = np.full_like(covariance.total, np.nan)
        return replace(covariance, total=nothing, parts=(nothing, nothing))
    silent = np.flatnonzero(
        (rows.residual**2 <= 1e-14 * rows.variance) & (rows.leverage <= _SATURATED)
    )
    if not len(silent):
        return covariance
    x, pooled = rows.whitened[silent], [w[silent] for w in row_weights(fit, "nonrobust")]
    usual = 1e-8 * variances(x, weighted_gram(x, question.total(*pooled)))
    unseen = (
        variances(x, weighted_gram(rows.whitened, question.total(*row_weights(fit, "HC0")))) < usual
    )
    if not unseen.any():
        return covariance
    loadings, own = fit.coefficients[1], weighted_gram(x, fit.sample.draw.weight[silent] * unseen)
    affected = np.flatnonzero(variances(loadings, own) > 0.25 * np.square(loadings).sum(axis=1))
    extra = [
        weighted_gram(x, weights * (variances(x, covariance.total) < usual)) for weights in pooled
    ]
    sampling, data = add_pieces(list(parts_of(fit, covariance)), extra)
    total = covariance.total + question.total(*extra)
    return replace(covariance, total=total, parts=(sampling, data), eventless=affected.tolist())


def sampling_rows(fit: SubsampleFit, kind: str) -> Array:
    """Each row's influence on θ, adjusted as ``kind`` says, less the part that a proxy explains."""
    draw = fit.sample.draw

    def adjusted(rows: Influence) -> Array:
        size = np.sqrt(
            squared_error(kind, rows, draw.count, int(draw.count.sum()), len(fit.estimate.theta))
        )
        return rows.whitened * np.copysign(size, rows.residual)[:, None]

    own = adjusted(fit.influence)
    return own - adjusted(fit.correction.control) if isinstance(fit, CorrectedFit) else own
