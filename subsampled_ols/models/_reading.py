"""Read a share of the data: a given fraction, or as much as a margin of error takes."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import NamedTuple, Self, TypeVar, cast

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
from subsampled_ols.fitting import Estimator, open_design
from subsampled_ols.formula import Specification, functions_named
from subsampled_ols.inference import Inference, Reference, degrees_of_freedom, selection_of
from subsampled_ols.sampling import (
    FEWEST_SEGMENTS,
    Population,
    describe,
    draw_segments,
    segments_for,
)
from subsampled_ols.sources import Part, Segments, Source, UnsplittableError

T = TypeVar("T")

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


class Portion(NamedTuple):
    """The data that are to be read."""

    source: Source
    seed: int | None = None  # with which its segments were drawn; None for all the data
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Reader:
    """A model's data. ``design`` learns the model's formula from them, or from a part of them."""

    source: Source
    design: Callable[[Source], DesignData]
    estimator: Estimator
    levels: dict[str, Sequence[Hashable]] = field(default_factory=dict)  # once all rows were read

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        specification: Specification,
        source: Source,
        also: Sequence[str] = (),
    ) -> Self:
        """The columns in ``also`` will be wanted by the fit."""
        design = partial(open_design, estimator, specification.narrowed(), also=also)
        return cls(source, design, estimator)

    def population(self, portion: Portion, data: DesignData | None = None) -> Population:
        """``data`` is the portion's design, if it has been learnt."""
        data = data or self.design(portion.source)
        population = self.estimator.population(data)
        population.remarks = portion.remarks
        if portion.seed is None:
            factors = population.data.design.factors
            self.levels.update({name: factor.levels or () for name, factor in factors.items()})
        else:
            drawn = cast(Part, portion.source)
            population.segments = describe(drawn, data, portion.seed, self.levels)
        return population


def _segments(source: Source) -> Segments:
    segments = source.split()
    if segments.count <= FEWEST_SEGMENTS:
        raise UnsplittableError(
            f"They are stored in too few {segments.unit} ({segments.count}), since honest "
            f"errors need a random {FEWEST_SEGMENTS} at least. {segments.cure}"
        )
    return segments


def _portion(segments: Segments, count: int, seed: int, *remarks: str) -> Portion:
    return Portion(draw_segments(segments, count, seed), seed, remarks)


def read_fraction(source: Source, fraction: float, seed: int, use: Callable[[Portion], T]) -> T:
    if fraction == 1:
        return use(Portion(source))
    try:
        segments = _segments(source)
        count = segments_for(fraction, segments.count)
        if count == segments.count:
            return use(Portion(source))
        raised = f"No fewer than {count} are ever read, since honest errors need that many."
        remarks = [raised] if count > math.ceil(fraction * segments.count) else []
        return use(_portion(segments, count, seed, *remarks))
    except UnsplittableError as reason:
        remark = f"All the data were read. {reason}"
    except _TooFewRowsError as error:
        raise of_rows_read(error) from None
    return use(Portion(source, remarks=[remark]))


def read_to_margin(
    source: Source,
    margin: Mapping[str, float],
    seed: int,
    fit: Callable[[Portion], dict[T, Inference]],
) -> dict[T, Inference]:
    """Read until every one of the fits meets the margin."""
    try:
        return _rounds(_segments(source), margin, seed, fit)
    except UnsplittableError as reason:
        remark = f"All the data were read. {reason}"
    return {key: _judged(k, margin) for key, k in fit(Portion(source, remarks=[remark])).items()}


def _rounds(
    segments: Segments,
    margin: Mapping[str, float],
    seed: int,
    fit: Callable[[Portion], dict[T, Inference]],
) -> dict[T, Inference]:
    count, rows = FEWEST_SEGMENTS, 0
    with progress_bar("Reading to the margin", None) as advance:
        while count < segments.count:
            excess, portion = math.inf, _portion(segments, count, seed, _MET)
            # Only the last round's warnings hold.
            with withholding() as warnings, suppress(_TooFewRowsError):
                found = fit(portion)
                excess = max(_excess(inference, margin) for inference in found.values())
            advance(portion.source.n_rows - rows)
            rows = portion.source.n_rows
            if excess <= 1:
                for warning in warnings:
                    warn(*warning)
                return found
            growth = _SPARE * min(excess, _MOST_GROWTH) ** 2
            count = math.ceil(count * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))
        remark = "No share of the data met the margin, so this is the exact fit to all rows."
        found = fit(_portion(segments, segments.count, seed, remark))
        return {key: _judged(inference, margin) for key, inference in found.items()}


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
