"""The row groups of Parquet files. Their lengths are known, so none is read until needed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.sources._base import Block, Source, join, within
from subsampled_ols.sources._bounds import WAS_READ, Narrowing, filling
from subsampled_ols.sources._columns import Column, concatenate
from subsampled_ols.sources.arrow._batches import Piece
from subsampled_ols.sources.segments._arrow import ArrowSegments
from subsampled_ols.sources.segments._blocks import BlockPart, block_bytes, room_to_keep

if TYPE_CHECKING:
    from subsampled_ols.sources.arrow._row_groups import RowGroupSource


class RowGroupSegments(ArrowSegments):
    whole: "RowGroupSource"
    starts: Array

    def __init__(self, whole: "RowGroupSource") -> None:
        files = whole.files
        self.places = [(k, j) for k, f in enumerate(files) for j, n in enumerate(f.group_rows) if n]
        paths = [files[number].path for number, _ in self.places]
        super().__init__(whole, paths, whole.watch, self._group, "row groups")
        self.starts = np.cumsum([0, *(files[k].group_rows[j] for k, j in self.places)])

    def _group(self, segment: int, names: Sequence[str]) -> Piece:
        number, group = self.places[segment]
        read = partial(self.whole.tables, number, [group], names)
        return Piece(0, read, self.whole.types(number, names))

    @cached_property
    def aside(self) -> "RowGroupSegments":
        """The same segments, for the few columns that are needed of those ruled out."""
        return RowGroupSegments(self.whole)

    def part(self, numbers: Array) -> "RowGroupPart":
        return RowGroupPart(self, numbers)


class RowGroupPart(BlockPart):
    segments: RowGroupSegments

    def __init__(self, segments: RowGroupSegments, numbers: Array) -> None:
        super().__init__(segments, numbers)
        self.sizes = np.diff(segments.starts)[numbers].tolist()
        self._sparing = False  # whether a subset rules some out, so that they may never be read

    def load(self) -> None:
        """Only the first, which shows how much room they all would take."""
        [first] = self.segments.blocks(self.numbers[:1], self.loaded)
        self.declared = [name for name, column in first.columns.items() if column.declared]
        self.resident = block_bytes(first) / first.size * self.n_rows <= room_to_keep()

    def head(self, rows: int, names: Sequence[str]) -> Block:
        """With the categories that a pass would find in its first block."""
        if not self._sparing:
            return super().head(rows, names)
        block = self.take(np.arange(min(rows, self.n_rows)), names)
        if declared := [name for name in names if name in self.declared]:
            joined = self.segments.aside.part(self.numbers).head(rows, declared)
            return replace(block, columns=block.columns | joined.columns)
        return block

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        if not (self._sparing and len(positions)):
            return super().take(positions, names)
        edges = self.edges
        places = np.unique(edges.searchsorted(positions, "right") - 1)
        blocks = zip(places, self.segments.blocks(self.numbers[places], names), strict=True)
        return join([block.take(within(positions, edges[k], block.size)) for k, block in blocks])

    def narrowed(self, narrowing: Narrowing) -> Source | None:
        places, whole = [self.segments.places[k] for k in self.numbers], self.segments.whole
        found = {number: whole.wanted(number, narrowing) for number in dict(places)}
        wanted = np.array([found[number][group] for number, group in places])
        wanted[0] |= not wanted.any()  # a pass needs one block
        if wanted.all():
            return None
        self._sparing = True
        return _NarrowedPart(self, wanted, narrowing.levels)


class _NarrowedPart(BlockPart):
    """Its blocks are those of the part. A column of levels is whole in each of them, since a
    level among the rows left out is not one that the share has missed."""

    def __init__(self, part: RowGroupPart, wanted: Array, levels: Sequence[str]) -> None:
        super().__init__(part.segments, part.numbers)
        self._part, self._wanted, self._levels = part, wanted, levels
        self.sizes = part.sizes

    def blocks(self, names: Sequence[str], rows: int) -> Iterator[Block]:
        part = self._part
        if WAS_READ not in names:
            return part.segments.aside.part(self.numbers).blocks(names, rows)
        if self.loaded != [*part.loaded, WAS_READ]:
            self.loaded, self.resident, self.runs = [*part.loaded, WAS_READ], part.resident, []
        return super().blocks(names, rows)

    def joined(self, names: Sequence[str]) -> Iterator[Block]:
        part, wanted, edges = self._part, self._wanted, self.edges
        names = [name for name in names if name != WAS_READ]
        coded = {*self._levels, *part.declared}
        whole = [name for name in names if name in coded or list(part.known_levels(name))]
        spans = [span for span in self.spans() if wanted[span].any()]
        beside = [k for span in spans for k in self.numbers[span][~wanted[span]]] if whole else []
        read = self.segments.blocks(self.numbers[wanted], names)
        others = part.segments.aside.blocks(np.array(beside, int), whole)
        for span in spans:
            blocks = list(islice(read, wanted[span].sum()))
            present = np.repeat(wanted[span], self.sizes[span])
            columns = join(blocks).take(filling(present)).columns
            if whole:
                own = iter(blocks)
                blocks = [next(own if was_read else others) for was_read in wanted[span]]
                columns |= {k: concatenate([b.columns[k] for b in blocks], k) for k in whole}
            columns[WAS_READ] = Column("boolean", present)
            yield Block(int(edges[span.start]), len(present), columns)
        for rest in (read, others):
            next(rest, None)  # they check their files at the end
