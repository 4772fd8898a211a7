"""The design: a plain-data description of the matrix that is never built whole."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._absorbed import Absorbed, Effect
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._patsy import Subterm
from subsampled_ols.formula._specification import WEIGHTS


class Instruments(NamedTuple):
    """Names of columns. In the design that the data are read by, the excluded ones stand last."""

    endogenous: Sequence[str]
    excluded: Sequence[str]


@dataclass(frozen=True)
class Design:
    """Names and structure of the p columns, and the origin from which the numerics see them.

    Columns far from zero lose digits in sums of squares, so the working design is
    X - 1 shift'. With X constant = 1 that is X (I - constant shift'): the same model.
    """

    formula: str | None
    names: list[str]
    terms: dict[str, tuple[int, int]]
    factors: dict[str, Factor]
    subterms: list[Subterm]
    response: Factor | None
    constant: Array | None  # coefficients that give a column of ones, where they are known
    shift: Array
    response_shift: float
    # By role, as in ``Extras``. Any other role only says which rows are complete.
    extras: dict[str, Factor] = field(default_factory=dict)
    event: str | None = None  # the level of a categorical response that counts as 1
    absorbed: Absorbed | None = None
    instruments: Instruments | None = None

    @property
    def p(self) -> int:
        return len(self.names)

    @property
    def legacy(self) -> bool:
        """Whether release 0.1.0 made it, so that its formula and files are read by those rules."""
        return any(factor.legacy for factor in self.used)

    @property
    def weighted(self) -> bool:
        return not self.extras.keys().isdisjoint(WEIGHTS)

    @cached_property
    def used(self) -> list[Factor]:
        """Every factor that decides whether a row is complete."""
        extra = [] if self.response is None else [self.response]
        return [*self.factors.values(), *extra, *self.extras.values(), *self.effects]

    @property
    def effects(self) -> list[Effect]:
        return self.absorbed.effects if self.absorbed else []

    @property
    def partialled(self) -> bool:
        """Whether effects were absorbed from a plan's predictors, so that none was estimated."""
        return any(role.startswith("| ") for role in self.extras)

    @property
    def absorbed_rank(self) -> int:
        """The degrees of freedom that absorbed effects take."""
        return self.absorbed.rank if self.absorbed else 0

    @cached_property
    def columns(self) -> list[str]:
        return columns_of(self.used)

    @cached_property
    def indicators(self) -> Array:
        """Which columns depend on levels alone."""
        flags = np.zeros(self.p, bool)
        for part in self.subterms:
            flags[part.start : part.start + part.width] = len(part.contrasts) == len(part.factors)
        return flags

    def require_response(self) -> Factor:
        if self.response is None:
            raise FormulaError(
                "The model has no response. Write it left of '~', as in 'y ~ x', or use "
                "plan_sample to choose the rows to measure."
            )
        return self.response

    def working_rows(self, rows: Array) -> Array:
        """L for the working coefficients b: Lβ = working_rows(L) b + offset(L)."""
        if self.constant is None:
            return rows
        return np.asarray(rows - np.outer(rows @ self.constant, self.shift))

    def offset(self, rows: Array) -> Array:
        if self.constant is None:
            return np.zeros(len(rows))
        return np.asarray(rows @ self.constant * self.response_shift)

    def user_columns(self, columns: Array) -> Array:
        """Directions among the user's coefficients, from directions among the working ones."""
        if self.constant is None:
            return columns
        return np.asarray(columns - np.outer(self.constant, self.shift @ columns))


def columns_of(factors: list[Factor]) -> list[str]:
    return list(dict.fromkeys(column for factor in factors for column in factor.columns))


def known_factors(factors: Iterable[Factor], measured: Collection[str]) -> list[Factor]:
    """Those that tell which rows are complete apart from their measurements."""
    found = []
    for factor in factors:
        if set(factor.columns).isdisjoint(measured):
            found.append(factor)
        else:
            found += [Factor(name, (name,)) for name in factor.strict if name not in measured]
    return found


# The fields of a design with nothing but an intercept.
CONSTANT_ONLY: dict[str, Any] = {
    "names": ["Intercept"],
    "terms": {"Intercept": (0, 1)},
    "factors": {},
    "subterms": [Subterm((), {}, 0, 1)],
    "constant": np.ones(1),
    "shift": np.zeros(1),
}
