"""A fit: an estimator on a sample. It depends on neither target nor covariance type."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import tall_product, unidentified
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.fitting._estimate import Estimate, RowTerms
from subsampled_ols.fitting._estimator import Estimator
from subsampled_ols.fitting._iteration import HeldRows, StreamedRows, WhitenedRows
from subsampled_ols.fitting._least_squares import weighted_leverage
from subsampled_ols.fitting.refining._refine import Refinement, Refiner, pays
from subsampled_ols.formula import (
    INSTRUMENTS,
    AllRows,
    Design,
    LeftSide,
    Specification,
    evaluate,
    learn,
    split_responses,
)
from subsampled_ols.sampling import Census, Population, Sample, Subsample
from subsampled_ols.sources import Source

_EXACT_BOUND = 2e-5  # in standard errors, from where one exact step is enough
_FELL_BACK = "no sample was good enough to refine"


@dataclass(frozen=True, eq=False)
class Fit:
    sample: Sample
    estimator: Estimator
    estimate: Estimate
    stored_statistics: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    stored_effects: Sequence[Array] = field(default=(), kw_only=True)
    refinement: Refinement | None = field(default=None, kw_only=True)

    @property
    def design(self) -> Design:
        return self.sample.design

    @property
    def scored_design(self) -> Design:
        """That from which the scores are made. It ends in any excluded instruments."""
        population = self.sample.population
        return population.data.design if population and self.design.instruments else self.design

    @property
    def selection(self) -> tuple[str, ...]:
        """The stages by which its rows were chosen and used."""
        return self.sample.selection

    @property
    def uncorrected(self) -> "Fit | None":
        """The same fit without its proxy, if it has one."""
        return None

    @property
    def features(self) -> set[str | None]:
        """Its words in the table of what cannot be combined."""
        flags = {
            "effects": self.design.effects,
            "instruments": self.design.instruments,
            "picked by residuals": self.sample.scheme.residual_aware,
        }
        return {*self.estimator.features, *self.selection, *filter(flags.get, flags)}

    @property
    def cases(self) -> float:
        """n, or with frequency weights their sum."""
        return self.estimate.frequency or self.sample.n

    @property
    def parameters(self) -> int:
        """The degrees of freedom that the fit takes, with those of any absorbed effects."""
        return self.estimate.rank + self.design.absorbed_rank

    @property
    def rounding(self) -> float:
        """The mean square of errors that rounding alone would give."""
        size = np.linalg.norm(self.estimate.theta) / self.sample.n**0.5
        shift = abs(self.design.response_shift) * self.estimate.mean_weight**0.5
        solving = self.design.absorbed.noise[-1] / self.sample.n**0.5 if self.design.absorbed else 0
        return float(1e-14 * size + 2e-16 * shift + solving) ** 2

    @property
    def fits_exactly(self) -> bool:
        return self.estimate.scale <= self.rounding

    @property
    def response_varies(self) -> bool:
        return self.estimate.spread > self.rounding

    def functions(self, rows: Array, *, strict: bool = False) -> tuple[Array, Array]:
        """Lβ̂, and A such that it varies as Aθ. Both are NaN where Lβ is not identified."""
        estimate, working = self.estimate, self.design.working_rows(rows)
        loadings = working @ estimate.root
        values = working @ estimate.coefficients + self.design.offset(rows)
        lost = np.isnan(working).any(axis=1)
        if estimate.sample_null.size or estimate.alias_null.size:
            # As in R, the other coefficients are those of the model without the aliased columns.
            touches_alias = rows[:, estimate.aliased].any(axis=1) | strict
            lost |= _outside(working, estimate.alias_null) & touches_alias
            lost |= _outside(working, estimate.sample_null)
        loadings[lost] = np.nan
        return np.where(lost, np.nan, values), loadings

    @cached_property
    def statistics(self) -> Mapping[str, float]:
        """Measures of a fit to all rows: from further passes, or as a pickle kept them."""
        if isinstance(self.sample, Census) and self.sample.exact and self.sample.population:
            return self.estimator.statistics(self.sample, self.estimate)
        return self.stored_statistics

    @cached_property
    def effects(self) -> Sequence[Array]:
        """For each absorbed factor: its effects, and how they move along each of ``alias_null``."""
        absorbed, estimate = self.design.absorbed, self.estimate
        if absorbed is None or not absorbed.tables:
            return self.stored_effects
        lines = np.pad(
            -np.column_stack([estimate.coefficients, estimate.alias_null]), [(0, 2), (0, 0)]
        )
        lines[-2, 0] = 1.0
        found = [table @ lines for table in absorbed.tables]
        for table, offsets in zip(found, absorbed.offsets, strict=False):
            table[:, 0] += offsets
        return found

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        return self.functions(np.eye(self.design.p))


F = TypeVar("F", bound=Fit)


def with_cautions(fit: F, *cautions: str) -> F:
    """Warnings that stay with the fit, through its summary and its pickle."""
    if not cautions:
        return fit
    return replace(
        fit, estimate=replace(fit.estimate, cautions=[*fit.estimate.cautions, *cautions])
    )


def _outside(rows: Array, null: Array) -> Array:
    return unidentified(rows @ null, np.abs(rows) @ np.abs(null))


@dataclass(frozen=True)
class Influence:
    """Some rows' influences. Each moves θ by its weight times whitened · residual."""

    whitened: Array  # s in the coordinates of θ
    residual: Array  # u; for least squares, e
    leverage: Array  # g = w v s'Bs
    variance: Array | float  # of u, if the model holds
    frequency: Array | float = 1.0  # the cases behind each row, which share its residual

    @classmethod
    def of(
        cls,
        whitened: Array,
        terms: RowTerms,
        leverage: Array,
        scale: float,
        frequency: Array | float,
    ) -> Self:
        variance = scale * frequency * terms.variance
        return cls(whitened, terms.residual, leverage, variance, frequency)


