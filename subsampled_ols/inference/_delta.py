"""The delta method: a smooth function of the estimates varies as its tangent does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subsampled_ols._helpers.linalg import square_root, variances
from subsampled_ols._helpers.types import Array
from subsampled_ols.inference._reference import Estimates

_STEP = 0.002  # of a standard error
_DRAWS = 1000
_MOST_MISSES = 0.02  # beyond the 5% of a 95% interval
_MOST_MISSES_ON_ONE_SIDE = 0.035

Smooth = Callable[[Array], Array]  # from a column of estimates to a column of values, for many


@dataclass(frozen=True)
class Tangent:
    values: Array
    loadings: Array  # the values vary as these times the whitened coefficients
    curved: Array  # whether each is too far from linear for its interval


def _slopes(function: Smooth, centre: Array, loadings: Array, spread: Array) -> Array:
    """Central differences along the whitened coefficients, where collinearity costs no digits."""
    steps = np.where(spread > 0, _STEP * spread, 1e-7)
    moves = loadings * steps
    return (function(centre[:, None] + moves) - function(centre[:, None] - moves)) / (2 * steps)


def _draws(covariance: Array) -> Array:
    """Normal vectors in mirrored pairs. They are the same in every call, and so is the warning."""
    normal = np.random.default_rng(0).standard_normal((len(covariance), _DRAWS // 2))
    half = square_root(covariance) @ normal
    return np.hstack([half, -half])


def _curved(changes: Array, linear: Array, reach: Array) -> Array:
    """Whether the function leaves its interval more often than its tangent, in the same draws."""
    above, below = (
        np.mean(~(side * changes <= reach), axis=1) - np.mean(side * linear > reach, axis=1)
        for side in (1, -1)
    )
    one_sided = np.maximum(above, below) > _MOST_MISSES_ON_ONE_SIDE
    return np.asarray(one_sided | (np.abs(above + below) > _MOST_MISSES))


def tangent(inference: Estimates, function: Smooth, centre: Array, loadings: Array) -> Tangent:
    """For a function of the estimates ``centre``, which vary by their ``loadings``."""
    covariance = np.nan_to_num(inference.between(np.eye(loadings.shape[1])))
    loadings = np.nan_to_num(loadings)
    with np.errstate(all="ignore"):
        values = function(centre[:, None])
        slopes = _slopes(function, centre, loadings, np.sqrt(np.diag(covariance).clip(0)))
        slopes[~np.isfinite(slopes).all(axis=1)] = np.nan
        # With few clusters the interval reaches further, and so must the check.
        longer = inference.reference(slopes).joint.critical(0.025) / 1.96
        draws = _draws(covariance) * np.nan_to_num(longer, nan=1.0)
        reach = 1.96 * longer * np.sqrt(variances(slopes, covariance))[:, None]
        changes = function(centre[:, None] + loadings @ draws) - values
        curved = _curved(changes, slopes @ draws, reach + 1e-12 * np.abs(values))
    return Tangent(values[:, 0], slopes, curved & np.isfinite(slopes).all(axis=1))
