"""Streams that are read once, and kept in memory or a temporary file for later passes."""

import os
import tempfile
import threading
import weakref
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols.errors import DataError, FileError
from subsampled_ols.sources._base import row_hashes
from subsampled_ols.sources.arrow._batches import BatchSource, Piece
from subsampled_ols.sources.arrow._tables import RecordedType, take_rows, to_pandas

MEMORY_BYTES = 2**25


def _serialised(table: pa.Table) -> pa.Buffer:
    def write(sink: pa.NativeFile) -> None:
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write(table)

    write(measure := pa.MockOutputStream())  # a buffer that grew would be copied as it did
    content = pa.allocate_buffer(measure.size())
    write(pa.FixedSizeBufferWriter(content))
    return content


class Spool:
    """Tables kept for later: the first in memory, and the rest in a temporary file.

    The file has no name, so no exit can leave it behind.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._places: list[pa.Buffer | tuple[int, int]] = []
        self._bytes = 0
        self.sizes: list[int] = []

    def add(self, table: pa.Table) -> None:
        content = _serialised(table)
        self._bytes += content.size
        self._places.append(content if self._bytes <= MEMORY_BYTES else self._write(content))
        self.sizes.append(table.num_rows)

    def _write(self, content: pa.Buffer) -> tuple[int, int]:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the spool
                weakref.finalize(self, self._file.close)
            span = self._file.tell(), self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise FileError(
                f"Cannot write a temporary file in {tempfile.gettempdir()}: {error}. Set TMPDIR "
                "to a folder with room for the formula's columns."
            ) from error
        return span

    def _read(self, file: IO[bytes], offset: int, size: int) -> bytes:
        if not hasattr(os, "pread"):  # Windows, which has no fork either
            with self._lock:
                file.seek(offset)
                return file.read(size)
        content = b""  # forked processes share the file's offset, so it must play no part
        while more := os.pread(file.fileno(), size - len(content), offset + len(content)):
            content += more
        return content

    def __getitem__(self, number: int) -> pa.Table:
        place = self._places[number]
        if self._file is not None and isinstance(place, tuple):
            place = self._read(self._file, *place)
        return pa.ipc.open_stream(place).read_all()

    def __iter__(self) -> Iterator[pa.Table]:
        return map(self.__getitem__, range(len(self.sizes)))

    def close(self) -> None:
        self._places.clear()
        if self._file is not None:
            self._file.close()


def spooled(tables: Iterable[pa.Table], label: str) -> Spool:
    spool = Spool()
    try:
        with progress_bar(label, None) as advance:
            for table in tables:
                spool.add(table)
                advance(table.num_rows)
    except BaseException:
        spool.close()
        raise
    return spool


class SpooledSource(BatchSource):
    """A stream that is read once: it is costly, or may give its rows in another order next time."""

    def __init__(self, names: Sequence[str], legacy: bool = False) -> None:
        super().__init__(legacy)
        self.names = tuple(names)
        self._loaded: list[str] = []
        self._spool = Spool()
        self.recorded: Mapping[str, RecordedType] = {}  # what ``load`` found out

    @abstractmethod
    def load(self, names: Sequence[str]) -> Spool:
        """Read these columns."""

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        super().prepare(names)
        known = set(self.names)
        names = [*names, *(name for name in also if self.spelling(name) in known)]
        if self._loaded and set(names) <= set(self._loaded):
            return
        wanted = list(dict.fromkeys([*self._loaded, *names])) or [self.names[0]]
        spool = self.load(wanted)
        if self._loaded and not self.lines_up(self._spool, spool):
            spool.close()
            raise DataError(
                "The data gave other rows, or another order, when read again for one more "
                "column. Name that column in the first call, or save the data to Parquet."
            )
        self._loaded, self._spool, self.edition = wanted, spool, self.edition + 1
        self.longest_piece = max(spool.sizes, default=None)

    def lines_up(self, first: Spool, second: Spool) -> bool:
        """Whether a second reading, for more columns, gave the same rows."""
        return self._digest(first) == self._digest(second)

    def _digest(self, spool: Spool) -> int:
        start = total = 0
        for table in spool:
            rows = np.arange(table.num_rows, dtype=np.uint64)
            hashes = row_hashes(to_pandas(take_rows(table.select(self._loaded), rows)))
            total += int((hashes * (2 * (rows + np.uint64(start)) + 1)).sum())
            start += table.num_rows
        return total % 2**64

    @property
    def n_rows(self) -> int:
        return sum(self._spool.sizes)

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        spool = self._spool
        for number, size in enumerate(spool.sizes):
            yield Piece(size, partial(map, spool.__getitem__, [number]), self.recorded)
