"""Quantile regression: minimise Σ w ρ(y - x'β), where ρ(e) = e (q - [e < 0])."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import weighted_gram
from subsampled_ols._helpers.messages import counted, listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting._density import (
    Density,
    effective_rows,
    hall_sheather,
    heap_nearby,
    sparsity_at,
    spread,
    typical,
)
from subsampled_ols.fitting._estimate import Estimate, RowTerms
from subsampled_ols.fitting._estimator import Estimator
from subsampled_ols.fitting._exact_quantile import exact_quantile, loss_alone
from subsampled_ols.fitting._interior_point import minimise_check_loss
from subsampled_ols.fitting._iteration import (
    HeldRows,
    StreamedRows,
    Sums,
    Totals,
    WhitenedRows,
    totals_at,
)
from subsampled_ols.formula import Observed
from subsampled_ols.sampling import Census, DrawnSample, Scheme

_BAND_ROWS = 20_000  # how many rows near the fit are kept apart
_FURTHEST_END = 1.75  # times the half-width of an interval
_FEWEST_BEYOND = 10  # rows past the quantile, for each coefficient


@dataclass(frozen=True, kw_only=True)
class QuantileEstimate(Estimate):
    bandwidth: float  # of the kernel that estimates the density, for a typical row
    log_spread: Array  # (p,) coefficients for the logarithm of a row's spread over the typical one
    wide_share: float = 0.0  # these two are as in ``Density``
    wide_factor: float = 1.0

    def lines(self) -> Array:
        return np.column_stack([self.coefficients, self.log_spread])


@dataclass(frozen=True)
class Quantile(Estimator):
    q: float

    name = "Quantile"
    estimate_type = QuantileEstimate

    @classmethod
    def check(cls, q: float) -> Self:
        if np.ndim(q):
            raise OptionError("q must be one number here. For several, call smquantreg(q=[...]).")
        return cls(check_share("q", q))

    def varied(self, options: dict[str, Any]) -> Self:
        return self.check(options.pop("q")) if "q" in options else self

    @property
    def quantile(self) -> float:
        return self.q

    def _terms(self, density: Density, observed: Observed, lines: Array) -> RowTerms:
        """``lines`` holds each row's fitted quantile, and the logarithm of its spread."""
        curvature, below = density.at(observed.y - lines[:, 0], lines[:, 1])
        weight = observed.weight
        return RowTerms((self.q - below) * weight, curvature * weight, np.square(weight))

    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        found = cast(QuantileEstimate, estimate)
        return self._terms(
            Density(found.bandwidth, found.wide_share, found.wide_factor), observed, predictor
        )

    def _sums(self, density: Density, observed: Observed, lines: Array) -> Sums:
        """The loss, the density, and the weight of the rows on the fit and of all."""
        terms, weight = self._terms(density, observed, lines), observed.weight
        tied = weight * (np.abs(observed.y - lines[:, 0]) <= 1e-6 * density.bandwidth)
        numbers = [
            *loss_alone(self.q, observed, lines[:, 0]).numbers,
            terms.curvature,
            tied,
            weight,
        ]
        return Sums(numbers, terms.residual, [cast(Array, terms.curvature)])

    def _minimised(self, rows: HeldRows) -> tuple[Array, float]:
        """The solution beside the line for log |e|, and the sparsity of the scaled residuals."""
        y, weight, t = rows.observed.y, np.asarray(rows.observed.weight), rows.base.theta
        residual, size = y - rows.z @ t, np.inf
        while typical(residual) < size / 100:  # after an outlier has spoilt the start, go again
            size = typical(residual)
            t = t + minimise_check_loss(rows.z * weight[:, None], residual * weight, self.q)
            if np.abs(residual := y - rows.z @ t).max() <= 1e-12 * np.abs(y).max():
                return np.column_stack([t, 0 * t]), typical(y)  # every row is tied on the fit
        size = typical(residual)
        logarithms = np.log(np.clip(np.abs(residual) / size, 1e-2, 1e2))
        line = ((logarithms - np.average(logarithms, weights=weight)) * weight) @ rows.z
        sparsity = sparsity_at(self.q, residual / spread(rows.z @ line), weight)
        return np.column_stack([t, line]), sparsity if sparsity > 1e-6 * size else size

    def _density(self, rows: HeldRows, t: Array, sparsity: float, count: float) -> Density:
        weight = np.asarray(rows.observed.weight)
        return Density.of(self.q, _over_spread(rows, t), weight, sparsity, count, len(t))

    def _heap(self, rows: HeldRows, t: Array, count: float) -> list[str]:
        """Next to a heap the estimate is far from normal, and no standard error describes it."""
        y, weight, *_ = rows.observed
        value = heap_nearby(self.q, y, _over_spread(rows, t), np.asarray(weight), count)
        if value is None:
            return []
        share = np.average(y == value, weights=weight)
        value += rows.sample.design.response_shift
        return [
            f"About {share:.0%} of the responses equal {value:g}, and the fitted quantile lies "
            "close to that heap. The standard errors need a smooth response there, so the "
            "intervals may be much too narrow. Choose a q further from the heap, or model the "
            "chance of that value with smglm."
        ]

    def _checked(self, estimate: Estimate, rows: HeldRows, t: Array, density: Density) -> Estimate:
        """With a doubt if the test of the residuals' signs, which needs no density, accepts values
        far beyond an interval. ``t`` is the solution in the coordinates of these rows."""
        if estimate.cautions:
            return estimate
        z, (y, weight, *_), design = rows.z, rows.observed, rows.sample.design
        terms = self._terms(density, rows.observed, z @ t)
        bread = np.linalg.inv(weighted_gram(z, np.asarray(terms.curvature)))
        influences = z @ (bread @ design.user_columns(rows.base.root).T)  # on each coefficient
        squares = np.square(terms.residual)
        errors = np.sqrt(squares @ np.square(influences)) + np.finfo(float).tiny
        # How the fitted values move as a coefficient moves by one error, and the others follow.
        moves = z @ (bread @ (z.T * squares @ influences)) / errors
        residual, weak = (y - z @ t[:, 0])[:, None], np.zeros(design.p, bool)
        for side in (-1, 1):
            signs = self.q - (residual < side * _FURTHEST_END * 1.96 * moves)
            weak |= -side * (weight @ (signs * influences)) < 1.96 * errors
        if not (weak := weak & influences.any(axis=0)).any():
            return estimate
        doubt = (
            "The signs of the residuals allow values far outside the intervals of "
            f"{listing(np.array(design.names, object)[weak], 8)}, so those may be much too narrow. "
            "That happens near a heap of responses, near a gap between them, or in a thin tail. "
            "Use more rows, or another q."
        )
        return replace(estimate, doubts=[doubt])

    def _estimate(
        self,
        rows: WhitenedRows,
        t: Array,
        density: Density,
        count: int,
        totals: Totals,
        heap: list[str],
    ) -> tuple[Estimate, Array]:
        _, _, tied, total = totals.numbers
        cautions, k = [], len(t)
        if tied / total > 5 * k / count + hall_sheather(self.q, count):
            cautions.append(
                f"About {tied / total:.0%} of the responses are tied at the fitted quantile, as "
                "with counts or many zeros. The coefficients are right, but their standard errors "
                "and tests need a continuous response, and mean nothing here. Choose another q, "
                "use smglm or, for counts, add uniform noise that is one unit wide."
            )
        else:
            cautions += heap
        if (beyond := count * min(self.q, 1 - self.q)) < _FEWEST_BEYOND * k:
            cautions.append(
                f"Only about {counted(round(beyond))} of those fitted lie beyond q={self.q:g}, too "
                f"few for {counted(k, 'coefficient')}, so all intervals are doubtful. Use "
                f"{math.ceil(1.25 * _FEWEST_BEYOND * k / min(self.q, 1 - self.q)):,} rows or more, "
                "or a q nearer to 0.5."
            )
        estimate, root = rows.estimate(t[:, 0], totals.grams[0], self.q * (1 - self.q))
        shared, log_spread = vars(replace(estimate, cautions=cautions)), rows.base.root @ t[:, 1]
        return QuantileEstimate(**shared, **density._asdict(), log_spread=log_spread), root

    def solve(self, rows: WhitenedRows) -> Estimate:
        if not isinstance(rows, HeldRows):
            return self.on_census(cast(Census, rows.sample))
        t, sparsity = self._minimised(rows)
        density = self._density(rows, t, sparsity, effective_rows(rows.sample.draw.weight))
        count, totals = len(rows.z), rows.totals(t, partial(self._sums, density))
        estimate = self._estimate(rows, t, density, count, totals, self._heap(rows, t, count))[0]
        return self._checked(estimate, rows, t, density)

    def on_census(self, census: Census) -> Estimate:
        population, band = census.all_rows("FULL"), max(_BAND_ROWS, 40 * census.design.p)
        rows, scheme = StreamedRows(population), Scheme("RL", "exact", leverage_mix=0.1)
        small = census.n <= 2 * band
        scheme, r = (Scheme("UNIF"), census.n) if small else (scheme, band)
        first = HeldRows(DrawnSample.of(population, scheme, r, False, 0))
        own, sparsity = self._minimised(first)
        density = self._density(first, own, sparsity, census.n)
        heap, t = self._heap(first, own, census.n), rows.exact.upper @ first.base.root @ own
        if not small:
            terms = partial(self._terms, density)
            t[:, 0] = exact_quantile(self.q, rows, t.copy(), terms, density.bandwidth, band)
        totals = rows.totals(t, partial(self._sums, density))
        estimate, root = self._estimate(rows, t, density, census.n, totals, heap)
        if small:
            estimate = self._checked(estimate, first, own, density)
        meat = np.eye(len(t))  # without weights, that of the whitened rows
        if census.design.weighted:
            meat = rows.totals(t[:, 0], _squared_weights).grams[0]
        return replace(estimate, model_based=root.T @ meat @ root)

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        population = census.all_rows("The pseudo R-squared")
        plain = population.constant_only()
        pairs = (population, estimate), (plain, self.on_census(Census.of(plain)))
        summand = partial(loss_alone, self.q)
        losses = [totals_at(k.data, fitted.coefficients, summand).numbers[0] for k, fitted in pairs]
        return {"prsquared": float(1 - losses[0] / losses[1]) if losses[1] else np.nan}


def _over_spread(rows: HeldRows, t: Array) -> Array:
    """Each row's residual over its spread."""
    fitted, log_spread = (rows.z @ t).T
    return np.asarray((rows.observed.y - fitted) / spread(log_spread))


def _squared_weights(observed: Observed, _: Array) -> Sums:
    return Sums([], None, [np.square(observed.weight)])
