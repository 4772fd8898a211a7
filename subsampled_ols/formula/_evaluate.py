"""Evaluate factors on a block, keeping the complete rows and counting the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from subsampled_ols._types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.formula._factor import Factor
from subsampled_ols.sources._base import Block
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
    """Each factor's value on the complete rows of a block. Empty if there are none."""

    rows: Rows
    factors: dict[str, Column]
    tally: Tally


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


def _drop_missing(block: Block, names: Sequence[str], tally: Tally) -> tuple[Array | None, bool]:
    """A mask of the rows with no hole in these columns, and whether one holds an infinity."""
    masks = {k: mask for k in names if (mask := _present(block.columns[k])) is not None}
    if not masks:
        return None, False
    keep = np.logical_and.reduce(list(masks.values()))
    suspects = np.flatnonzero(~keep)
    holed = np.zeros(len(suspects), bool)
    for name in masks:
        holes = block.columns[name][suspects].missing()
        tally.missing[name] += int(np.count_nonzero(holes))
        holed |= holes
    keep[suspects[~holed]] = True
    return keep, not holed.all()


def evaluate(factors: Sequence[Factor], block: Block) -> Values:
    tally = Tally()
    strict = dict.fromkeys(name for f in factors if not f.sees_holes for name in f.columns)
    keep, infinities = _drop_missing(block, list(strict), tally)
    start, dropped = block.start, _NONE
    if keep is not None:
        dropped = np.flatnonzero(~keep)
        columns = {name: column[keep] for name, column in block.columns.items()}
        block = Block(start, block.size - len(dropped), columns)
    if not block.size:
        return Values(Rows(start, 0, dropped), {}, tally)

    values, doubtful = {}, {}
    for factor in factors:
        if factor.column is not None:
            values[factor.name] = block.columns[factor.column]
        else:
            values[factor.name] = factor.compute(block)[0]
        unchecked = infinities or factor.column is None or factor.sees_holes
        if unchecked and (fine := _present(values[factor.name])) is not None:
            doubtful[factor.name] = factor, fine
    rows = Rows(start, block.size, dropped)
    if doubtful:
        keep = _judge(list(doubtful.values()), values, block, tally)
        dropped = np.union1d(dropped, rows.positions(np.flatnonzero(~keep)) - start)
        rows = Rows(start, int(np.count_nonzero(keep)), dropped)
        values = {name: column[keep] for name, column in values.items()}
    tally.complete = rows.count
    return Values(rows, values if rows.count else {}, tally)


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
