"""Drop the levels whose rows say nothing of the slopes.

Those are the levels with a single row and, in a GLM, those whose responses are all at one end of
their range. Dropping some can make others so.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from subsampled_ols._helpers.linalg import require_finite
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._passes import DesignData
from subsampled_ols.design._submatrix import Submatrix
from subsampled_ols.design.absorbing._rounding import squared_rounding
from subsampled_ols.design.absorbing._singletons import without_singletons
from subsampled_ols.design.absorbing._sums import (
    Crossing,
    LevelSums,
    Weighted,
    in_formula_order,
)
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.formula import Absorbed, Effect, Values
from subsampled_ols.sources import Block


def at_end(y: Any, end: float) -> Any:
    """Which responses are 0, the lower end of their range, or 1, the upper."""
    return y >= 1 if end else y <= 0


def by_weight(ends: Sequence[float], block: Submatrix, values: Values, source: Block) -> Weighted:
    """With the user's weights. It counts each level's rows too, and the rows at the ends."""
    rounding = squared_rounding(block.layout.design, values, source, block.weights)
    counts = [] if block.weights is None else [1.0]
    return Weighted(block.weights, counts, [at_end(block.response, k) for k in ends], [rounding])


def _unweighted(block: Submatrix, values: Values, source: Block) -> Weighted:
    return Weighted(None)


def only(absorbed: Absorbed, kept: Sequence[Array]) -> Absorbed:
    """Without the levels that these masks leave out, which must have no rows."""
    pairs = zip(absorbed.cells, kept, strict=False)
    cells = [np.maximum(np.cumsum(mask) - 1, 0).take(levels) for levels, mask in pairs]
    return Absorbed(list(map(Effect.only, absorbed.effects, kept)), cells=cells)


def _keeping(data: DesignData, counts: Sequence[Array], why: str) -> DesignData:
    """``counts`` has the rows that each level keeps, or just whether it keeps any."""
    absorbed, kept = cast(Absorbed, data.design.absorbed), [each > 0 for each in counts]
    if not all(map(np.any, kept)):
        raise _TooFewRowsError(why)
    kept = in_formula_order(data.design, kept)
    design = replace(data.design, absorbed=only(absorbed, kept))
    if (cells := data.rows.cells) is None:
        return DesignData(design, data.rows.recounted(design.used))
    stays = np.logical_and.reduce(list(map(np.take, kept, absorbed.cells)))
    return DesignData(design, data.rows.with_factors(design.used).in_cells(cells, stays))


_ALONE = (
    "Every row is alone in a level of an absorbed factor, or becomes so once such rows are "
    "dropped. Absorb only factors whose levels repeat."
)
_CONSTANT = (
    "The response never varies within the levels of an absorbed factor, once the levels in which "
    "it is constant are dropped. So their effects fit every row exactly. Absorb coarser factors."
)


def _without_single_cells(data: DesignData) -> DesignData:
    """Cells show the singletons without a pass."""
    if (cells := data.rows.cells) is None:
        return data
    crossing, size = Crossing(data.design), len(cast(Absorbed, data.design.absorbed).cells[0])
    rows = np.bincount(cells, minlength=size).astype(float)
    counts = [table[:, 0] for table in crossing.levels_of_cells(rows[:, None])]
    if not any((each == 1).any() for each in counts):
        return data
    return _keeping(data, without_singletons(counts, crossing.pairs_of_cells(rows)), _ALONE)


def _smaller(data: DesignData, sums: LevelSums, ends: Sequence[float]) -> DesignData | None:
    counts, y = [table[:, -1] for table in sums.levels], data.design.p
    # Sums of zeros and of weights are exact, so rounding hides no such level.
    varying = [
        np.logical_and.reduce([rows > 0, *(table[:, y] != k * table[:, y + 1] for k in ends)])
        for table, rows in zip(sums.levels, counts, strict=True)
    ]
    if any((rows[~mask] > 0).any() for rows, mask in zip(counts, varying, strict=True)):
        return _without_single_cells(_keeping(data, varying, _CONSTANT))
    if not any((each == 1).any() for each in counts):
        return None
    pairs = sums.pairs
    if pairs and data.design.weighted:
        pairs = Crossing(data.design).sums(data, _unweighted).pairs
    return _keeping(data, without_singletons(counts, pairs), _ALONE)


def pruned(data: DesignData, ends: Sequence[float]) -> tuple[DesignData, LevelSums, int]:
    """The rows that are left, their sums, and the number dropped whose response is at an end."""
    data, before = data if ends else _without_single_cells(data), None
    while True:
        sums = Crossing(data.design).sums(data, partial(by_weight, ends))
        require_finite(sums.gram)
        before = sums.numbers.sum() if before is None else before
        if (smaller := _smaller(data, sums, ends)) is None:
            return data, sums, int(before - sums.numbers.sum())
        data = smaller
        del sums
