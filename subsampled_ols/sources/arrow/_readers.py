"""One Parquet or Arrow file: its schema, its length and its batches."""

import io
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.threads import memory_limit, ordered_map
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.arrow._batches import BATCH_ROWS
from subsampled_ols.sources.arrow._statistics import Statistics, statistics
from subsampled_ols.sources.arrow._tables import is_text
from subsampled_ols.sources.files._io import File, first_bytes, for_arrow, naming, open_exact
from subsampled_ols.sources.files._ranges import exact_file

_FOOTER_SHARE = 0.05  # of the limit on memory
R = TypeVar("R")
# A number of rows, and a function that reads them as record batches.
Run = tuple[int, Callable[[], Iterable[pa.RecordBatch]]]


def footer_of(file: IO[bytes], mark: bytes) -> bytes:
    """Exactly the end of a file that describes it. Arrow itself would read 64 kB."""
    size, ending = file.seek(0, io.SEEK_END), 4 + len(mark)
    file.seek(max(size - ending, 0))
    length = int.from_bytes((end := file.read(ending))[:4], "little")
    if end[4:] != mark or length + ending + len(mark) > size:
        return end  # Arrow then says what is wrong
    file.seek(size - ending - length)
    return file.read(length) + end


def _parquet_footer(path: File) -> bytes:
    with open_exact(path) as file:
        return b"PAR1" + footer_of(file, b"PAR1")


def with_footer(file: pa.NativeFile, footer: bytes) -> pa.NativeFile:
    """An Arrow file whose footer is not read again, for Arrow takes none that it has parsed."""
    size = file.size()
    body = size - len(footer)

    def fetch(start: int, stop: int) -> bytes:
        content = file.read_at(min(stop, body) - start, start) if start < body else b""
        return content + footer[max(start - body, 0) : stop - body] if stop > body else content

    return pa.PythonFile(exact_file(size, fetch), "r")


class ParquetFile:
    def __init__(self, path: File) -> None:
        self.path, self._footer = path, _parquet_footer(path)
        opened = pq.ParquetFile(pa.BufferReader(self._footer))
        self._describe(opened.schema_arrow, opened.metadata, range(opened.num_row_groups))

    def _describe(self, schema: pa.Schema, metadata: pq.FileMetaData, ids: Iterable[int]) -> None:
        """``ids`` are those of the row groups that count."""
        self.schema, self._ids = schema, list(ids)
        self.group_rows = [metadata.row_group(k).num_rows for k in self._ids]
        self.edges = np.cumsum([0, *self.group_rows])
        self.group_runs: list[list[int]] = []  # short row groups are read several at a time
        length = 0
        for group, rows in enumerate(self.group_rows):
            if not self.group_runs or length + rows > BATCH_ROWS:
                self.group_runs.append([])
                length = 0
            self.group_runs[-1].append(group)
            length += rows
        self.n_rows = int(self.edges[-1])
        self.has_rows = self.n_rows > 0
        self.longest_run: int | None = max(map(self.size, self.group_runs), default=0)

    def size(self, groups: Iterable[int]) -> int:
        return sum(self.group_rows[group] for group in groups)

    def keep_footer(self, room: float) -> float:
        """Keep it if there is room, or if it is far away. Return the room that is left."""
        if len(self._footer) > room and isinstance(self.path, Path):
            self._footer = b""
        return room - len(self._footer)

    def wants_codes(self, kind: pa.DataType) -> bool:
        """Asking for a dictionary where the file already has one would lose its order."""
        return is_text(kind)

    def _metadata(self) -> pq.FileMetaData:
        return _parsed(self._footer) if self._footer else _read_again(self)

    def _opened(self) -> tuple[pa.NativeFile, dict[str, object]]:
        """The file, and any options for its reader."""
        return for_arrow(self.path), {}

    def statistics(self, name: str) -> Statistics | None:
        return statistics(self._metadata(), self._ids, self.schema.field(name))

    def read(self, groups: Sequence[int], names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        coded = [name for name in names if self.wants_codes(self.schema.field(name).type)]
        ids, metadata = [self._ids[group] for group in groups], self._metadata()
        file, options = self._opened()
        with file:
            yield from parquet_batches(
                file, ids, names, most=rows, metadata=metadata, read_dictionary=coded, **options
            )


class FragmentFile(ParquetFile):
    """A file of an Arrow dataset, which keeps the footer itself and may have chosen row groups."""

    def __init__(self, path: File, fragment: ds.ParquetFileFragment) -> None:
        self.path, self._fragment = path, fragment
        ids = (group.id for group in fragment.row_groups)
        self._describe(fragment.physical_schema, fragment.metadata, ids)

    def wants_codes(self, kind: pa.DataType) -> bool:
        return False  # the dataset's schema decides

    def _metadata(self) -> pq.FileMetaData:
        return self._fragment.metadata

    def _opened(self) -> tuple[pa.NativeFile, dict[str, object]]:
        unit = self._fragment.format.read_options.coerce_int96_timestamp_unit
        return self._fragment.open(), {"coerce_int96_timestamp_unit": unit}


class LegacyParquetFile(ParquetFile):
    """Release 0.1.0 did lose the order of a dictionary."""

    def wants_codes(self, kind: pa.DataType) -> bool:
        return is_text(kind) or pa.types.is_dictionary(kind)


# A long footer would otherwise be parsed again for each of its row groups.
@lru_cache(maxsize=2)
def _parsed(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(footer))


@lru_cache(maxsize=2)
def _read_again(file: ParquetFile) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(_parquet_footer(file.path)))


