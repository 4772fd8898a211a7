"""Quantile regression: minimise Σ w ρ(y - x'β), where ρ(e) = e (q - [e < 0]).

All rows are fitted as Portnoy and Koenker propose. Near the solution the sign of most residuals is
settled, so those rows are summed into two, and a pass then checks that the optimum is the true one.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Linear, Quadratic, build, observed_rows
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.fitting._density import (
    Density,
    effective_rows,
    hall_sheather,
    heap_nearby,
    sparsity_at,
    spread,
    typical,
)
from subsampled_ols.fitting._estimator import Estimate, Estimator, RowTerms
from subsampled_ols.fitting._interior_point import check_loss, minimise_check_loss
from subsampled_ols.fitting._iteration import HeldRows, StreamedRows, Sums, Totals, WhitenedRows
from subsampled_ols.formula import Design, Observed, Values, evaluate, refuse_effects
from subsampled_ols.sampling import (
    Census,
    DrawnSample,
    Scheme,
    ScoringOptions,
    Subsample,
    leverage_map,
)
from subsampled_ols.sources import Block

_BAND_ROWS = 20_000  # how many rows near the fit are kept apart
_MOST_STEPS = 12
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
    census_covariance = "HC0"

    @classmethod
    def check(cls, q: float) -> Self:
        if np.ndim(q):
            raise OptionError("q must be one number. Fit each quantile with a call of its own.")
        return cls(check_share("q", q))

    def varied(self, options: dict[str, Any]) -> Self:
        return self.check(options.pop("q")) if "q" in options else self

    def refuse_effects(self, formula: str) -> None:
        refuse_effects(formula, "a quantile", "For the mean use smols. ")

    def quantile(self) -> float:
        return self.q

    def leverage_weight(self, terms: RowTerms) -> float:
        return 0.0

    def scheme(self, options: ScoringOptions, design: Design) -> Scheme:
        if options.residual_aware:
            raise OptionError(
                "residual_aware does not help a quantile, for which only a residual's sign counts. "
                "Leave it out."
            )
        return options.scheme(design)

    def remainder(self, rows: int, columns: int) -> float:
        """Bahadur's remainder, which fades only as the root of the sample size."""
        return math.sqrt(columns / (rows * self.q * (1 - self.q)))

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

    def _loss_sums(self, observed: Observed, predictor: Array) -> Sums:
        residual = observed.y - predictor
        score = (self.q - (residual < 0)) * observed.weight
        return Sums([score * residual], score)

    def _loss_alone(self, observed: Observed, predictor: Array) -> Sums:
        return Sums(self._loss_sums(observed, predictor).numbers)

    def _sums(self, density: Density, observed: Observed, lines: Array) -> Sums:
        """The loss, the density, and the weight of the rows on the fit and of all."""
        terms, weight = self._terms(density, observed, lines), observed.weight
        tied = weight * (np.abs(observed.y - lines[:, 0]) <= 1e-6 * density.bandwidth)
        numbers = [*self._loss_alone(observed, lines[:, 0]).numbers, terms.curvature, tied, weight]
        return Sums(numbers, terms.residual, [cast(Array, terms.curvature)])

    def _solve(self, rows: HeldRows) -> tuple[Array, float]:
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

    def on_subsample(self, sample: Subsample) -> tuple[Estimate, Array]:
        rows = HeldRows(sample)
        t, sparsity = self._solve(rows)
        density = self._density(rows, t, sparsity, effective_rows(sample.draw.weight))
        count = len(sample.y)
        totals = rows.totals(t, partial(self._sums, density))
        estimate, root = self._estimate(rows, t, density, count, totals, self._heap(rows, t, count))
        return estimate, rows.z @ root

    def on_census(self, census: Census) -> Estimate:
        population, band = census.all_rows("FULL"), max(_BAND_ROWS, 40 * census.design.p)
        rows, scheme = StreamedRows(population), Scheme("RL", "exact", leverage_mix=0.1)
        small = census.n <= 2 * band
        scheme, r = (Scheme("UNIF"), census.n) if small else (scheme, band)
        first = HeldRows(DrawnSample.of(population, scheme, r, False, 0))
        t, sparsity = self._solve(first)
        density = self._density(first, t, sparsity, census.n)
        heap, t = self._heap(first, t, census.n), rows.exact.upper @ first.base.root @ t
        if not small:
            t[:, 0] = self._exact(rows, t.copy(), density, band)
        totals = rows.totals(t, partial(self._sums, density))
        estimate, root = self._estimate(rows, t, density, census.n, totals, heap)
        meat = np.eye(len(t))  # without weights, that of the whitened rows
        if census.design.weighted:
            meat = rows.totals(t[:, 0], _squared_weights).grams[0]
        return replace(estimate, model_based=root.T @ meat @ root)

    def _approach(
        self, rows: StreamedRows, t: Array, kernel: Density, band: int
    ) -> tuple[Array, Array]:
        """Newton steps with the kernel's curvature, until a step would flip few residuals."""
        first = totals = rows.totals(t, partial(self._sums, kernel))
        density, weight = first.numbers[1], first.numbers[3] / rows.data.n
        t, damping = t[:, 0], 1.0
        for _ in range(_MOST_STEPS):
            step = damping * np.linalg.solve(first.grams[0], totals.gradient)
            if np.sqrt(density * (step @ first.grams[0] @ step)) / weight < band / 8:
                break
            found = rows.totals(t + step, self._loss_sums)
            if found.numbers[0] < totals.numbers[0]:
                t, totals = t + step, found
            else:
                damping /= 4
        return t, np.array([totals.numbers[0], density / first.numbers[3], weight])

    def _exact(
        self,
        rows: StreamedRows,
        t: Array,
        kernel: Density,
        band: int,
    ) -> Array:
        """Summing rows can only lower the loss, so an equal loss proves the optimum."""
        t, (loss, density, weight) = self._approach(rows, t, kernel, band)
        root, layout = rows.base.root, rows.whitening.layout
        reach = band / (2 * density * np.sqrt(rows.data.n * len(t) / weight))
        leverage, groups = leverage_map(layout, root), 256
        while True:
            job = partial(
                _reduced, layout, root, leverage, t, reach, 1e-6 * kernel.bandwidth, groups
            )
            parts = list(rows.data.rows.map(job, "Fitting", layout.block_rows))
            reduced = np.vstack([sum(sides for sides, _ in parts), *(near for _, near in parts)])
            z, y = reduced[:, :-1], reduced[:, -1]
            step = minimise_check_loss(z, y, self.q)
            least = check_loss(y - z @ step, self.q)
            (reached,) = rows.totals(t + step, self._loss_alone).numbers
            if min(reached, loss) <= least * (1 + 1e-12):
                return t + step if reached <= least * (1 + 1e-12) else t
            # After a step most of the way, the same band about the new fit is usually enough.
            wider = 1 if reached - least < (loss - least) / 20 else 3
            if reached < loss:
                t, loss = t + step, reached
            if not np.isfinite(reach := wider * reach) or (groups := 8 * groups) > 8**20:
                raise DataError(
                    "The quantile fit did not converge. Check for enormous values, or fit a sample."
                )

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        population = census.all_rows("The pseudo R-squared")
        plain = population.constant_only()
        losses = [
            StreamedRows(each)
            .totals(each.exact.upper @ fitted.coefficients, self._loss_alone)
            .numbers[0]
            for each, fitted in ((population, estimate), (plain, self.on_census(Census.of(plain))))
        ]
        return {"prsquared": float(1 - losses[0] / losses[1]) if losses[1] else np.nan}


