"""What a file of another format becomes. The content is kept in a spool, not in memory."""

import io
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols.errors import FileError
from subsampled_ols.sources.arrow._spool import Spool
from subsampled_ols.sources.files._io import File, VirtualFile, compression, decompressed

CONVERTED = "Files of this format can only be read from their start. Convert them to Parquet."
MOST_BYTES = 10**8  # to which any archive may expand
MOST_GROWTH = 100  # beyond that, times its own size
_PIECE_BYTES = 2**22
_PIECE_ROWS = 10_000
_MOST_UNLABELLED = 10  # distinct numbers among a column's value labels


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


class Pieces(io.RawIOBase):
    """A file whose pieces are made when they are read."""

    def __init__(self, sizes: Sequence[int], piece: Callable[[int], bytes]) -> None:
        self._edges, self._piece = np.cumsum([0, *sizes]), piece
        self._position, self._held = 0, (-1, b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, int(self._edges[-1]))[whence])
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if self._position >= self._edges[-1]:
            return 0
        number = int(self._edges.searchsorted(self._position, "right")) - 1
        if self._held[0] != number:
            self._held = number, self._piece(number)
        first = self._position - int(self._edges[number])
        part = self._held[1][first : first + len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)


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
        return io.BufferedReader(Pieces(self._sizes, lambda k: self._spool[k][0][0].as_py()))


def seekable(path: File) -> IO[bytes]:
    if compression(path) is None:
        return path.open("rb")
    with decompressed(path) as content:
        return Copy(str(path), content, path).open()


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
        return io.BufferedReader(Pieces(self._sizes, self._piece))


class Tables(VirtualFile):
    """Frames as Arrow batches, with value labels as levels. It is read as a Parquet file is."""

    def __init__(
        self,
        path: File,
        frames: Iterable[pd.DataFrame],
        labels: Mapping[str, Mapping[Hashable, str]],
        *,
        ordered: bool,
    ) -> None:
        """As in pandas, levels follow their codes if ``ordered``, and are otherwise sorted."""
        super().__init__(str(path))
        self.path, self.caveats = self, dict[str, str]()
        self._spool, self._sizes, schemas = Spool(), [], []
        codes: dict[str, set[float]] = {name: set() for name in labels}
        with progress_bar("Converting", None) as advance:
            for frame in frames:
                table = pa.Table.from_pandas(frame, preserve_index=False)
                for name in table.column_names:  # apart, so that a pass reads only those it needs
                    self._spool.add(table.select([name]).replace_schema_metadata())
                for name, found in codes.items():
                    found.update(frame[name].dropna().unique().tolist())
                schemas.append(table.schema.remove_metadata())
                self._sizes.append(len(frame))
                advance(len(frame))
        if not schemas:
            raise FileError(f"{path} has no rows. Check what wrote it.")
        self._stored = pa.unify_schemas(schemas, promote_options="permissive")
        self._coding = {k: self._levels(k, sorted(codes[k]), labels[k], ordered) for k in labels}
        empty = self._stored.empty_table().to_pandas().astype(dict.fromkeys(labels, "category"))
        self.schema = self._stored.with_metadata(
            pa.Schema.from_pandas(empty, preserve_index=False).metadata
        )
        for name in labels:
            coded = pa.field(name, pa.dictionary(pa.int32(), pa.string(), ordered))
            self.schema = self.schema.set(self.schema.get_field_index(name), coded)
        self.n_rows, self.longest_run = sum(self._sizes), max(self._sizes)
        self.has_rows = self.n_rows > 0

    def _levels(
        self, name: str, codes: list[float], labels: Mapping[Hashable, str], ordered: bool
    ) -> tuple[list[float], pa.DictionaryArray]:
        """The codes that occur, and the level of each. A code without a label stands for itself."""
        texts = [labels.get(code, str(code)) for code in codes]
        bare = [code for code in codes if code not in labels]
        if len(bare) > _MOST_UNLABELLED:
            pairs = (f"{code}: {text}" for code, text in labels.items())
            self.caveats[name] = (
                f"Column {name!r} of {self} has value labels, so it was read as levels, though "
                f"{len(bare):,} of its values have none. For its numbers, pass read_options="
                f"{{'column_types': {{{name!r}: 'number'}}}}, and leave out with subset= any of "
                f"the labelled codes that mean missing: {listing(pairs)}."
            )
        levels = list(dict.fromkeys(texts if ordered else [*map(str, bare), *sorted(texts)]))
        places = pa.array(pd.Index(levels).get_indexer(texts), pa.int32())
        return codes, pa.DictionaryArray.from_arrays(
            places, pa.array(levels, pa.string()), ordered=ordered
        )

    def open(self, mode: str = "rb") -> IO[bytes]:
        return io.BytesIO(b"ARROW1")  # only its format is ever asked for in this way

    def _column(self, number: int, name: str) -> pa.Array:
        place = self._stored.get_field_index(name)
        array = self._spool[number * len(self._stored) + place][0].combine_chunks()
        if name not in self._coding:
            return array.cast(self._stored.field(name).type, safe=False)
        codes, levels = self._coding[name]
        places = pd.Index(codes).get_indexer(array.to_numpy(zero_copy_only=False))
        return levels.take(pa.array(places, mask=places < 0))

    def _batch(self, number: int, names: list[str]) -> list[pa.RecordBatch]:
        return [pa.record_batch([self._column(number, name) for name in names], names=names)]

    def runs(self, names: list[str]) -> Iterator[tuple[int, Callable[[], list[pa.RecordBatch]]]]:
        for number, size in enumerate(self._sizes):
            yield size, partial(self._batch, number, names)
