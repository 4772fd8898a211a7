"""The exact quantile fit to all rows, as Portnoy and Koenker propose.

Near the solution the sign of most residuals is settled, so those rows can be summed.

A sample's fit and a few Newton steps come near the solution. About 20,000 rows near the fit are
then kept, and the others are summed into two. That can only lower the loss, so if a pass over all
rows finds the same loss, the optimum is the true one. Otherwise the band is widened. A band that
holds a heap is summed in groups, which are split until none lies on both sides of the fit.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Linear, Quadratic, build, observed_rows
from subsampled_ols.errors import DataError
from subsampled_ols.fitting._aggregation import FEWEST_CUTS, cones, minimise_in_groups
from subsampled_ols.fitting._estimator import RowTerms
from subsampled_ols.fitting._interior_point import check_loss, minimise_check_loss
from subsampled_ols.fitting._iteration import StreamedRows, Sums
from subsampled_ols.formula import Observed, Values, evaluate
from subsampled_ols.sampling import leverage_map
from subsampled_ols.sources import Block

_MOST_STEPS = 12
_MOST_ROUNDS = 20
_ROOMY_CELLS = 2**24  # so many can be held without a second try at summing the tied rows

KernelTerms = Callable[[Observed, Array], RowTerms]  # with a kernel's density as the curvature


def _loss_sums(q: float, observed: Observed, predictor: Array) -> Sums:
    residual = observed.y - predictor
    score = (q - (residual < 0)) * observed.weight
    return Sums([score * residual], score)


def loss_alone(q: float, observed: Observed, predictor: Array) -> Sums:
    return Sums(_loss_sums(q, observed, predictor).numbers)


def _kernel_sums(q: float, kernel: KernelTerms, observed: Observed, lines: Array) -> Sums:
    """The loss, the density and the weight."""
    terms = kernel(observed, lines)
    numbers = [*loss_alone(q, observed, lines[:, 0]).numbers, terms.curvature, observed.weight]
    return Sums(numbers, terms.residual, [cast(Array, terms.curvature)])


def _approach(
    q: float, rows: StreamedRows, t: Array, kernel: KernelTerms, band: int
) -> tuple[Array, Array]:
    """Newton steps with the kernel's curvature, until a step would flip few residuals."""
    first = totals = rows.totals(t, partial(_kernel_sums, q, kernel))
    density, weight = first.numbers[1], first.numbers[2] / rows.data.n
    t, damping = t[:, 0], 1.0
    for _ in range(_MOST_STEPS):
        step = damping * np.linalg.solve(first.grams[0], totals.gradient)
        if np.sqrt(density * (step @ first.grams[0] @ step)) / weight < band / 8:
            break
        found = rows.totals(t + step, partial(_loss_sums, q))
        if found.numbers[0] < totals.numbers[0]:
            t, totals = t + step, found
        else:
            damping /= 4
    return t, np.array([totals.numbers[0], density / first.numbers[2], weight])


def exact_quantile(
    q: float, rows: StreamedRows, t: Array, kernel: KernelTerms, bandwidth: float, band: int
) -> Array:
    """Summing rows can only lower the loss, so an equal loss proves the optimum."""
    t, (loss, density, weight) = _approach(q, rows, t, kernel, band)
    root, layout = rows.base.root, rows.whitening.layout
    reach = band / (2 * density * np.sqrt(rows.data.n * len(t) / weight))
    leverage, tiny = leverage_map(layout, root), 1e-6 * bandwidth
    tries = 1 if rows.data.n * len(t) <= _ROOMY_CELLS else 2
    for attempt in range(1, _MOST_ROUNDS):
        cuts = attempt * FEWEST_CUTS if attempt <= tries else 0
        job = partial(_reduced, layout, root, leverage, t, reach, tiny, cuts)
        reduced = _joined(list(rows.data.rows.map(job, "Fitting", layout.block_rows)))
        z, y = reduced[:, :-1], reduced[:, -1]
        if len(y) > 2 * band:  # the band has met a heap
            step = minimise_in_groups(reduced, q, tiny * weight)
        else:
            step = minimise_check_loss(z, y, q)
        least = check_loss(y - z @ step, q)
        (reached,) = rows.totals(t + step, partial(loss_alone, q)).numbers
        if min(reached, loss) <= least * (1 + 1e-12):
            return t + step if reached <= least * (1 + 1e-12) else t
        # After a step most of the way, the same band about the new fit is usually enough.
        wider = 1 if reached - least < (loss - least) / 20 else 3
        if reached < loss:
            t, loss = t + step, reached
        if not np.isfinite(reach := wider * reach):
            break
    raise DataError(
        "The quantile fit did not converge. Check for enormous values, or fit a sample."
    )


def _joined(parts: list[tuple[Array, Array]]) -> Array:
    pieces = [np.sum([sides for sides, _ in parts], axis=0), *(near for _, near in parts)]
    out = np.empty((sum(map(len, pieces)), pieces[0].shape[1]), order="F")
    return np.concatenate(pieces, out=out)


def _hashes(x: Array, y: Array) -> Array:
    """Rows that share a hash by chance are summed, which cannot lead to a false optimum."""
    keys = np.zeros(len(y), np.uint64)
    for column in (*x.T, y):
        keys ^= column.view(np.uint64)
        keys ^= keys >> np.uint64(32)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    return keys


def _reduced(
    layout: Layout,
    root: Array,
    leverage: Quadratic,
    t: Array,
    reach: float,
    tiny: float,
    cuts: int,
    values: Values,
    source: Block,
) -> tuple[Array, Array]:
    """A block as weighted rows [z, e]: the sums of those above and below a band, and those in it.

    Equal rows are merged. Rows tied on the fit may be countless, so those of like
    direction are merged too, as told by so many ``cuts``, unless that is 0.
    """
    block = build(layout, values).deferred()
    residual = block.response - block.times(Linear(layout, root @ t))
    near = np.square(residual) <= reach**2 * block.squares(leverage)[0] + tiny**2
    weights = [
        (side & ~near) * np.float64(1) * block.weight for side in (residual > 0, residual < 0)
    ]
    swept = block.sweep(
        rows=[residual, near], sums=[k * residual for k in weights], gradients=weights
    )
    sides = np.column_stack([np.array(swept.gradients)[:, : len(root)] @ root, swept.sums])
    residual, near = swept.rows
    if not len(ranks := np.flatnonzero(near)):
        return sides, np.zeros((0, len(t) + 1))
    chosen = source.take(values.rows.positions(ranks) - source.start)
    x, observed = observed_rows(layout.design, evaluate(layout.design.used, chosen))
    rows = np.empty((len(x), len(t) + 1), order="F")
    rows[:, :-1], rows[:, -1] = (root.T @ x.T).T, residual[ranks]
    keys = _hashes(x, observed.y)
    if cuts and (tied := np.abs(rows[:, -1]) <= tiny).sum() > 2**cuts:
        keys[tied] = cones(rows[:, :-1], cuts)[tied]
    labels, distinct = pd.factorize(keys)
    rows *= np.reshape(observed.weight, (-1, 1))
    return sides, rows if len(distinct) == len(rows) else sum_by(labels, rows)
