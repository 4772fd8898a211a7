"""The pass that finds every level and checks that unknown code works row by row."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._evaluate import Values
from subsampled_ols.formula.evaluation._rows import CompleteRows
from subsampled_ols.formula.learning._levels import LevelSet
from subsampled_ols.formula.parsing._expression import not_row_by_row
from subsampled_ols.sources import SCAN_ROWS, Block, Column, concatenate, join

_MOST_CELLS = 2**24  # computed for one block
_PAIRS = 12  # witnesses that are also evaluated on their own


@dataclass
class _Findings:
    levels: dict[str, LevelSet]
    witnesses: dict[str, list[tuple[Block, Column]]]  # some rows, and the values they were given

    def add(self, other: "_Findings") -> "_Findings":
        for name, levels in self.levels.items():
            levels.add(other.levels[name])
        for name, witnesses in self.witnesses.items():
            witnesses += other.witnesses[name]
        return self


def _witnesses(factor: Factor, values: Values, block: Block) -> tuple[Block, Column]:
    """The rows most likely to betray a dependence on others: the ends, extremes and NaNs."""
    column = values.factors[factor.name]
    positions = values.rows.positions() - block.start
    inputs = Block(0, block.size, {name: block.columns[name] for name in factor.columns})
    ranks = {0, len(column) // 2, len(column) - 1}
    for part in [column, *(given[positions] for given in inputs.columns.values())]:
        ranks.add(int(part.missing().argmax()))
        if part.kind != "time":
            keys = part.values.reshape(len(part), -1)[:, 0]
            ranks |= {int(keys.argmin()), int(keys.argmax())}
    chosen = np.array(sorted(ranks))
    return inputs.take(positions[chosen]), column[chosen]


def _inspect(
    categorical: list[tuple[Factor, bool]], opaque: list[Factor], values: Values, block: Block
) -> _Findings:
    return _Findings(
        {f.name: LevelSet(f, explicit, values.factors[f.name]) for f, explicit in categorical},
        {factor.name: [_witnesses(factor, values, block)] for factor in opaque},
    )


def _agree(first: Column, second: Column) -> bool:
    if {first.kind, second.kind} & {"label", "time"}:
        return bool(np.array_equal(first.objects(), second.objects()))
    a, b = first.floats(), second.floats()
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=1e-9, atol=1e-13 * np.abs(b).max()))


def _require_row_by_row(factor: Factor, witnesses: list[tuple[Block, Column]]) -> None:
    """Evaluate the witnesses in other company; each must keep its value."""
    rows = join([block for block, _ in witnesses])
    expected = concatenate([column for _, column in witnesses], factor.name)
    alone = np.unique(np.linspace(0, rows.size - 1, _PAIRS).astype(int))
    for company in [np.arange(rows.size)[::-1], *(np.array([row, row]) for row in alone)]:
        try:
            found, _ = factor.compute(rows.take(company))
        except FormulaError as error:
            raise not_row_by_row(factor.name) from error
        if not _agree(found, expected[company]):
            raise not_row_by_row(factor.name)


def scan_levels(rows: CompleteRows, categorical: list[tuple[Factor, bool]]) -> dict[str, LevelSet]:
    """The levels of each categorical factor, given with whether it was wrapped in C().

    A formula of numbers and plain arithmetic needs no such pass.
    """
    opaque = [f for f in rows.factors if f.column is None and not f.expression.row_by_row]
    if not categorical and not opaque:
        return {}
    job = partial(_inspect, categorical, opaque)
    computed = sum(factor.width for factor in rows.factors if factor.column is None)
    size = min(SCAN_ROWS, _MOST_CELLS // max(computed, 1))
    findings = reduce(_Findings.add, rows.map(job, "Levels", size, _Findings.add))
    for factor in opaque:
        _require_row_by_row(factor, findings.witnesses[factor.name])
    return findings.levels
