"""The cluster to which each row belongs."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.types import Array, PerRow
from subsampled_ols.design import DesignData
from subsampled_ols.errors import DataError
from subsampled_ols.formula import Values, combination
from subsampled_ols.sources import (
    Block,
    Codebook,
    Column,
    Distinct,
    Source,
    concatenate,
    learn_codebooks,
    require_aligned,
    to_column,
    within,
)


@dataclass(frozen=True)
class SegmentLabels:
    """Each row's segment, from the positions at which the segments start."""

    edges: Array

    def __getitem__(self, positions: Array | slice) -> Column:
        if isinstance(positions, slice):
            positions = np.arange(positions.start, positions.stop)
        return Column("integer", self.edges.searchsorted(positions, "right") - 1)


Labels: TypeAlias = PerRow | SegmentLabels  # one way of grouping the rows


def cluster_column(given: PerRow, size: int, rows: str) -> Column:
    column = to_column(given, "groups")
    if column.values.shape != (size,):
        raise DataError(
            f"groups has shape {column.values.shape}, but needs one label for each of the "
            f"{size:,} {rows}. Pass such an array, or the name of a column."
        )
    return column


def require_labelled(column: Column) -> Column:
    if missing := int(np.count_nonzero(column.missing())):
        raise DataError(
            f"groups is missing for {counted(missing)} or more that the model uses. Give them a "
            "label, or drop them."
        )
    return column


def cluster_codes(column: Column) -> Array:
    return np.asarray(pd.factorize(require_labelled(column).coded().values)[0])


def columns_in(groups: str, names: Collection[str]) -> list[str]:
    """The column of that name or, if there is none, the parts of a^b."""
    if groups in names:
        return [groups]
    if "+" in groups:
        raise DataError(
            f"The data have no column {groups!r}. For two-way clusters pass groups=['a', 'b'], and "
            "for a cluster to each pair groups='a^b'."
        )
    return [name.strip().strip("`") for name in groups.split("^")] if "^" in groups else [groups]


class _Combined:
    """A cluster for each combination of some columns. Its label is a tuple."""

    def __init__(self, names: Sequence[str], source: Source) -> None:
        self.names, self._effect = names, combination(names, source)
        self._labels = self._effect.index().tolist()

    def of(self, block: Block) -> Column:
        return Column("label", self._effect.compute(block)[0].values, labels=self._labels)

    def codebook(self) -> Codebook:
        return Codebook(self._labels)


_Way: TypeAlias = str | Column | SegmentLabels | _Combined


def _opened(given: Labels, data: DesignData) -> _Way:
    source = data.source
    if isinstance(given, str):
        names = [given] if source.spelling(given) in source.names else columns_in(given, ())
        source.prepare(names)
        return given if names == [given] else _Combined(names, source)
    if isinstance(given, SegmentLabels):
        return given
    given = source.own_rows("groups", given)
    if np.shape(given) == (data.n,) != (source.n_rows,):  # statsmodels' way: the complete rows
        positions, column = data.positions(), to_column(given, "groups").coded()
        require_aligned("groups", given, source.index(positions))
        codes = np.full(source.n_rows, -1)
        codes[positions] = column.values
        return replace(column, values=codes)
    column = cluster_column(given, source.n_rows, "rows of the data, complete or not")
    if isinstance(given, pd.Series):
        require_aligned("groups", given, source.index())
    return column


def _named(names: Sequence[str], block: Block) -> list[Column]:
    return [block.columns[name] for name in names]


@dataclass(frozen=True)
class Groups:
    """For each way of grouping: a column of the source, or labels for all of its rows."""

    given: Sequence[_Way]

    @classmethod
    def open(cls, given: Sequence[Labels], data: DesignData) -> Self:
        return cls([_opened(part, data) for part in given])

    @property
    def columns(self) -> list[str]:
        names = ([k] if isinstance(k, str) else getattr(k, "names", []) for k in self.given)
        return list(dict.fromkeys(name for each in names for name in each))

    def codebooks(self, data: DesignData) -> list[Codebook]:
        """One for each way. They may hold labels that no complete row has."""
        names = [part for part in self.given if isinstance(part, str)]
        named = learn_codebooks(data.source, names, partial(_named, names)) if names else []

        def of(part: _Way) -> Codebook:
            if isinstance(part, _Combined):
                return part.codebook()
            if isinstance(part, SegmentLabels):
                return Codebook(np.arange(len(part.edges)))
            return named[names.index(part)] if isinstance(part, str) else Distinct(part).codebook()

        books = list(map(of, self.given))
        for way, book in enumerate(books):
            self._check(way, book, data)
        return books

    def _check(self, way: int, book: Codebook, data: DesignData) -> None:
        def fitted(job: Callable[[Column], Array]) -> Iterator[Array]:
            return data.rows.map(partial(self._apply, job, way), "Clusters", also=self.columns)

        name = part if isinstance(part := self.given[way], str) else ""
        book.check(f"groups={name!r}" if name else "groups", name, fitted)

    def _apply(
        self, job: Callable[[Column], Array], way: int, values: Values, block: Block
    ) -> Array:
        return job(self.of(values, block)[way])

    def _labels(self, block: Block, rows: Array | slice) -> list[Column]:
        whole = slice(block.start, block.start + block.size)

        def of(part: _Way) -> Column:
            if isinstance(part, _Combined):
                return part.of(block)
            return block.columns[part] if isinstance(part, str) else part[whole]

        return [require_labelled(of(part)[rows]) for part in self.given]

    def of(self, values: Values, block: Block) -> list[Column]:
        """The labels of a block's complete rows."""
        keep = np.ones(block.size, bool)
        keep[values.rows.dropped] = False
        return self._labels(block, keep if len(values.rows.dropped) else slice(None))

    def _pick(self, positions: Array, values: Values, block: Block) -> Column:
        self.of(values, block)  # a missing label is an error whether or not its row was drawn
        return self._labels(block, within(positions, block.start, block.size))[0].compacted()

    def at(self, data: DesignData, positions: Array) -> Column:
        """The labels of the first way, for some rows."""
        parts = data.rows.map(partial(self._pick, positions), "Clusters", also=self.columns)
        drawn = concatenate([part for part in parts if len(part)], "groups")
        self._check(0, Distinct(drawn).codebook(), data)  # other rows' labels play no part
        return drawn
