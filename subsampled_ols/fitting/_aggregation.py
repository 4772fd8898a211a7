"""Minimise the check loss of many rows by summing them in groups, which are split as needed.

Summing rows can only lower the loss, and leaves it as it is where their residuals share a sign. So
the optimum of the sums is that of the rows, once no group has rows on both sides of it. Next to a
heap of tied rows this takes a dozen small programmes, and the interior point hundreds of steps.
"""

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.tally import compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting._interior_point import check_loss, minimise_check_loss

FEWEST_CUTS = 8
_GAP = 1e-13  # of the loss
_MOST_ROUNDS = 100


def cones(z: Array, cuts: int) -> Array:
    """A key that rows of like direction share: their sides of some random planes."""
    planes = np.random.default_rng(0).standard_normal((cuts, z.shape[1]))
    keys = np.zeros(len(z), np.int64)
    for side in planes @ z.T > 0:
        keys <<= 1
        keys += side
    return keys


def minimise_in_groups(rows: Array, q: float, tiny: float) -> Array:
    """As ``minimise_check_loss``, for the rows [z, y]. It is quickest with columns contiguous.

    Rows within ``tiny`` of the fit may be tied on it, and then their signs mean nothing.
    """
    z, y = rows[:, :-1], rows[:, -1]
    # Rows of very unlike size stay apart, so that an outlier costs the others no digits.
    kinds = 2 * (np.frexp(y)[1] // 16) + (y > 0)
    labels = compact(kinds * 2**FEWEST_CUTS + cones(z, FEWEST_CUTS))[1]
    sums = sum_by(labels, rows)
    for _ in range(_MOST_ROUNDS):
        t = minimise_check_loss(sums[:, :-1], sums[:, -1], q)
        summed, residual = (each @ np.append(-t, 1.0) for each in (sums, rows))
        astray = np.flatnonzero((residual > 0) != (summed > 0).take(labels))
        sizes = np.abs(residual[astray])
        if sizes.sum() <= _GAP * check_loss(summed, q) and (sizes <= tiny).all():
            return t
        split, places = compact(labels[astray])
        moved = sum_by(places, rows.T.take(astray, axis=1).T)
        labels[astray] = len(sums) + places
        sums[split] -= moved
        if len(sums := np.vstack([sums, moved])) > len(rows) // 4:
            break  # the groups no longer save any work
    return minimise_check_loss(z, y, q)
