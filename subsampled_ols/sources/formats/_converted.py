"""What a file of another format becomes. The content is kept in a spool, not in memory."""

import io
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from subsampled_ols._helpers.messages import counted, listing
from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols._helpers.spelling import FAILED_FORMULAS
from subsampled_ols.errors import FileError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.arrow._spool import Spool
from subsampled_ols.sources.arrow._tables import is_text
from subsampled_ols.sources.files._io import File, VirtualFile, compression, decompressed
from subsampled_ols.sources.files._ranges import buffered_file
from subsampled_ols.sources.formats._labels import Labels

CONVERTED = "Files of this format can only be read from their start. Convert them to Parquet."
MOST_BYTES = 10**8  # to which any archive may expand
MOST_GROWTH = 100  # beyond that, times its own size
_PIECE_BYTES = 2**22
_PIECE_ROWS = 10_000


def require_room(path: File, size: int) -> None:
    while isinstance(path, Copy):  # the limit is on what the user's own file expands to
        path = path.origin
    with path.open("rb") as file:
        limit = max(MOST_BYTES, MOST_GROWTH * file.seek(0, io.SEEK_END))
    if size > limit:
        raise FileError(
            f"{path} would expand past the limit for a workbook or archive, which is "
            f"{MOST_BYTES // 10**6} MB or {MOST_GROWTH} times the size of its file. If you trust "
            "it, unpack it or save it as CSV."
        )


def _in_pieces(sizes: Sequence[int], piece: Callable[[int], bytes]) -> IO[bytes]:
    """A file whose pieces are made when they are read."""
    edges, held = np.cumsum([0, *sizes]), lru_cache(maxsize=1)(piece)

    def fetch(start: int, stop: int) -> bytes:
        number = int(edges.searchsorted(start, "right")) - 1
        return held(number)[start - edges[number] : stop - edges[number]]

    return buffered_file(int(edges[-1]), fetch)


class Copy(VirtualFile):
    """Unpacked bytes, in which a reader can move back and forth at no cost."""

    def __init__(self, shown: str, content: IO[bytes], origin: File) -> None:
        super().__init__(shown)
        self.origin, self._spool, self._sizes = origin, Spool(), list[int]()
        while piece := content.read(_PIECE_BYTES):
            self._spool.add(pa.table({"bytes": [piece]}))
            self._sizes.append(len(piece))
            require_room(origin, sum(self._sizes))

    def open(self, mode: str = "rb") -> IO[bytes]:
        return _in_pieces(self._sizes, lambda k: self._spool[k][0][0].as_py())


def seekable(path: File) -> IO[bytes]:
    if compression(path) is None:
        return path.open("rb")
    with decompressed(path) as content:
        return Copy(str(path), content, path).open()


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""').replace("\0", "") + '"'


class Text(VirtualFile):
    """Rows of cells as a CSV file, so that they are typed and checked as any such file is."""

    def __init__(
        self, path: File, rows: Iterable[list[str]], header: Callable[[], list[str]] | None = None
    ) -> None:
        """The cells are quoted already. ``header`` is called once all rows have been seen."""
        super().__init__(str(path))
        self.headed, self._spool, self._width = header is not None, Spool(), 1
        rows, sizes = iter(rows), []
        with progress_bar("Converting", None) as advance:
            while piece := list(islice(rows, _PIECE_ROWS)):
                sizes.append(self._add(piece))
                advance(len(piece))
        self._order = list(range(len(sizes)))
        if header is not None:
            self._order.insert(0, len(sizes))
            sizes.append(self._add([header()]))
        self._sizes = [sizes[k] + self._spool.sizes[k] * self._width for k in self._order]
        require_room(path, sum(self._sizes))  # one far-off cell makes every row as long as its own

    def _add(self, rows: list[list[str]]) -> int:
        lines = [",".join(row).encode(errors="backslashreplace") for row in rows]
        counts = [max(len(row), 1) for row in rows]
        self._spool.add(pa.table({"line": pa.array(lines, pa.large_binary()), "cells": counts}))
        self._width = max(self._width, *counts)
        return sum(map(len, lines)) - sum(counts) + len(rows)

    def _piece(self, number: int) -> bytes:
        pairs = zip(*self._spool[self._order[number]].to_pydict().values(), strict=True)
        return b"".join(line + b"," * (self._width - count) + b"\n" for line, count in pairs)

    def open(self, mode: str = "rb") -> IO[bytes]:
        return _in_pieces(self._sizes, self._piece)


