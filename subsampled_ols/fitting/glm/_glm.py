"""The estimator of a generalised linear model, and the pilot from which its scores come.

The pilot is a sample of max(3,000, 20p) rows, drawn with a fixed seed by least squares'
``residual_aware`` scores, so it is rich in rare events. Its response is moved 1% towards the mean,
which rules out separation. With the pilot's working weight v = μ'²/V, a named method is its usual
formula on the rows √v·x. ``auto`` has the score (|u| + ū/9)·√(x'H⁻¹x), where H = Σ v xx' and ū is
the mean of |u|, and then mixes in 10% of leverage. The term ū/9 keeps every row within reach when
the pilot is wrong.

Under separation the loss stops falling while some linear predictors keep moving. The coefficients
that move with them are NaN, and the others are the limit of the fit.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self, cast

import numpy as np

from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Linear, Submatrix
from subsampled_ols.errors import DataError, OptionError, _TooFewRowsError
from subsampled_ols.fitting._estimate import Estimate, RowTerms
from subsampled_ols.fitting._estimator import Smooth
from subsampled_ols.fitting._iteration import (
    HeldRows,
    StreamedRows,
    Summand,
    Sums,
    Totals,
    WhitenedRows,
    totals_at,
)
from subsampled_ols.fitting._least_squares import Bread
from subsampled_ols.fitting._newton import newton
from subsampled_ols.fitting.glm._absorbed import absorb_and_fit
from subsampled_ols.fitting.glm._families import family_and_link
from subsampled_ols.fitting.glm._likelihood import Likelihood
from subsampled_ols.fitting.glm._separation import explain_separation
from subsampled_ols.formula import Design, Observed
from subsampled_ols.sampling import (
    Census,
    DrawnSample,
    GramInverse,
    PilotedPopulation,
    Population,
    Scheme,
)

_FEWEST_PILOT_ROWS = 3000
_SHRINKAGE = 0.01  # of a pilot's response towards its mean, which rules out separation
_BY_DESIGN = 1 / 9  # what scores owe to the design alone, over what they owe to the residuals


@dataclass(frozen=True, kw_only=True)
class GlmEstimate(Estimate):
    mean_response: float
    dispersion: float = 1.0  # Pearson's estimate, where the scale is taken to be 1
    expected_information: bool = False  # whether the bread is made of it, whatever the link

    def overdispersion(self, cases: float) -> float:
        """Pearson's statistic is noisy where events are rare."""
        events = self.mean_weight * min(abs(self.mean_response), abs(1 - self.mean_response) or 1)
        noise = np.sqrt((2 + 1 / max(events, 1e-12) * (self.mean_response < 1)) / cases)
        return self.dispersion if self.dispersion > 1.2 + 3 * noise else 1.0


class _Moments(NamedTuple):
    weight: float  # the sum of the weights
    cases: float
    mean: float


