"""What names and statistics tell of rows that were not read, and how to leave such rows out."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.sources._columns import Column

# A narrowed source's own column. A pass that asks for it gets only the blocks that hold wanted
# rows. It is False where a copy of another row fills a gap, which keeps the blocks long.
WAS_READ = "(was read)"


class Bounds(NamedTuple):
    """Of one column, in each row group of a file. A bound that is not known is missing."""

    low: Column
    high: Column
    empty: Array  # whether the row group is known to have no value


class Narrowing(NamedTuple):
    """Which row groups a subset may want."""

    columns: Sequence[str]
    wanted: Callable[[Mapping[str, Bounds]], Array | bool]  # given those of their bounds we know
    levels: Sequence[str]  # columns that are taken as levels, whatever they hold


def filling(present: Array) -> Array:
    """For each row, its place among those that are present, or that of a neighbour."""
    return np.maximum(np.cumsum(present) - 1, 0)
