"""Parquet or Arrow files, one after another, as one table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols.errors import DataWarning, FileError
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.arrow._batches import BatchSource, Piece
from subsampled_ols.sources.arrow._readers import ArrowFile, LegacyParquetFile, ParquetFile
from subsampled_ols.sources.arrow._tables import (
    UNRECORDED,
    RecordedType,
    column_names,
    index_names,
    is_text,
    recorded_types,
)
from subsampled_ols.sources.files._headers import FileSource, Headers
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.files._remote import RemoteFile, require_ranges
from subsampled_ols.sources.formats._converted import CONVERTED, Tables
from subsampled_ols.sources.segments._arrow import ArrowSegments

_MakePiece = Callable[[int, Callable[[], Iterable[pa.RecordBatch]]], Piece]


def _family(kind: pa.DataType) -> str | None:
    """Types of one family can stand in the same column of different files."""
    types = pa.types
    if types.is_dictionary(kind):
        return _family(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    if types.is_timestamp(kind) or types.is_date(kind):
        return "times with a zone" if getattr(kind, "tz", None) else "times without a zone"
    if types.is_temporal(kind):
        return "durations" if types.is_duration(kind) else "times of day"
    return None if types.is_null(kind) else "text" if is_text(kind) else str(kind)


def _opened(reader: type[ParquetFile | ArrowFile], path: File) -> ParquetFile | ArrowFile | Tables:
    if isinstance(path, Tables):
        return path
    with naming(path):
        return reader(path)


class ColumnarFiles(FileSource, BatchSource):
    def __init__(
        self, paths: list[File], form: str, hive: Mapping[str, pa.Array], legacy: bool
    ) -> None:
        super().__init__(legacy)
        self._watch = Watch(paths)
        self._distant = any(isinstance(path, RemoteFile) for path in paths)
        opened: dict[File, ParquetFile | ArrowFile | Tables] = {}
        self._types: dict[int, dict[str, RecordedType]] = {}  # by the identity of a schema
        schema, distinct = None, list(dict.fromkeys(paths))
        reader = ArrowFile if form != "parquet" else LegacyParquetFile if legacy else ParquetFile
        found = ordered_map(partial(_opened, reader), distinct, waiting=self._distant)
        for path, file in zip(distinct, found, strict=True):
            if schema is None or not file.schema.equals(schema, check_metadata=True):
                schema = file.schema
                with naming(path):
                    self._types[id(schema)] = recorded_types(schema, legacy)
            file.schema, opened[path] = schema, file
        # A part with no rows often has no columns either, or other types for them.
        kept = [k for k, path in enumerate(paths) if opened[path].has_rows] or [0]
        self._files = [opened[paths[k]] for k in kept]
        hive = {name: values.take(kept) for name, values in hive.items()}
        self.headers = Headers([file.schema.names for file in self._files], hive)
        self.names = column_names(self.headers.names)
        self.index_names = index_names(self._files[0].schema)
        self.label_as_in([file.schema for file in self._files])
        self.longest_piece = max(file.longest_run or 0 for file in self._files)
        self._ordered: dict[str, pa.DataType | None] = {}  # for each column that was checked
        self._zones: dict[str, str] = {}  # for columns that the files have in different zones
        self._plain: set[str] = set()  # numbers that only some of the files have as categories

    @cached_property
    def n_rows(self) -> int:
        total = 0
        for file in self._files:
            with naming(file.path):
                total += file.n_rows
        return total

    def _recorded(self, number: int, name: str) -> RecordedType:
        if name in self._plain:
            return RecordedType(numeric=True)
        stored = self.headers.stored(number, name) or self.headers.partition(name) or name
        return self._types[id(self._files[number].schema)].get(stored, UNRECORDED)

    def check(self, names: Sequence[str]) -> Mapping[str, pa.DataType]:
        super().check(names)
        fresh = [name for name in names if name not in self._ordered]
        for number, file in enumerate(self._files if fresh else ()):
            self.headers.require(number, file.path, fresh)
            for name in fresh if isinstance(file, Tables) else ():
                if caveat := getattr(file, "caveats", {}).get(self.headers.stored(number, name)):
                    warn(caveat, DataWarning)
        self._ordered |= {name: self._reconcile(name) for name in fresh}
        return {name: kind for name in names if (kind := self._ordered[name]) is not None}

    def _reconcile(self, name: str) -> pa.DataType | None:
        """Give a column one type in all files; return it if it stands for ordered categories."""
        families: dict[str, File] = {}
        zones: dict[str, File] = {}
        coded: dict[bool, File] = {}
        ordered = None
        for number, file in enumerate(self._files):
            recorded = self._recorded(number, name)
            if (stored := self.headers.stored(number, name)) is None:
                kind = self.headers.complete(number, {}, 1, [name]).schema.types[0]
            else:
                kind = file.schema.field(stored).type
            if (family := _family(kind)) is None:
                continue
            families.setdefault(family, file.path)
            dictionary = pa.types.is_dictionary(kind) and not recorded.numeric
            if family == "times with a zone" and not dictionary:
                zones.setdefault(getattr(kind, "tz", ""), file.path)
            if family == "numbers":
                coded.setdefault(recorded.categorical or dictionary, file.path)
            ordered = kind if recorded.ordered else ordered
        if len(families) > 1:
            (first, where), (second, elsewhere), *_ = families.items()
            raise FileError(
                f"Column {name!r} holds {first} in {where} but {second} in {elsewhere}. Write the "
                "files with one type for it."
            )
        if len(zones) > 1 and not self.legacy:
            (first, where), (second, elsewhere), *_ = zones.items()
            self._zones[name] = first
            warn(
                f"Column {name!r} is in the time zone {first} in {where} but {second} in "
                f"{elsewhere}. All its times were converted to {first}.",
                DataWarning,
            )
        if len(coded) > 1 and not self.legacy:
            self._plain.add(name)
            warn(
                f"Column {name!r} holds categories in {coded[True]} but plain numbers in "
                f"{coded[False]}. It was read as numbers; for levels, write C({name}).",
                DataWarning,
            )
        return None if name in self._plain else ordered

    def _piece_maker(self, number: int, names: Sequence[str]) -> tuple[list[str], _MakePiece]:
        """The columns to read from a file, and what turns a run of its batches into a piece."""
        stored = {k: s for k in names if (s := self.headers.stored(number, k)) is not None}
        types = {name: self._recorded(number, name) for name in names}
        wanted = list(dict.fromkeys(stored.values())) or self._files[number].schema.names[:1]
        return wanted, lambda size, read: Piece(
            size, partial(self._tables, number, read, stored, names), types
        )

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        for number, file in enumerate(self._files):
            wanted, make = self._piece_maker(number, names)
            with self._watch.reading(file.path):
                yield from starmap(make, file.runs(wanted))

    def split(self) -> ArrowSegments:
        files = [file for file in self._files if not isinstance(file, Tables)]
        if len(files) < len(self._files):
            raise UnsplittableError(CONVERTED)
        for file in files:
            require_ranges(file.path)
        places = [(k, segment) for k, file in enumerate(files) for segment in file.segments()]

        def piece(place: int, names: Sequence[str]) -> Piece:
            number, segment = places[place]
            wanted, make = self._piece_maker(number, names)
            return make(0, partial(files[number].read_segment, segment, wanted))

        parquet = [file for file in files if isinstance(file, ParquetFile)]
        unit = "row groups" if parquet else "batches"
        segments = ArrowSegments(self, len(places), piece, unit, self._distant)
        if parquet:
            segments.starts = np.cumsum([0, *(parquet[k].group_rows[j] for k, j in places)])
        return segments

    def _tables(
        self,
        number: int,
        read: Callable[[], Iterable[pa.RecordBatch]],
        stored: dict[str, str],
        names: Sequence[str],
    ) -> Iterator[pa.Table]:
        with self._watch.reading(self._files[number].path):
            for batch in read():
                arrays = {name: batch.column(key) for name, key in stored.items()}
                for name in self._zones.keys() & arrays.keys():
                    unit = getattr(arrays[name].type, "unit", "us")
                    arrays[name] = arrays[name].cast(pa.timestamp(unit, self._zones[name]))
                yield self.headers.complete(number, arrays, batch.num_rows, names)
