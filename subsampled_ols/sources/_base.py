"""What every source offers: map a function over row blocks, and take rows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.messages import nearest
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._bounds import Narrowing
from subsampled_ols.sources._columns import Column, concatenate

if TYPE_CHECKING:
    from subsampled_ols.sources.segments._base import Segments

T = TypeVar("T")

SCAN_ROWS = 131_072  # block size for passes that build no design matrix


@dataclass(frozen=True)
class Block:
    """Rows of named columns. ``start`` is the position of the first in the source."""

    start: int
    size: int
    columns: dict[str, Column]
    index: pd.Index | None = None  # given only where a later look-up would cost a pass

    def take(self, rows: Array) -> "Block":
        index = None if self.index is None else self.index[rows]
        return Block(0, len(rows), {k: column[rows] for k, column in self.columns.items()}, index)

    def slice(self, first: int, rows: int) -> "Block":
        part = slice(first, first + rows)
        index = None if self.index is None else self.index[part]
        columns = {name: column[part] for name, column in self.columns.items()}
        return Block(self.start + first, min(rows, self.size - first), columns, index)

    def split(self, rows: int) -> Iterator["Block"]:
        return (self.slice(first, rows) for first in range(0, self.size, rows))


class Totals(NamedTuple):
    """Rows of a file whose label says that they sum other rows."""

    file: str
    column: str
    label: str
    empty: Sequence[str]  # the columns in which they have nothing
    rows: int


def join(blocks: Sequence[Block]) -> Block:
    """The rows of several blocks as one."""
    blocks = [block for block in blocks if block.size] or blocks[:1]
    first = blocks[0]
    columns = {k: concatenate([block.columns[k] for block in blocks], k) for k in first.columns}
    index = None if first.index is None else first.index.append([b.index for b in blocks[1:]])
    return Block(0, sum(block.size for block in blocks), columns, index)


def within(positions: Array, start: int, size: int) -> Array:
    """Those of the sorted positions that fall in a run of rows, counted from its start."""
    first, last = np.searchsorted(positions, [start, start + size])
    return positions[first:last] - start


def row_hashes(frame: pd.DataFrame) -> Array:
    """A hash of each row's values, whatever their types."""
    texts = {
        place: values.map(repr) if values.dtype.kind in "OS" else values.astype(str)
        for place, (_, values) in enumerate(frame.reset_index(drop=True).items())
    }
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(texts), index=False))


def _take_from(positions: Array, block: Block) -> Block:
    return block.take(within(positions, block.start, block.size))


class UnsplittableError(Exception):
    """A source must be read whole. The message says why, and how to store it otherwise."""


class Source(ABC):
    """A table that can be read more than once, its rows always in the same order."""

    names: tuple[str, ...]
    index_names: Sequence[str] = ()  # columns in which pandas stored a named index
    resident = False  # the data are in memory, so a few numbers a row are affordable
    edition = 0  # goes up when reading more columns may have cut the blocks differently
    remote = False  # block functions run in other processes
    partial = False  # these are only some segments of the data
    n_empty = 0  # rows of a CSV file with nothing in them: they have labels, but are not data
    totals: Sequence[Totals] = ()  # known once ``prepare`` has read the files
    hint = ""  # what may explain a column that is not found
    label_caveat = ""  # why pandas may label the rows otherwise

    @property
    def variables(self) -> list[str]:
        """The columns for which ``.`` in a formula stands."""
        index = set(self.index_names)
        return [name for name in self.names if name not in index]

    def spelling(self, name: str) -> str:
        """The entry of ``names`` that a name stands for. Only files overlook its case."""
        return name

    def match_case(self, names: Iterable[str]) -> None:  # noqa: B027 - only files need it
        """Before anything is read, give columns the spelling by which they will be asked for."""

    def keep_text(self, names: Iterable[str]) -> None:  # noqa: B027 - only CSV needs it
        """Before anything is read, name the columns that a saved plan knew as text."""

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        """Check that these columns can be read, and do any work that is needed only once.

        ``also`` names columns that will be wanted later, for a source that is costly to reopen.
        """
        counts = Counter(self.names)
        for name in map(self.spelling, names):
            if not counts[name]:
                advice = self.hint or nearest(name, self.names)
                raise DataError(f"The data have no column {name!r}. {advice}")
            if counts[name] > 1:
                raise DataError(
                    f"The data have {counts[name]} columns named {name!r}. Rename or drop the "
                    "duplicates."
                )

    @property
    @abstractmethod
    def n_rows(self) -> int:
        """The number of rows, complete or not. Call ``prepare`` first."""

    @abstractmethod
    def map(
        self,
        function: Callable[[Block], T],
        names: Sequence[str],
        rows: int,
        label: str,
        merge: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        """``function`` of each block of at most ``rows`` rows, in order.

        Given ``merge``, a source may combine neighbouring results before it returns them.
        """

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        """The rows at sorted positions."""
        return join(list(self.map(partial(_take_from, positions), names, SCAN_ROWS, "Reading")))

    def head(self, rows: int, names: Sequence[str]) -> Block:
        return self.take(np.arange(min(rows, self.n_rows)), names)

    @abstractmethod
    def frame(self, positions: Array) -> pd.DataFrame:
        """The rows at sorted positions, with every column in its own type."""

    def whole_frame(self) -> pd.DataFrame:
        """A small table in full, without the rows that have nothing in them."""
        self.prepare(self.names)
        return self.frame(np.arange(self.n_rows)).dropna(how="all")

    def index(self, positions: Array | None = None) -> pd.Index:
        """The labels of some rows, or of all."""
        return pd.RangeIndex(self.n_rows) if positions is None else pd.Index(positions)

    def split(self) -> "Segments":
        """Its segments, found without reading them."""
        raise UnsplittableError(
            "The result of a query can only be read from its start. Pass the Parquet files behind "
            "it, with subset= for its filter."
        )

    def narrowed(self, narrowing: Narrowing) -> "Source | None":
        """A source to ``map`` over that skips what is not wanted; None if it can skip nothing."""
        return None

    def own_rows(self, name: str, values: ArrayLike) -> ArrayLike:
        """Of the caller's values for every row of the data, those for this source's rows."""
        return values

    def known_levels(self, name: str) -> Iterable[Hashable]:
        """Values that a column has somewhere, known without reading it."""
        return ()

    def locate(self, labels: pd.Index) -> Array | None:
        """The position of the row with each label; None unless the labels tell the rows apart."""
        own = self.index()
        places = own.get_indexer(labels) if own.is_unique else np.full(1, -1)
        return None if places.min() < 0 else places

    def adopt(self, name: str, values: object) -> bool:
        """Take an array of the caller's as one more column, if it is one."""
        return False
