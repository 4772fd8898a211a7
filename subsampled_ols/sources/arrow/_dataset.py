"""An Arrow dataset, with whatever filter and file system the user gave it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols.sources.arrow._batches import BATCH_ROWS, BatchSource, Piece, ready
from subsampled_ols.sources.arrow._readers import feather_batches, parquet_batches
from subsampled_ols.sources.arrow._tables import (
    UNRECORDED,
    column_names,
    index_names,
    range_index,
    recorded_types,
)
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.files._remote import DatasetFile


class DatasetSource(BatchSource):
    def __init__(self, dataset: ds.Dataset, legacy: bool) -> None:
        super().__init__(legacy)
        self._dataset, schema = dataset, dataset.schema
        self.names, self.index_names = column_names(schema.names), index_names(schema)
        self.label_columns = [] if legacy else self.index_names
        self._types = recorded_types(schema, legacy)
        with naming("the Arrow dataset"):
            self._watch = Watch(_files(dataset))

    @cached_property
    def n_rows(self) -> int:
        """Arrow's own count ignores a choice of row groups, and a filter's effect on NaN."""
        dataset = self._dataset
        whole = getattr(dataset, "_scan_options", {"filter": True}).get("filter") is None
        with naming("the Arrow dataset"):
            if whole and isinstance(getattr(dataset, "format", None), ds.ParquetFileFormat):
                parts = dataset.get_fragments()
                return sum(group.num_rows for part in parts for group in part.row_groups)
            tables = _tables(dataset, list(dataset.schema.names[:1]), self.legacy)
            return sum(table.num_rows for table in tables)

    def range_labels(self) -> pd.RangeIndex:
        if self.legacy:
            return super().range_labels()
        return range_index(self._dataset.schema, self.n_rows)

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        super().prepare(names)
        schema = self._dataset.schema
        ordered = [name for name in names if self._types.get(name, UNRECORDED).ordered]
        self.restore_order({name: schema.field(name).type for name in ordered})

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        self._watch.check()
        with naming("the Arrow dataset"):
            for table in _tables(self._dataset, list(names), self.legacy):
                yield ready(table, self._types)
            self._watch.check()


def _files(dataset: ds.Dataset) -> Iterator[File]:
    for child in getattr(dataset, "children", ()):
        yield from _files(child)
    if (system := getattr(dataset, "filesystem", None)) is not None:
        local = isinstance(system, pyarrow.fs.LocalFileSystem)
        paths = dict.fromkeys(dataset.files)
        yield from (Path(path) if local else DatasetFile(system, path) for path in paths)


def _tables(dataset: ds.Dataset, names: list[str], legacy: bool) -> Iterator[pa.Table]:
    """Arrow's scanner runs ahead until it holds a whole file, so we read files ourselves."""
    form, schema = getattr(dataset, "format", None), dataset.schema
    options = getattr(dataset, "_scan_options", None)  # nothing public gives the filter
    condition = (options or {}).get("filter")
    parquet = isinstance(form, ds.ParquetFileFormat)
    scanning = dataset.format.default_fragment_scan_options if parquet else None
    if (
        not (parquet or isinstance(form, ds.IpcFileFormat))
        or options is None
        or not hasattr(dataset, "_get_fragments")
        or "FieldPath" in str(condition)  # columns by number
        or getattr(scanning, "decryption_config", None)
        or legacy
    ):
        batches = dataset.to_batches(
            columns=names, batch_size=BATCH_ROWS, batch_readahead=1, fragment_readahead=1
        )
        yield from map(pa.table, batches)
        return
    text = "" if condition is None else str(condition)
    needed = list(dict.fromkeys([*names, *(name for name in schema.names if name in text)]))
    for fragment in dataset._get_fragments(condition):
        partition = ds.get_partition_keys(fragment.partition_expression)
        if condition is not None and parquet:
            fragment = fragment.subset(condition, schema)  # the row groups that may match
        for batch in _stored_batches(fragment, needed):
            table = _conformed(batch, partition, [schema.field(name) for name in needed])
            yield table if condition is None else table.filter(condition)


def _stored_batches(fragment: ds.FileFragment, names: list[str]) -> Iterator[pa.RecordBatch]:
    schema = fragment.physical_schema
    places = sorted(k for k in map(schema.get_field_index, names) if k >= 0) or [0]
    with fragment.open() as file:
        if isinstance(fragment.format, ds.IpcFileFormat):
            yield from feather_batches(file, places)
        elif groups := [group.id for group in fragment.row_groups]:
            unit = fragment.format.read_options.coerce_int96_timestamp_unit
            stored = [schema.field(place).name for place in places]
            yield from parquet_batches(file, groups, stored, coerce_int96_timestamp_unit=unit)


def _conformed(
    batch: pa.RecordBatch, partition: dict[str, object], fields: list[pa.Field]
) -> pa.Table:
    """A file's rows in the dataset's types, with the values that its folders stand for."""
    arrays = []
    for field in fields:
        coded = pa.types.is_dictionary(field.type)
        plain = field.type.value_type if coded else field.type
        if field.name in partition or batch.schema.get_field_index(field.name) < 0:
            array = pa.repeat(pa.scalar(partition.get(field.name), plain), batch.num_rows)
        else:
            array = batch.column(field.name)
        if not (coded and pa.types.is_dictionary(array.type)):
            array = array.cast(plain).dictionary_encode() if coded else array.cast(plain)
        arrays.append(array)
    return pa.table(arrays, names=[field.name for field in fields])
