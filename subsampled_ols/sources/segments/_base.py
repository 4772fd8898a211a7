"""A source's segments, and the source that some of them make."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._base import Source


class Segments(ABC):
    """It keeps what it has read, so that a larger part need not read that again."""

    whole: Source
    count: int
    unit: str  # what users call them, such as "row groups"
    cure: str  # how to store the data in more of them
    starts: Array | None = None  # where each starts and the last ends, if that is known unread

    @abstractmethod
    def part(self, numbers: Array) -> "Part":
        """The rows of these segments, whose numbers ascend."""


class Part(Source):
    """Some segments as a table of their own. It never reads the others."""

    partial = True
    segments: Segments
    numbers: Array
    sizes: Sequence[int]  # the rows in each, once ``prepare`` has read them

    @property
    def edges(self) -> Array:
        """Where each segment starts among these rows, and where the last ends."""
        return np.cumsum([0, *self.sizes])

    def origins(self, positions: Array | None = None) -> Array | None:
        """Where these rows stand in the whole source, if that is known."""
        starts, numbers = self.segments.starts, self.numbers
        if starts is None and len(numbers) < self.segments.count:
            return None
        edges = self.edges if starts is None else np.append(0, np.cumsum(np.diff(starts)[numbers]))
        positions = np.arange(edges[-1]) if positions is None else positions
        if starts is None:
            return positions
        places = edges.searchsorted(positions, "right") - 1
        return starts[numbers[places]] + positions - edges[places]

    def numbered(self, positions: Array) -> pd.MultiIndex:
        """Labels for rows whose positions only a pass over all the others could tell."""
        places = self.edges.searchsorted(positions, "right") - 1
        parts = [self.numbers[places], positions - self.edges[places]]
        return pd.MultiIndex.from_arrays(parts, names=["segment", "row"])

    def own_rows(self, name: str, values: ArrayLike) -> ArrayLike:
        if (origins := self.origins()) is None:
            raise DataError(
                f"{name} is given as an array, but the rows that are read cannot be found in it "
                f"without counting those of all the other {self.segments.unit}. Store it as a "
                "column of the data, and give that column's name."
            )
        whole = self.segments.whole
        if isinstance(values, pd.Series) and not values.index.equals(whole.index()):
            return values  # it is matched by its labels
        if (count := len(values)) != whole.n_rows:  # type: ignore[arg-type]
            raise DataError(
                f"{name} has {count:,} values, but needs one for each of the {whole.n_rows:,} rows "
                "of the data, complete or not. Pass such an array, or the name of a column."
            )
        if isinstance(values, pd.Series):
            return values.iloc[origins]
        return (
            values[origins] if isinstance(values, np.ndarray) else pd.Series(values).array[origins]
        )

    def known_levels(self, name: str) -> Iterable[Hashable]:
        return self.segments.whole.known_levels(name)