def _over_spread(rows: HeldRows, t: Array) -> Array:
    """Each row's residual over its spread."""
    fitted, log_spread = (rows.z @ t).T
    return np.asarray((rows.observed.y - fitted) / spread(log_spread))


def _squared_weights(observed: Observed, _: Array) -> Sums:
    return Sums([], None, [np.square(observed.weight)])


def _distinct(rows: Array) -> Array:
    """A code for each distinct row. Sorting rows as bytes is far quicker than as numbers."""
    whole = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")
    return np.unique(whole.ravel(), return_inverse=True)[1]


def _reduced(
    layout: Layout,
    root: Array,
    leverage: Quadratic,
    t: Array,
    reach: float,
    tiny: float,
    groups: int,
    values: Values,
    source: Block,
) -> tuple[Array, Array]:
    """A block as weighted rows [z, e]: the sums of those above and below a band, and those in it.

    Equal rows are merged. Rows tied on the fit may be countless, so they are summed in groups.
    """
    block = build(layout, values).deferred()
    residual = block.response - block.times(Linear(layout, root @ t))
    near = np.square(residual) <= reach**2 * block.squares(leverage)[0] + tiny**2
    weights = [
        (side & ~near) * np.float64(1) * block.weight for side in (residual > 0, residual < 0)
    ]
    swept = block.sweep(
        rows=[residual, near], sums=[k * residual for k in weights], gradients=weights
    )
    sides = np.column_stack([np.array(swept.gradients)[:, : len(root)] @ root, swept.sums])
    residual, near = swept.rows
    if not len(ranks := np.flatnonzero(near)):
        return sides, np.zeros((0, len(t) + 1))
    chosen = source.take(values.rows.positions(ranks) - source.start)
    x, observed = observed_rows(layout.design, evaluate(layout.design.used, chosen))
    rows = np.column_stack([x @ root, residual[ranks]])
    labels = _distinct(np.column_stack([x, observed.y]))
    tied = np.abs(rows[:, -1]) <= tiny
    if len(distinct := np.unique(labels[tied])) > groups:
        labels[tied] = len(rows) + np.searchsorted(distinct, labels[tied]) * groups // len(distinct)
    labels = np.unique(labels, return_inverse=True)[1]
    rows *= np.reshape(observed.weight, (-1, 1))
    return sides, np.column_stack([np.bincount(labels, column) for column in rows.T])
