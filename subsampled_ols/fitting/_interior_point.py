"""The linear programme of quantile regression, by the Frisch-Newton method.

It is the primal-dual interior point of Portnoy and Koenker (1997), with Mehrotra's corrector. The
dual asks for a in [0, 1]ⁿ that maximises y'a subject to Z'a = (1 - q) Z'1.
"""

import math
from collections.abc import Callable

import numpy as np

from subsampled_ols._helpers.linalg import weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError

_BOLD_STEPS = 40  # enough for a smooth response


def check_loss(residual: Array, q: float) -> float:
    return float(q * residual.sum() - np.minimum(residual, 0.0).sum())


def _step_length(share: float, *pairs: tuple[Array, Array]) -> float:
    """The longest step, up to 1, that takes no value more than this share of the way to 0."""
    fastest = max(-(change / value).min() for value, change in pairs)
    return min(1.0, share / fastest) if fastest > 0 else 1.0


def _solver(z: Array, weights: Array) -> Callable[[Array], Array]:
    gram = weighted_gram(z, weights)
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    inverse = np.linalg.pinv(gram / np.outer(units, units), 1e-15, hermitian=True)
    return lambda right: inverse @ (right / units) / units


def minimise_check_loss(z: Array, y: Array, q: float) -> Array:
    """The t that minimises Σ ρ(y - z't), starting from 0. Weights must be in the rows already."""
    t, size = np.zeros(z.shape[1]), float(np.median(np.abs(y[y != 0]))) if y.any() else 0.0
    if not size:
        return t
    z, y = np.asfortranarray(z), np.ascontiguousarray(y)  # which halves the time of each step
    a, slack = np.full(len(y), 1 - q), np.full(len(y), q)
    above, below = np.maximum(y, 0.0) + 0.1 * size, np.maximum(-y, 0.0) + 0.1 * size
    # Next to a heap of tied rows the method needs as many steps as its theory allows for, about
    # √n. Steps that stay further from the boundary then make better progress.
    for count in range(200 + 20 * math.isqrt(len(y))):
        share = 0.99995 if count < _BOLD_STEPS else 0.9
        if (gap := below @ a + above @ slack) < 1e-11 * size * len(y):
            return _at_vertex(z, y, q, t)
        weights, residual = 1 / (below / a + above / slack), above - below
        solve, pulls = _solver(z, weights), (0.0, 0.0)
        for corrector in (False, True):
            target = residual + pulls[0] - pulls[1]
            step = solve((weights * target) @ z)
            move = weights * (target - z @ step)
            lower, upper = pulls[0] - below * (1 + move / a), pulls[1] - above * (1 - move / slack)
            primal = _step_length(share, (a, move), (slack, -move))
            dual = _step_length(share, (below, lower), (above, upper))
            if corrector or min(primal, dual) == 1:
                break
            reached = (below + dual * lower) @ (a + primal * move) + (above + dual * upper) @ (
                slack - primal * move
            )
            centre = gap * (reached / gap) ** 3 / (2 * len(y))
            pulls = (centre - move * lower) / a, (centre + move * upper) / slack
        a, slack, t = a + primal * move, slack - primal * move, t + dual * step
        below, above = below + dual * lower, above + dual * upper
    raise DataError(
        "The quantile fit did not converge. Check for enormous values, and rescale or leave out "
        "those rows."
    )


def _at_vertex(z: Array, y: Array, q: float, t: Array) -> Array:
    """The optimum passes through as many rows as it has coefficients, so go there if no worse."""
    residual = y - z @ t
    nearest = np.argsort(np.abs(residual))[: len(t)]
    step = np.linalg.lstsq(z[nearest], residual[nearest], rcond=None)[0]
    return t + step if check_loss(residual - z @ step, q) <= check_loss(residual, q) else t
