"""Tables that are streamed anew on every pass, as Arrow batches."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols._helpers.threads import ordered_map, thread_count
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, DataWarning
from subsampled_ols.sources._base import Block, Source, T, join, within
from subsampled_ols.sources._local import LocalSource, block_rows
from subsampled_ols.sources.arrow._tables import (
    UNRECORDED,
    RecordedType,
    beside,
    index_names,
    is_text,
    range_index,
    take_rows,
    to_index,
    to_pandas,
)

BATCH_ROWS = 262_144
# One thread works through a whole piece only if that is soon done and its results are few.
_LONGEST_TASK = 2**22
_LONG_BLOCK = 2**16


@dataclass(frozen=True)
class Piece:
    """Consecutive rows that any thread can read, as tables that are cut alike on every call."""

    size: int
    read: Callable[[], Iterable[pa.Table]]
    types: Mapping[str, RecordedType] = field(default_factory=dict)


def ready(table: pa.Table, types: Mapping[str, RecordedType]) -> Piece:
    """Rows of a stream, which had to be read in their turn."""
    return Piece(table.num_rows, lambda: [table], types)


class BatchSource(LocalSource):
    longest_piece: int | None = None  # None for a stream
    label_columns: Sequence[str] = ()  # those that hold the row labels, if any do
    _labelled = pa.schema([])  # a schema in which pandas may have recorded a range of labels

    def __init__(self, legacy: bool) -> None:
        self.legacy = legacy
        self._unordered: set[str] = set()
        self._levels: dict[str, list[Hashable]] = {}

    def label_as_in(self, schemas: Sequence[pa.Schema]) -> None:
        """Take the row labels that pandas stored. Release 0.1.0 had only positions."""
        if self.legacy:
            return
        self._labelled = schemas[0]
        if all(index_names(schema) == self.index_names for schema in schemas):
            self.label_columns = self.index_names

    @abstractmethod
    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        """All the rows, with at least these columns."""

    def check(self, names: Sequence[str]) -> Mapping[str, pa.DataType]:
        """Check the columns without reading them. Return the types of the ordered categories."""
        Source.prepare(self, names)
        return {}

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        self.restore_order(self.check(names))

    def _numbered(self, names: Sequence[str]) -> Iterator[tuple[int, Piece]]:
        start = 0
        for piece in self.pieces(names):
            yield start, piece
            start += piece.size
        if start != self.n_rows:
            raise DataError(
                f"The data had {self.n_rows:,} rows and now have {start:,}. Fit again once "
                "nothing is writing to them."
            )

    def block(self, table: pa.Table, piece: Piece, names: Sequence[str], start: int) -> Block:
        columns = {}
        for name in names:
            recorded = piece.types.get(name, UNRECORDED)
            if name in self._levels:
                recorded = replace(recorded, levels=self._levels[name])
            columns[name] = recorded.column(table.column(name), name, self.legacy)
        return Block(start, table.num_rows, columns)

    def _split(self, start: int, piece: Piece, names: Sequence[str], rows: int) -> Iterator[Block]:
        for table in piece.read():
            yield from self.block(table, piece, names, start).split(rows)
            start += table.num_rows

    def blocks(self, names: Sequence[str], rows: int) -> Iterator[Block]:
        for start, piece in self._numbered(names):
            yield from self._split(start, piece, names, rows)

    def restore_order(self, kinds: Mapping[str, pa.DataType]) -> None:
        """Parquet keeps the order of categories only for text, and a folder's name never does.

        Numbers are taken to ascend. A batch shows only its own, so all are gathered here.
        """
        plain = [name for name, kind in kinds.items() if not pa.types.is_dictionary(kind)]
        lost = [name for name in plain if is_text(kinds[name])]
        if not self._unordered.issuperset(lost):
            self._unordered.update(lost)
            warn(
                f"The order of the categories of {listing(lost)} was lost in writing, so they are "
                "sorted as text. Give it with C(..., levels=[...]).",
                DataWarning,
            )
        if names := [name for name in plain if name not in lost and name not in self._levels]:
            found: dict[str, set[Any]] = {name: set() for name in names}
            for block in self.blocks(names, BATCH_ROWS):
                for name, column in block.columns.items():
                    found[name].update(column.coded().labels)
            self._levels |= {name: sorted(labels) for name, labels in found.items()}

    def map(
        self,
        function: Callable[[Block], T],
        names: Sequence[str],
        rows: int,
        label: str,
        merge: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        longest = min(_LONGEST_TASK, self.n_rows // thread_count())
        if not self.longest_piece or self.longest_piece > longest or block_rows(rows) < _LONG_BLOCK:
            yield from super().map(function, names, rows, label)  # this thread reads for the others
            return

        def work(numbered: tuple[int, Piece]) -> tuple[int, list[T]]:
            blocks = self._split(*numbered, names, block_rows(rows))
            return numbered[1].size, [function(block) for block in blocks]

        with progress_bar(label, self.n_rows) as advance:
            for size, results in ordered_map(work, self._numbered(names)):
                advance(size)
                yield from results

    def holding(self, positions: Array, names: Sequence[str]) -> Iterator[tuple[Array, Piece]]:
        """Pieces with the rows at sorted positions, each after the places of those rows in it."""
        for start, piece in self._numbered(names):
            wanted = within(positions, start, piece.size)
            if len(wanted) or not (start or len(positions)):
                yield wanted, piece

    def _picked(self, positions: Array, names: Sequence[str]) -> list[tuple[pa.Table, Piece]]:
        """The rows at sorted positions. A piece is read only as far as the last that it holds."""

        def pick(held: tuple[Array, Piece]) -> list[tuple[pa.Table, Piece]]:
            (wanted, piece), first, parts = held, 0, []
            described = Piece(piece.size, list, piece.types)  # without the rows that it may hold
            for table in piece.read():
                if len(rows := within(wanted, first, table.num_rows)) or not len(positions):
                    parts.append((take_rows(table.select(names), rows), described))
                first += table.num_rows
                if not len(wanted) or first > wanted[-1]:
                    break
            return parts

        picked = []
        with progress_bar("Reading", len(positions)) as advance:
            for parts in ordered_map(pick, self.holding(positions, names)):
                advance(sum(table.num_rows for table, _ in parts))
                picked += parts
        return picked

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        return join([self.block(*part, names, 0) for part in self._picked(positions, names)])

    def _frame(self, positions: Array, names: Sequence[str]) -> pd.DataFrame:
        parts = self._picked(positions, names)
        if not parts:
            return pd.DataFrame(columns=list(names))
        table, piece = parts[0]
        declared = [
            column.name
            for column in ([] if self.legacy else table.schema)
            if getattr(column.type, "ordered", False)
            or piece.types.get(column.name, UNRECORDED).categorical
        ]
        categories = join([self.block(*part, declared, 0) for part in parts]).columns
        tables = [_without_dictionaries(table) for table, _ in parts]
        try:
            return to_pandas(pa.concat_tables(tables, promote_options="permissive"), categories)
        except pa.ArrowException:  # a column outside the formula has several types
            return pd.concat([to_pandas(table).astype(object) for table in tables]).infer_objects()

    def frame(self, positions: Array) -> pd.DataFrame:
        frame = self._frame(positions, self.names)
        return frame.set_axis(beside(self.index(positions), self.names))

    def range_labels(self) -> pd.RangeIndex:
        """The row labels, if no column holds them."""
        return range_index(self._labelled, self.n_rows)

    def index(self, positions: Array | None = None) -> pd.Index:
        if self.label_columns:
            positions = np.arange(self.n_rows) if positions is None else positions
            return to_index(self._frame(positions, self.label_columns))
        labels = self.range_labels()
        if positions is None:
            return labels
        return pd.Index(labels.start + labels.step * np.asarray(positions), name=labels.name)


def _without_dictionaries(table: pa.Table) -> pa.Table:
    arrays = [
        array.cast(array.type.value_type) if pa.types.is_dictionary(array.type) else array
        for array in table.columns
    ]
    return pa.table(arrays, names=table.column_names)
