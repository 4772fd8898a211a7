"""A random share of the data's segments. Rows that are stored together are drawn together."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData
from subsampled_ols.formula import Factor, Values
from subsampled_ols.sampling._groups import SegmentLabels
from subsampled_ols.sampling._thin_levels import thin_levels
from subsampled_ols.sources import Block, Part, Segments

FEWEST_SEGMENTS = 64
_STREAM = (0x5345_474D,)  # apart from the stream that draws rows
_FEWEST_EFFECTIVE = 16  # segments in a draw, once their sizes are allowed for
_FEW = 2  # a level that so few segments hold is the sign that others were not seen


@dataclass(frozen=True)
class SegmentDraw:
    """What was read when ``fraction`` or ``margin`` was asked for. That may be everything."""

    read: int = 1
    total: int = 1
    unit: str = ""
    seed: int | None = None
    growth: float = 1.0  # the rows of the data over the rows read, or an estimate of that
    cautions: Sequence[str] = ()  # warnings
    levels_unread: bool = False  # whether the design has a level that no row read has
    edges: Array = field(default_factory=lambda: np.zeros(1, int))  # of the segments, in those rows
    origins: Array | None = None  # where each of them starts in the data, if that is known
    lacking: Sequence[str] = ()  # the factors of which a level is known not to have been read
    uneven: bool = False  # whether the segments' sizes, or thin absorbed levels, spoil such a draw

    @property
    def fraction(self) -> float:
        return self.read / self.total

    @property
    def labels(self) -> SegmentLabels:
        return SegmentLabels(self.edges)

    def in_data(self, positions: Array) -> Array | pd.arrays.IntegerArray:
        """The positions in the data of rows with these positions among the rows read."""
        if self.read == self.total:
            return positions
        if self.origins is None:
            return pd.array([None] * len(positions), "Int64")
        places = self.labels[positions].values
        return self.origins[places] + positions - self.edges[places]


def segments_for(fraction: float, total: int) -> int:
    return min(max(math.ceil(fraction * total - 1e-9), FEWEST_SEGMENTS), total)


def draw_segments(segments: Segments, count: int, seed: int) -> Part:
    """The first in an order that the seed fixes, so that a larger draw contains a smaller."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_STREAM))
    return segments.part(np.sort(rng.permutation(segments.count)[:count]))


def describe(
    part: Part, data: DesignData, seed: int, learnt: Mapping[str, Sequence[Hashable]]
) -> SegmentDraw:
    """``learnt`` holds the levels of any factors that a pass over all the rows has found."""
    segments, read, starts = part.segments, len(part.numbers), part.segments.starts
    if read == segments.count:
        return SegmentDraw(read, read, segments.unit, seed)
    factors = [factor for factor in data.design.factors.values() if factor.levels]
    spread = _spread(data, factors, SegmentLabels(part.edges))
    unread = {f.name: _unread(data, f, *spread[f.name], learnt.get(f.name, ())) for f in factors}
    cautions = [
        *(_level_caution(part, data, f, spread[f.name][0], unread[f.name]) for f in factors),
        uneven := _size_caution(part),
        *_transform_cautions(data),
        *(thin := list(thin_levels(data, SegmentLabels(part.edges), segments.unit))),
    ]
    return SegmentDraw(
        read,
        segments.count,
        segments.unit,
        seed,
        float(segments.count / read if starts is None else starts[-1] / part.n_rows),
        cautions=list(filter(None, cautions)),
        levels_unread=any(not counts.all() for counts, _ in spread.values()),
        edges=part.edges,
        origins=None if starts is None else starts[part.numbers],
        lacking=[name for name, levels in unread.items() if levels],
        uneven=bool(uneven or thin),
    )


