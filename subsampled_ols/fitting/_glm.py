"""Generalised linear models, by Newton's method with damped steps."""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Linear, Submatrix
from subsampled_ols.errors import DataError, OptionError, _TooFewRowsError
from subsampled_ols.fitting._estimator import Bread, Estimate, Estimator, RowTerms
from subsampled_ols.fitting._families import FAMILIES, LINKS, family_and_link
from subsampled_ols.fitting._iteration import HeldRows, StreamedRows, Sums, Totals, WhitenedRows
from subsampled_ols.fitting._separation import explain_separation
from subsampled_ols.formula import AllRows, Design, Observed, Specification, evaluate, learn
from subsampled_ols.sampling import (
    Census,
    DrawnSample,
    GramInverse,
    PilotedPopulation,
    Population,
    Scheme,
    ScoringOptions,
    Subsample,
)
from subsampled_ols.sources import Source

_MOST_STEPS = 100
_PATIENCE = 30  # steps after which directions with no curvature count as separated
_MOST_HALVINGS = 40
_FEWEST_PILOT_ROWS = 3000
_SHRINKAGE = 0.01  # of a pilot's response towards its mean, which rules out separation
_BY_DESIGN = 1 / 9  # what scores owe to the design alone, over what they owe to the residuals


@dataclass(frozen=True, kw_only=True)
class GlmEstimate(Estimate):
    mean_response: float
    dispersion: float  # Pearson's estimate where the family takes it to be 1, and otherwise 1
    separation: str

    def overdispersion(self) -> float:
        return self.dispersion

    def why_infinite(self) -> str:
        return self.separation


