"""Segments that are read as blocks of columns, and kept while there is room for them."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols._helpers.threads import memory_limit
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, FileError
from subsampled_ols.sources._base import Block, Source, join
from subsampled_ols.sources._local import LocalSource
from subsampled_ols.sources.segments._base import Part, Segments

_SHORT_ROWS = 2**15  # shorter segments are joined, because passes prefer long blocks
_KEPT_SHARE = 0.25  # of the limit on memory


def room_to_keep() -> float:
    return _KEPT_SHARE * memory_limit()


def block_bytes(block: Block) -> int:
    columns = block.columns.values()
    held = sum(
        column.values.nbytes + len(column) + 64 * min(len(column.labels), len(column))
        for column in columns
    )
    return held + (0 if block.index is None else block.index.nbytes)


class BlockSegments(Segments):
    def __init__(self, whole: Source, count: int) -> None:
        self.whole, self.count = whole, count
        self._names: list[str] = []
        self._kept: dict[int, Block] = {}
        self._room = 0.0

    @abstractmethod
    def read(self, numbers: list[int], names: Sequence[str]) -> Iterator[Block]:
        """A block for each of these segments, in order."""

    def check(self, names: Sequence[str]) -> None:
        """That the columns can be read, without reading any."""
        Source.prepare(self.whole, names)

    def labels(self, part: Part, positions: Array) -> pd.Index:
        origins = part.origins(positions)
        return part.numbered(positions) if origins is None else self.whole.index(origins)

    def part(self, numbers: Array) -> "BlockPart":
        return BlockPart(self, numbers)

    def holds(self, numbers: Array) -> bool:
        return all(number in self._kept for number in numbers.tolist())

    def blocks(self, numbers: Array, names: Sequence[str]) -> Iterator[Block]:
        if not set(names) <= set(self._names):
            self._names = list(dict.fromkeys([*self._names, *names]))
            self._kept, self._room = {}, room_to_keep()
        kept = dict(self._kept)
        fresh = self.read([k for k in numbers.tolist() if k not in kept], self._names)
        try:
            for number in numbers.tolist():
                if (block := kept.get(number)) is None:
                    block = next(fresh)
                    if (size := block_bytes(block)) <= self._room:
                        self._kept[number], self._room = block, self._room - size
                yield replace(block, columns={name: block.columns[name] for name in names})
            next(fresh, None)  # a reader may check its files at the end
        except FileError:
            self._kept = {}  # some may have come from a file that changed
            raise


class BlockPart(Part, LocalSource):
    segments: BlockSegments

    def __init__(self, segments: BlockSegments, numbers: Array) -> None:
        self.segments, self.numbers, self.sizes = segments, numbers, []
        self._whole, self.loaded = segments.whole, list[str]()
        self.runs: list[Block] = []  # all its rows, if it is resident
        self.names, self.index_names = self._whole.names, self._whole.index_names

    def spelling(self, name: str) -> str:
        return self._whole.spelling(name)

    def match_case(self, names: Iterable[str]) -> None:
        self._whole.match_case(names)
        self.names, self.index_names = self._whole.names, self._whole.index_names

    def adopt(self, name: str, values: object) -> bool:
        adopted = self._whole.adopt(name, values)
        self.names = self._whole.names
        return adopted

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        known = set(self.names)
        wanted = [*self.loaded, *names, *(name for name in also if self.spelling(name) in known)]
        if (wanted := list(dict.fromkeys(wanted)) or [self.names[0]]) == self.loaded:
            return
        self.segments.check(wanted)
        self.loaded, self.runs = wanted, []
        self.load()

    def load(self) -> None:
        """Find the segments' sizes, and whether there is room for them."""
        sizes = []
        with progress_bar("Reading", None) as advance:
            for block in self.segments.blocks(self.numbers, self.loaded):
                sizes.append(block.size)
                advance(block.size)
        self.sizes, self.resident = self.sizes or sizes, self.segments.holds(self.numbers)

    @property
    def n_rows(self) -> int:
        return sum(self.sizes)

    def spans(self) -> Iterator[slice]:
        """The runs of segments that are joined into one block."""
        first = length = 0
        for place, size in enumerate(self.sizes, 1):
            if (length := length + size) >= _SHORT_ROWS or place == len(self.sizes):
                yield slice(first, place)
                first, length = place, 0

    def joined(self, names: Sequence[str]) -> Iterator[Block]:
        blocks, edges = self.segments.blocks(self.numbers, names), self.edges
        for span in self.spans():
            run = list(islice(blocks, span.stop - span.start))
            if [block.size for block in run] != self.sizes[span]:
                raise DataError(
                    "A part of the data gave other rows when it was read again. Fit again once "
                    "nothing is writing to them; for Dask, call .persist() first."
                )
            yield replace(join(run), start=int(edges[span.start]))
        next(blocks, None)  # a reader may check its files at the end

    def blocks(self, names: Sequence[str], rows: int) -> Iterator[Block]:
        if self.resident and not self.runs:
            self.runs = list(self.joined(self.loaded))
        for run in self.runs or self.joined(names):
            yield from replace(run, columns={k: run.columns[k] for k in names}).split(rows)

    def frame(self, positions: Array) -> pd.DataFrame:
        if (origins := self.origins(positions)) is None:
            raise DataError("Only some columns of a share of the data were read. Pass the rows.")
        self._whole.prepare(self.loaded)
        return self._whole.frame(origins)

    def index(self, positions: Array | None = None) -> pd.Index:
        return self.segments.labels(
            self, np.arange(self.n_rows) if positions is None else positions
        )
