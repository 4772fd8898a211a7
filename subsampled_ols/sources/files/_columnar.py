"""Parquet or Arrow files, one after another, as one table."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Generic, TypeVar

import pyarrow as pa

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.messages import warn
from subsampled_ols.errors import DataWarning, FileError
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.arrow._batches import BatchSource, Piece
from subsampled_ols.sources.arrow._readers import (
    ArrowFile,
    BatchReaders,
    LegacyParquetFile,
    ParquetFile,
    Run,
    open_files,
)
from subsampled_ols.sources.arrow._row_groups import RowGroupSource
from subsampled_ols.sources.arrow._statistics import family
from subsampled_ols.sources.arrow._tables import (
    UNRECORDED,
    RecordedType,
    column_names,
    index_names,
    recorded_types,
)
from subsampled_ols.sources.files._headers import FileSource, Headers
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.files._remote import require_ranges
from subsampled_ols.sources.formats._converted import CONVERTED, Tables
from subsampled_ols.sources.segments._arrow import ArrowSegments

F = TypeVar("F", ParquetFile, ArrowFile | Tables)


class _ColumnarFiles(FileSource, BatchSource, Generic[F]):
    def __init__(self, paths: list[File], hive: Mapping[str, pa.Array], legacy: bool) -> None:
        super().__init__(legacy)
        self.watch = Watch(paths)
        opened: dict[File, F] = {}
        self._types: dict[int, dict[str, RecordedType]] = {}  # by the identity of a schema
        schema, distinct = None, list(dict.fromkeys(paths))
        found = open_files(self._open, distinct, self.watch.distant)
        for path, file in zip(distinct, found, strict=True):
            if schema is None or not file.schema.equals(schema, check_metadata=True):
                schema = file.schema
                with naming(path):
                    self._types[id(schema)] = recorded_types(schema, legacy)
            file.schema, opened[path] = schema, file
        # A part with no rows often has no columns either, or other types for them.
        kept = [k for k, path in enumerate(paths) if opened[path].has_rows] or [0]
        self._files: list[F] = [opened[paths[k]] for k in kept]
        hive = {name: values.take(kept) for name, values in hive.items()}
        self.headers = Headers([file.schema.names for file in self._files], hive)
        self.names = column_names(self.headers.names)
        self.index_names = index_names(self._files[0].schema)
        self.label_as_in([file.schema for file in self._files])
        self.longest_piece = max(file.longest_run or 0 for file in self._files)
        self._ordered: dict[str, pa.DataType | None] = {}  # for each column that was checked
        self._zones: dict[str, str] = {}  # for columns that the files have in different zones
        self._plain: set[str] = set()  # numbers that only some of the files have as categories

    @abstractmethod
    def _open(self, path: File) -> F: ...

    @cached_property
    def n_rows(self) -> int:
        total = 0
        for file in self._files:
            with naming(file.path):
                total += file.n_rows
        return total

    def recorded(self, number: int, name: str) -> RecordedType:
        if name in self._plain:
            return RecordedType(numeric=True)
        stored = self.headers.stored(number, name) or self.headers.partition(name) or name
        return self._types[id(self._files[number].schema)].get(stored, UNRECORDED)

    def check(self, names: Sequence[str]) -> Mapping[str, pa.DataType]:
        super().check(names)
        fresh = [name for name in names if name not in self._ordered]
        for number, file in enumerate(self._files if fresh else ()):
            self.headers.require(number, file.path, fresh)
            for name in fresh:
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
            recorded = self.recorded(number, name)
            if (stored := self.headers.stored(number, name)) is None:
                kind = self.headers.complete(number, {}, 1, [name]).schema.types[0]
            else:
                kind = file.schema.field(stored).type
            if (sort := family(kind)) is None:
                continue
            families.setdefault(sort, file.path)
            dictionary = pa.types.is_dictionary(kind) and not recorded.numeric
            if sort == "times with a zone" and not dictionary:
                zones.setdefault(getattr(kind, "tz", ""), file.path)
            if sort == "numbers":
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

    def stored(self, number: int, name: str) -> str | None:
        return self.headers.stored(number, name)

    def conformed(
        self, number: int, arrays: Mapping[str, pa.Array], rows: int, names: Sequence[str]
    ) -> pa.Table:
        arrays = dict(arrays)
        for name in self._zones.keys() & arrays.keys():
            unit = getattr(arrays[name].type, "unit", "us")
            arrays[name] = arrays[name].cast(pa.timestamp(unit, self._zones[name]))
        return self.headers.complete(number, arrays, rows, names)


class ParquetFiles(_ColumnarFiles[ParquetFile], RowGroupSource):
    def __init__(self, paths: list[File], hive: Mapping[str, pa.Array], legacy: bool) -> None:
        super().__init__(paths, hive, legacy)
        self.files = self._files

    def _open(self, path: File) -> ParquetFile:
        return LegacyParquetFile(path) if self.legacy else ParquetFile(path)


class BatchFiles(_ColumnarFiles[ArrowFile | Tables]):
    """Arrow files, and those of other programs once they are converted."""

    def _open(self, path: File) -> ArrowFile | Tables:
        return path if isinstance(path, Tables) else ArrowFile(path)

    def _columns(self, number: int, names: Sequence[str]) -> list[str]:
        """Those to read from a file. One is needed to count its rows."""
        stored = (key for name in names if (key := self.stored(number, name)) is not None)
        return list(dict.fromkeys(stored)) or self._files[number].schema.names[:1]

    def _piece(self, number: int, names: Sequence[str], run: Run) -> Piece:
        size, batches = run
        stored = {name: key for name in names if (key := self.stored(number, name)) is not None}

        def read() -> Iterator[pa.Table]:
            with naming(self._files[number].path):
                for batch in batches():
                    arrays = {name: batch.column(key) for name, key in stored.items()}
                    yield self.conformed(number, arrays, batch.num_rows, names)

        return Piece(size, read, {name: self.recorded(number, name) for name in names})

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        for number, file in enumerate(self._files):
            with self.watch.reading(file.path):
                for run in file.runs(self._columns(number, names)):
                    yield self._piece(number, names, run)

    def split(self) -> ArrowSegments:
        files = [file for file in self._files if not isinstance(file, Tables)]
        if len(files) < len(self._files):
            raise UnsplittableError(CONVERTED)
        for file in files:
            require_ranges(file.path)
        places = [(k, segment) for k, file in enumerate(files) for segment in file.segments()]
        readers = BatchReaders()

        def piece(place: int, names: Sequence[str]) -> Piece:
            number, segment = places[place]
            read = partial(readers.read, files[number], segment, self._columns(number, names))
            return self._piece(number, names, (0, read))

        paths = [files[number].path for number, _ in places]
        return ArrowSegments(self, paths, self.watch, piece, "batches", readers.close)
