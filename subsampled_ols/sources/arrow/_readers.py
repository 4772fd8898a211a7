"""One Parquet or Arrow file: its schema, its length and its batches."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.arrow._batches import BATCH_ROWS
from subsampled_ols.sources.arrow._tables import is_text
from subsampled_ols.sources.files._io import File, first_bytes, for_arrow, open_exact

# A number of rows, and a function that reads them as record batches.
Run = tuple[int, Callable[[], Iterable[pa.RecordBatch]]]


def _footer(path: File) -> bytes:
    """Exactly the end of a Parquet file that describes it. Arrow itself would read 64 kB."""
    with open_exact(path) as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(max(size - 8, 0))
        length = int.from_bytes((end := file.read(8))[:4], "little")
        if end[4:] != b"PAR1" or length + 12 > size:
            return end  # Arrow then says what is wrong
        file.seek(size - 8 - length)
        return b"PAR1" + file.read(length) + end


class ParquetFile:
    def __init__(self, path: File) -> None:
        self.path, footer = path, _footer(path)
        # The footers of a whole lake would fill the memory, so only those that are far are kept.
        self._footer = None if isinstance(path, Path) else footer
        opened = pq.ParquetFile(pa.BufferReader(footer))
        self.schema, metadata = opened.schema_arrow, opened.metadata
        self.group_rows = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
        # Short row groups are read several at a time.
        self._groups: list[list[int]] = []
        self._sizes: list[int] = []
        for number, rows in enumerate(self.group_rows):
            if not self._sizes or self._sizes[-1] + rows > BATCH_ROWS:
                self._groups.append([])
                self._sizes.append(0)
            self._groups[-1].append(number)
            self._sizes[-1] += rows
        self.n_rows = sum(self._sizes)
        self.has_rows = self.n_rows > 0
        self.longest_run: int | None = max(self._sizes, default=0)

    def wants_codes(self, kind: pa.DataType) -> bool:
        """Asking for a dictionary where the file already has one would lose its order."""
        return is_text(kind)

    def _metadata(self) -> pq.FileMetaData:
        return _parsed(self._footer or _footer(self.path))

    def runs(self, names: list[str]) -> Iterator[Run]:
        metadata = self._metadata()
        for groups, size in zip(self._groups, self._sizes, strict=True):
            yield size, partial(self._read, metadata, groups, names)

    def segments(self) -> list[int]:
        return [number for number, rows in enumerate(self.group_rows) if rows]

    def read_segment(self, number: int, names: list[str]) -> Iterator[pa.RecordBatch]:
        return self._read(self._metadata(), [number], names)

    def _read(
        self, metadata: pq.FileMetaData, groups: list[int], names: list[str]
    ) -> Iterator[pa.RecordBatch]:
        coded = [name for name in names if self.wants_codes(self.schema.field(name).type)]
        with for_arrow(self.path) as file:
            yield from parquet_batches(
                file, groups, names, metadata=metadata, read_dictionary=coded
            )


class LegacyParquetFile(ParquetFile):
    """Release 0.1.0 did lose the order of a dictionary."""

    def wants_codes(self, kind: pa.DataType) -> bool:
        return is_text(kind) or pa.types.is_dictionary(kind)


@lru_cache(maxsize=1)  # a long footer would otherwise be parsed again for each of its row groups
def _parsed(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(footer))


def parquet_batches(
    file: pa.NativeFile, groups: list[int], names: list[str], **options: object
) -> Iterator[pa.RecordBatch]:
    # Buffered reads keep memory flat however large a row group is.
    with pq.ParquetFile(
        file, pre_buffer=False, buffer_size=2**20, page_checksum_verification=True, **options
    ) as opened:
        rows = max(4096, min(BATCH_ROWS, 2**22 // len(names)))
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
                reader = pa.ipc.open_file(file)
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

    def read_segment(self, number: int, names: list[str]) -> Iterator[pa.RecordBatch]:
        with for_arrow(self.path) as file:
            places = sorted(map(self.schema.get_field_index, names))
            for batch in feather_batches(file, places, [number]):
                batch.validate(full=True)
                yield batch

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
