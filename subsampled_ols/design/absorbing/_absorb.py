"""From a design with absorbed factors to the one whose columns are free of their effects.

A pass sums D'WZ and D'WD, for the dummies D and Z = [X, y, 1]. Later passes subtract DA from each
row, which keeps the digits that subtracting sums of squares would lose.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations
from typing import Self, TypeVar

import numpy as np

from subsampled_ols._helpers.linalg import require_finite
from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.tally import Tally, add_tallies, combined, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._build import build
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._passes import DesignData
from subsampled_ols.design._submatrix import Grouped
from subsampled_ols.design.absorbing._rounding import rounding_left, squared_rounding
from subsampled_ols.design.absorbing._singletons import without_singletons
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.formula import Absorbed, Design, Effect, Values
from subsampled_ols.sources import Block

T = TypeVar("T")

# Each of these is a share of a column's norm.
_TOLERANCE, _FINE_TOLERANCE = 1e-10, 1e-12  # for what is left of the levels' means
_DOUBTFUL = 1e-4  # if less than this is left of a combination of columns, they are solved again
_SOLVING_ERROR, _ROUNDING_ERROR = 1e-9, 1e-12


@dataclass
class _Sums:
    """The effects are in order of their size, the largest first."""

    gram: Array  # Z'WZ
    levels: list[Tally]  # D'WZ
    pairs: list[Tally]  # D'WD, for each pair of effects
    counts: list[Tally]  # each level's rows, where its weight is something else
    rounding: Array  # of each column of X, as a sum of squares

    def add(self, other: Self) -> Self:
        self.gram = self.gram + other.gram
        self.rounding = self.rounding + other.rounding
        add_tallies(
            self.levels + self.pairs + self.counts, other.levels + other.pairs + other.counts
        )
        return self


def _by_size(design: Design) -> list[Effect]:
    return sorted(design.effects, key=lambda effect: -effect.size)


def _in_formula_order(design: Design, by_size: Sequence[T]) -> list[T]:
    named = {effect.name: item for effect, item in zip(_by_size(design), by_size, strict=True)}
    return [named[effect.name] for effect in design.effects]


def _pairs(design: Design, weights: Array | None, values: Values) -> list[Tally]:
    return [
        Tally.counting(
            combined([values.factors[k.name].values for k in pair], [k.size for k in pair]),
            weights,
            pair[0].size * pair[1].size,
        )
        for pair in combinations(_by_size(design), 2)
    ]


def _unweighted_pairs(design: Design, values: Values, _: Block) -> list[Tally]:
    return _pairs(design, None, values)


def _block_sums(layout: Layout, paired: bool, values: Values, source: Block) -> _Sums:
    block, effects = build(layout, values), _by_size(layout.design)
    codes, weights = [values.factors[k.name].values for k in effects], block.weights
    present = list(map(compact, codes))
    groups = [Grouped(places, len(keys), weights) for keys, places in present]
    swept = block.sweep(grams=[weights], groups=groups)
    counted = [] if weights is None or not paired else zip(codes, effects, strict=True)
    return _Sums(
        swept.grams[0][0],
        [
            Tally(k[0], sums, e.size)
            for k, sums, e in zip(present, swept.groups, effects, strict=True)
        ],
        _pairs(layout.design, weights, values) if paired else [],
        [Tally.counting(each, None, effect.size) for each, effect in counted],
        squared_rounding(layout.design, values, source, weights),
    )


def _sums(data: DesignData, *, paired: bool = True) -> _Sums:
    layout = Layout(data.design, response=True)
    job = partial(_block_sums, layout, paired)
    sums = reduce(_Sums.add, data.rows.map(job, "Effects", layout.block_rows, _Sums.add))
    require_finite(sums.gram)
    return sums


def _numbered(pairs: Sequence[Tally], effects: int) -> dict[tuple[int, int], Tally]:
    return dict(zip(combinations(range(effects), 2), pairs, strict=True))


def _only(design: Design, kept: Sequence[Array]) -> list[Effect]:
    return list(map(Effect.only, design.effects, _in_formula_order(design, kept)))


def _with(data: DesignData, absorbed: Absorbed, fewer: int = 0) -> DesignData:
    design = replace(data.design, absorbed=absorbed)
    return DesignData(design, data.rows.with_factors(design.used, fewer))


def _less(data: DesignData, tables: Sequence[Array]) -> DesignData:
    """The columns less these effects."""
    return _with(data, Absorbed(data.design.effects, _in_formula_order(data.design, tables)))


def _without_singletons(data: DesignData, sums: _Sums, counts: list[Array]) -> DesignData:
    pairs = sums.pairs
    if pairs and data.design.weighted:
        job = partial(_unweighted_pairs, data.design)
        pairs = reduce(add_tallies, data.rows.map(job, "Singletons", merge=add_tallies))
    left = without_singletons(counts, _numbered(pairs, len(counts)))
    if not (n := int(left[0].sum())):
        raise _TooFewRowsError(
            "Every row is alone in a level of an absorbed factor, or becomes so once such rows are "
            "dropped. Absorb only factors whose levels repeat."
        )
    effects, dropped = _only(data.design, [each > 0 for each in left]), data.rows.total() - n
    return _with(data, Absorbed(effects), dropped)


def _without_intercept(design: Design) -> Design:
    """The columns keep their shifts, which the effects absorb."""
    return replace(
        design,
        names=design.names[1:],
        terms={k: (start - 1, stop - 1) for k, (start, stop) in design.terms.items() if start},
        subterms=[replace(part, start=part.start - 1) for part in design.subterms[1:]],
        constant=None,
        shift=design.shift[1:],
    )


def _is_doubtful(
    gram: Array, rounding: Array, totals: Sequence[Array], tables: Sequence[Array]
) -> bool:
    """Whether some error might pass for what is left of a combination of columns."""
    left = gram - reduce(np.add, (a.T @ b for a, b in zip(totals, tables, strict=True)))[:-1, :-1]
    limits = np.sqrt(_DOUBTFUL**2 * gram.diagonal() + 10 * np.append(rounding, 0.0))
    limits[limits == 0] = 1.0
    return bool(np.linalg.eigvalsh(left / np.outer(limits, limits))[0] < 1)


def _require_room(data: DesignData) -> None:
    design = data.design
    if data.n <= design.p + design.absorbed_rank:
        raise _TooFewRowsError(
            f"Too few rows: {counted(data.n)} are left, and {design.p:,} slopes and "
            f"{design.absorbed_rank:,} absorbed levels need more than that. Absorb fewer factors, "
            "or coarser ones."
        )


def absorb(data: DesignData) -> DesignData:
    # SciPy is slow to import.
    from subsampled_ols.design.absorbing._redundancy import redundant_levels
    from subsampled_ols.design.absorbing._solver import Solver

    data.design.require_response()
    data = DesignData(_without_intercept(data.design), data.rows)
    sums, complete = _sums(data), data.rows.total()
    counts = [tally.dense()[:, -1] for tally in sums.counts or sums.levels]
    if any((each == 1).any() for each in counts):
        data = _without_singletons(data, sums, counts)
        del sums, counts
        sums = _sums(data)
    totals, gram, rounding = [tally.dense() for tally in sums.levels], sums.gram, sums.rounding
    weights, norms = [each[:, -1] for each in totals], np.sqrt(gram.diagonal()[:-1])
    solver = Solver(weights, _numbered(sums.pairs, len(totals)))
    del sums
    tables, slack = solver.solve(totals, _TOLERANCE * norms)
    noise = _ROUNDING_ERROR * norms
    if _is_doubtful(gram[:-1, :-1], rounding, totals, tables):
        again = _sums(_less(data, tables), paired=False)
        norms = np.sqrt(again.gram.diagonal()[:-1])
        steps = solver.solve([k.dense() for k in again.levels], _FINE_TOLERANCE * norms)[0]
        tables, noise = list(map(np.add, tables, steps)), noise + _SOLVING_ERROR * norms
        if rounding.any():
            noise[:-1] += rounding_left(_less(data, tables), noise[:-1])
    design, kept = data.design, [each > 0 for each in weights]
    del totals, weights
    redundant, names = redundant_levels(solver, kept, slack), [k.name for k in _by_size(design)]
    del solver
    about_means = (gram.diagonal() - gram[-1] ** 2 / gram[-1, -1])[:-1].tolist()
    absorbed = Absorbed(
        _only(design, kept),
        tables=_in_formula_order(design, list(map(_rows, tables, kept))),
        slack=_in_formula_order(design, list(map(_rows, slack, kept))),
        noise=noise,
        singletons=complete - data.rows.total(),
        total=about_means[-1],
        totals=about_means,
        weight=float(gram[-1, -1]),
        redundant=[([names[k] for k in places], count) for places, count in redundant.items()],
    )
    data = _with(data, absorbed)
    _require_room(data)
    return data


def _rows(table: Array, kept: Array) -> Array:
    return table if kept.all() else table[kept]