def _size_caution(part: Part) -> str:
    """The errors cannot show that a few large segments were missed, but their known sizes can."""
    if (starts := part.segments.starts) is None:
        return ""
    shares = np.diff(starts) / starts[-1]
    effective = len(part.numbers) / len(shares) / (shares @ shares)
    missed = shares[shares > 3 * shares[part.numbers].max()].sum()
    if effective >= _FEWEST_EFFECTIVE and missed < 0.01:
        return ""
    return (
        f"The {part.segments.unit} differ so much in size that a few of them hold much of the "
        "data, so a random share of them may be far from the whole, and every interval is "
        "doubtful. Write them with one size, or leave out fraction=."
    )


def _on_block(
    factors: list[Factor], labels: SegmentLabels, values: Values, block: Block
) -> list[tuple[Array, set[Hashable]]]:
    segment = labels[values.rows.positions()].values
    found = []
    for factor in factors:
        width = len(factor.levels or ())
        # Each pair of a segment and a level is one number.
        pairs = (segment - segment[0]) * width + factor.level_codes(values.factors[factor.name])
        held: set[Hashable] = set()
        if factor.column is not None and values.rows.count < block.size:
            held.update(
                block.columns[factor.column][values.rows.dropped].coded().compacted().labels
            )
        found.append((np.flatnonzero(np.bincount(pairs)) + segment[0] * width, held))
    return found


def _spread(
    data: DesignData, factors: list[Factor], labels: SegmentLabels
) -> dict[str, tuple[Array, set[Hashable]]]:
    """For each factor, how many segments hold each level, and its values in the rows left out."""
    if not factors:
        return {}
    found = zip(*data.rows.map(partial(_on_block, factors, labels), "Levels"), strict=True)
    spread = {}
    for factor, parts in zip(factors, found, strict=True):
        width, (pairs, held) = len(factor.levels or ()), zip(*parts, strict=True)
        counts = np.bincount(np.unique(np.concatenate(pairs)) % width, minlength=width)
        spread[factor.name] = counts, set().union(*held)
    return spread


def _unread(
    data: DesignData,
    factor: Factor,
    counts: Array,
    left_out: set[Hashable],
    learnt: Sequence[Hashable],
) -> list[Hashable]:
    """The levels that are known to exist, from folders, declarations or an earlier pass."""
    seen = {level for level, count in zip(factor.levels or (), counts, strict=True) if count}
    known = [*(factor.levels or ()), *learnt]
    if factor.column is not None:
        column, coding = factor.compute(data.source.head(1, [factor.column]))
        possible = list(data.source.known_levels(factor.column))
        possible += [] if coding is None or coding.levels is None else coding.levels
        possible += column.labels if column.declared else []
        subset = data.design.extras.get("subset")
        named = subset.expression.texts if subset and factor.column in subset.columns else set()
        known += [level for level in possible if level not in left_out and level not in named]
    return [level for level in dict.fromkeys(known) if level not in seen]


def _level_caution(
    part: Part, data: DesignData, factor: Factor, counts: Array, unread: list[Hashable]
) -> str:
    consequence = (
        "the coefficients may differ from those of all rows by more than their errors. Read a "
        "larger fraction, or merge rare levels."
    )
    if unread:
        unless = "unless the subset leaves those out, " * ("subset" in data.design.extras)
        return (
            f"No row that was read has {listing(unread)} in {factor.name}, so {unless}{consequence}"
        )
    pairs = zip(factor.levels or (), counts, strict=True)
    if rare := [level for level, count in pairs if count <= _FEW]:
        return (
            f"Only one or two of the {part.segments.unit} that were read hold {listing(rare)} in "
            f"{factor.name}, so other levels may be missing, and {consequence}"
        )
    return ""


def _transform_cautions(data: DesignData) -> Iterator[str]:
    if learnt := [factor.name for factor in data.design.used if factor.learns_from_data]:
        yield (
            f"{listing(learnt)} learnt its constants from the rows that were read. The intervals "
            "hold for those constants, but all rows would give others, and so other coefficients. "
            "To compare the two, write fixed numbers, as in I(x - 10)."
        )