@dataclass(frozen=True)
class Glm(Estimator):
    family: str
    link: str

    name = "GLM"

    @classmethod
    def check(cls, family: object, *, exposed: bool) -> Self:
        self = cls(*family_and_link(family))
        if exposed and self.link != "log":
            raise OptionError(
                f"exposure= needs the log link, not {self.link!r}. To add its logarithm to the "
                "linear predictor anyway, write that as an offset, as in offset='np.log(years)'."
            )
        return self

    def counts_events(self) -> bool:
        return self.family == "binomial"

    def open(
        self,
        specification: Specification,
        source: Source,
        also: Sequence[str] = (),
        all_rows: AllRows | None = None,
    ) -> DesignData:
        events = self.counts_events()
        learnt = learn(specification, source, also=also, all_rows=all_rows, events=events)
        if (response := learnt.design.response) is not None:  # while its name is at hand
            first = evaluate(learnt.design.used, learnt.probed).factors[response.name]
            self._require_range(first.floats(), response.name)
        return DesignData.of(learnt, shift_response=False)

    @property
    def _observed_information(self) -> bool:
        """Whether the curvature differs from its expectation. The gamma's identity link keeps the
        expectation, because its own curvature can be negative."""
        canonical = self.link == FAMILIES[self.family].links[0]
        return not canonical and (self.family, self.link) != ("gamma", "identity")

    def population(self, data: DesignData) -> Population:
        return PilotedPopulation(data, self._pilot)

    def scheme(self, options: ScoringOptions, design: Design) -> Scheme:
        aware = options.residual_aware or options.method == "auto"
        return replace(options, residual_aware=aware).scheme(design)

    def mean(self, predictor: Array) -> Array:
        return LINKS[self.link].mean(np.clip(predictor, *LINKS[self.link].bounds))

    def impossible(self, predictor: Array) -> Array:
        """Which linear predictors stand for no mean that the family allows."""
        found = predictor < 0 if self.link in ("identity", "sqrt", "inverse") else False
        if self.family == "binomial" and self.link in ("log", "identity"):
            found = found | (predictor > LINKS[self.link].of(np.ones(1)))
        return np.broadcast_to(found, predictor.shape)

    def _require_range(self, y: Array, response: str = "y") -> None:
        family, low, high = FAMILIES[self.family], y.min(), y.max()
        if not family.allows(low, high):
            needs = family.needs
            if self.counts_events() and high == low + 1 and np.isin(y, [low, high]).all():
                needs = (
                    f"lie from 0 to 1. Name the code that means yes, as in "
                    f"I({response} == {high:g}) or, if {low:g} means yes, the same with that"
                )
            raise DataError(
                f"The response runs from {low:g} to {high:g} in some rows, but in the "
                f"{self.family} family it must {needs}."
            )

    def _rows(
        self, observed: Observed, eta: Array, *, for_loss: bool = False
    ) -> tuple[RowTerms, Array, Array | None]:
        """Each row's terms, μ and 1 - μ, for a linear predictor that includes the offset."""
        family, link, (y, weight, _) = FAMILIES[self.family], LINKS[self.link], observed
        eta = np.clip(eta, *link.bounds)
        mean, rest = link.mean(eta), None
        if self.family == "binomial":
            exact = for_loss or self.link != "logit"  # where its logarithm or inverse is taken
            rest = link.complement(eta) if link.complement and exact else 1 - mean
        variance, gap = family.variance(mean, rest), y - mean
        if self.link == family.links[0] != "inverse":  # the slope is the variance
            if isinstance(weight, np.ndarray):
                gap, variance = gap * weight, variance * weight
            return RowTerms(gap, variance, variance), mean, rest
        slope = link.slope(eta, mean)
        ratio = slope / variance
        expected = curvature = ratio * slope
        if self._observed_information:
            change = link.bend(eta, mean) / variance - ratio**2 * family.variance_slope(mean)
            curvature = np.maximum(expected - gap * change, 0.0)
        return RowTerms(gap * ratio * weight, curvature * weight, expected * weight), mean, rest

    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        """A sample's fit may give other rows an impossible mean, which is then moved inside."""
        self._require_range(observed.y)
        eta = predictor + observed.offset
        if self.link in ("identity", "sqrt", "inverse"):
            mean = np.array(cast(GlmEstimate, estimate).mean_response)
            eta = np.maximum(eta, 1e-3 * LINKS[self.link].of(mean))
        if self.family == "binomial" and self.link in ("log", "identity"):
            eta = np.minimum(eta, LINKS[self.link].of(np.array(1 - 1e-6)))
        return self._rows(observed, eta)[0]

    def nearby_response(
        self, observed: Observed, predictor: Array, spread: float, deviate: float
    ) -> Array:
        """Each row varies as the family says, whatever the spread of all of them."""
        mean = np.abs(self.mean(predictor + observed.offset))
        variance = FAMILIES[self.family].variance(mean, None) / observed.weight
        return np.maximum(observed.y + np.sqrt(variance) * deviate, 1e-3 * mean)

    def _step_sums(self, observed: Observed, predictor: Array) -> Sums:
        """The loss and Pearson's statistic; the scores; the curvature and its expectation."""
        self._require_range(observed.y)
        family, eta = FAMILIES[self.family], predictor + observed.offset
        with np.errstate(all="ignore"):  # an impossible mean makes the loss NaN
            terms, mean, rest = self._rows(observed, eta, for_loss=True)
            loss = np.sum(observed.weight * family.loss(observed.y, mean, rest))
        if not np.isfinite(loss) or (self.link == "sqrt" and eta.min() <= 0):
            nothing = np.zeros_like(eta)
            loss, terms = np.inf, RowTerms(nothing, nothing, nothing)
        pearson = 0.0  # rows of 0 and 1 cannot be overdispersed
        if np.isfinite(loss) and (
            not self.counts_events() or isinstance(observed.weight, np.ndarray)
        ):
            with np.errstate(all="ignore"):
                squares = (observed.y - mean) ** 2 / family.variance(mean, rest)
            pearson = np.nansum(observed.weight * squares)
        curvatures = [terms.curvature, terms.variance][: 1 + self._observed_information]
        return Sums(np.array([loss, pearson]), terms.residual, list(map(np.asarray, curvatures)))

    def _moments(self, observed: Observed, predictor: Array) -> Sums:
        self._require_range(observed.y)
        weight = np.broadcast_to(observed.weight, observed.y.shape)
        return Sums(np.array([weight.sum(), weight @ observed.y, weight @ (1 - observed.y)]))

    def _start_sums(
        self, mean: float, shrinkage: float, observed: Observed, predictor: Array
    ) -> Sums:
        eta = LINKS[self.link].of(observed.y + shrinkage * (mean - observed.y)) - observed.offset
        return Sums(np.zeros(1), eta * observed.weight)

    def _mean_response(self, rows: WhitenedRows) -> tuple[float, float]:
        """The sum of the weights, and the mean."""
        total, weighted, rest = rows.totals(np.zeros_like(rows.base.theta), self._moments).numbers
        # These are sums of zeros, so rounding cannot hide a response with one value.
        if weighted == 0 or (self.counts_events() and rest == 0):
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
        return total, weighted / total

    def _starts(self, rows: WhitenedRows, mean: float) -> Iterator[Array]:
        """Least squares on the link of a response drawn towards its mean, and then on the mean."""
        for shrinkage in (0.5, 1.0):
            yield rows.totals(
                np.zeros_like(rows.base.theta), partial(self._start_sums, mean, shrinkage)
            ).gradient

    def _newton(
        self, rows: WhitenedRows, starts: Iterable[Array], unit: float
    ) -> tuple[Array, Totals, Array | None]:
        """The solution, the totals just before it, and the last step if it converged.

        ``unit`` is the loss that one row could gain, against which progress is judged.
        """
        for t in starts:
            if np.isfinite((totals := rows.totals(t, self._step_sums)).numbers[0]):
                break
        else:
            raise self._no_convergence()
        for count in range(_MOST_STEPS):
            values, vectors = np.linalg.eigh(totals.grams[0])
            step = vectors @ (
                totals.gradient @ vectors / np.maximum(values, 1e-14 * values[-1] + 1e-300)
            )
            if step @ totals.gradient < 1e-10 * unit:
                return t + step, totals, step
            firm = values > 1e-9 * values[-1]
            rest = np.square(totals.gradient @ vectors[:, firm]) @ (1 / values[firm])
            if count >= _PATIENCE and not firm.all() and rest < 1e-10 * unit:
                return t, totals, None
            loss = totals.numbers[0]
            for _ in range(_MOST_HALVINGS):
                totals = rows.totals(t + step, self._step_sums)
                if totals.numbers[0] <= loss + 1e-12 * abs(loss):
                    break
                step /= 2
            else:
                break
            t = t + step
        raise self._no_convergence()

    def _no_convergence(self) -> DataError:
        return _TooFewRowsError(
            f"The fit did not converge. With the {self.link} link the best fit may need an "
            "impossible mean, or the predictors may nearly separate the responses. Use the "
            f"{'logit' if self.counts_events() else 'log'} link if you have not, or fewer terms."
        )

    def _fit(
        self,
        rows: WhitenedRows,
        sample: Census | Subsample,
        total: float,
        mean: float,
        starts: Iterable[Array],
    ) -> tuple[Estimate, Array]:
        at_mean = self._rows(Observed(np.array([mean])), LINKS[self.link].of(np.array([mean])))[0]
        usual, weight = float(np.ravel(at_mean.variance)[0]), total / sample.n
        unit = weight * (
            1.0 if self.family == "gamma" else min(usual, 1.0) if self.counts_events() else mean
        )
        t, totals, step = self._newton(rows, starts, unit)
        values, vectors = np.linalg.eigh(totals.grams[0])
        # Under separation the loss stops falling while some linear predictors march on.
        null = values < 1e-7 * usual
        if step is not None:
            null &= np.linalg.norm(step @ vectors[:, null]) > 0.01 * weight**0.5
        separation = ""
        if null.any():
            separation = explain_separation(
                self.counts_events(),
                sample,
                rows.base.root @ vectors[:, null] @ (t @ vectors[:, null]),
            )
            if null.all():
                if isinstance(sample, DrawnSample):  # this raises if the data are to blame
                    self.on_census(Census.of(Population(sample.population.data)))
                raise _TooFewRowsError(f"No coefficient has a finite estimate. {separation}")
        freedom = sample.n * (
            1 - len(t) / (len(sample.y) if isinstance(sample, Subsample) else sample.n)
        )
        pearson = float(totals.numbers[1] / freedom)
        scale, dispersion = (pearson, 1.0) if self.family == "gamma" else (1.0, pearson)
        estimate, root = rows.estimate(t, totals.grams[0], scale, null)
        if self._observed_information:  # statsmodels' nonrobust uses the expected information
            estimate = replace(estimate, model_based=np.linalg.inv(root.T @ totals.grams[1] @ root))
        return GlmEstimate(
            **vars(estimate), mean_response=mean, dispersion=dispersion, separation=separation
        ), root

    def on_subsample(self, sample: Subsample) -> tuple[Estimate, Array]:
        if isinstance(sample, DrawnSample) and sample.method == "UNIF":  # no pass has seen y yet
            data = sample.population.data
            data.fold(
                Layout(data.design, response=True), self._check_block, operator.or_, "Reading"
            )
        return self._on_held_rows(sample)

    def _check_block(self, block: Submatrix) -> bool:
        self._require_range(block.response)
        return True

    def _on_held_rows(self, sample: Subsample) -> tuple[Estimate, Array]:
        rows = HeldRows(sample)
        total, mean = self._mean_response(rows)
        estimate, root = self._fit(rows, sample, total, mean, self._starts(rows, mean))
        return estimate, rows.z @ root

    def on_census(self, census: Census) -> Estimate:
        """Large data start from a sample's fit, which saves most of the passes."""
        population = census.all_rows("FULL")
        rows, first = StreamedRows(population), []
        if isinstance(population, PilotedPopulation) and census.n > 10 * _pilot_size(census.design):
            first = [rows.exact.upper @ np.asarray(population.pilot(False).coefficients)]
        total, mean = self._mean_response(rows)
        return self._fit(
            rows, census, total, mean, itertools.chain(first, self._starts(rows, mean))
        )[0]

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
        self._require_range(sample.y)
        if np.ptp(sample.y) == 0:
            self._mean_response(StreamedRows(population))
        mean = float(np.average(sample.y, weights=weight))
        shrunk = replace(sample, y=sample.y + _SHRINKAGE * (mean - sample.y))
        estimate, _ = self._on_held_rows(shrunk)
        terms = self.terms(sample.observed, sample.x @ estimate.coefficients, estimate)
        typical = [
            float(
                np.average(np.abs(np.broadcast_to(part, weight.shape)), weights=sample.draw.weight)
            )
            for part in (terms.variance, terms.residual)
        ]
        root = Bread.of(sample, sample.draw.weight * (terms.variance + 1e-3 * typical[0])).root
        sketched = sample.scores == "sketch"
        careful = not sketched and not population.exact.well_conditioned
        working = partial(self._working, estimate, typical[0], typical[1])
        return GramInverse(
            root, sample.n, estimate.coefficients, 0.0, not careful, sketched, working
        )

    def _working(
        self, pilot: Estimate, variance: float, residual: float, block: Submatrix
    ) -> tuple[Array, Array]:
        """The floors keep every row within reach, however sure of it the pilot is."""
        predictor = block.times(Linear(block.layout, pilot.coefficients))
        terms = self.terms(block.observed, predictor, pilot)
        weights = np.asarray(terms.variance + 1e-3 * variance)
        return weights, (np.abs(terms.residual) + _BY_DESIGN * residual) / np.sqrt(weights)

    def statsmodels_family(self) -> Any:
        from statsmodels.genmod import families

        names = {"cloglog": "CLogLog", "inverse": "InversePower"}
        link = getattr(families.links, names.get(self.link, self.link.capitalize()))()
        return getattr(families, self.family.capitalize())(link, check_link=False)

    def _fit_sums(self, scale: float, observed: Observed, predictor: Array) -> Sums:
        family, (y, weight, offset) = self.statsmodels_family(), observed
        mean = self.mean(predictor + offset)
        pearson = np.sum(weight * (y - mean) ** 2 / family.variance(mean))
        likelihood = family.loglike(y, mean, var_weights=weight, scale=scale)
        return Sums(np.array([family.deviance(y, mean, var_weights=weight), pearson, likelihood]))

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        population = census.all_rows("The deviance")
        summand = partial(self._fit_sums, estimate.scale)
        plain = population.constant_only()
        found = []
        for each, fitted in ((population, estimate), (plain, self.on_census(Census.of(plain)))):
            t = each.exact.upper @ fitted.coefficients
            found += StreamedRows(each).totals(t, summand).numbers.tolist()
        names = "deviance pearson_chi2 llf null_deviance null_pearson_chi2 llnull"
        return dict(zip(names.split(), found, strict=True))


def _pilot_size(design: Design) -> int:
    return max(_FEWEST_PILOT_ROWS, 20 * design.p)
