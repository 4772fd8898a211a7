"""Another source with more columns: arrays of the caller's, or its own under other names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._base import Block, Source, T
from subsampled_ols.sources._columns import Column


def _seen(
    arrays: dict[str, Column], origins: dict[str, str], block: Block, rows: slice | Array
) -> Block:
    columns = {name: block.columns[origin] for name, origin in origins.items()}
    return replace(block, columns=columns | {name: part[rows] for name, part in arrays.items()})


def _on_view(
    function: Callable[[Block], T], arrays: dict[str, Column], origins: dict[str, str], block: Block
) -> T:
    return function(_seen(arrays, origins, block, slice(block.start, block.start + block.size)))


class View(Source):
    """``arrays`` have a value for each row. ``aliases`` map new names to the source's columns."""

    def __init__(self, source: Source, arrays: dict[str, Column], aliases: dict[str, str]) -> None:
        self._source, self._arrays, self._aliases = source, arrays, aliases
        self.names = (*source.names, *(k for k in [*arrays, *aliases] if k not in source.names))
        self.resident, self.remote = source.resident, source.remote
        self.hint = source.hint

    def spelling(self, name: str) -> str:
        return name if name in self._arrays | self._aliases else self._source.spelling(name)

    def _split(self, names: Sequence[str]) -> tuple[dict[str, Column], dict[str, str], list[str]]:
        arrays = {name: self._arrays[name] for name in names if name in self._arrays}
        origins = {name: self._aliases.get(name, name) for name in names if name not in arrays}
        return arrays, origins, list(dict.fromkeys(origins.values()))

    @property
    def variables(self) -> list[str]:
        return self._source.variables

    @property
    def n_rows(self) -> int:
        return self._source.n_rows

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        self._source.prepare(self._split(names)[2], self._split(also)[2])
        self.edition, self.n_empty = self._source.edition, self._source.n_empty
        for name, column in self._arrays.items():
            if column.values.shape != (self.n_rows,):
                raise DataError(
                    f"{name.strip('()')} has shape {column.values.shape}, but needs one value for "
                    f"each of the {self.n_rows:,} rows of the data, complete or not. Pass such an "
                    "array, or the name of a column."
                )

    def map(
        self,
        function: Callable[[Block], T],
        names: Sequence[str],
        rows: int,
        label: str,
        merge: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        arrays, origins, read = self._split(names)
        job = partial(_on_view, function, arrays, origins)
        return self._source.map(job, read, rows, label, merge)

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        arrays, origins, read = self._split(names)
        return _seen(arrays, origins, self._source.take(positions, read), positions)

    def head(self, rows: int, names: Sequence[str]) -> Block:
        arrays, origins, read = self._split(names)
        return _seen(arrays, origins, self._source.head(rows, read), slice(rows))

    def frame(self, positions: Array) -> pd.DataFrame:
        return self._source.frame(positions)

    def index(self, positions: Array | None = None) -> pd.Index:
        return self._source.index(positions)

    def adopt(self, name: str, values: object) -> bool:
        if adopted := self._source.adopt(name, values):
            self.names += (name,)
        return adopted
