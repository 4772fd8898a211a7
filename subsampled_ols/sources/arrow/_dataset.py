"""An Arrow dataset, with whatever filter and file system the user gave it."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols.sources._base import Source, UnsplittableError
from subsampled_ols.sources.arrow._batches import BATCH_ROWS, Piece, ready
from subsampled_ols.sources.arrow._readers import (
    FragmentFile,
    feather_batches,
    footer_of,
    parquet_batches,
    with_footer,
)
from subsampled_ols.sources.arrow._typed import TypedFiles, TypedSource
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.files._remote import DatasetFile
from subsampled_ols.sources.segments._arrow import ArrowSegments

_NAME = "the Arrow dataset"


class _Segment(NamedTuple):
    fragment: ds.FileFragment
    number: int  # of a row group or a batch
    footer: bytes = b""  # of an Arrow file


def from_dataset(dataset: ds.Dataset, legacy: bool) -> Source:
    with naming(_NAME):
        paths = dict(_files(dataset))
        watch = Watch(paths.values())
        whole = _is_plain(dataset) and _condition(dataset) is None
        if legacy or not (paths and whole and isinstance(dataset.format, ds.ParquetFileFormat)):
            return _Scanned(dataset, paths, watch, legacy)
        fragments = list(dataset.get_fragments())
        files = ordered_map(
            lambda k: FragmentFile(paths[k.path], k), fragments, waiting=watch.distant
        )
        partitions = [ds.get_partition_keys(k.partition_expression) for k in fragments]
        return TypedFiles(dataset.schema, list(files), partitions, watch)


class _Scanned(TypedSource):
    """One whose rows are known only by reading them, as with a filter."""

    def __init__(
        self, dataset: ds.Dataset, paths: Mapping[str, File], watch: Watch, legacy: bool
    ) -> None:
        super().__init__(dataset.schema, legacy)
        self._dataset, self._paths, self._watch = dataset, paths, watch

    @cached_property
    def n_rows(self) -> int:
        """Arrow's own count ignores a choice of row groups, and a filter's effect on NaN."""
        with naming(_NAME):
            return sum(table.num_rows for table in self._tables(self.schema.names[:1]))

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
        with naming(_NAME):
            found = ordered_map(_segments, _fragments(dataset), waiting=self._watch.distant)
            segments = [segment for some in found for segment in some]

        def piece(place: int, names: Sequence[str]) -> Piece:
            read = partial(self._filtered, segments[place].fragment, list(names), segments[place])
            return Piece(0, read, self._types)

        unit = "row groups" if isinstance(dataset.format, ds.ParquetFileFormat) else "batches"
        paths = [self._paths[segment.fragment.path] for segment in segments]
        return ArrowSegments(self, paths, self._watch, piece, unit)

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        self._watch.check()
        with naming(_NAME):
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
            yield from self._filtered(fragment, names)

    def _filtered(
        self, fragment: ds.FileFragment, names: list[str], only: _Segment | None = None
    ) -> Iterator[pa.Table]:
        condition = _condition(self._dataset)
        text = "" if condition is None else str(condition)
        needed = list(dict.fromkeys([*names, *(k for k in self.schema.names if k in text)]))
        partition = ds.get_partition_keys(fragment.partition_expression)
        for batch in _stored_batches(fragment, needed, only):
            arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
            table = self.typed(arrays, partition, batch.num_rows, needed)
            yield table if condition is None else table.filter(condition)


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


def _segments(fragment: ds.FileFragment) -> list[_Segment]:
    if isinstance(fragment, ds.ParquetFileFragment):
        return [_Segment(fragment, group.id) for group in fragment.row_groups if group.num_rows]
    with fragment.open() as file:
        footer = footer_of(file, b"ARROW1")
        count = pa.ipc.open_file(with_footer(file, footer)).num_record_batches
    return [_Segment(fragment, number, footer) for number in range(count)]


def _stored_batches(
    fragment: ds.FileFragment, names: list[str], only: _Segment | None
) -> Iterator[pa.RecordBatch]:
    schema, numbers = fragment.physical_schema, None if only is None else [only.number]
    places = sorted(k for k in map(schema.get_field_index, names) if k >= 0) or [0]
    with fragment.open() as file:
        if isinstance(fragment.format, ds.IpcFileFormat):
            yield from feather_batches(
                with_footer(file, only.footer) if only else file, places, numbers
            )
        elif groups := numbers or [group.id for group in fragment.row_groups]:
            unit = fragment.format.read_options.coerce_int96_timestamp_unit
            stored = [schema.field(place).name for place in places]
            yield from parquet_batches(
                file, groups, stored, metadata=fragment.metadata, coerce_int96_timestamp_unit=unit
            )