def open_files(reader: Callable[[File], R], paths: Sequence[File], distant: bool) -> Iterator[R]:
    """The footers of a whole lake would fill the memory, so only the first are kept."""

    def one(path: File) -> R:
        with naming(path):
            return reader(path)

    room = _FOOTER_SHARE * memory_limit()
    for file in ordered_map(one, paths, waiting=distant):
        if isinstance(file, ParquetFile):
            room = file.keep_footer(room)
        yield file


def parquet_batches(
    file: pa.NativeFile, groups: list[int], names: list[str], most: int = 2**31, **options: object
) -> Iterator[pa.RecordBatch]:
    rows = min(most, max(4096, min(BATCH_ROWS, 2**22 // len(names))))
    buffer = 2**20 if most >= 4096 else 2**16  # which keeps memory flat in any row group
    with pq.ParquetFile(
        file, pre_buffer=False, buffer_size=buffer, page_checksum_verification=True, **options
    ) as opened:
        yield from opened.iter_batches(rows, groups, columns=names, use_threads=False)


def feather_batches(
    file: pa.NativeFile, places: list[int], numbers: Iterable[int] | None = None
) -> Iterator[pa.RecordBatch]:
    reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=places))
    return map(reader.get_batch, range(reader.num_record_batches) if numbers is None else numbers)


class ArrowFile:
    """Feather of either version, or an Arrow stream."""

    longest_run: int | None = None  # a batch's length shows only when it is read

    def __init__(self, path: File) -> None:
        self.path, self._start = path, first_bytes(path)
        self._count: int | None = None  # of its batches, if they can be read in any order
        if self._start.startswith(b"FEA1"):
            self.schema = self._first_version(None).schema
        elif self._start.startswith(b"ARROW1"):
            with for_arrow(path) as file:
                self._footer = footer_of(file, b"ARROW1")
                reader = pa.ipc.open_file(with_footer(file, self._footer))
                self.schema, self._count = reader.schema, reader.num_record_batches
        else:
            with for_arrow(path) as file:
                self.schema = pa.ipc.open_stream(file).schema
        self.has_rows = (self._count or 0) > 1 or self.n_rows > 0

    @cached_property
    def n_rows(self) -> int:
        if self._count is None:
            return sum(batch.num_rows for batch in self._batches([0]))
        with for_arrow(self.path) as file:
            return int(ds.IpcFileFormat().make_fragment(file).count_rows())

    def segments(self) -> range:
        if self._count is None:
            raise UnsplittableError(
                "An Arrow stream or a Feather file of version 1 can only be read from its start. "
                "Write it again with to_feather or to_parquet."
            )
        return range(self._count)

    def reader(self, names: list[str]) -> pa.RecordBatchFileReader:
        options = pa.ipc.IpcReadOptions(
            included_fields=sorted(map(self.schema.get_field_index, names))
        )
        return pa.ipc.open_file(with_footer(for_arrow(self.path), self._footer), options=options)

    def _first_version(self, places: list[int] | None) -> pa.Table:
        with warnings.catch_warnings():  # that the format is old is nothing to act on here
            warnings.simplefilter("ignore", DeprecationWarning)
            source = str(self.path) if isinstance(self.path, Path) else for_arrow(self.path)
            return pyarrow.feather.read_table(source, places, memory_map=True)

    def _batches(self, places: list[int]) -> Iterator[pa.RecordBatch]:
        if self._start.startswith(b"FEA1"):
            yield from self._first_version(places).to_batches(BATCH_ROWS)
            return
        with for_arrow(self.path) as file:
            if self._start.startswith(b"ARROW1"):
                yield from feather_batches(file, places)
            else:
                options = pa.ipc.IpcReadOptions(included_fields=places)
                yield from pa.ipc.open_stream(file, options=options)

    def runs(self, names: list[str]) -> Iterator[Run]:
        for batch in self._batches(sorted(map(self.schema.get_field_index, names))):
            batch.validate(full=True)  # the format has no checksum
            yield batch.num_rows, partial(iter, [batch])


class BatchReaders(threading.local):
    """Each thread keeps its last reader, since a new one reads the file's dictionaries again."""

    _last: tuple[object, pa.RecordBatchFileReader] = (None, None)

    def read(self, file: ArrowFile, number: int, names: list[str]) -> list[pa.RecordBatch]:
        if self._last[0] != (file, names):
            self._last = (file, names), file.reader(names)
        (batch := self._last[1].get_batch(number)).validate(full=True)
        return [batch]

    def close(self) -> None:
        """This thread's. Those of the workers end with them."""
        self._last = None, None
