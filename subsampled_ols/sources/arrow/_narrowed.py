"""Parquet files without the row groups that a subset rules out. Every row keeps its position."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.types import Array
from subsampled_ols.sources._base import Block
from subsampled_ols.sources._bounds import WAS_READ, filling
from subsampled_ols.sources.arrow._batches import BatchSource, Piece
from subsampled_ols.sources.arrow._tables import take_rows
from subsampled_ols.sources.segments._blocks import room_to_keep

if TYPE_CHECKING:
    from subsampled_ols.sources.arrow._row_groups import RowGroupSource

_Key = tuple[tuple[int, ...], tuple[str, ...]]  # row groups and columns


class Held:
    """Pieces that were read for a subset, by the number of their file."""

    def __init__(self) -> None:
        self.room = room_to_keep()
        self._pieces: dict[int, dict[_Key, Piece]] = {}

    def get(self, number: int, key: _Key) -> Piece | None:
        return self._pieces.get(number, {}).get(key)

    def add(self, number: int, key: _Key, piece: Piece) -> Piece:
        tables = list(piece.read())
        piece = Piece(piece.size, partial(iter, tables), piece.types)
        if (size := sum(table.nbytes for table in tables)) <= self.room:
            self.room -= size
            self._pieces.setdefault(number, {})[key] = piece
        return piece

    def covering(
        self, number: int, groups: Iterable[int], names: Iterable[str]
    ) -> tuple[list[int], Piece] | None:
        """One that has at least these row groups and columns, with its own row groups."""
        for (own, columns), piece in list(self._pieces.get(number, {}).items()):
            if set(own).issuperset(groups) and set(columns).issuperset(names):
                return list(own), piece
        return None


class NarrowedFiles(BatchSource):
    def __init__(self, whole: "RowGroupSource", wanted: Sequence[Array], rows: int) -> None:
        """``wanted`` marks the row groups of each file, which have so many ``rows`` in all."""
        super().__init__(whole.legacy)
        self._whole, self._wanted, self._rows = whole, wanted, rows
        self.names, self.longest_piece = (*whole.names, WAS_READ), whole.longest_piece

    @property
    def n_rows(self) -> int:
        return self._whole.n_rows

    def block(self, table: pa.Table, piece: Piece, names: Sequence[str], start: int) -> Block:
        return self._whole.block(table, piece, names, start)

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        if WAS_READ not in names:
            yield from self._whole.inferred_pieces(names)
            return
        columns = tuple(name for name in names if name != WAS_READ)
        for number, file in enumerate(self._whole.files):
            done, types = 0, self._whole.types(number, columns)
            for run in file.group_runs:
                if groups := tuple(group for group in run if self._wanted[number][group]):
                    start, stop = int(file.edges[groups[0]]), int(file.edges[groups[-1] + 1])
                    yield Piece(start - done, list)
                    yield Piece(stop - start, partial(self._filled, number, groups, columns), types)
                    done = stop
            yield Piece(file.n_rows - done, list)

    def _read(self, number: int, groups: tuple[int, ...], names: tuple[str, ...]) -> Piece:
        whole, held = self._whole, self._whole.held
        if (piece := held.get(number, (groups, names))) is not None:
            whole.watch.check(whole.files[number].path)
            return piece
        piece = whole.piece(number, groups, names)
        fits = 8 * len(names) * self._rows <= room_to_keep() and held.room > 0
        return held.add(number, (groups, names), piece) if fits else piece

    def _filled(
        self, number: int, groups: tuple[int, ...], names: tuple[str, ...]
    ) -> Iterator[pa.Table]:
        """The rows from the first of these row groups to the last."""
        span = slice(groups[0], groups[-1] + 1)
        wanted, sizes = self._wanted[number][span], self._whole.files[number].group_rows[span]
        tables = self._read(number, groups, names).read()
        if wanted.all():
            yield from (k.append_column(WAS_READ, pa.repeat(True, k.num_rows)) for k in tables)
            return
        present = np.repeat(wanted, sizes)
        edges, done = np.append(np.flatnonzero(present), len(present)), 0
        for table in tables:
            own = present[edges[done] : edges[done + table.num_rows]]
            done += table.num_rows
            yield take_rows(table, filling(own)).append_column(WAS_READ, pa.array(own))
