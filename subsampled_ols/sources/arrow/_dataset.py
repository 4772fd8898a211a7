"""An Arrow dataset, with whatever filter and file system the user gave it."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.arrow._batches import BATCH_ROWS, BatchSource, Piece, ready
from subsampled_ols.sources.arrow._readers import feather_batches, parquet_batches
from subsampled_ols.sources.arrow._tables import (
    UNRECORDED,
    column_names,
    index_names,
    recorded_types,
)
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.files._remote import DatasetFile
from subsampled_ols.sources.segments._arrow import ArrowSegments


class DatasetSource(BatchSource):
    def __init__(self, dataset: ds.Dataset, legacy: bool) -> None:
        super().__init__(legacy)
        self._dataset, schema = dataset, dataset.schema
        self.names, self.index_names = column_names(schema.names), index_names(schema)
        self.label_as_in([schema])
        self._types = recorded_types(schema, legacy)
        with naming("the Arrow dataset"):
            self._files = dict(_files(dataset))
            self._watch = Watch(self._files.values())

    @cached_property
    def n_rows(self) -> int:
        """Arrow's own count ignores a choice of row groups, and a filter's effect on NaN."""
        dataset = self._dataset
        whole = _is_plain(dataset) and _condition(dataset) is None
        with naming("the Arrow dataset"):
            if whole and isinstance(dataset.format, ds.ParquetFileFormat):
                parts = dataset.get_fragments()
                return sum(group.num_rows for part in parts for group in part.row_groups)
            return sum(table.num_rows for table in self._tables(dataset.schema.names[:1]))

    def check(self, names: Sequence[str]) -> Mapping[str, pa.DataType]:
        super().check(names)
        ordered = [name for name in names if self._types.get(name, UNRECORDED).ordered]
        return {name: self._dataset.schema.field(name).type for name in ordered}

    def known_levels(self, name: str) -> Iterable[Hashable]:
        parts = _fragments(self._dataset) if _is_plain(self._dataset) else ()
        return {ds.get_partition_keys(k.partition_expression).get(name) for k in parts} - {None}

    def split(self) -> ArrowSegments:
        dataset = self._dataset
        if not _is_plain(dataset):
            raise UnsplittableError(
                "Only a plain dataset of Parquet or Arrow files can be entered in the middle. Pass "
                "the files by their path."
            )
        parquet = isinstance(dataset.format, ds.ParquetFileFormat)
        distant = not isinstance(dataset.filesystem, pyarrow.fs.LocalFileSystem)
        with naming("the Arrow dataset"):
            found = ordered_map(_segments, _fragments(dataset), waiting=distant)
            places = [place for some in found for place in some]

        def read(place: int, names: Sequence[str]) -> list[pa.Table]:
            fragment, number = places[place]
            with self._watch.reading(self._files[fragment.path]):
                return list(_fragment_tables(dataset, fragment, list(names), [number]))

        def piece(place: int, names: Sequence[str]) -> Piece:
            return Piece(0, partial(read, place, names), self._types)

        unit = "row groups" if parquet else "batches"
        segments = ArrowSegments(self, len(places), piece, unit, distant)
        if parquet and _condition(dataset) is None:
            rows = (fragment.metadata.row_group(number).num_rows for fragment, number in places)
            segments.starts = np.cumsum([0, *rows])
        return segments

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        self._watch.check()
        with naming("the Arrow dataset"):
            for table in self._tables(list(names)):
                yield ready(table, self._types)
            self._watch.check()

    def _tables(self, names: list[str]) -> Iterator[pa.Table]:
        """Arrow's scanner runs ahead until it holds a whole file, so we read files ourselves."""
        dataset = self._dataset
        if self.legacy or not _is_plain(dataset):
            batches = dataset.to_batches(
                columns=names, batch_size=BATCH_ROWS, batch_readahead=1, fragment_readahead=1
            )
            yield from map(pa.table, batches)
            return
        for fragment in _fragments(dataset):
            yield from _fragment_tables(dataset, fragment, names)


def _files(dataset: ds.Dataset) -> Iterator[tuple[str, File]]:
    for child in getattr(dataset, "children", ()):
        yield from _files(child)
    if (system := getattr(dataset, "filesystem", None)) is not None:
        local = isinstance(system, pyarrow.fs.LocalFileSystem)
        yield from ((k, Path(k) if local else DatasetFile(system, k)) for k in dataset.files)


def _condition(dataset: ds.Dataset) -> ds.Expression | None:
    return dataset._scan_options.get("filter")  # nothing public gives it


def _is_plain(dataset: ds.Dataset) -> bool:
    """Whether we can read its files ourselves."""
    form = getattr(dataset, "format", None)
    return (
        isinstance(form, ds.ParquetFileFormat | ds.IpcFileFormat)
        and getattr(dataset, "_scan_options", None) is not None
        and hasattr(dataset, "_get_fragments")
        and "FieldPath" not in str(_condition(dataset))  # columns by number
        and not (
            isinstance(form, ds.ParquetFileFormat)
            and getattr(form.default_fragment_scan_options, "decryption_config", None)
        )
    )


def _fragments(dataset: ds.Dataset) -> Iterator[ds.FileFragment]:
    """With only the row groups that may match the filter."""
    condition = _condition(dataset)
    for fragment in dataset._get_fragments(condition):
        narrow = condition is not None and isinstance(fragment, ds.ParquetFileFragment)
        yield fragment.subset(condition, dataset.schema) if narrow else fragment


def _segments(fragment: ds.FileFragment) -> list[tuple[ds.FileFragment, int]]:
    if isinstance(fragment, ds.ParquetFileFragment):
        return [(fragment, group.id) for group in fragment.row_groups if group.num_rows]
    with fragment.open() as file:
        return [(fragment, k) for k in range(pa.ipc.open_file(file).num_record_batches)]


def _fragment_tables(
    dataset: ds.Dataset, fragment: ds.FileFragment, names: list[str], only: list[int] | None = None
) -> Iterator[pa.Table]:
    """``only`` names some of its row groups or batches."""
    schema, condition = dataset.schema, _condition(dataset)
    text = "" if condition is None else str(condition)
    needed = list(dict.fromkeys([*names, *(name for name in schema.names if name in text)]))
    partition = ds.get_partition_keys(fragment.partition_expression)
    for batch in _stored_batches(fragment, needed, only):
        table = _conformed(batch, partition, [schema.field(name) for name in needed])
        yield table if condition is None else table.filter(condition)


def _stored_batches(
    fragment: ds.FileFragment, names: list[str], only: list[int] | None
) -> Iterator[pa.RecordBatch]:
    schema = fragment.physical_schema
    places = sorted(k for k in map(schema.get_field_index, names) if k >= 0) or [0]
    with fragment.open() as file:
        if isinstance(fragment.format, ds.IpcFileFormat):
            yield from feather_batches(file, places, only)
        elif groups := only or [group.id for group in fragment.row_groups]:
            unit = fragment.format.read_options.coerce_int96_timestamp_unit
            stored = [schema.field(place).name for place in places]
            yield from parquet_batches(
                file, groups, stored, metadata=fragment.metadata, coerce_int96_timestamp_unit=unit
            )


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
