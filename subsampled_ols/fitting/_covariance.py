"""Sandwich covariances from a sample. With B = (Σ w x x')⁻¹,

    V_sampling = B [ Σ k c / m² · u(e, g/k) · x x' ] B
    V_data     = B [ Σ w        · u(e, g)   · x x' ] B

They are kept for whitened rows, for which B is the identity.
"""

import numpy as np

from subsampled_ols._types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.fitting._estimate import Residuals
from subsampled_ols.sampling._draws import Draw

COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "nonrobust", "asymptotic", "cluster")

_SATURATED = 0.99  # beyond this influence a residual is near zero whatever the error was


def squared_error(
    kind: str,
    residual: Array,
    influence: Array,
    count: Array | int,
    scale: float,
    n: int,
    rank: int,
) -> Array:
    """u(e, g/k): each row's estimate of its squared error, for a fit to n draws."""
    if kind == "nonrobust":
        return np.full_like(residual, scale)
    if kind in ("HC0", "HC1"):
        return residual**2 * (n / (n - rank) if kind == "HC1" else 1.0)
    deflation = (1 - np.minimum(influence, _SATURATED) / count) ** (1 if kind == "HC2" else 2)
    # Judged by g, not g/k: drawing a row twice does not make its residual informative.
    return np.where(influence > _SATURATED, scale, residual**2 / deflation)


def row_weights(kind: str, draw: Draw, rows: Residuals, scale: float) -> tuple[Array, Array]:
    """The factor of x x' for each row, in V_sampling and in V_data."""
    sizes = scale, int(draw.count.sum()), rows.whitened.shape[1]
    per_draw = squared_error(kind, rows.residual, rows.influence, draw.count, *sizes)
    per_row = squared_error(kind, rows.residual, rows.influence, 1, *sizes)
    return draw.count * draw.correction / draw.expected**2 * per_draw, draw.weight * per_row


def meat(whitened: Array, weights: Array) -> Array:
    rooted = whitened * np.sqrt(weights)[:, None]
    return np.asarray(rooted.T @ rooted)


def sum_by_group(codes: Array, values: Array) -> Array:
    """A row of sums for each code from 0 to the largest."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])


def cluster_sums(codes: Array, draw: Draw, rows: Residuals) -> Array:
    return sum_by_group(codes, rows.whitened * (draw.weight * rows.residual)[:, None])


def cluster_meat(sums: Array, draws: int) -> Array:
    """Σ s s' over clusters, with the small-sample factor of Stata and statsmodels."""
    clusters, rank = sums.shape
    if clusters < 2:
        raise DataError("All rows are in one cluster. Clustering needs many; check groups=.")
    return np.asarray(sums.T @ sums * (clusters / (clusters - 1) * (draws - 1) / (draws - rank)))