@dataclass(frozen=True, eq=False)
class SubsampleFit(Fit):
    sample: Subsample
    terms: RowTerms
    influence: Influence

    @classmethod
    def of(
        cls,
        sample: Subsample,
        estimator: Estimator,
        estimate: Estimate,
        whitened: Array | None = None,
    ) -> Self:
        if whitened is None:
            whitened = tall_product(sample.x, estimate.score_root)
        regressors = sample.x[:, : sample.design.p]
        terms = estimator.terms(sample.observed, regressors @ estimate.lines(), estimate)
        weight = sample.draw.weight * leverage_weight(estimator, terms)
        leverage = weighted_leverage(whitened, weight)
        influence = Influence.of(whitened, terms, leverage, estimate.scale, sample.frequency)
        return cls(sample, estimator, estimate, terms, influence)


def leverage_weight(estimator: Estimator, terms: RowTerms) -> Array | float:
    """A row's leverage is this times s'Bs. Fitting does not shrink a quantile's residual."""
    return 0.0 if estimator.quantile else terms.curvature


def left_side(formula: str, estimator: Estimator) -> LeftSide | None:
    """A binomial response may have two columns or two levels, and a class has no quantiles."""
    events = estimator.counts_events
    return split_responses(formula, pairs=events, classes=not (events or estimator.quantile))


def open_design(
    estimator: Estimator,
    specification: Specification,
    source: Source,
    also: Sequence[str] = (),
    all_rows: AllRows | None = None,
) -> DesignData:
    """The working design of a formula for this estimator. The arguments are those of ``learn``."""
    events = estimator.counts_events
    learnt = learn(specification, source, also=also, all_rows=all_rows, events=events)
    if (response := learnt.design.response) and not estimator.linear:  # while its name is at hand
        first = evaluate(learnt.design.used, learnt.probed).factors[response.name]
        estimator.require_range(first.floats(), response.name)
    data = estimator.adapted(DesignData.of(learnt))
    try:
        return estimator.absorbing(data) if data.design.absorbed else data
    except _TooFewRowsError as error:
        raise _TooFewRowsError(f"{error}{hint_of_instruments(data.design)}") from None


def hint_of_instruments(design: Design) -> str:
    """R lists the exogenous terms again after '|', among the instruments."""
    if not (both := [effect.label for effect in design.effects if effect.label in design.terms]):
        return ""
    return (
        f" {listing(both)} is on both sides of '|', after which factors are absorbed. If you "
        f"meant R's 'y ~ d + x | z + x', the syntax differs here. {INSTRUMENTS}"
    )


def fit_subsample(sample: Subsample, estimator: Estimator) -> SubsampleFit:
    estimate = _solved(
        estimator, rows := HeldRows(sample, for_errors=estimator.linear and sample.at_hand)
    )
    whitened = rows.z if estimate.score_root is rows.base.root else None
    return SubsampleFit.of(sample, estimator, estimate, whitened)


def fit_sample(sample: Sample, estimator: Estimator, start: Array | None = None) -> Fit:
    """All the rows of a wide design are approached by cheap steps, unless there is a ``start``."""
    if isinstance(sample, Subsample):
        return fit_subsample(sample, estimator)
    population = sample.all_rows("FULL")
    if start is None and not estimator.linear and pays(population.data, estimator):
        start = Refiner(population.data, estimator, 0).approach(_EXACT_BOUND)
    return Fit(sample, estimator, _solved(estimator, StreamedRows(population, start)))


def fit_refined(
    population: Population,
    estimator: Estimator,
    first: Subsample | None,
    seed: int,
    kind: str,
    *,
    clustered: bool,
) -> Fit:
    """From a first sample, or a uniform one, with the meat of this kind. It is exact if need be."""
    refiner = Refiner(population.data, estimator, seed)
    if (found := refiner.refine(first, kind, clustered=clustered)) is not None:
        census = Census.refined(population, seed)
        return Fit(census, estimator, found[0], refinement=found[1])
    return fit_exactly(population, estimator, _FELL_BACK, refiner.beta)


def fit_exactly(
    population: Population, estimator: Estimator, why: str, start: Array | None = None
) -> Fit:
    """In place of a refined fit."""
    census, remark = (
        Census.of(population),
        f"This is the exact fit, at a distance of 0, since {why}.",
    )
    return fit_sample(replace(census, remarks=[*census.remarks, remark]), estimator, start)


def _solved(estimator: Estimator, rows: WhitenedRows) -> Estimate:
    estimate = estimator.solve(rows)
    return _unread(estimate) if rows.sample.segments.levels_unread else estimate


def _unread(estimate: Estimate) -> Estimate:
    """A level that was not read is not redundant, so no other may stand in for it."""
    return replace(
        estimate,
        aliased=np.zeros_like(estimate.aliased),
        alias_null=estimate.alias_null[:, :0],
        sample_null=np.hstack([estimate.sample_null, estimate.alias_null]),
    )
