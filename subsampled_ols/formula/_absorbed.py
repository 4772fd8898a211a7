"""Factors whose effects are absorbed: they have levels, but no columns in the design."""

import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.tally import combined
from subsampled_ols._helpers.types import Array
from subsampled_ols.formula._factor import Factor
from subsampled_ols.sources import Block, Codebook, Column

if TYPE_CHECKING:
    from subsampled_ols.formula.evaluation._evaluate import Values


@dataclass
class Effect(Factor):
    """Its value is each row's code. A level that it does not know counts as missing."""

    parts: list[Factor] = field(default_factory=list)
    # One for each part and then, if there are several parts, one for their combinations.
    books: list[Codebook] = field(default_factory=list)

    column = None

    @property
    def label(self) -> str:
        """As in the formula."""
        return "^".join(part.column or str(part.code) for part in self.parts)

    @property
    def size(self) -> int:
        return len(self.books[-1])

    @property
    def strict(self) -> Sequence[str]:
        return [name for part in self.parts for name in part.strict]

    def tolerates_missing(self, block: Block) -> bool:
        return all(part.tolerates_missing(block) for part in self.parts)

    def keys(self, block: Block) -> Column:
        """What the last codebook is to look up."""
        columns = [
            part.compute(block)[0] if part.column is None else block.columns[part.column]
            for part in self.parts
        ]
        if len(columns) == 1:
            return columns[0]
        books = self.books[: len(columns)]
        codes = [book.codes(column) for book, column in zip(books, columns, strict=True)]
        unknown = np.logical_or.reduce([each < 0 for each in codes])
        return Column("integer", combined(codes, list(map(len, books))), unknown)

    def compute(self, block: Block) -> tuple[Column, None]:
        return Column("label", self.books[-1].codes(self.keys(block))), None

    def only(self, kept: Array) -> Self:
        """Without the levels that this mask leaves out."""
        if kept.all():
            return self
        book = Codebook(self.books[-1].take(np.flatnonzero(kept)))
        return replace(self, books=[*self.books[:-1], book])

    def index(self) -> pd.Index:
        """The levels, in the order of their codes."""
        *books, last = self.books
        if not books:
            return pd.Index(last.labels, name=self.label, tupleize_cols=False)
        codes = np.unravel_index(np.asarray(last.labels), list(map(len, books)))
        labels = [book.take(each) for book, each in zip(books, codes, strict=True)]
        return pd.MultiIndex.from_arrays(labels, names=[k.column or k.code for k in self.parts])


@dataclass(frozen=True)
class Absorbed:
    """With D the dummies of the effects, the working columns are Z - DA, for Z = [X, y]."""

    effects: list[Effect]
    tables: Sequence[Array] = ()  # A, a row for each level; a pickle keeps none
    # For each effect, a random change in its levels that leaves every fitted value as it is.
    slack: Sequence[Array] = ()
    noise: Array = field(default_factory=lambda: np.zeros(0))  # the norm of each column's error
    singletons: int = 0
    separated: int = 0  # rows that a GLM fits exactly, with infinite effects or slopes
    offsets: Sequence[Array] = ()  # a GLM's effects, beside the working X; its y stays as it is
    cells: Sequence[Array] = ()  # for each effect, the level of each of ``Values.cells``
    total: float = 0.0  # the sum of squares of y about its mean
    totals: Sequence[float] = ()  # the same for each column of Z; a pickle keeps none
    weight: float = 0.0  # of all rows
    # Names of effects, and how many of their levels are redundant beyond one for each further
    # effect. It lists each pair of the effects that have such levels, and all of those together.
    redundant: Sequence[tuple[Sequence[str], int]] = ()

    @property
    def rank(self) -> int:
        """The rank of D."""
        return self.rank_beyond(())

    def rank_beyond(self, nested: Collection[str]) -> int:
        """1 for the constant, and what the other effects add to the rank of those named."""
        levels = 1 + sum(effect.size - 1 for effect in self.effects if effect.name not in nested)
        total = max((count for _, count in self.redundant), default=0)
        among = {name for names, _ in self.redundant for name in names if name in nested}
        # Where the count is not known, the largest possible errs towards wider intervals.
        known = (count for names, count in self.redundant if set(names) == among)
        return levels - total + (next(known, total) if len(among) > 1 else 0)

    def codes(self, values: "Values") -> list[Array]:
        """Each row's level of each effect."""
        if values.cells is not None:
            return [levels.take(values.cells) for levels in self.cells]
        return [values.factors[effect.name].values for effect in self.effects]

    def _by_cell(self, tables: Sequence[Array]) -> Array:
        parts = (table.take(k, axis=0) for table, k in zip(tables, self.cells, strict=True))
        return reduce(np.add, parts)

    @cached_property
    def _cell_table(self) -> Array:
        return self._by_cell(self.tables)

    @cached_property
    def _cell_offsets(self) -> Array:
        return self._by_cell(self.offsets)

    def subtracted(self, values: "Values") -> tuple[tuple[Array, Array], ...]:
        """Codes of the rows, and for each code what it explains of the columns."""
        if not self.tables:
            return ()
        if values.cells is not None:
            return ((values.cells, self._cell_table),)
        return tuple(zip(self.codes(values), self.tables, strict=True))

    def offset(self, values: "Values") -> Array:
        """What ``offsets`` add to each row's linear predictor."""
        if values.cells is not None:
            return self._cell_offsets.take(values.cells)
        return reduce(operator.iadd, map(np.take, self.offsets, self.codes(values)))
