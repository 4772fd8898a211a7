"""Whether a share of the data holds enough of each absorbed level.

The effects are absorbed within the rows read. A level that is seen in few segments then takes up
differences between segments that it would leave in the whole data.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import cast

import numpy as np

from subsampled_ols._helpers.tally import Tally, add_tallies, combined
from subsampled_ols.design import DesignData
from subsampled_ols.formula import Absorbed, Values
from subsampled_ols.sampling._groups import SegmentLabels
from subsampled_ols.sources import Block

_MOST_SHARED = 0.07  # the chance that two rows of one level lie in one segment
_STRAYS = 0.002  # of the levels, which may lie in several runs of rows although the data are sorted


def _on_block(absorbed: Absorbed, labels: SegmentLabels, values: Values, _: Block) -> list[Tally]:
    """For each pair of a level and a segment: its rows, and the runs in which they stand."""
    segment, found = labels[values.rows.positions()].values, []
    for effect, codes in zip(absorbed.effects, absorbed.codes(values), strict=True):
        keys = combined([codes, segment], [effect.size, len(labels.edges)])
        sums = np.column_stack([np.ones(len(keys)), np.diff(keys, prepend=keys[0]) != 0])
        found.append(Tally.of(keys, sums, effect.size * len(labels.edges)))
    return found


def thin_levels(data: DesignData, labels: SegmentLabels, unit: str) -> Iterator[str]:
    if not data.design.effects:
        return
    absorbed = cast(Absorbed, data.design.absorbed)
    parts = data.rows.map(partial(_on_block, absorbed, labels), "Levels", merge=add_tallies)
    lost = absorbed.singletons / (data.n + absorbed.singletons)
    for effect, tally in zip(absorbed.effects, reduce(add_tallies, parts), strict=True):
        keys, sums = tally.totals()
        (rows, runs), level = sums.T, keys // len(labels.edges)
        shared = (rows**2 / np.bincount(level, rows).take(level)).sum() / data.n
        # If the data are sorted by a factor, only the levels at a segment's ends lack rows.
        if runs.sum() <= (1 + _STRAYS) * effect.size and lost < 0.5:
            shared *= min(len(labels.edges) / effect.size, 1)
        if shared > _MOST_SHARED:
            yield (
                f"Each level of {effect.label} was seen in only a few of the {unit} that were "
                "read, so its effect absorbs more than it does in the whole data. The slopes may "
                "differ from those of all rows by far more than their errors. Read a larger "
                "fraction, or leave out fraction= and margin=."
            )
