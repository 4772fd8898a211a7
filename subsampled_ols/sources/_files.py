"""Parquet and Feather files, and Arrow datasets, streamed a batch at a time."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq

from subsampled_ols.errors import FileError
from subsampled_ols.sources._arrow import BATCH_ROWS, BatchSource, column_names, index_names, naming
from subsampled_ols.sources._paths import Watch


def with_partitions(batch: Any, hive: dict[str, pa.Array], file: int, names: Sequence[str]) -> Any:
    """A file's batch with the wanted columns that only its folder names hold."""
    table = pa.table(batch)
    for name in names:
        if name not in table.column_names:
            value = hive[name][file] if name in hive else None
            table = table.append_column(name, pa.repeat(value, table.num_rows))
    return table


def require_columns(
    path: Path, present: Sequence[str], names: Sequence[str], hive: dict[str, pa.Array]
) -> None:
    for name in names:
        if name not in present and name not in hive:
            raise FileError(
                f"{path} has no column {name!r}, though other files do. Leave out the file or "
                "the column."
            )


def _family(kind: pa.DataType) -> str | None:
    """Types of one family can stand in the same column of different files."""
    if pa.types.is_dictionary(kind):
        return _family(kind.value_type)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    if pa.types.is_temporal(kind):
        return "times"
    return None if pa.types.is_null(kind) else "text" if "string" in str(kind) else str(kind)


class ColumnarFiles(BatchSource):
    """Parquet or Feather files, one after another."""

    def __init__(self, paths: list[Path], form: str, hive: dict[str, pa.Array]) -> None:
        self._paths, self._form, self._hive = paths, form, hive
        self._watch = Watch(paths)
        self._schemas = []
        self._counts = []
        for path in paths:
            with naming(path):
                dataset = ds.dataset(str(path), format=form)
                self._schemas.append(dataset.schema)
                self._counts.append(dataset.count_rows())
        first, self.index_names = column_names(self._schemas[0]), index_names(self._schemas[0])
        others = [*(name for schema in self._schemas for name in column_names(schema)), *hive]
        self.names = (*first, *dict.fromkeys(name for name in others if name not in first))

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        super().prepare(names)
        seen: dict[str, tuple[str, Path]] = {}
        for path, schema in zip(self._paths, self._schemas, strict=True):
            require_columns(path, schema.names, names, self._hive)
            for name in set(names) & set(schema.names):
                if (family := _family(schema.field(name).type)) is None:
                    continue
                expected, where = seen.setdefault(name, (family, path))
                if family != expected:
                    raise FileError(
                        f"Column {name!r} holds {expected} in {where} but {family} in {path}. "
                        "Write the files with one type for it."
                    )

    @property
    def n_rows(self) -> int:
        return sum(self._counts)

    def batches(self, names: Sequence[str]) -> Iterator[Any]:
        for number, (path, schema) in enumerate(zip(self._paths, self._schemas, strict=True)):
            stored = [name for name in names if name in schema.names] or schema.names[:1]
            read = _read_parquet if self._form == "parquet" else _read_feather
            self._watch.check(path)
            try:
                with naming(path):
                    for batch in read(path, schema, stored):
                        yield with_partitions(batch, self._hive, number, names)
            finally:
                self._watch.check(path)


def _read_parquet(path: Path, schema: pa.Schema, names: list[str]) -> Iterator[Any]:
    text = [name for name in names if _family(schema.field(name).type) == "text"]
    # Buffered reads keep memory flat however large a row group is.
    with pq.ParquetFile(
        path,
        read_dictionary=text,
        pre_buffer=False,
        buffer_size=2**20,
        page_checksum_verification=True,
    ) as file:
        rows = max(4096, min(BATCH_ROWS, 2**22 // len(names)))
        yield from file.iter_batches(rows, columns=names, use_threads=False)


def _read_feather(path: Path, schema: pa.Schema, names: list[str]) -> Iterator[Any]:
    options = pa.ipc.IpcReadOptions(included_fields=sorted(map(schema.get_field_index, names)))
    with pa.OSFile(str(path)) as file:
        reader = pa.ipc.open_file(file, options=options)
        for number in range(reader.num_record_batches):
            batch = reader.get_batch(number)
            batch.validate(full=True)  # the format has no checksum
            yield batch


class DatasetSource(BatchSource):
    """An Arrow dataset, with whatever filter and file system the user gave it."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.names, self.index_names = column_names(dataset.schema), index_names(dataset.schema)
        local = isinstance(getattr(dataset, "filesystem", None), pyarrow.fs.LocalFileSystem)
        self._watch = Watch(map(Path, dataset.files) if local else ())

    @cached_property
    def n_rows(self) -> int:
        with naming("the Arrow dataset"):
            return int(self._dataset.count_rows())

    def batches(self, names: Sequence[str]) -> Iterator[Any]:
        self._watch.check()
        with naming("the Arrow dataset"):
            yield from self._dataset.to_batches(
                columns=list(names), batch_size=BATCH_ROWS, batch_readahead=1, fragment_readahead=1
            )
        self._watch.check()
