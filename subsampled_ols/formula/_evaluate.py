"""Evaluate factors on a block, keeping the complete rows and counting the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from subsampled_ols._types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.formula._factor import Factor
from subsampled_ols.sources._base import Block, within
from subsampled_ols.sources._columns import Column

_NONE = np.empty(0, np.intp)


@dataclass
class Tally:
    """Rows that were kept, and for each column or term those that it spoilt."""

    complete: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    undefined: Counter[str] = field(default_factory=Counter)  # NaN from inputs that were there
    infinite: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> "Tally":
        self.complete += other.complete
        self.missing.update(other.missing)
        self.undefined.update(other.undefined)
        self.infinite.update(other.infinite)
        return self


@dataclass(frozen=True)
class Rows:
    """The complete rows of a block, described by the few that are not."""

    start: int
    count: int
    dropped: Array

    def positions(self, ranks: Array | None = None) -> Array:
        """Where the complete rows with these ranks stand in the source."""
        ranks = np.arange(self.count) if ranks is None else ranks
        gaps = self.dropped - np.arange(len(self.dropped))
        return np.asarray(self.start + ranks + np.searchsorted(gaps, ranks, side="right"))


@dataclass(frozen=True)
class Values:
    """Each factor's value on a block. The copy without incomplete rows is made only on demand."""

    rows: Rows
    tally: Tally
    raw: dict[str, Column]
    keep: Array | None = None  # given if ``raw`` still has every row of the block

    @property
    def factors(self) -> dict[str, Column]:
        """On the complete rows."""
        # Not a cached_property: before Python 3.12 its one lock would serialise the threads.
        if self.keep is not None and "_factors" not in vars(self):
            vars(self)["_factors"] = {name: self.raw[name][self.keep] for name in self.raw}
        return vars(self).get("_factors", self.raw)


def _finite(values: Array) -> Array:
    if values.ndim == 1:
        return np.asarray(np.isfinite(values))
    with np.errstate(all="ignore"):  # one product finds what a scan of every cell would
        return np.asarray(np.isfinite(values @ np.full(values.shape[1], 2.0**-20, values.dtype)))


def _present(column: Column) -> Array | None:
    """Rows that are neither missing nor infinite; None if that is all of them."""
    if column.kind == "float":
        fine = _finite(column.values)
    elif column.kind == "label":
        fine = column.values >= 0
    elif column.holes is None:
        return None
    else:
        fine = ~column.holes
    return None if fine.all() else fine


def _drop_missing(block: Block, names: Sequence[str], tally: Tally) -> tuple[Array, bool]:
    """The rows with a hole in these columns, and whether another row holds an infinity."""
    masks = {k: mask for k in names if (mask := _present(block.columns[k])) is not None}
    if not masks:
        return _NONE, False
    suspects = np.flatnonzero(~reduce(np.logical_and, masks.values()))
    holed = np.zeros(len(suspects), bool)
    for name in masks:
        holes = block.columns[name][suspects].missing()
        tally.missing[name] += int(np.count_nonzero(holes))
        holed |= holes
    return suspects[holed], not holed.all()


def evaluate(factors: Sequence[Factor], block: Block, known: Array | None = None) -> Values:
    """Given the positions of the incomplete rows as ``known``, nothing is checked again."""
    tally = Tally()
    if known is None:
        strict = dict.fromkeys(name for factor in factors for name in factor.strict)
        dropped, infinities = _drop_missing(block, list(strict), tally)
    else:
        dropped, infinities = within(known, block.start, block.size), False
    rows = Rows(block.start, block.size - len(dropped), dropped)
    if not rows.count:
        return Values(rows, tally, {})
    keep = None
    if len(dropped):
        keep = np.ones(block.size, bool)
        keep[dropped] = False
        if not all(factor.bears_holes(block) for factor in factors):
            block, keep = _without(block, keep), None

    values, doubtful = {}, []
    for factor in factors:
        name = factor.column
        column = factor.compute(block)[0] if name is None else block.columns[name]
        values[factor.name] = column
        if (
            known is None
            and (infinities or name is None)
            and (fine := _present(column)) is not None
        ):
            fine[dropped if keep is not None else _NONE] = True  # those rows may hold anything
            if not fine.all():
                doubtful.append((factor, fine if keep is None else fine[keep]))
    found = Values(rows, tally, values, keep)
    if doubtful:
        sound = _judge(
            doubtful, found.factors, block if keep is None else _without(block, keep), tally
        )
        dropped = np.union1d(dropped, rows.positions(np.flatnonzero(~sound)) - rows.start)
        rows = Rows(rows.start, int(np.count_nonzero(sound)), dropped)
        found = Values(rows, tally, {name: part[sound] for name, part in found.factors.items()})
    tally.complete = rows.count
    return found


def _without(block: Block, keep: Array) -> Block:
    columns = {name: column[keep] for name, column in block.columns.items()}
    return Block(block.start, int(np.count_nonzero(keep)), columns)


def _judge(
    doubtful: list[tuple[Factor, Array]], values: dict[str, Column], block: Block, tally: Tally
) -> Array:
    """Count why computed values are not finite, and return a mask of the rows to keep."""
    holed = np.zeros(block.size, bool)
    for factor, _ in doubtful:
        holes = values[factor.name].missing()
        inherited = np.logical_or.reduce([block.columns[k].missing() for k in factor.columns])
        tally.missing[factor.name] += int(np.count_nonzero(holes))
        tally.undefined[factor.name] += int(np.count_nonzero(holes & ~inherited))
        holed |= holes
    for factor, fine in doubtful:
        tally.infinite[factor.name] += int(np.count_nonzero(~fine & ~holed))
    return np.asarray(np.logical_and.reduce([fine for _, fine in doubtful]))


def numbers(factor: Factor, column: Column) -> Array:
    """The value of a numeric factor, which other data may have given another type."""
    width = 1 if column.values.ndim == 1 else column.values.shape[1]
    if column.kind in ("label", "time"):
        raise DataError(
            f"{factor.name} must be numeric, but holds {column.objects()[0]!r}. Convert it with "
            "pd.to_numeric."
        )
    if width != factor.width:
        raise DataError(
            f"{factor.name} has {width} columns here but {factor.width} in the model. Pass the "
            "same columns."
        )
    return np.asarray(column.values, dtype=np.float64)
