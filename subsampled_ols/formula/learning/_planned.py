"""What a formula on a sample must learn from all rows: transform states and levels."""

import itertools
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._design import Design, columns_of
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._extras import extra_name
from subsampled_ols.formula.evaluation._rows import CompleteRows
from subsampled_ols.formula.learning._levels import LevelSet
from subsampled_ols.formula.learning._scan import scan_levels
from subsampled_ols.formula.learning._states import learn_states
from subsampled_ols.formula.parsing._expression import StatefulCall
from subsampled_ols.sources import Source


@dataclass(frozen=True)
class AllRows:
    """The design that a plan learnt from all rows, and those rows if they are at hand."""

    planned: Design
    population: Source | None
    measured: Collection[str]  # the columns that only the sample has
    frame: list[Factor]  # those that decide which of its rows the plan could draw

    def _in_population(self, factor: Factor) -> bool:
        names = () if self.population is None else self.population.names
        return all(name in names and name not in self.measured for name in factor.columns)

    def _planned_factors(self, factors: Sequence[Factor]) -> list[Factor]:
        """What the plan learnt does not hold for a further subset."""
        return [] if _subsets(factors) else list(self.planned.factors.values())

    def learn_states(self, factors: list[Factor], sample: Source) -> None:
        known = {
            (call.text, _constants(factor)): state
            for factor in self._planned_factors(factors)
            for call, state in _learnt(factor)
        }
        subset = _subsets([*factors, *self.frame])
        for factor in (factor for factor in factors if factor.states):
            factor.widen = True
            factor.states = [
                known.get((call.text, _constants(factor))) for call in factor.expression.calls
            ]
            if None not in factor.states:
                continue
            if not factor.learns_from_data:
                learn_states([factor], sample)
            elif self.population is not None and all(map(self._in_population, [factor, *subset])):
                self.population.prepare(columns_of([factor, *subset]))
                learn_states([factor, *subset], self.population)
            else:
                measured = set(factor.columns) & set(self.measured)
                cure = "" if measured else "pass the full data as population=, or "
                raise FormulaError(
                    f"{factor.name} learns from the data, and on the planned rows alone it would "
                    f"mean something else than on all rows. To fit it, {cure}write it with fixed "
                    "numbers, as in I(x - 10)."
                )

    def add_levels(self, found: dict[str, LevelSet], factors: list[Factor]) -> None:
        """A level that the sample lacks then has a coefficient, which is NaN and warns."""
        shared = [factor for factor in factors if self._in_population(factor)]
        wanted = [
            (factor, found[factor.name].explicit) for factor in shared if factor.name in found
        ]
        if self.population is not None and wanted:
            shared = [*self.frame, *shared]
            self.population.prepare(columns_of(shared))
            for name, levels in scan_levels(
                CompleteRows(self.population, shared, "drop"), wanted
            ).items():
                found[name].add(levels)
            return
        for planned, factor in itertools.product(self._planned_factors(factors), factors):
            plain = factor.column is not None and planned.columns == factor.columns == (
                factor.column,
            )
            same = planned.name == factor.name or (plain and _is_column(planned))
            if same and planned.levels is not None and factor.name in found:
                found[factor.name].seen.update(planned.levels)
                if planned.name == factor.name:
                    found[factor.name].orders.insert(0, planned.levels)


def _subsets(factors: Sequence[Factor]) -> list[Factor]:
    return [factor for factor in factors if factor.name == extra_name("subset")]


def _constants(factor: Factor) -> str:
    """The caller's values that a transform was given, such as its knots."""
    scope = factor.scope if isinstance(factor.scope, dict) else {}
    return repr(
        [
            (k, np.asarray(v).tolist())
            for k, v in sorted(scope.items())
            if np.ndim(v) or np.isscalar(v)
        ]
    )


def _learnt(factor: Factor) -> list[tuple[StatefulCall, dict[str, Any] | None]]:
    with suppress(FormulaError):  # a file's factor that may not be compiled
        return list(zip(factor.expression.calls, factor.states, strict=True))
    return []


def _is_column(factor: Factor) -> bool:
    with suppress(FormulaError):
        return factor.column is not None
    return False
