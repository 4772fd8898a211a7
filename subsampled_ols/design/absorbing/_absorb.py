"""From a design with absorbed factors to the one whose columns are free of their effects.

A pass sums D'WZ and D'WD, for the dummies D and Z = [X, y, 1]. Later passes subtract DA from each
row, which keeps the digits that subtracting sums of squares would lose.

The factor with most levels has a diagonal block, and is eliminated. Conjugate gradients solve the
rest, until the levels' means are below 10⁻¹⁰ of each column's norm. If that is slow, a sparse
factorisation preconditions them: of the whole matrix if it fills in little, and otherwise without
its most widely linked levels, or of a spanning forest. No convergence in 20,000 steps is an error.

If under 10⁻⁴ is left of some combination of columns, A is refined by another pass. A column counts
as explained if under 10⁻¹² of it is then left. So does one of which less is left than the last
place of its float32 data would move it.

The effects take rank(D) degrees of freedom. Groups of linked levels give that for two factors, and
random solutions of Dv = 0 give the rest, or a warning.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._passes import DesignData
from subsampled_ols.design.absorbing._cells import with_cells
from subsampled_ols.design.absorbing._pruning import by_weight, only, pruned
from subsampled_ols.design.absorbing._rounding import rounding_left
from subsampled_ols.design.absorbing._sums import Crossing, Pairs, by_size, in_formula_order
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.formula import Absorbed, Design

if TYPE_CHECKING:
    from subsampled_ols.design.absorbing._solver import Solver

# Each of these is a share of a column's norm.
_TOLERANCE, _FINE_TOLERANCE = 1e-10, 1e-12  # for what is left of the levels' means
_DOUBTFUL = 1e-4  # if less than this is left of a combination of columns, they are solved again
_SOLVING_ERROR, _ROUNDING_ERROR = 1e-9, 1e-12


def _with(data: DesignData, absorbed: Absorbed) -> DesignData:
    design = replace(data.design, absorbed=absorbed)
    return DesignData(design, data.rows.with_factors(design.used))


def changed_effects(data: DesignData, **changes: Any) -> DesignData:
    """The same rows and levels, with other tables or offsets."""
    return _with(data, replace(cast(Absorbed, data.design.absorbed), **changes))


def _less(data: DesignData, tables: Sequence[Array]) -> DesignData:
    """The columns less these effects."""
    return changed_effects(data, tables=in_formula_order(data.design, tables))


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


def solver_of(weights: Sequence[Array], pairs: Pairs) -> "Solver":
    from subsampled_ols.design.absorbing._solver import Solver  # SciPy is slow to import

    return Solver(weights, pairs)


def absorb(data: DesignData, ends: Sequence[float] = ()) -> DesignData:
    """``ends`` has those of 0 and 1 that a GLM's mean reaches only in the limit."""
    # SciPy is slow to import.
    from subsampled_ols.design.absorbing._redundancy import redundant_levels

    data.design.require_response()
    start = with_cells(DesignData(_without_intercept(data.design), data.rows))
    (data, sums, separated), complete = pruned(start, ends), start.rows.total()
    del start
    gram, (rounding,) = sums.gram, sums.others
    totals = [table[:, : len(gram)] for table in sums.levels]
    weights, norms = [each[:, -1] for each in totals], np.sqrt(gram.diagonal()[:-1])
    solver = solver_of(weights, sums.pairs)
    del sums
    tables, slack = solver.solve(totals, _TOLERANCE * norms)
    noise = _ROUNDING_ERROR * norms
    if _is_doubtful(gram[:-1, :-1], rounding, totals, tables):
        again = Crossing(data.design).sums(
            _less(data, tables), partial(by_weight, ()), paired=False
        )
        norms = np.sqrt(again.gram.diagonal()[:-1])
        steps = solver.solve([k[:, : len(gram)] for k in again.levels], _FINE_TOLERANCE * norms)[0]
        tables, noise = list(map(np.add, tables, steps)), noise + _SOLVING_ERROR * norms
        if rounding.any():
            noise[:-1] += rounding_left(_less(data, tables), noise[:-1])
    design, kept = data.design, [each > 0 for each in weights]
    del totals, weights
    redundant = redundant_levels(solver, kept, slack)
    names = [effect.name for effect in by_size(design, design.effects)]
    del solver
    about_means = (gram.diagonal() - gram[-1] ** 2 / gram[-1, -1])[:-1].tolist()
    absorbed = replace(
        only(cast(Absorbed, design.absorbed), in_formula_order(design, kept)),
        tables=in_formula_order(design, list(map(_rows, tables, kept))),
        slack=in_formula_order(design, list(map(_rows, slack, kept))),
        noise=noise,
        singletons=complete - data.rows.total() - separated,
        separated=separated + (0 if data.rows.left_out is None else len(data.rows.left_out)),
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
