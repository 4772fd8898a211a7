"""Two-stage least squares. One factoring of all the columns serves both stages.

With Z the exogenous columns and the excluded instruments, s is x's projection on Z. The residual
is y - x'β, with x itself.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from subsampled_ols._helpers import linalg
from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import Solution
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, part_of
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.fitting._estimate import Estimate
from subsampled_ols.formula import Instruments, require_enough
from subsampled_ols.sampling import Population, norms_of_shifts

_NOTHING_EXPLAINED = 1e-9  # a share of a column's norm


class Stages:
    """The columns of a design with instruments, as short vectors with the same inner products."""

    def __init__(self, population: Population) -> None:
        self.population, self.design = population, population.data.design
        design, solution = self.design, population.least_squares()
        self.names = cast(Instruments, design.instruments)
        self.p = design.p - len(self.names.excluded)  # the number of regressors
        self.endogenous = np.flatnonzero(np.isin(design.names[: self.p], self.names.endogenous))
        self.instruments = np.delete(np.arange(design.p), self.endogenous)
        upper, kept = solution.upper.copy(), solution.kept
        upper[:, ~kept] = -upper[:, kept] @ solution.null[kept]  # so that they depend exactly
        rest = (
            linalg.square_root(solution.leftover).T if solution.leftover.size else np.empty((0, 0))
        )
        # The columns are the design's, and then y and any column of ones.
        self.columns = np.block(
            [[upper, solution.rotated], [np.zeros((len(rest), design.p)), rest]]
        )
        self._shifts = norms_of_shifts(population.data, lambda c: np.square(upper @ c).sum())

    def factored(self, chosen: Array, others: Array, first: Array | None = None) -> Solution:
        """Least squares of other vectors on these columns."""
        if first is None and self.design.constant is not None:
            first = self.design.constant[chosen]
        upper = linalg.triangle(np.column_stack([self.columns[:, chosen], others]))
        return linalg.from_triangle(upper, self._shifts[chosen], first)

    @cached_property
    def regressors(self) -> Solution:
        """If a column has to go, it is an endogenous one."""
        order = np.arange(self.p)
        found = self.factored(order, self.columns[:, :0], np.isin(order, self.instruments))
        if not found.kept[self.endogenous].any():
            raise _TooFewRowsError(
                f"{self._others()} explain {listing(self.names.endogenous)} exactly, so nothing is "
                "left to instrument. Remove the terms that do."
            )
        return found

    def _others(self) -> str:
        return f"The {'absorbed effects and the ' * bool(self.design.absorbed)}other terms"

    @cached_property
    def first(self) -> Solution:
        """Of the regressors on the instruments. Only some dummies of a factor may be redundant."""
        design, found = self.design, self.factored(self.instruments, self.columns[:, : self.p])
        usable = self.instruments[found.kept]
        for name, (start, stop) in design.terms.items():
            if start >= self.p and not np.isin(range(start, stop), usable).any():
                raise _TooFewRowsError(
                    f"{self._others()} explain the instrument {name} exactly, so it says nothing "
                    "of its own. Remove it, or the terms that explain it."
                )
        require_enough(
            [design.names[k] for k in self.identified],
            [design.names[k] for k in usable[usable >= self.p]],
            _TooFewRowsError,
        )
        return found

    @property
    def identified(self) -> Array:
        """The endogenous columns that are not redundant."""
        return self.endogenous[self.regressors.kept[self.endogenous]]

    @cached_property
    def basis(self) -> Array:
        """The design times this is an orthonormal basis of the instruments."""
        found = np.zeros((self.design.p, self.first.rank))
        found[self.instruments] = self.first.root
        return found

    @cached_property
    def projection(self) -> Array:
        """The design times this is the regressors' projection on the instruments."""
        found = np.eye(self.design.p, self.p)
        found[:, self.endogenous] = self.basis @ self.first.rotated[:, self.endogenous]
        return found

    @cached_property
    def second(self) -> Solution:
        """Of y on the projections of the regressors that are not redundant."""
        columns, kept, wide = self.columns, self.regressors.kept, self.design.p
        projected = columns[:, :wide] @ self.projection[:, kept]
        lengths = np.linalg.norm(columns[:, : self.p], axis=0) * np.isin(
            range(self.p), self.endogenous
        )
        noise = self._shifts[: self.p] + linalg.as_shift(_NOTHING_EXPLAINED * lengths)
        upper = linalg.triangle(np.column_stack([projected, columns[:, wide:]]))
        if not (found := linalg.from_triangle(upper, noise[kept], None)).kept.all():
            raise _TooFewRowsError(
                f"The instruments do not identify {listing(self.names.endogenous)}: beyond the "
                "exogenous terms they explain nothing of one of these, or the same of two. Add an "
                "instrument for each."
            )
        return found

    def estimate(self) -> Estimate:
        design, n, regressors = self.design, self.population.data.n, self.regressors
        root = np.zeros((self.p, regressors.rank))
        root[regressors.kept] = self.second.root
        y, theta = self.columns[:, design.p], self.second.rotated[:, 0]
        residual, constant, weight = y - self.columns[:, : self.p] @ root @ theta, None, float(n)
        if design.constant is not None:
            ones = self.columns[:, : design.p] @ design.constant
            constant = self.second.upper @ design.constant[: self.p][regressors.kept]
            weight = float(ones @ ones)
            y = y - ones * (ones @ y / weight)
        return Estimate(
            root @ theta,
            theta,
            root,
            ~regressors.kept,
            regressors.null,
            np.zeros((self.p, 0)),
            constant,
            scale=float(residual @ residual) / max(n - len(theta) - design.absorbed_rank, 1),
            spread=float(y @ y) / n,
            mean_weight=weight / n,
            projection=self.projection,
        )

    def on_instruments(self, line: Array, name: str) -> Population:
        """The data for least squares of [design, y] times a line on all the instruments."""
        design, whole = part_of(self.design, self.instruments, line, name), self.population
        effects = " + ".join(effect.label for effect in design.effects)
        right = " + ".join("1" if term == "Intercept" else term for term in design.terms)
        right = f"{'0 + ' * ('Intercept' not in design.terms and not effects)}{right}"
        formula = f"{name} ~ {right}{f' | {effects}' * bool(effects)}"
        design = replace(design, formula=formula, instruments=None)
        data = DesignData(design, whole.data.rows.seen_by(design.used))
        others = np.column_stack(
            [self.columns[:, : len(line)] @ line, self.columns[:, len(line) :]]
        )
        sound = whole.least_squares().well_conditioned
        data.solution = replace(self.factored(self.instruments, others), well_conditioned=sound)
        population = Population(data)
        population.segments = whole.segments
        return population
