"""The columns of several files as those of one table, with any that only folder names hold."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa

from subsampled_ols.errors import FileError
from subsampled_ols.sources._base import Source
from subsampled_ols.sources.files._io import File

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(texts: Iterable[str]) -> pa.Array:
    """Folder names' values, in the narrowest type that keeps them apart."""
    array = pa.array([None if text == _HIVE_NULL else text for text in texts], pa.string())
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        with suppress(pa.ArrowInvalid):
            if len((typed := array.cast(kind)).unique()) == len(array.unique()):  # 1.1, 1.10
                return typed
    return array


def hive_columns(paths: Sequence[PurePath]) -> dict[str, pa.Array]:
    """For each ``key=value`` folder name, its value for every file."""
    pairs = [[part.partition("=") for part in path.parts[:-1]] for path in paths]
    keys = [{unquote(k): unquote(v) for k, equals, v in found if equals} for found in pairs]
    columns = {}
    for name in dict.fromkeys(name for found in keys for name in found):
        texts = [found.get(name, _HIVE_NULL) for found in keys]
        columns[name] = partition_values(texts)
    return columns


class Headers:
    """A name matches a column in any case, unless some file has it in two."""

    def __init__(self, headers: Sequence[Sequence[str]], hive: Mapping[str, pa.Array]) -> None:
        files = [tuple(header) for header in headers]
        distinct = dict.fromkeys(files)
        self._cased = {
            folded
            for header in distinct
            for folded, count in Counter(name.casefold() for name in {*header, *hive}).items()
            if count > 1
        }
        stored = {header: {self.key(name): name for name in header} for header in distinct}
        self._stored = [stored[header] for header in files]
        self._hive = {self.key(name): (name, values) for name, values in hive.items()}
        names = list(files[0])  # a name that it has twice stays so, and is refused if used
        seen = set(self._stored[0])
        for name in [*(name for header in distinct for name in header), *hive]:
            if self.key(name) not in seen:
                seen.add(self.key(name))
                names.append(name)
        self.names = tuple(names)

    def key(self, name: str) -> str:
        return name if (folded := name.casefold()) in self._cased else folded

    def stored(self, file: int, name: str) -> str | None:
        """The name by which a file has the column, if it does."""
        return self._stored[file].get(self.key(name))

    def partition(self, name: str) -> str | None:
        """The name by which folders have the column, if they do."""
        return self._hive[self.key(name)][0] if self.key(name) in self._hive else None

    def folder_values(self, name: str) -> list[Hashable]:
        if self.partition(name) is None or any(self.key(name) in k for k in self._stored):
            return []
        return list(self._hive[self.key(name)][1].drop_null().unique().to_pylist())

    def require(self, file: int, path: File, names: Sequence[str]) -> None:
        for name in names:
            if self.stored(file, name) is None and self.partition(name) is None:
                raise FileError(
                    f"{path} has no column {name!r}, though other files do. Leave out the file or "
                    "the column."
                )

    def complete(
        self, file: int, arrays: Mapping[str, pa.Array], rows: int, names: Sequence[str]
    ) -> pa.Table:
        """A table of the named columns: the arrays given, or else the folder's value, or nulls."""

        def constant(name: str) -> pa.Array:
            _, values = self._hive.get(self.key(name), (name, None))
            return pa.repeat(None if values is None else values[file], rows)

        columns = [arrays[name] if name in arrays else constant(name) for name in names]
        return pa.table(columns, names=list(names))


class FileSource(Source):
    """A source whose columns are found by their ``Headers``."""

    headers: Headers
    _spellings: tuple[tuple[str, ...], dict[str, str]] = ((), {})

    def spelling(self, name: str) -> str:
        if self._spellings[0] is not self.names:
            self._spellings = self.names, {self.headers.key(known): known for known in self.names}
        return self._spellings[1].get(self.headers.key(name), name)

    def known_levels(self, name: str) -> Iterable[Hashable]:
        return self.headers.folder_values(name)

    def match_case(self, names: Iterable[str]) -> None:
        names = list(names)
        spelt = {self.spelling(name): name for name in names} | {name: name for name in names}
        self.names = tuple(spelt.get(name, name) for name in self.names)
        self.index_names = [spelt.get(name, name) for name in self.index_names]
