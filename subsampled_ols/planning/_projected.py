"""Plans with absorbed effects or instruments.

The predictors are known for all rows. So they are freed of the effects, or projected on the
instruments, over the whole population. Least squares on the resulting columns s has the wanted
slopes, and is an ordinary fit to a plan.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import (
    Combination,
    DesignData,
    absorb,
    regressors_of,
)
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Stages
from subsampled_ols.formula import (
    CompleteRows,
    Design,
    Factor,
    Learnt,
    Specification,
    Subterm,
    learn,
    split_formula,
)
from subsampled_ols.sampling import PlannedSample, Population
from subsampled_ols.sources import Block, Column, Derived, Source, View, open_source

_COLUMNS, _STAND_IN = "(projected columns)", "(no response)"


def needs_population(formula: str) -> bool:
    return bool(split_formula(formula).tail)


def lacking_population() -> OptionError:
    return OptionError(
        "Absorbed effects and instruments are worked out over all rows. Add the measurements with "
        "plan.with_columns, and call smols(formula, plan, population=data)."
    )


def require_known(measured: Collection[str]) -> None:
    if measured:
        raise OptionError(
            "With absorbed effects or instruments only the response can be measured, since the "
            f"predictors are needed for all rows. The population must hold {listing(measured)}."
        )


def _irregular(_: Block, positions: Array) -> Column:
    return Column("float", np.sin(np.square(positions, dtype=float)))


@dataclass(kw_only=True)
class _Columns(Combination):
    subterms: list[Subterm]  # those for which it stands


class Projection:
    """``frame`` has any further factors that say which rows belong to the population."""

    def __init__(self, learnt: Learnt, frame: Sequence[Factor] = ()) -> None:
        self._source, self._given = learnt.rows.source, DesignData.of(learnt).design
        given = replace(self._given, response=Factor(_STAND_IN, (_STAND_IN,)), response_shift=0.0)
        view = View(self._source, {}, {_STAND_IN: Derived(given.columns[:1], _irregular)})
        known = {factor.name for factor in given.used}
        further = {f"~ {k.name}": k for k in frame if k.name not in known}
        given = replace(given, extras=given.extras | further)
        data = DesignData(given, CompleteRows(view, given.used, learnt.rows.missing))
        self.population = Population(absorb(data) if given.absorbed else data)
        self._wide = replace(self.population.data.design, response=None)
        if absorbed := self._wide.absorbed:
            tables = [np.ascontiguousarray(k[:, : self._wide.p]) for k in absorbed.tables]
            self._wide = replace(self._wide, absorbed=replace(absorbed, tables=tables, cells=()))
        if given.instruments:
            stages = Stages(self.population)
            self._matrix = stages.projection * stages.regressors.kept
            stages.estimate()  # it fails if the instruments identify nothing
        else:  # what the effects explain must be exactly 0
            self._matrix = np.diag(1.0 * self.population.least_squares().kept)

    def _working(self, *, intercept: bool) -> Design:
        """Its one subterm is s. The factors are kept, since they say which rows are complete."""
        given, first = self._given, bool(self._given.absorbed and intercept)
        design = regressors_of(replace(given if intercept else self._wide, absorbed=None))
        frame = replace(given, response=None).used
        shift = 0.0 if given.absorbed else design.shift
        own = _Columns.of(
            _COLUMNS, self._wide, self._matrix, shift=shift, frame=frame, subterms=design.subterms
        )
        parts = {part.name: part for effect in given.effects for part in effect.parts}
        return replace(
            design,
            factors=design.factors | {_COLUMNS: own},
            subterms=[*design.subterms[:first], Subterm((_COLUMNS,), {}, int(first), own.width)],
            shift=np.zeros(design.p) + shift,
            extras={k: v for k, v in design.extras.items() if v.name != _STAND_IN} | parts,
            instruments=None,
        )

    def to_plan_on(self) -> DesignData:
        """With a constant, so that every row has some chance."""
        design = self._working(intercept=True)
        return DesignData(design, CompleteRows(self._source, design.used, "drop"))

    def opened(self, specification: Specification, source: Source, **options: Any) -> DesignData:
        """The design for the response of this formula, on these rows."""
        alone = replace(specification, formula=specification.formula.partition("~")[0] + "~ 1")
        own = DesignData.of(learn(alone, source, **options))
        design = self._working(intercept=False)
        shifts = design.constant is not None or design.partialled
        design = replace(
            design,
            response=own.design.response,
            response_shift=own.design.response_shift * shifts,
            extras=design.extras | own.design.extras,
        )
        own.source.prepare(design.columns)
        return DesignData(design, CompleteRows(own.source, design.used, specification.missing))

    def finished(self, sample: PlannedSample) -> PlannedSample:
        """As results keep it."""
        design, lost = as_stored(sample.design), np.flatnonzero(~self._matrix.any(axis=0))
        sample = replace(
            sample, aliased=np.isin(range(design.p), lost), alias_null=np.eye(design.p)[:, lost]
        )
        if not self._given.instruments:
            return centred(replace(sample, design=design))
        left = np.eye(*self._matrix.shape) * self._matrix.any(axis=0) - self._matrix
        own = Combination.of(
            _COLUMNS, self._wide, left, frame=replace(self._given, response=None).used
        )
        (source := open_source(sample.rows)).prepare(own.columns)
        rows = source.take(np.arange(len(sample.y)), own.columns)
        unexplained = own.compute(rows)[0].values.reshape(sample.x.shape)
        design = replace(design, instruments=self._given.instruments)
        return centred(
            replace(sample, design=design, unexplained=unexplained, first_stage=self.population)
        )


def as_stored(design: Design) -> Design:
    """Without the projected columns, which hold the whole population's effects."""
    if not isinstance(own := design.factors.get(_COLUMNS), _Columns):
        return design
    factors = {name: factor for name, factor in design.factors.items() if factor is not own}
    return replace(design, factors=factors, subterms=own.subterms)


def centred(sample: PlannedSample) -> PlannedSample:
    """The constant that the effects absorbed is fitted by centring, so that it has no column."""
    if not (design := sample.design).partialled:
        return sample
    weight = sample.draw.weight * sample.prior
    mean = float(np.float32(np.average(sample.y, weights=weight)))  # 0 and 1 then shift exactly
    return replace(
        sample,
        x=sample.x - np.average(sample.x, 0, weight),
        y=sample.y - mean,
        design=replace(design, response_shift=design.response_shift + mean),
    )


def to_plan_on(learnt: Learnt) -> DesignData:
    if learnt.design.absorbed or learnt.design.instruments:
        return Projection(learnt).to_plan_on()
    return DesignData.of(learnt)
