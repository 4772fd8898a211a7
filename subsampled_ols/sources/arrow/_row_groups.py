"""Parquet files as one table, of which any row groups can be read without the others."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._base import Block, Source, join, within
from subsampled_ols.sources._bounds import Bounds, Narrowing
from subsampled_ols.sources.arrow._batches import BATCH_ROWS, BatchSource, Piece
from subsampled_ols.sources.arrow._narrowed import Held, NarrowedFiles
from subsampled_ols.sources.arrow._readers import ParquetFile
from subsampled_ols.sources.arrow._statistics import Statistics, family
from subsampled_ols.sources.arrow._tables import RecordedType
from subsampled_ols.sources.files._io import Watch, naming
from subsampled_ols.sources.files._remote import require_ranges
from subsampled_ols.sources.segments._row_groups import RowGroupSegments


class RowGroupSource(BatchSource):
    """A file is known by its ``number``, and a row group by its place in the file."""

    files: Sequence[ParquetFile]
    watch: Watch

    @abstractmethod
    def stored(self, number: int, name: str) -> str | None:
        """The name under which a file has a column; None if all its rows have one value."""

    @abstractmethod
    def recorded(self, number: int, name: str) -> RecordedType: ...

    @abstractmethod
    def conformed(
        self, number: int, arrays: Mapping[str, pa.Array], rows: int, names: Sequence[str]
    ) -> pa.Table:
        """A file's arrays as the table has them, with those of the columns that it lacks."""

    @cached_property
    def n_rows(self) -> int:
        return sum(file.n_rows for file in self.files)

    @cached_property
    def held(self) -> Held:
        return Held()

    def types(self, number: int, names: Sequence[str]) -> dict[str, RecordedType]:
        return {name: self.recorded(number, name) for name in names}

    def tables(
        self, number: int, groups: Sequence[int], names: Sequence[str], rows: int = BATCH_ROWS
    ) -> Iterator[pa.Table]:
        """Of at most so many rows. The caller must watch the file."""
        file = self.files[number]
        stored = {name: key for name in names if (key := self.stored(number, name)) is not None}
        if not stored:
            for left in range(file.size(groups), 0, -rows):
                yield self.conformed(number, {}, min(left, rows), names)
            return
        with naming(file.path):
            for batch in file.read(groups, list(dict.fromkeys(stored.values())), rows):
                arrays = {name: batch.column(key) for name, key in stored.items()}
                yield self.conformed(number, arrays, batch.num_rows, names)

    def piece(
        self, number: int, groups: Sequence[int], names: Sequence[str], rows: int = BATCH_ROWS
    ) -> Piece:
        def read() -> Iterator[pa.Table]:
            with self.watch.reading(self.files[number].path):
                yield from self.tables(number, groups, names, rows)

        return Piece(self.files[number].size(groups), read, self.types(number, names))

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        for number, file in enumerate(self.files):
            yield from (self.piece(number, groups, names) for groups in file.group_runs)

    def head(self, rows: int, names: Sequence[str]) -> Block:
        parts, found = [], 0
        for number, file in enumerate(self.files):
            groups = np.flatnonzero(file.edges[:-1] < rows - found).tolist()
            piece = self.piece(number, groups, names, max(rows, 1))
            for table in piece.read():
                parts.append(self.block(table, piece, names, 0))
                if (found := found + table.num_rows) >= rows:
                    return join(parts).slice(0, rows)
        return join(parts) if parts else super().head(rows, names)

    def holding(self, positions: Array, names: Sequence[str]) -> Iterator[tuple[Array, Piece]]:
        if not len(positions):
            yield from super().holding(positions, names)
        start = 0
        for number, file in enumerate(self.files):
            own, start = within(positions, start, file.n_rows), start + file.n_rows
            places = file.edges.searchsorted(own, "right") - 1
            for run in file.group_runs if len(own) else ():
                span = slice(*places.searchsorted([run[0], run[-1] + 1]))
                if needed := np.unique(places[span]).tolist():
                    groups, piece = self.held.covering(number, needed, names) or (needed, None)
                    before = np.cumsum([0, *np.diff(file.edges)[groups]])
                    offsets = own[span] - file.edges[places[span]]
                    offsets += before[np.searchsorted(groups, places[span])]
                    yield offsets, piece or self.piece(number, groups, names)

    def split(self) -> RowGroupSegments:
        for file in self.files:
            require_ranges(file.path)
        return RowGroupSegments(self)

    def _statistics(self, number: int, name: str) -> Statistics | None:
        """In the type that the table gives the column."""
        file, count = self.files[number], len(self.files[number].group_rows)
        if (stored := self.stored(number, name)) is None:
            value = self.conformed(number, {}, count, [name])[0]
            return Statistics(value, value, np.diff(file.edges) * value.is_null().to_numpy())
        if (found := file.statistics(stored)) is None:
            return None
        low, high = (self.conformed(number, {name: end}, count, [name])[0] for end in found[:2])
        # A cast from numbers to text, or the reverse, would change their order.
        return (
            Statistics(low, high, found.nulls)
            if family(low.type) == family(found.low.type)
            else None
        )

    def _bounds(self, number: int, name: str) -> Bounds | None:
        """They are converted as the values are, so that they compare as the values do."""
        piece = Piece(0, list, self.types(number, [name]))
        with suppress(DataError, pa.ArrowException):
            if (found := self._statistics(number, name)) is not None:
                tables = (pa.table({name: end}) for end in (found.low, found.high))
                low, high = (self.block(k, piece, [name], 0).columns[name] for k in tables)
                return Bounds(low, high, found.nulls == self.files[number].group_rows)
        return None

    def wanted(self, number: int, narrowing: Narrowing) -> Array:
        """For each row group of a file, whether it may hold a row of the subset."""
        file = self.files[number]
        with naming(file.path):
            found = {name: self._bounds(number, name) for name in narrowing.columns}
        known = {name: bounds for name, bounds in found.items() if bounds is not None}
        return (np.diff(file.edges) > 0) & narrowing.wanted(known)

    def narrowed(self, narrowing: Narrowing) -> Source | None:
        if not self.n_rows:
            return None
        self.check(narrowing.columns)  # which settles their types
        wanted = [self.wanted(number, narrowing) for number in range(len(self.files))]
        sizes = [np.diff(file.edges) for file in self.files]
        if not any(map(np.any, wanted)):  # a pass needs one block
            first = next(number for number, file in enumerate(self.files) if file.has_rows)
            wanted[first][np.flatnonzero(sizes[first])[0]] = True
        rows = sum(int(size @ own) for size, own in zip(sizes, wanted, strict=True))
        return NarrowedFiles(self, wanted, rows) if rows < self.n_rows else None

    def inferred_pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        """All the rows, of which those are not read whose labels the statistics give away."""
        for number, file in enumerate(self.files):
            stored = [name for name in names if self.stored(number, name) is not None]
            found = [self._statistics(number, name) for name in names] if stored else [None]
            known = [own for own in found if own is not None]
            constant = np.zeros(len(file.group_rows), bool)
            if len(known) == len(found):
                constant = np.logical_and.reduce([own.constant() for own in known])
            for run in file.group_runs:
                for alike, some in groupby(run, constant.__getitem__):
                    groups = list(some)
                    if not alike:
                        yield self.piece(number, groups, names)
                        continue
                    values = pa.table([own.low for own in known], names=list(names))
                    read = partial(_repeated, values, groups, file.group_rows)
                    yield Piece(file.size(groups), read, self.types(number, names))


def _repeated(values: pa.Table, groups: Sequence[int], sizes: Sequence[int]) -> Iterator[pa.Table]:
    for group in groups:
        for left in range(sizes[group], 0, -BATCH_ROWS):
            yield values.take(np.full(min(left, BATCH_ROWS), group))
