"""What an estimator needs of a sample, whether it is held or streamed.

Both kinds work in the coordinates t in which least squares has the bread I, with β = root t and
rows z = root'x. So the units and correlations of the columns cost no digits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Linear, Submatrix, Whitening, add_pieces, row_sums
from subsampled_ols.fitting._estimate import Estimate
from subsampled_ols.fitting._least_squares import of_census, of_subsample
from subsampled_ols.formula import Observed
from subsampled_ols.sampling import Census, Population, Subsample


class Sums(NamedTuple):
    """What to add up over the rows: numbers, u for Σ u z, and any number of v for Σ v zz'."""

    numbers: Sequence[Array | float]
    residual: Array | None = None
    curvatures: Sequence[Array] = ()


# From some rows, with the sampling weights multiplied into theirs, and their z't.
# t may have several columns.
Summand = Callable[[Observed, Array], Sums]


class Totals(NamedTuple):
    numbers: Array
    gradient: Array
    grams: list[Array]


class WhitenedRows(ABC):
    sample: Census | Subsample
    base: Estimate  # that of least squares

    @abstractmethod
    def totals(self, t: Array, summand: Summand) -> Totals: ...

    def estimate(
        self, t: Array, curvature: Array, scale: float, null: Array | None = None
    ) -> tuple[Estimate, Array]:
        """The estimate whose bread is the inverse of this curvature, and its root in t.

        ``null`` marks the eigenvalues, in rising order, whose directions have no finite estimate.
        """
        base, (values, vectors) = self.base, np.linalg.eigh(curvature)
        null = np.zeros(len(t), bool) if null is None else null
        root, inverse = (vectors[:, ~null] * values[~null] ** power for power in (-0.5, 0.5))
        lost = base.root @ vectors[:, null]
        # Rounding must not tie an innocent coefficient to one that diverges.
        lost[np.linalg.norm(lost, axis=1) < 1e-4 * np.linalg.norm(base.root, axis=1)] = 0.0
        estimate = replace(
            base,
            coefficients=base.root @ t,
            theta=t @ inverse,
            root=base.root @ root,
            sample_null=np.hstack([base.sample_null, lost]),
            constant=None if base.constant is None else base.constant @ inverse,
            scale=scale,
        )
        return estimate, root


class HeldRows(WhitenedRows):
    sample: Subsample

    def __init__(self, sample: Subsample, *, for_errors: bool = False) -> None:
        self.sample = sample
        self.base, self.z = of_subsample(sample, for_errors=for_errors)
        weight, frequency = (sample.draw.weight * k for k in (sample.prior, sample.frequency))
        self.observed = Observed(sample.y, weight, sample.offset, frequency)

    def totals(self, t: Array, summand: Summand) -> Totals:
        with np.errstate(all="ignore"):  # a trial step may give an impossible mean
            numbers, residual, curvatures = summand(self.observed, self.z @ t)
            gradient = np.zeros(len(t)) if residual is None else residual @ self.z
            grams = [weighted_gram(self.z, v) for v in curvatures]
            return Totals(row_sums(numbers, len(self.z)), gradient, grams)


def _on_block(
    whitening: Whitening, line: Linear, summand: Summand, light: bool, block: Submatrix
) -> list[Array]:
    block = block.deferred(grams=not light)
    with np.errstate(all="ignore"):
        numbers, residual, curvatures = summand(block.observed, block.times(line))
        gradients = [] if residual is None else [residual]
        swept, pieces = whitening.sweep(block, *curvatures, sums=numbers, gradients=gradients)
    return [swept.sums, sum(swept.gradients, np.zeros(block.layout.width)), *pieces]


def _swept(
    data: DesignData, whitening: Whitening, beta: Array, summand: Summand, *, light: bool = False
) -> Totals:
    layout, root = whitening.layout, whitening.root
    job = partial(_on_block, whitening, Linear(layout, beta), summand, light)
    numbers, gradient, *pieces = data.fold(layout, job, add_pieces, "Fitting", light=light)
    return Totals(numbers, gradient[: len(root)] @ root, whitening.grams(pieces))


def totals_at(data: DesignData, beta: Array, summand: Summand) -> Totals:
    """A pass at these coefficients, with no curvature. It needs no factor of the design."""
    whitening = Whitening(data.design, np.eye(len(beta)), careful=False)
    return _swept(data, whitening, beta, summand, light=True)


class StreamedRows(WhitenedRows):
    def __init__(self, population: Population, start: Array | None = None) -> None:
        """``start`` holds coefficients that are known to be near the solution."""
        self.sample, self.start = Census.of(population), start
        self.base = of_census(self.sample)
        self.data, self.exact = population.data, population.least_squares()

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening(self.data.design, self.base.root, careful=not self.exact.well_conditioned)

    def totals(self, t: Array, summand: Summand) -> Totals:
        return _swept(self.data, self.whitening, self.base.root @ t, summand)
