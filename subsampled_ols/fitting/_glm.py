"""Generalised linear models, by Newton's method with damped steps."""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self, cast

import numpy as np

from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Linear, Submatrix
from subsampled_ols.errors import DataError, OptionError, _TooFewRowsError
from subsampled_ols.fitting._estimator import Bread, Estimate, Estimator, RowTerms
from subsampled_ols.fitting._families import Family, family_and_link, family_named
from subsampled_ols.fitting._iteration import HeldRows, StreamedRows, Sums, Totals, WhitenedRows
from subsampled_ols.fitting._links import Link, link_named, link_power
from subsampled_ols.fitting._separation import explain_separation
from subsampled_ols.formula import (
    AllRows,
    Design,
    Observed,
    Specification,
    evaluate,
    learn,
    refuse_effects,
)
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
    dispersion: float  # Pearson's estimate where the scale is taken to be 1, and otherwise 1
    separation: str
    frequency: float | None = None  # the sum of the frequency weights

    def cases(self) -> float | None:
        return self.frequency

    def overdispersion(self, cases: float) -> float:
        """Pearson's statistic is noisy where events are rare."""
        events = self.mean_weight * min(abs(self.mean_response), abs(1 - self.mean_response) or 1)
        noise = np.sqrt((2 + 1 / max(events, 1e-12) * (self.mean_response < 1)) / cases)
        return self.dispersion if self.dispersion > 1.2 + 3 * noise else 1.0

    def why_infinite(self) -> str:
        return self.separation


class _Moments(NamedTuple):
    weight: float  # the sum of the weights
    cases: float
    mean: float


