"""A random share of the data's segments. Rows that are stored together are drawn together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData
from subsampled_ols.formula import Factor, Values
from subsampled_ols.sampling._groups import SegmentLabels
from subsampled_ols.sources import Block, Part, Segments

FEWEST_SEGMENTS = 64
_STREAM = (0x5345_474D,)  # apart from the stream that draws rows
_FEW = 2  # a level that so few segments hold is the sign that others were not seen


@dataclass(frozen=True)
class SegmentDraw:
    """What was read when ``fraction`` or ``margin`` was asked for. That may be everything."""

    read: int = 1
    total: int = 1
    unit: str = ""
    seed: int | None = None
    growth: float = 1.0  # the rows of the data over the rows read, or an estimate of that
    remarks: Sequence[str] = ()  # for the summary
    cautions: Sequence[str] = ()  # warnings
    levels_unread: bool = False  # whether the design has a level that no row read has
    edges: Array = field(default_factory=lambda: np.zeros(1, int))  # of the segments, in those rows

    @property
    def fraction(self) -> float:
        return self.read / self.total

    @property
    def labels(self) -> SegmentLabels:
        return SegmentLabels(self.edges)


def segments_for(fraction: float, total: int) -> int:
    return min(max(math.ceil(fraction * total - 1e-9), FEWEST_SEGMENTS), total)


def draw_segments(segments: Segments, count: int, seed: int) -> Part:
    """The first in an order that the seed fixes, so that a larger draw contains a smaller."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_STREAM))
    return segments.part(np.sort(rng.permutation(segments.count)[:count]))


def describe(part: Part, data: DesignData, seed: int) -> SegmentDraw:
    segments, read = part.segments, len(part.numbers)
    if read == segments.count:
        return SegmentDraw(read, read, segments.unit, seed)
    growth = segments.count / read if segments.starts is None else segments.starts[-1] / part.n_rows
    spread = _segments_by_level(data, SegmentLabels(part.edges))
    return SegmentDraw(
        read,
        segments.count,
        segments.unit,
        seed,
        float(growth),
        cautions=[*_level_cautions(part, data, spread), *_transform_cautions(data)],
        levels_unread=any(not counts.all() for counts in spread.values()),
        edges=part.edges,
    )


def _pairs(factors: list[Factor], labels: SegmentLabels, values: Values, _: Block) -> list[Array]:
    """For each factor, the pairs of a level and a segment that occur, each as one number."""
    segment = labels[values.rows.positions()].values
    found = []
    for factor in factors:
        width = len(factor.levels or ())
        pairs = (segment - segment[0]) * width + factor.level_codes(values.factors[factor.name])
        found.append(np.flatnonzero(np.bincount(pairs)) + segment[0] * width)
    return found


def _segments_by_level(data: DesignData, labels: SegmentLabels) -> dict[str, Array]:
    factors = [factor for factor in data.design.factors.values() if factor.levels]
    if not factors:
        return {}
    found = zip(*data.rows.map(partial(_pairs, factors, labels), "Levels"), strict=True)
    spread = {}
    for factor, parts in zip(factors, found, strict=True):
        width = len(factor.levels or ())
        spread[factor.name] = np.bincount(np.unique(np.concatenate(parts)) % width, minlength=width)
    return spread


def _level_cautions(part: Part, data: DesignData, spread: dict[str, Array]) -> Iterator[str]:
    for name, counts in spread.items():
        factor = data.design.factors[name]
        levels = list(factor.levels or ())
        unread = [level for level, count in zip(levels, counts, strict=True) if not count]
        if factor.column is not None and "subset" not in data.design.extras:
            column = data.source.head(1, [factor.column]).columns[factor.column]
            unread += [k for k in column.labels if k not in levels] if column.declared else []
        rare = [level for level, count in zip(levels, counts, strict=True) if 0 < count <= _FEW]
        if unread:
            yield (
                f"No row that was read has {listing(unread)} in {name}, so the coefficients may "
                "differ from those of all rows by more than their errors. Read a larger fraction, "
                "or merge those levels."
            )
        elif rare:
            yield (
                f"Only one or two of the {part.segments.unit} that were read hold {listing(rare)} "
                f"in {name}, so other levels may be missing, and the coefficients may differ from "
                "those of all rows by more than their errors. Read a larger fraction, or merge "
                "rare levels."
            )


def _transform_cautions(data: DesignData) -> Iterator[str]:
    if learnt := [factor.name for factor in data.design.used if factor.learns_from_data]:
        yield (
            f"{listing(learnt)} learnt its constants from the rows that were read. The intervals "
            "hold for those constants, but all rows would give others, and so other coefficients. "
            "To compare the two, write fixed numbers, as in I(x - 10)."
        )
