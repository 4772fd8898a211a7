"""Newton's method with damped steps, for any smooth convex loss."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting._iteration import Summand, Totals, WhitenedRows

_MOST_STEPS = 100
_PATIENCE = 30  # steps after which directions with no curvature count as separated
_MOST_HALVINGS = 40


class Minimum(NamedTuple):
    t: Array
    totals: Totals  # just before it
    step: Array | None  # the last, unless the loss still falls where it has no curvature


def newton(
    rows: WhitenedRows,
    summand: Summand,
    starts: Iterable[Array],
    unit: float,
    *,
    exact: bool = True,
) -> Minimum | None:
    """The minimum, from the first start with a finite loss; None if there is no convergence.

    The summand gives the loss, the residual and the curvature, which may be ``exact`` or only
    expected. ``unit`` is the loss that one row could gain, against which progress is judged.
    """
    for t in starts:
        if np.isfinite((totals := rows.totals(t, summand)).numbers[0]):
            break
    else:
        return None
    earlier = totals.grams[0], np.zeros_like(t)
    for count in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(totals.grams[0])
        step = vectors @ (
            totals.gradient @ vectors / np.maximum(values, 1e-14 * values[-1] + 1e-300)
        )
        if (gain := step @ totals.gradient) < 1e-10 * unit or (
            gain < 1e-4 * unit and exact and _has_settled(values, vectors, step, *earlier)
        ):
            return Minimum(t + step, totals, step)
        firm = values > 1e-9 * values[-1]
        rest = np.square(totals.gradient @ vectors[:, firm]) @ (1 / values[firm])
        if count >= _PATIENCE and not firm.all() and rest < 1e-10 * unit:
            return Minimum(t, totals, None)
        loss, curvature = totals.numbers[0], totals.grams[0]
        for _ in range(_MOST_HALVINGS):
            totals = rows.totals(t + step, summand)
            if totals.numbers[0] <= loss + 1e-12 * abs(loss):
                break
            step /= 2
        else:
            break
        t, earlier = t + step, (curvature, step)
    return None


def _has_settled(values: Array, vectors: Array, step: Array, before: Array, last: Array) -> bool:
    """Whether this step will change no digit of the curvature that counts, judging by the last.

    Newton's step is then exact to those digits too, so no further pass is needed.
    """
    if values[0] <= 0:
        return False
    root = vectors / np.sqrt(values)
    change = np.linalg.norm(root.T @ before @ root - np.eye(len(step)), 2)
    now, then = (np.linalg.norm(each @ vectors * np.sqrt(values)) for each in (step, last))
    return bool(change * now < 2e-7 * then)