class Reading(NamedTuple):
    """What a column's stored values are turned into, and what is doubtful about that."""

    field: pa.Field
    convert: Callable[[pa.Array], pa.Array] | None = None
    doubts: Sequence[str] = ()


class Tables(VirtualFile):
    """Frames as Arrow batches. Once told how to read them, it is read as a Parquet file is."""

    def __init__(
        self,
        path: File,
        frames: Iterable[pd.DataFrame],
        labels: Mapping[str, Labels],
        options: ReadOptions,
        *,
        ordered: bool,
    ) -> None:
        """As in pandas, levels follow their codes if ``ordered``, and are otherwise sorted."""
        super().__init__(str(path))
        self.path, self.labels, self.ordered = self, labels, ordered
        self.doubts: defaultdict[str, list[str]] = defaultdict(list)  # each goes on from "It"
        self._spool, self._sizes, schemas = Spool(), [], []
        failed: defaultdict[str, Counter[str]] = defaultdict(Counter)
        with progress_bar("Converting", None) as advance:
            for frame in frames:
                table = pa.Table.from_pandas(frame, preserve_index=False)
                for name, values in zip(table.column_names, table.columns, strict=True):
                    if is_text(values.type) and not options.uncorrected:
                        values = _with_nulls(values, failed[name])
                    self._spool.add(pa.table({name: values}))  # apart, as a pass needs only some
                schemas.append(table.schema.remove_metadata())
                self._sizes.append(len(frame))
                advance(len(frame))
        if not schemas:
            raise FileError(f"{path} has no rows. Check what wrote it.")
        for name in filter(failed.get, failed):
            self.doubts[name].append(
                f"holds {listing(sorted(failed[name]))} in {counted(failed[name].total())}, which "
                "was read as missing. Correct those cells."
            )
        self.stored = pa.unify_schemas(schemas, promote_options="permissive")
        self.n_rows, self.longest_run = sum(self._sizes), max(self._sizes)
        self.has_rows = self.n_rows > 0

    def require_rows(self, stated: int | None) -> None:
        if stated is not None and 0 < stated != self.n_rows:
            raise ValueError(f"it should have {stated:,} rows, but has {self.n_rows:,}")

    def note_far_dates(self, counts: Counter[str]) -> None:
        for name, count in (+counts).items():
            self.doubts[name].append(
                f"has a date outside the years 1 to 9999 in {counted(count)}, which was read as "
                "missing. Correct those values, or the column's display format."
            )

    def read_as(self, readings: Mapping[str, Reading]) -> None:
        self._readings = {k.name: readings.get(k.name, Reading(k)) for k in self.stored}
        self.schema = pa.schema(reading.field for reading in self._readings.values())
        self.caveats = {  # to be said if the column comes to be used
            name: f"Column {name!r} of {self} {' It '.join(doubts)}"
            for name, reading in self._readings.items()
            if (doubts := [*self.doubts.get(name, ()), *reading.doubts])
        }

    def open(self, mode: str = "rb") -> IO[bytes]:
        return io.BytesIO(b"ARROW1")  # only its format is ever asked for in this way

    def _piece(self, number: int, name: str) -> pa.Array:
        place = self.stored.get_field_index(name)
        array = self._spool[number * len(self.stored) + place][0].combine_chunks()
        return array.cast(self.stored.field(name).type, safe=False)

    def values(self, name: str) -> Iterator[pa.Array]:
        """A column as it is stored, in pieces."""
        return (self._piece(number, name) for number in range(len(self._sizes)))

    def _column(self, number: int, name: str) -> pa.Array:
        array, convert = self._piece(number, name), self._readings[name].convert
        return array if convert is None else convert(array)

    def _batch(self, number: int, names: list[str]) -> list[pa.RecordBatch]:
        return [pa.record_batch([self._column(number, name) for name in names], names=names)]

    def runs(self, names: list[str]) -> Iterator[tuple[int, Callable[[], list[pa.RecordBatch]]]]:
        for number, size in enumerate(self._sizes):
            yield size, partial(self._batch, number, names)


def _with_nulls(texts: pa.ChunkedArray, counts: Counter[str]) -> pa.ChunkedArray:
    """As in CSV, empty text is missing, and so are a spreadsheet's errors, which are counted."""
    bare = pc.utf8_trim_whitespace(texts)
    failed = pc.is_in(bare, pa.array(FAILED_FORMULAS, texts.type))
    counts.update(bare.filter(failed).to_pylist())
    missing = pc.or_(failed, pc.equal(bare, ""))
    return pc.if_else(missing, None, texts) if pc.any(missing).as_py() else texts