@dataclass(frozen=True)
class Glm(Likelihood, Smooth):
    name = "GLM"
    estimate_type = GlmEstimate
    seeks_residuals = True
    census_covariance = "nonrobust"
    cure_for_weights = (
        "But if the weights count identical rows, as in a table of counts, pass them as "
        "freq_weights= instead. Otherwise, as for a survey's weights, use cov_type='HC0'."
    )

    @classmethod
    def check(cls, family: object, *, exposed: bool, scale: str | float | None = None) -> Self:
        self = cls(*family_and_link(family), eql=bool(getattr(family, "eql", False)))
        if exposed and self.link != "log":
            raise OptionError(
                f"exposure= needs the log link, not {self.link!r}. To add its logarithm to the "
                "linear predictor anyway, write that as an offset, as in offset='np.log(years)'."
            )
        return self.varied({"scale": scale})

    def varied(self, options: dict[str, Any]) -> Self:
        if (scale := options.pop("scale", None)) is None:
            return self
        if isinstance(scale, Real) and not isinstance(scale, bool) and 0 < float(scale) < np.inf:
            return replace(self, scale=float(scale))
        if str(scale).lower() not in ("x2", "dev"):
            raise OptionError(f"scale={scale!r} must be 'X2', 'dev' or a positive number.")
        return replace(self, scale=choice("scale", scale, ["X2", "dev"]))

    def adapted(self, data: DesignData) -> DesignData:
        """The response is not shifted. Where the scale is known, no row need be spare."""
        design, known = replace(data.design, response_shift=0.0), self.distribution.power is None
        counted = design.weighted or not self.counts_events
        return DesignData(design, data.rows, saturable=known and counted and self.scale is None)

    def absorbing(self, data: DesignData) -> DesignData:
        return absorb_and_fit(self, data)

    def population(self, data: DesignData) -> Population:
        return PilotedPopulation(data, self._pilot)

    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        """A sample's fit may give other rows an impossible mean, which is then moved inside."""
        eta = predictor + observed.offset
        if self._needs_positive:
            mean = np.array(cast(GlmEstimate, estimate).mean_response)
            eta = np.maximum(eta, 1e-3 * self.curve.of(mean))
        if self.family == "binomial" and self.link in ("log", "identity"):
            eta = np.minimum(eta, self.curve.of(np.array(1 - 1e-6)))
        terms = self.row_terms(observed, eta)[0]
        expected = cast(GlmEstimate, estimate).expected_information
        return terms._replace(curvature=terms.variance) if expected else terms

    def nearby_response(
        self, observed: Observed, predictor: Array, spread: float, deviate: float
    ) -> Array:
        """Each row varies as the family says, whatever the spread of all of them."""
        if self.family == "gaussian":
            return super().nearby_response(observed, predictor, spread, deviate)
        mean = np.abs(self.mean(predictor + observed.offset))
        variance = self.distribution.variance(mean, None) / observed.weight
        return np.maximum(observed.y + np.sqrt(variance) * deviate, 1e-3 * mean)

    def _moments(self, observed: Observed, predictor: Array) -> Sums:
        y, weight = observed.y, observed.weight
        allowed = self.distribution.allows(y, y)
        return Sums([weight, observed.frequency, weight * y, weight * (1 - y), 1.0 - allowed])

    def _range_sums(self, observed: Observed, _: Array) -> Sums:
        self.require_range(np.asarray(observed.y))
        return Sums([])

    def _start_sums(
        self, mean: float, shrinkage: float, observed: Observed, predictor: Array
    ) -> Sums:
        eta = self.curve.of(observed.y + shrinkage * (mean - observed.y)) - observed.offset
        # A Gaussian response may lie outside the range of its link.
        return Sums([], np.where(np.abs(eta) < np.inf, eta, 0.0) * observed.weight)

    def mean_response(self, rows: WhitenedRows) -> _Moments:
        zeros = np.zeros_like(rows.base.theta)
        total, cases, weighted, rest, outside = rows.totals(zeros, self._moments).numbers
        if outside:
            rows.totals(zeros, self._range_sums)
        # These are sums of zeros, so rounding cannot hide a response with one value.
        if (weighted == 0 and self.family != "gaussian") or (self.counts_events and rest == 0):
            where, cure = "data", "Check the response."
            if isinstance(rows, HeldRows):
                where = "sample"
                cure = (
                    "Check that empty cells do not stand for the other answer, or measure more."
                    if rows.sample.population is None
                    else "Use method='auto', which seeks rare events, a larger r or method='FULL'."
                )
            raise _TooFewRowsError(
                f"The response is {weighted / total:g} in every row of the {where}, so there is "
                f"nothing to fit. {cure}"
            )
        if weighted <= 0 and self.link == "log":
            raise DataError("The response's mean is not positive, so the log link cannot fit it.")
        return _Moments(total, cases, weighted / total)

    def _starts(self, rows: WhitenedRows, mean: float) -> Iterator[Array]:
        """Least squares on the link of a response drawn towards its mean, and then on the mean."""
        for shrinkage in (0.5, 1.0):
            yield rows.totals(
                np.zeros_like(rows.base.theta), partial(self._start_sums, mean, shrinkage)
            ).gradient

    def _no_convergence(self) -> DataError:
        return _TooFewRowsError(
            f"The fit did not converge. With the {self.link} link the best fit may need an "
            "impossible mean, or the predictors may nearly separate the responses. Use the "
            f"{'logit' if self.counts_events else 'log'} link if you have not, or fewer terms."
        )

    def _usual_curvature(self, mean: float) -> float:
        terms = self.row_terms(Observed(np.array([mean])), self.curve.of(np.array([mean])))[0]
        return float(np.ravel(terms.variance)[0])

    def unit(self, rows: WhitenedRows, moments: _Moments) -> float:
        """The loss that one row could gain."""
        weight, mean, power = moments.weight / rows.sample.n, moments.mean, self.distribution.power
        if power is None:
            unit = weight * (min(self._usual_curvature(mean), 1.0) if self.counts_events else mean)
        elif power:
            unit = weight * mean ** (2 - power)
        else:
            unit = rows.base.spread + 1e-12 * weight * mean**2
        quick = self.observed_information or self.link == self.distribution.links[0]
        # Fisher's scoring nears the solution only linearly.
        return unit if quick or self.family == "gamma" else 1e-5 * unit

    def _fit(self, rows: WhitenedRows, *first: Array, firm: bool = False) -> Estimate:
        """``first`` may hold a start that is better than the usual ones.

        If it must be ``firm``, a direction with next to no curvature counts as no convergence.
        """
        sample, moments = rows.sample, self.mean_response(rows)
        (total, cases, mean), exact = moments, self.link == self.distribution.canonical
        _require_cases(sample.design, cases, len(rows.base.theta))
        starts = itertools.chain(first, self._starts(rows, mean))
        usual, unit = self._usual_curvature(mean), self.unit(rows, moments)
        found = newton(rows, self.step_sums, starts, unit, exact=exact or self.observed_information)
        if found is None:
            raise self._no_convergence()
        t, totals, step = found
        values, vectors = np.linalg.eigh(totals.grams[0])
        # Under separation the loss stops falling while some linear predictors march on.
        null, separation = values < 1e-7 * usual, ""
        if firm and null.any():
            raise self._no_convergence()
        if step is not None:
            null &= np.linalg.norm(step @ vectors[:, null]) > 0.01 * (total / sample.n) ** 0.5
        if null.any():
            direction = rows.base.root @ vectors[:, null] @ (t @ vectors[:, null])
            separation = explain_separation(self.counts_events, sample, direction)
        if null.all():
            if isinstance(sample, DrawnSample):  # this raises if the data are to blame
                self._fit(StreamedRows(Population(sample.population.data)))
            raise _TooFewRowsError(f"No coefficient has a finite estimate. {separation}")
        estimate, root = rows.estimate(t, totals.grams[0], 1.0, null)
        if self.observed_information:  # statsmodels' nonrobust uses the expected information
            estimate = replace(estimate, model_based=np.linalg.inv(root.T @ totals.grams[1] @ root))
        freedom = cases * (1 - len(t) / (len(rows.z) if isinstance(rows, HeldRows) else cases))
        estimate, at = replace(estimate, separation=separation), partial(rows.totals, t)
        return self._scaled(estimate, sample.design, moments, totals.numbers[1], freedom, at)

    def _scaled(
        self,
        estimate: Estimate,
        design: Design,
        moments: _Moments,
        pearson: float,
        freedom: float,
        at: Callable[[Summand], Totals],
    ) -> Estimate:
        """With its scale. ``at`` sums over the rows at the estimate."""
        scale = dispersion = float(pearson / freedom) if freedom > 0 else np.nan
        if self.scale == "dev":
            scale = float(at(partial(self.fit_sums, 1.0)).numbers[0] / freedom)
        frequency = float(moments.cases) if "freq_weights" in design.extras else None
        estimate = replace(estimate, scale=self.usual_scale(scale), frequency=frequency)
        dispersion = dispersion if self.distribution.power is None and self.scale is None else 1.0
        return GlmEstimate(**vars(estimate), mean_response=moments.mean, dispersion=dispersion)

    def usual_scale(self, pearson: float) -> float:
        if isinstance(self.scale, float):
            return self.scale
        return 1.0 if self.scale is None and self.distribution.power is None else pearson

    @property
    def is_convex(self) -> bool:
        bounded = self._needs_positive or (self.counts_events and self.link in ("log", "identity"))
        return not bounded and (
            self.observed_information or self.link == self.distribution.canonical
        )

    def flat_predictor(self, observed: Observed, weight: Array) -> Array | float:
        with np.errstate(all="ignore"):
            flat = self.curve.of(np.array(np.average(observed.y, weights=weight)))
        return flat - np.average(observed.offset, weights=weight)

    def completed(self, data: DesignData, estimate: Estimate, pearson: float) -> Estimate:
        at = partial(totals_at, data, estimate.coefficients)
        total, cases, weighted, _, outside = at(self._moments).numbers
        if outside:
            at(self._range_sums)
        moments, freedom = _Moments(total, cases, weighted / total), cases - data.design.p
        _require_cases(data.design, cases, data.design.p)
        return self._scaled(estimate, data.design, moments, pearson, freedom, at)

    def solve(self, rows: WhitenedRows) -> Estimate:
        """All the rows of large data start from the pilot's fit, which saves most of the passes."""
        sample, population = rows.sample, rows.sample.population
        if isinstance(rows, StreamedRows) and rows.data.fitted:
            return self._with_effects(rows.data)
        if isinstance(rows, StreamedRows) and rows.start is not None:
            # A start far along a separating direction would hide it, so such data start afresh.
            with suppress(_TooFewRowsError):
                return self._fit(rows, rows.exact.upper @ rows.start, firm=True)
        if isinstance(sample, DrawnSample) and sample.method == "UNIF":  # no pass has seen y yet
            layout = Layout(sample.design, response=True)
            sample.population.data.fold(layout, self._check_block, operator.or_, "Reading")
        large = isinstance(population, PilotedPopulation) and sample.n > 10 * _pilot_size(
            sample.design
        )
        if large and isinstance(rows, StreamedRows):
            pilot = cast(PilotedPopulation, population).pilot(False)
            return self._fit(rows, rows.exact.upper @ np.asarray(pilot.coefficients))
        return self._fit(rows)

    def _with_effects(self, data: DesignData) -> Estimate:
        """As in fixest, the errors rest on the expected information."""
        estimate, moments, pearson = cast(tuple[Estimate, _Moments, float], data.fitted)
        rank = estimate.rank + data.design.absorbed_rank
        _require_cases(data.design, moments.cases, rank)
        at = partial(totals_at, data, estimate.coefficients)
        found = self._scaled(estimate, data.design, moments, pearson, moments.cases - rank, at)
        return replace(cast(GlmEstimate, found), expected_information=True)

    def _check_block(self, block: Submatrix) -> bool:
        self.require_range(block.response)
        return True

    def _pilot(self, population: Population, sketched: bool) -> GramInverse:
        """Rows with large residuals from least squares are favoured, and so are rare events.

        The seed is fixed, so that scores depend on the data alone.
        """
        scheme = Scheme(
            "RL", "sketch" if sketched else "exact", leverage_mix=0.1, residual_aware=True
        )
        size = min(_pilot_size(population.data.design), population.data.source.n_rows)
        sample = DrawnSample.of(
            population, scheme, size, size < population.data.source.n_rows / 100, 0
        )
        weight = sample.draw.weight * sample.prior
        self.require_range(sample.y)
        if np.ptp(sample.y) == 0:
            self.mean_response(StreamedRows(population))
        mean = float(np.average(sample.y, weights=weight))
        shrunk = replace(sample, y=sample.y + _SHRINKAGE * (mean - sample.y))
        estimate = self._fit(HeldRows(shrunk))
        terms = self.terms(sample.observed, sample.x @ estimate.coefficients, estimate)
        typical = [
            float(
                np.average(np.abs(np.broadcast_to(part, weight.shape)), weights=sample.draw.weight)
            )
            for part in (terms.variance, terms.residual)
        ]
        root = Bread.of(sample, sample.draw.weight * (terms.variance + 1e-3 * typical[0])).root
        sketched = sample.scores == "sketch"
        careful = not sketched and not population.least_squares().well_conditioned
        working = partial(self._working, estimate, typical[0], typical[1])
        return GramInverse(
            root, sample.n, estimate.coefficients, 0.0, not careful, sketched, working
        )

    def _working(
        self, pilot: Estimate, variance: float, residual: float, block: Submatrix
    ) -> tuple[Array, Array]:
        """The floors keep every row within reach, however sure of it the pilot is."""
        if not (block.logical and self.distribution.allows(0, 1)):
            self.require_range(np.asarray(block.response))
        predictor = block.times(Linear(block.layout, pilot.coefficients))
        terms = self.terms(block.observed, predictor, pilot)
        weights = cast(Array, terms.variance + 1e-3 * variance)
        return weights, (np.abs(terms.residual) + _BY_DESIGN * residual) / np.sqrt(weights)

    def measures(self, data: DesignData, estimate: Estimate, scale: float) -> list[float]:
        """The deviance, Pearson's statistic, and the log-likelihood at this scale."""
        return totals_at(
            data, estimate.coefficients, partial(self.fit_sums, scale)
        ).numbers.tolist()

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        plain = (population := census.all_rows("The deviance")).constant_only()
        found = self.measures(population.data, estimate, estimate.scale)
        if (self.family, self.link) == ("gaussian", "identity"):  # at the scale that maximises it
            scale = found[0] / (estimate.frequency or census.n)
            found = self.measures(population.data, estimate, scale)
        found += self.measures(plain.data, self._fit(StreamedRows(plain)), estimate.scale)
        names = "deviance pearson_chi2 llf null_deviance null_pearson_chi2 llnull"
        return dict(zip(names.split(), found, strict=True))


def _require_cases(design: Design, cases: float, rank: int) -> None:
    if "freq_weights" in design.extras and cases < rank:
        raise _TooFewRowsError(
            f"freq_weights sum to {cases:.3g}, which is fewer cases than the {rank:,} "
            "coefficients. They must count identical rows; pass shares or other relative weights "
            "as weights=, with cov_type='HC0'."
        )


def _pilot_size(design: Design) -> int:
    return max(_FEWEST_PILOT_ROWS, 20 * design.p)
