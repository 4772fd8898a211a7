"""The pass that sums weighted columns by level, and the weights by pair of levels."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.tally import Tally, add_tallies, combined, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._build import build
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._passes import DesignData
from subsampled_ols.design._submatrix import Grouped, Submatrix
from subsampled_ols.formula import Absorbed, Design, Values
from subsampled_ols.sources import Block

T = TypeVar("T")
Pairs = dict[tuple[int, int], Tally]  # by the places of two factors, in order of size


class Weighted(NamedTuple):
    """What to sum over a block. The first three have a value for each row."""

    weights: Any  # None for 1
    columns: Sequence[Any] = ()  # summed by level as they are, and times each column of Z
    numbers: Sequence[Any] = ()
    others: Sequence[Array] = ()  # the block's own totals


Weigh = Callable[[Submatrix, Values, Block], Weighted]


def by_size(design: Design, items: Sequence[T]) -> list[T]:
    """An item for each effect, from the formula's order to the solver's: the largest first."""
    sizes = [effect.size for effect in design.effects]
    return [items[k] for k in sorted(range(len(sizes)), key=lambda k: -sizes[k])]


def in_formula_order(design: Design, items: Sequence[T]) -> list[T]:
    return [items[k] for k in np.argsort(by_size(design, range(len(items)))).tolist()]


def _couples(count: int) -> list[tuple[int, int]]:
    return list(combinations(range(count), 2))


def _pair_keys(codes: Sequence[Array], sizes: Sequence[int], i: int, j: int) -> Array:
    return combined([codes[i], codes[j]], [sizes[i], sizes[j]])


@dataclass
class LevelSums:
    """For the dummies D and Z = [X, y, 1]. The effects are in order of their size."""

    gram: Array  # Z'WZ
    crossed: Array  # Z' times each further column
    numbers: Array
    others: list[Array]
    levels: list[Array]  # D'WZ, and then D' times each further column
    pairs: Pairs  # D'WD


@dataclass
class _Part:
    totals: list[Array]
    tallies: list[Tally]

    def add(self, other: Self) -> Self:
        self.totals = list(map(operator.iadd, self.totals, other.totals))
        add_tallies(self.tallies, other.tallies)
        return self


@np.errstate(all="ignore")  # a trial step may give an impossible mean
def _on_block(layout: Layout, weigh: Weigh, paired: bool, values: Values, source: Block) -> _Part:
    design, block = layout.design, build(layout, values).deferred()
    absorbed, (weights, columns, numbers, others) = (
        cast(Absorbed, design.absorbed),
        weigh(block, values, source),
    )
    sizes = by_size(design, [effect.size for effect in absorbed.effects])
    if values.cells is None:
        codes = by_size(design, absorbed.codes(values))
        present = list(map(compact, codes))
    else:
        codes, present, paired = [], [(np.arange(len(absorbed.cells[0])), values.cells)], False
    groups = [
        Grouped(places, len(keys), each, alone=number > 0)
        for keys, places in present
        for number, each in enumerate([weights, *columns])
    ]
    stored = [weights] if paired and weights is not None else []
    swept = block.sweep(
        rows=stored, sums=numbers, gradients=columns, grams=[weights], groups=groups
    )
    totals = [swept.grams[0][0], np.reshape(swept.gradients, (-1, layout.width)), swept.sums]
    if values.cells is not None:
        return _Part([*totals, *others, *swept.groups], [])
    step, by_row = 1 + len(columns), swept.rows[0] if stored else None
    tables = [_joined(swept.groups[k : k + step]) for k in range(0, len(groups), step)]
    levels = map(Tally, [keys for keys, _ in present], tables, sizes)
    pairs = [
        Tally.counting(_pair_keys(codes, sizes, i, j), by_row, sizes[i] * sizes[j])
        for i, j in _couples(len(codes) * paired)
    ]
    return _Part([*totals, *others], [*levels, *pairs])


def _joined(tables: Sequence[Array]) -> Array:
    return np.hstack(tables) if len(tables) > 1 else tables[0]


class Crossing:
    """Sums over the levels of a design's effects. It serves any design with the same levels."""

    def __init__(self, design: Design) -> None:
        absorbed = cast(Absorbed, design.absorbed)
        self._sizes = by_size(design, [effect.size for effect in absorbed.effects])
        self._cells = by_size(design, absorbed.cells) if absorbed.cells else []

    @cached_property
    def _cell_pairs(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        keys = partial(_pair_keys, self._cells, self._sizes)
        return {pair: compact(keys(*pair)) for pair in _couples(len(self._sizes))}

    def levels_of_cells(self, table: Array) -> list[Array]:
        table = np.asfortranarray(table)
        return [sum_by(k, table, size) for k, size in zip(self._cells, self._sizes, strict=True)]

    def pairs_of_cells(self, weights: Array) -> Pairs:
        found = {}
        for pair, (keys, places) in self._cell_pairs.items():
            used = np.flatnonzero(sums := np.bincount(places, weights))
            found[pair] = Tally(keys[used], sums[used, None])
        return found

    def sums(self, data: DesignData, weigh: Weigh, *, paired: bool = True) -> LevelSums:
        layout, count = Layout(data.design, response=True), len(self._sizes)
        job = partial(_on_block, layout, weigh, paired)
        # Each block fills a table of all the cells, which must not take longer than its rows.
        size = layout.block_rows * (2 if self._cells and len(self._cells[0]) > 2**15 else 1)
        found = reduce(_Part.add, data.rows.map(job, "Effects", size, _Part.add))
        gram, crossed, numbers, *others = found.totals
        if self._cells:
            table = _joined(others[-1 - len(crossed) :])
            levels, others = self.levels_of_cells(table), others[: -1 - len(crossed)]
            pairs = self.pairs_of_cells(table[:, layout.width - 1]) if paired else {}
        else:
            levels = [tally.dense() for tally in found.tallies[:count]]
            pairs = dict(zip(_couples(count), found.tallies[count:], strict=False))
        return LevelSums(gram, crossed, numbers, others, levels, pairs)
