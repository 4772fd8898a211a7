"""From a design with absorbed factors to the one whose columns are free of their effects.

A pass sums D'WZ and D'WD, for the dummies D and Z = [X, y, 1]. Later passes subtract DA from each
row, which keeps the digits that subtracting sums of squares would lose.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations
from typing import Self

import numpy as np

from subsampled_ols._helpers.linalg import require_finite
from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.tally import Tally, add_tallies, combined, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._build import build
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._passes import DesignData
from subsampled_ols.design._submatrix import Grouped
from subsampled_ols.design.absorbing._singletons import without_singletons
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.formula import Design, Effect, Values
from subsampled_ols.sources import Block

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

    def add(self, other: Self) -> Self:
        self.gram = self.gram + other.gram
        add_tallies(
            self.levels + self.pairs + self.counts, other.levels + other.pairs + other.counts
        )
        return self


def _by_size(design: Design) -> list[Effect]:
    return sorted(design.effects, key=lambda effect: -effect.size)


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


def _block_sums(layout: Layout, paired: bool, values: Values, _: Block) -> _Sums:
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
    )


def _sums(data: DesignData, *, paired: bool = True) -> _Sums:
    layout = Layout(data.design, response=True)
    job = partial(_block_sums, layout, paired)
    sums = reduce(_Sums.add, data.rows.map(job, "Effects", layout.block_rows, _Sums.add))
    require_finite(sums.gram)
    return sums


def _numbered(pairs: Sequence[Tally], effects: int) -> dict[tuple[int, int], Tally]:
    return dict(zip(combinations(range(effects), 2), pairs, strict=True))


def _changed(
    data: DesignData, kept: Sequence[Array], fewer: int = 0, **found: object
) -> DesignData:
    """With only some levels, and with what was found. Lists come in order of the effects' size."""
    design, names = data.design, [effect.name for effect in _by_size(data.design)]
    found["effects"] = [k.only(mask) for k, mask in zip(_by_size(design), kept, strict=True)]
    for key, value in found.items():
        if isinstance(value, list):
            found[key] = [value[names.index(effect.name)] for effect in design.effects]
    design = replace(design, absorbed=replace(design.absorbed, **found))  # type: ignore[arg-type, type-var]
    return DesignData(design, data.rows.with_factors(design.used, fewer))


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
    dropped = data.rows.total() - n
    return _changed(data, [each > 0 for each in left], dropped, singletons=dropped)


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


def _is_doubtful(gram: Array, totals: Sequence[Array], tables: Sequence[Array]) -> bool:
    """Whether the solver's error might pass for what is left of some combination of columns."""
    left = gram - reduce(np.add, (a.T @ b for a, b in zip(totals, tables, strict=True)))[:-1, :-1]
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return bool(np.linalg.eigvalsh(left / np.outer(norms, norms))[0] < _DOUBTFUL**2)


def _require_room(data: DesignData) -> None:
    design = data.design
    if data.n <= design.p + design.absorbed_rank:
        raise _TooFewRowsError(
            f"Too few rows: {counted(data.n)} are left, and {design.p:,} slopes and "
            f"{design.absorbed_rank:,} absorbed levels need more than that. Absorb fewer factors, "
            "and leave out any that another contains."
        )


def absorb(data: DesignData) -> DesignData:
    from subsampled_ols.design.absorbing._solver import Solver  # SciPy is slow to import

    data.design.require_response()
    data = DesignData(_without_intercept(data.design), data.rows)
    sums = _sums(data)
    counts = [tally.dense()[:, -1] for tally in sums.counts or sums.levels]
    if any((each == 1).any() for each in counts):
        data = _without_singletons(data, sums, counts)
        del sums, counts
        sums = _sums(data)
    totals, gram = [tally.dense() for tally in sums.levels], sums.gram
    weights, norms = [each[:, -1] for each in totals], np.sqrt(gram.diagonal()[:-1])
    solver = Solver(weights, _numbered(sums.pairs, len(totals)))
    del sums
    tables, slack = solver.solve(totals, _TOLERANCE * norms)
    noise = _ROUNDING_ERROR * norms
    if _is_doubtful(gram[:-1, :-1], totals, tables):
        everything = [np.ones(len(each), bool) for each in weights]
        again = _sums(_changed(data, everything, tables=tables), paired=False)
        norms = np.sqrt(again.gram.diagonal()[:-1])
        steps = solver.solve([k.dense() for k in again.levels], _FINE_TOLERANCE * norms)[0]
        tables, noise = list(map(np.add, tables, steps)), noise + _SOLVING_ERROR * norms
    kept = [each > 0 for each in weights]
    del solver, totals, weights
    data = _changed(
        data,
        kept,
        tables=list(map(_rows, tables, kept)),
        slack=list(map(_rows, slack, kept)),
        noise=noise,
        total=float(gram[-2, -2] - gram[-2, -1] ** 2 / gram[-1, -1]),
        weight=float(gram[-1, -1]),
    )
    _require_room(data)
    return data


def _rows(table: Array, kept: Array) -> Array:
    return table if kept.all() else table[kept]
