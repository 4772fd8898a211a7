"""Another source with more columns: arrays of the caller's, or its own under other names."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._base import Block, Source, T
from subsampled_ols.sources._bounds import Narrowing
from subsampled_ols.sources._columns import Column


class Derived(NamedTuple):
    """A column that is computed from a block of others, and from its rows' positions."""

    columns: Sequence[str]
    compute: Callable[[Block, Array], Column]


Origin: TypeAlias = str | Derived


def columns_behind(origins: Iterable[Origin]) -> list[str]:
    parts = ([origin] if isinstance(origin, str) else origin.columns for origin in origins)
    return list(dict.fromkeys(name for part in parts for name in part))


def column_from(origin: Origin, block: Block, rows: slice | Array) -> Column:
    if isinstance(origin, str):
        return block.columns[origin]
    return origin.compute(
        block, np.arange(block.size) + rows.start if isinstance(rows, slice) else rows
    )


@dataclass(frozen=True)
class _Seen:
    """How to make a block of the view from one of the source. Dask's workers get a copy."""

    arrays: dict[str, Column]
    origins: dict[str, Origin]
    constants: Collection[str]

    @property
    def read(self) -> list[str]:
        return columns_behind(self.origins.values())

    def block(self, block: Block, rows: slice | Array) -> Block:
        columns = {name: column_from(origin, block, rows) for name, origin in self.origins.items()}
        for name, column in self.arrays.items():
            columns[name] = column[
                np.zeros(block.size, np.intp) if name in self.constants else rows
            ]
        return replace(block, columns=columns)

    def apply(self, function: Callable[[Block], T], block: Block) -> T:
        return function(self.block(block, slice(block.start, block.start + block.size)))


class View(Source):
    """``aliases`` map new names to the source's columns, or to what is derived from them.

    ``arrays`` have a value for each row, except that those named in ``constants`` have just one.
    """

    def __init__(
        self,
        source: Source,
        arrays: dict[str, Column],
        aliases: Mapping[str, Origin],
        constants: Collection[str] = (),
    ) -> None:
        self._source, self._arrays, self._aliases = source, arrays, aliases
        self._constants = constants
        self.names = (*source.names, *(k for k in [*arrays, *aliases] if k not in source.names))
        self.resident, self.remote = source.resident, source.remote
        self.hint, self.partial = source.hint, source.partial

    def spelling(self, name: str) -> str:
        return name if name in {*self._arrays, *self._aliases} else self._source.spelling(name)

    def _seen(self, names: Sequence[str]) -> _Seen:
        arrays = {name: self._arrays[name] for name in names if name in self._arrays}
        origins = {name: self._aliases.get(name, name) for name in names if name not in arrays}
        return _Seen(arrays, origins, self._constants)

    @property
    def variables(self) -> list[str]:
        return self._source.variables

    @property
    def n_rows(self) -> int:
        return self._source.n_rows

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        self._source.prepare(self._seen(names).read, self._seen(also).read)
        self.edition, self.n_empty = self._source.edition, self._source.n_empty
        self.totals = self._source.totals
        for name, column in self._arrays.items():
            if name not in self._constants and column.values.shape != (self.n_rows,):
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
        source, function, names = self.beneath(function, names)
        return source.map(function, names, rows, label, merge)

    def beneath(
        self, function: Callable[[Block], T], names: Sequence[str]
    ) -> tuple[Source, Callable[[Block], T], Sequence[str]]:
        """The other source, and what a function of these columns is for its blocks."""
        seen = self._seen(names)
        return self._source, partial(seen.apply, function), seen.read

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        seen = self._seen(names)
        return seen.block(self._source.take(positions, seen.read), positions)

    def head(self, rows: int, names: Sequence[str]) -> Block:
        seen = self._seen(names)
        return seen.block(self._source.head(rows, seen.read), slice(0, rows))

    def frame(self, positions: Array) -> pd.DataFrame:
        return self._source.frame(positions)

    def index(self, positions: Array | None = None) -> pd.Index:
        return self._source.index(positions)

    def narrowed(self, narrowing: Narrowing) -> Source | None:
        own = {*self._arrays, *self._aliases}  # the source's bounds are not theirs
        columns = [name for name in narrowing.columns if name not in own]
        narrowed = self._source.narrowed(narrowing._replace(columns=columns))
        return narrowed and View(narrowed, self._arrays, self._aliases, self._constants)

    def own_rows(self, name: str, values: ArrayLike) -> ArrayLike:
        return self._source.own_rows(name, values)

    def known_levels(self, name: str) -> Iterable[Hashable]:
        return self._source.known_levels(name)

    def adopt(self, name: str, values: object) -> bool:
        if adopted := self._source.adopt(name, values):
            self.names += (name,)
        return adopted
