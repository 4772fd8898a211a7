"""One Parquet or Arrow file: its schema, its length and its batches."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq

from subsampled_ols.sources.arrow._batches import BATCH_ROWS
from subsampled_ols.sources.arrow._tables import is_text
from subsampled_ols.sources.files._io import File, first_bytes, for_arrow

# A number of rows, and a function that reads them as record batches.
Run = tuple[int, Callable[[], Iterable[pa.RecordBatch]]]


class ParquetFile:
    def __init__(self, path: File, legacy: bool) -> None:
        self.path, self._legacy = path, legacy
        with for_arrow(path) as file:
            opened = pq.ParquetFile(file)
            self.schema, metadata = opened.schema_arrow, opened.metadata
        # Short row groups are read several at a time.
        self._groups: list[list[int]] = []
        self._sizes: list[int] = []
        for number in range(metadata.num_row_groups):
            rows = metadata.row_group(number).num_rows
            if not self._sizes or self._sizes[-1] + rows > BATCH_ROWS:
                self._groups.append([])
                self._sizes.append(0)
            self._groups[-1].append(number)
            self._sizes[-1] += rows
        self.n_rows = sum(self._sizes)
        self.longest_run: int | None = max(self._sizes, default=0)

    def runs(self, names: list[str]) -> Iterator[Run]:
        kinds = {name: self.schema.field(name).type for name in names}
        # Asking for a dictionary where the file already has one would lose its order.
        coded = [
            name
            for name, kind in kinds.items()
            if is_text(kind) or (self._legacy and pa.types.is_dictionary(kind))
        ]
        with for_arrow(self.path) as file:
            metadata = pq.read_metadata(file) if len(self._groups) > 1 else None
        for groups, size in zip(self._groups, self._sizes, strict=True):
            yield size, partial(self._read, metadata, groups, names, coded)

    def _read(
        self,
        metadata: pq.FileMetaData | None,
        groups: list[int],
        names: list[str],
        coded: list[str],
    ) -> Iterator[pa.RecordBatch]:
        with for_arrow(self.path) as file:
            yield from parquet_batches(
                file, groups, names, metadata=metadata, read_dictionary=coded
            )


def parquet_batches(
    file: pa.NativeFile, groups: list[int], names: list[str], **options: object
) -> Iterator[pa.RecordBatch]:
    # Buffered reads keep memory flat however large a row group is.
    with pq.ParquetFile(
        file, pre_buffer=False, buffer_size=2**20, page_checksum_verification=True, **options
    ) as opened:
        rows = max(4096, min(BATCH_ROWS, 2**22 // len(names)))
        yield from opened.iter_batches(rows, groups, columns=names, use_threads=False)


def feather_batches(file: pa.NativeFile, places: list[int]) -> Iterator[pa.RecordBatch]:
    reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=places))
    return map(reader.get_batch, range(reader.num_record_batches))


class ArrowFile:
    """Feather of either version, or an Arrow stream."""

    longest_run: int | None = None  # a batch's length shows only when it is read

    def __init__(self, path: File, legacy: bool) -> None:
        self.path, self._start = path, first_bytes(path)
        if self._start.startswith(b"ARROW1"):
            with for_arrow(path) as file:
                fragment = ds.IpcFileFormat().make_fragment(file)
                self.schema, self.n_rows = fragment.physical_schema, fragment.count_rows()
            return
        if self._start.startswith(b"FEA1"):
            table = self._first_version(None)
            self.schema, self.n_rows = table.schema, table.num_rows
            return
        with for_arrow(path) as file:
            self.schema = pa.ipc.open_stream(file).schema
        self.n_rows = sum(batch.num_rows for batch in self._batches([0]))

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