@dataclass(frozen=True)
class Glm(Estimator):
    family: str
    link: str
    parameter: float | None = None  # a Tweedie's power, or a negative binomial's alpha
    scale: str | float | None = None  # "X2", "dev" or a number, in place of the family's rule
    eql: bool = False  # whether a Tweedie's likelihood is the extended quasi-likelihood

    name = "GLM"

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

    @property
    def _family(self) -> Family:
        return family_named(self.family, self.parameter)

    @property
    def curve(self) -> Link:
        return link_named(self.link)

    @property
    def _needs_positive(self) -> bool:
        """Whether only a positive linear predictor stands for a possible mean."""
        return link_power(self.link) is not None and self.family != "gaussian"

    def counts_events(self) -> bool:
        return self.family == "binomial"

    def refuse_effects(self, formula: str) -> None:
        nearest = "For a linear model use smols; pyfixest's fepois and feglm absorb them in GLMs. "
        refuse_effects(formula, "a GLM", nearest)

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
        return self.adapted(DesignData.of(learnt))

    def adapted(self, data: DesignData) -> DesignData:
        """The response is not shifted. Where the scale is known, no row need be spare."""
        design, known = replace(data.design, response_shift=0.0), self._family.power is None
        counted = design.weighted or not self.counts_events()
        return DesignData(design, data.rows, saturable=known and counted and self.scale is None)

    @property
    def _observed_information(self) -> bool:
        """Whether the curvature differs from its expectation, which is kept if it could be
        negative."""
        return self.link in self._family.convex

    def population(self, data: DesignData) -> Population:
        return PilotedPopulation(data, self._pilot)

    def scheme(self, options: ScoringOptions, design: Design) -> Scheme:
        aware = options.residual_aware or options.method == "auto"
        return replace(options, residual_aware=aware).scheme(design)

    def mean(self, predictor: Array) -> Array:
        return self.curve.mean(np.clip(predictor, *self.curve.bounds))

    def impossible(self, predictor: Array) -> Array:
        """Which linear predictors stand for no mean that the family allows."""
        found = predictor < 0 if self._needs_positive else False
        if self.family == "binomial" and self.link in ("log", "identity"):
            found = found | (predictor > self.curve.of(np.ones(1)))
        return np.broadcast_to(found, predictor.shape)

    def _require_range(self, y: Array, response: str = "y") -> None:
        family, low, high = self._family, y.min(), y.max()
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
        family, link, y, weight = self._family, self.curve, observed.y, observed.weight
        eta = np.clip(eta, *link.bounds)
        if for_loss and self.link == "logit":  # both with all their digits, from one exponential
            total = 1 + (odds := np.exp(eta))
            mean, rest = odds / total, 1 / total
        else:
            mean, rest = link.mean(eta), None
            if self.family == "binomial":
                rest = link.complement(eta) if link.complement else 1 - mean
        variance, gap = family.variance(mean, rest), y - mean
        if self.link == family.canonical:  # the slope is the variance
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
        eta = predictor + observed.offset
        if self._needs_positive:
            mean = np.array(cast(GlmEstimate, estimate).mean_response)
            eta = np.maximum(eta, 1e-3 * self.curve.of(mean))
        if self.family == "binomial" and self.link in ("log", "identity"):
            eta = np.minimum(eta, self.curve.of(np.array(1 - 1e-6)))
        return self._rows(observed, eta)[0]

    def nearby_response(
        self, observed: Observed, predictor: Array, spread: float, deviate: float
    ) -> Array:
        """Each row varies as the family says, whatever the spread of all of them."""
        if self.family == "gaussian":
            return super().nearby_response(observed, predictor, spread, deviate)
        mean = np.abs(self.mean(predictor + observed.offset))
        variance = self._family.variance(mean, None) / observed.weight
        return np.maximum(observed.y + np.sqrt(variance) * deviate, 1e-3 * mean)

    def _step_sums(self, observed: Observed, predictor: Array) -> Sums:
        """The loss and Pearson's statistic; the scores; the curvature and its expectation."""
        family, eta, (y, weight, *_) = self._family, predictor + observed.offset, observed
        terms, mean, rest = self._rows(observed, eta, for_loss=True)
        if self.link == "logit":  # the family's loss, with one logarithm in place of two
            larger = np.maximum(mean, cast(Array, rest))
            loss = weight * (np.maximum(eta, 0.0) - y * eta - np.log(larger))
        else:
            loss = weight * family.loss(y, mean, rest)  # NaN for an impossible mean
        pearson: Array | float = 0.0
        if self._needs_positive:
            loss = np.where(eta > 0, loss, np.inf)
        if not self.counts_events() or np.ndim(weight) or self.scale:  # 0 and 1 have no dispersion
            squares = (y - mean) ** 2 / family.variance(mean, rest)
            pearson = weight * np.where(np.isnan(squares), 0.0, squares)
        curvatures = [terms.curvature, terms.variance][: 1 + self._observed_information]
        return Sums([loss, pearson], terms.residual, curvatures)  # type: ignore[arg-type]

    def _moments(self, observed: Observed, predictor: Array) -> Sums:
        y, weight = observed.y, observed.weight
        allowed = self._family.allows(y, y)
        return Sums([weight, observed.frequency, weight * y, weight * (1 - y), 1.0 - allowed])

    def _range_sums(self, observed: Observed, _: Array) -> Sums:
        self._require_range(np.asarray(observed.y))
        return Sums([])

    def _start_sums(
        self, mean: float, shrinkage: float, observed: Observed, predictor: Array
    ) -> Sums:
        eta = self.curve.of(observed.y + shrinkage * (mean - observed.y)) - observed.offset
        # A Gaussian response may lie outside the range of its link.
        return Sums([], np.where(np.abs(eta) < np.inf, eta, 0.0) * observed.weight)

    def _mean_response(self, rows: WhitenedRows) -> _Moments:
        zeros = np.zeros_like(rows.base.theta)
        total, cases, weighted, rest, outside = rows.totals(zeros, self._moments).numbers
        if outside:
            rows.totals(zeros, self._range_sums)
        # These are sums of zeros, so rounding cannot hide a response with one value.
        if (weighted == 0 and self.family != "gaussian") or (self.counts_events() and rest == 0):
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
        earlier = totals.grams[0], np.zeros_like(t)
        quadratic = self._observed_information or self.link == self._family.canonical
        for count in range(_MOST_STEPS):
            values, vectors = np.linalg.eigh(totals.grams[0])
            step = vectors @ (
                totals.gradient @ vectors / np.maximum(values, 1e-14 * values[-1] + 1e-300)
            )
            if (gain := step @ totals.gradient) < 1e-10 * unit or (
                gain < 1e-4 * unit and quadratic and _has_settled(values, vectors, step, *earlier)
            ):
                return t + step, totals, step
            firm = values > 1e-9 * values[-1]
            rest = np.square(totals.gradient @ vectors[:, firm]) @ (1 / values[firm])
            if count >= _PATIENCE and not firm.all() and rest < 1e-10 * unit:
                return t, totals, None
            loss, curvature = totals.numbers[0], totals.grams[0]
            for _ in range(_MOST_HALVINGS):
                totals = rows.totals(t + step, self._step_sums)
                if totals.numbers[0] <= loss + 1e-12 * abs(loss):
                    break
                step /= 2
            else:
                break
            t, earlier = t + step, (curvature, step)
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
        moments: _Moments,
        starts: Iterable[Array],
    ) -> tuple[Estimate, Array]:
        (total, cases, mean), power = moments, self._family.power
        at_mean = self._rows(Observed(np.array([mean])), self.curve.of(np.array([mean])))[0]
        usual, weight = float(np.ravel(at_mean.variance)[0]), total / sample.n
        if power is None:
            unit = weight * (min(usual, 1.0) if self.counts_events() else mean)
        else:
            unit = (
                weight * mean ** (2 - power)
                if power
                else rows.base.spread + 1e-12 * weight * mean**2
            )
        if not (
            self._observed_information
            or self.link == self._family.links[0]
            or self.family == "gamma"
        ):
            unit *= 1e-5  # Fisher's scoring nears the solution only linearly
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
        freedom = cases * (1 - len(t) / (len(sample.y) if isinstance(sample, Subsample) else cases))
        pearson = float(totals.numbers[1] / freedom) if freedom > 0 else np.nan
        scale = self._scale(rows, t, pearson, freedom)
        dispersion = pearson if power is None and self.scale is None else 1.0
        frequency = float(cases) if "freq_weights" in sample.design.extras else None
        estimate, root = rows.estimate(t, totals.grams[0], scale, null)
        if self._observed_information:  # statsmodels' nonrobust uses the expected information
            estimate = replace(estimate, model_based=np.linalg.inv(root.T @ totals.grams[1] @ root))
        return GlmEstimate(
            **vars(estimate),
            mean_response=mean,
            dispersion=dispersion,
            separation=separation,
            frequency=frequency,
        ), root

    def _scale(self, rows: WhitenedRows, t: Array, pearson: float, freedom: float) -> float:
        if self.scale == "dev":
            return float(rows.totals(t, partial(self._fit_sums, 1.0)).numbers[0] / freedom)
        if isinstance(self.scale, float):
            return self.scale
        return 1.0 if self.scale is None and self._family.power is None else pearson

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
        moments = self._mean_response(rows)
        estimate, root = self._fit(rows, sample, moments, self._starts(rows, moments.mean))
        return estimate, rows.z @ root

    def on_census(self, census: Census) -> Estimate:
        """Large data start from a sample's fit, which saves most of the passes."""
        population = census.all_rows("FULL")
        rows, first = StreamedRows(population), []
        if isinstance(population, PilotedPopulation) and census.n > 10 * _pilot_size(census.design):
            first = [rows.exact.upper @ np.asarray(population.pilot(False).coefficients)]
        moments = self._mean_response(rows)
        starts = itertools.chain(first, self._starts(rows, moments.mean))
        return self._fit(rows, census, moments, starts)[0]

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
        if not (block.logical and self._family.allows(0, 1)):
            self._require_range(np.asarray(block.response))
        predictor = block.times(Linear(block.layout, pilot.coefficients))
        terms = self.terms(block.observed, predictor, pilot)
        weights = cast(Array, terms.variance + 1e-3 * variance)
        return weights, (np.abs(terms.residual) + _BY_DESIGN * residual) / np.sqrt(weights)

    def statsmodels_family(self) -> Any:
        from statsmodels.genmod import families

        links = {
            name.lower(): kind for name, kind in vars(families.links).items() if name[0].isupper()
        }
        name = {"inverse": "inversepower"}.get(self.link, self.link.replace("_", ""))
        link = links[name]() if name in links else families.links.Power(link_power(self.link))
        kind = next(kind for name, kind in vars(families).items() if name.lower() == self.family)
        settings = [] if self.parameter is None else [self.parameter]
        return kind(link, *settings, **{"eql": True} if self.eql else {}, check_link=False)

    def _fit_sums(self, scale: float, observed: Observed, predictor: Array) -> Sums:
        family, (y, weight, offset, frequency, trials) = self.statsmodels_family(), observed
        y, mean = np.asarray(y), np.asarray(self.mean(predictor + offset))
        deviance = np.square(family.resid_dev(y, mean, var_weights=weight))
        family.n = trials  # only the binomial reads it
        likelihood = frequency * family.loglike_obs(y, mean, weight / (frequency * trials), scale)
        return Sums([deviance, weight * (y - mean) ** 2 / family.variance(mean), likelihood])

    def fit_sums(self, population: Population, estimate: Estimate, scale: float) -> list[float]:
        """The deviance, Pearson's statistic, and the log-likelihood at this scale."""
        t = population.exact.upper @ estimate.coefficients
        return StreamedRows(population).totals(t, partial(self._fit_sums, scale)).numbers.tolist()

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        plain = (population := census.all_rows("The deviance")).constant_only()
        found = self.fit_sums(population, estimate, estimate.scale)
        if (self.family, self.link) == ("gaussian", "identity"):  # at the scale that maximises it
            found = self.fit_sums(population, estimate, found[0] / (estimate.cases() or census.n))
        found += self.fit_sums(plain, self.on_census(Census.of(plain)), estimate.scale)
        names = "deviance pearson_chi2 llf null_deviance null_pearson_chi2 llnull"
        return dict(zip(names.split(), found, strict=True))


def _has_settled(values: Array, vectors: Array, step: Array, before: Array, last: Array) -> bool:
    """Whether this step will change no digit of the curvature that counts, judging by the last.

    Newton's step is then exact to those digits too, so no further pass is needed.
    """
    if values[0] <= 0:
        return False
    root = vectors / np.sqrt(values)
    change = np.linalg.norm(root.T @ before @ root - np.eye(len(step)), 2)
    now, then = (np.linalg.norm(each @ vectors * np.sqrt(values)) for each in (step, last))
    return bool(change * now < 2e-7 * then)


def _pilot_size(design: Design) -> int:
    return max(_FEWEST_PILOT_ROWS, 20 * design.p)
