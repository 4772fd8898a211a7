"""Read a share of the data: a given fraction, or as much as a margin of error takes."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import numpy as np

from subsampled_ols._helpers.messages import warn, withholding
from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData
from subsampled_ols.errors import (
    DataError,
    InputTypeError,
    OptionError,
    _TooFewRowsError,
)
from subsampled_ols.fitting import Estimator
from subsampled_ols.formula import functions_named
from subsampled_ols.inference import Inference, Reference, degrees_of_freedom, selection_of
from subsampled_ols.sampling import (
    FEWEST_SEGMENTS,
    Population,
    describe,
    draw_segments,
    segments_for,
)
from subsampled_ols.sources import Segments, Source, UnsplittableError

_LEAST_GROWTH, _MOST_GROWTH = 1.25, 4.0
_DOUBTFUL_EXCESS = 1.35  # which doubles the number of segments
_FEWEST_DF = 5
_MET = "Reading stopped once the margin was met."
_SPARE = 1.1  # so that a round seldom falls just short


@dataclass(frozen=True)
class ShareOptions:
    """How much of the data to read. With neither option, all of it."""

    fraction: float | None = None
    margin: Mapping[str, float] | None = None  # the half-width of each named 95% interval

    @classmethod
    def check(cls, fraction: float | None, margin: Mapping[str, float] | None = None) -> Self:
        if fraction is not None and margin is not None:
            raise OptionError(
                "Give fraction= or margin=, not both: margin= finds its own fraction."
            )
        if fraction is not None and not (_is_positive(fraction) and fraction <= 1):
            raise OptionError(f"fraction={fraction!r} must be above 0 and at most 1, as in 0.01.")
        if margin is not None and not (isinstance(margin, Mapping) and margin):
            raise InputTypeError("margin must map coefficients to half-widths, as in {'x': 0.01}.")
        for name, width in (margin or {}).items():
            if not (isinstance(name, str) and _is_positive(width)):
                raise OptionError(f"margin[{name!r}]={width!r} must be a name's positive number.")
        return cls(fraction, margin and dict(margin))

    @property
    def features(self) -> set[str]:
        return (
            {"share", "margin"} if self.margin else {"share"} if (self.fraction or 1) < 1 else set()
        )

    def __bool__(self) -> bool:
        return self.fraction is not None or self.margin is not None


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


@dataclass(frozen=True)
class Reader:
    """A model's data. ``design`` learns the model's formula from them, or from a part of them."""

    source: Source
    design: Callable[[Source], DesignData]
    estimator: Estimator
    levels: dict[str, Sequence[Hashable]] = field(default_factory=dict)  # once all rows were read

    def whole(self, *remarks: str) -> Population:
        population = self.estimator.population(self.design(self.source))
        population.remarks = remarks
        factors = population.data.design.factors
        self.levels.update({name: factor.levels or () for name, factor in factors.items()})
        return population

    def _part(self, segments: Segments, count: int, seed: int, *remarks: str) -> Population:
        part = draw_segments(segments, count, seed)
        population = self.estimator.population(data := self.design(part))
        population.segments, population.remarks = describe(part, data, seed, self.levels), remarks
        return population

    def _segments(self) -> Segments:
        segments = self.source.split()
        if segments.count <= FEWEST_SEGMENTS:
            raise UnsplittableError(
                f"They are stored in too few {segments.unit} ({segments.count}), since honest "
                f"errors need a random {FEWEST_SEGMENTS} at least. {segments.cure}"
            )
        return segments

    def fraction(self, fraction: float, seed: int) -> Population:
        if fraction == 1:
            return self.whole()
        try:
            segments = self._segments()
            count = segments_for(fraction, segments.count)
            if count == segments.count:
                return self.whole()
            raised = f"No fewer than {count} are ever read, since honest errors need that many."
            remarks = [raised] if count > math.ceil(fraction * segments.count) else []
            return self._part(segments, count, seed, *remarks)
        except UnsplittableError as reason:
            remark = f"All the data were read. {reason}"
        except _TooFewRowsError as error:
            raise of_rows_read(error) from None
        return self.whole(remark)

    def to_margin(
        self, margin: Mapping[str, float], seed: int, fit: Callable[[Population], Inference]
    ) -> Inference:
        try:
            return self._rounds(self._segments(), margin, seed, fit)
        except UnsplittableError as reason:
            remark = f"All the data were read. {reason}"
        return _judged(fit(self.whole(remark)), margin)

    def _rounds(
        self,
        segments: Segments,
        margin: Mapping[str, float],
        seed: int,
        fit: Callable[[Population], Inference],
    ) -> Inference:
        count, rows = FEWEST_SEGMENTS, 0
        with progress_bar("Reading to the margin", None) as advance:
            while count < segments.count:
                excess = math.inf
                # Only the last round's warnings hold.
                with withholding() as warnings, suppress(_TooFewRowsError):
                    population = self._part(segments, count, seed, _MET)
                    advance(population.data.source.n_rows - rows)
                    rows = population.data.source.n_rows
                    excess = _excess(inference := fit(population), margin)
                if excess <= 1:
                    for warning in warnings:
                        warn(*warning)
                    return inference
                growth = _SPARE * min(excess, _MOST_GROWTH) ** 2
                count = math.ceil(count * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))
            remark = "No share of the data met the margin, so this is the exact fit to all rows."
            return _judged(fit(self._part(segments, segments.count, seed, remark)), margin)


def of_rows_read(error: DataError) -> DataError:
    return DataError(f"{error} Only a share of the data was read, so try a larger fraction first.")


def _excess(inference: Inference, margin: Mapping[str, float]) -> float:
    """The largest ratio of a half-width to its margin; infinite if one is not known yet."""
    fit, design, ratios = inference.fit, inference.fit.design, []
    for name, width in margin.items():
        level = name not in design.names
        if fit.sample.partial and level and any(f"{factor}[" in name for factor in design.factors):
            return math.inf  # it may be a level that has not been read yet
        rows = (
            functions_named(design, name) if level else np.eye(design.p)[[design.names.index(name)]]
        )
        loadings = fit.functions(rows)[1]
        reference = Reference.of(inference, loadings)
        ratio = np.max(reference.critical(0.025) * np.sqrt(inference.variances(loadings))) / width
        doubtful = _is_doubtful(inference, name, rows, loadings)
        ratios.append(max(ratio, _DOUBTFUL_EXCESS) if doubtful else ratio)
    unknown = np.isnan(ratios).any() or (
        fit.sample.partial and (fit.fits_exactly or min(ratios) < 1e-9)
    )
    return math.inf if unknown else float(max(ratios))


def _is_doubtful(inference: Inference, name: str, rows: Array, loadings: Array) -> bool:
    """Whether an interval may be narrow only because of what has not been read."""
    draw, deletions = inference.fit.sample.segments, inference.request.deletions
    if deletions is None:
        return False
    skewed = rows[:, list(deletions.too_skewed)].any()
    few = degrees_of_freedom(deletions.steps, loadings).min() < _FEWEST_DF
    lacking = any(factor in name or name == "Intercept" for factor in draw.lacking)
    return bool(skewed or lacking or draw.uneven or few)


def _judged(inference: Inference, margin: Mapping[str, float]) -> Inference:
    if _excess(inference, margin) <= 1:
        return inference
    fit, remark = inference.fit, "Even all the rows are not enough for that margin."
    sample = replace(fit.sample, remarks=[*fit.sample.remarks, remark])
    return replace(inference, selection=selection_of(replace(fit, sample=sample)))
