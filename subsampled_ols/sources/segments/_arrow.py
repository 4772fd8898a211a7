"""Segments that are read as Arrow tables: row groups, and the batches of Arrow files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import pandas as pd

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.sources._base import Block, join
from subsampled_ols.sources.arrow._batches import BatchSource, Piece
from subsampled_ols.sources.arrow._tables import to_index
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.segments._base import Part
from subsampled_ols.sources.segments._blocks import BlockSegments

_CURES = {
    "row groups": "Write smaller row groups, as with to_parquet(path, row_group_size=10_000).",
    "batches": "Write smaller batches, as with to_feather(path, chunksize=10_000).",
}


class ArrowSegments(BlockSegments):
    """``piece`` gives the rows of one segment with some columns, in at least one table.

    ``paths`` has the file of each segment, and ``close`` is called after each reading.
    """

    whole: BatchSource

    def __init__(
        self,
        whole: BatchSource,
        paths: Sequence[File],
        watch: Watch,
        piece: Callable[[int, Sequence[str]], Piece],
        unit: str,
        close: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(whole, len(paths))
        self._paths, self._watch, self._piece, self._close = paths, watch, piece, close
        self.unit, self.cure = unit, _CURES[unit]

    def check(self, names: Sequence[str]) -> None:
        self.whole.check(names)

    def _one(self, number: int, names: Sequence[str]) -> Block:
        piece = self._piece(number, names)
        with naming(self._paths[number]):
            return join([self.whole.block(table, piece, names, 0) for table in piece.read()])

    def read(self, numbers: list[int], names: Sequence[str]) -> Iterator[Block]:
        with self._watch.around(self._paths[number] for number in numbers), ExitStack() as stack:
            stack.callback(self._close)
            one = partial(self._one, names=names)
            yield from ordered_map(one, numbers, waiting=self._watch.distant)

    def labels(self, part: Part, positions: Array) -> pd.Index:
        if not (names := self.whole.label_columns):
            return super().labels(part, positions)
        columns = join(list(self.read(part.numbers.tolist(), names))).take(positions).columns
        return to_index(pd.DataFrame({k: c.objects() for k, c in columns.items()}).infer_objects())
