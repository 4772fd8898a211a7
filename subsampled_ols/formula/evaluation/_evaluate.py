"""Evaluate factors on a block, keeping the complete rows and counting the others."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._comparisons import LabelCounts, without_error_cells
from subsampled_ols.formula.evaluation._extras import excluded_rows
from subsampled_ols.formula.evaluation._monomials import LARGEST_OPERAND, monomial
from subsampled_ols.sources import Block, Column, within

_NONE = np.empty(0, np.intp)
_MOST_LABELS = 100_000
_LONG = 2**17


@dataclass
class RowCounts:
    """Rows that were kept, and for each column or term those that it spoilt."""

    complete: int = 0
    excluded: int = 0  # by the subset, or by a weight of 0
    missing: Counter[str] = field(default_factory=Counter)
    undefined: Counter[str] = field(default_factory=Counter)  # NaN from inputs that were there
    infinite: Counter[str] = field(default_factory=Counter)
    labels: LabelCounts = field(default_factory=Counter)  # of columns that are compared with text

    def add(self, other: "RowCounts") -> "RowCounts":
        self.complete += other.complete
        self.excluded += other.excluded
        self.missing.update(other.missing)
        self.undefined.update(other.undefined)
        self.infinite.update(other.infinite)
        if len(self.labels) < _MOST_LABELS:
            self.labels.update(other.labels)
        return self


@dataclass(frozen=True)
class Rows:
    """The complete rows of a block, described by the few that are not."""

    start: int
    count: int
    dropped: Array

    def are_complete(self, places: Array) -> Array:
        """For rows at these places in the block."""
        return self.dropped.searchsorted(places) == self.dropped.searchsorted(places, "right")

    def positions(self, ranks: Array | None = None) -> Array:
        """Where the complete rows with these ranks stand in the source."""
        ranks = np.arange(self.count) if ranks is None else ranks
        gaps = self.dropped - np.arange(len(self.dropped))
        return np.asarray(self.start + ranks + np.searchsorted(gaps, ranks, side="right"))


class _OnDemand(Mapping[str, Column]):
    """Each factor's value, on the rows to keep. It is worked out when first asked for."""

    def __init__(self, operands: dict[str, tuple[Column, ...]], keep: Array | None) -> None:
        self._operands, self._keep = operands, keep
        self._found: dict[str, Column] = {}

    def __getitem__(self, name: str) -> Column:
        if name not in self._found:
            column, *others = operands = self._operands[name]
            if others:
                with np.errstate(all="ignore"):  # incomplete rows may hold anything
                    column = Column("float", reduce(_times, (part.values for part in operands)))
            self._found[name] = column if self._keep is None else column[self._keep]
        return self._found[name]

    def __contains__(self, name: object) -> bool:
        return name in self._operands

    def __iter__(self) -> Iterator[str]:
        return iter(self._operands)

    def __len__(self) -> int:
        return len(self._operands)


def _times(left: Array, right: Array) -> Array:
    return np.multiply(left, right, dtype=np.float64)


class Values:
    """Each factor's value on a block. Products, and copies of complete rows, are made on demand."""

    cells: Array | None = None  # each complete row's, if they stand in for the absorbed factors

    def __init__(
        self,
        rows: Rows,
        counts: RowCounts,
        operands: dict[str, tuple[Column, ...]],
        keep: Array | None = None,
    ) -> None:
        self.rows, self.counts = rows, counts
        self.operands = operands  # each factor is one column, or the product of several
        self.keep = keep  # given if those still have every row of the block
        self.raw = _OnDemand(operands, None)
        self.factors = self.raw if keep is None else _OnDemand(operands, keep)  # on complete rows


def _finite(values: Array) -> Array:
    if values.ndim == 1:
        return np.asarray(np.isfinite(values))
    with np.errstate(all="ignore"):  # one product finds what a scan of every cell would
        return np.asarray(np.isfinite(values @ np.full(values.shape[1], 2.0**-20, values.dtype)))


def _moderate(values: Array) -> bool:
    """Whether all are present and none is huge, by the quickest scan there is."""
    if values.dtype != np.float64 or values.ndim > 1:
        return False
    if len(values) > _LONG and np.isnan(values[:: _LONG // 256]).any():
        return False  # a glance finds most columns with gaps, and saves a scan
    with np.errstate(all="ignore"):
        return bool(values.dot(values) < LARGEST_OPERAND**2)


def _present(column: Column, bounded: bool = False) -> Array | None:
    """Rows that are neither missing nor infinite (nor huge, if ``bounded``); None if all are."""
    if _moderate(column.values):
        return None
    if column.kind == "float" and bounded and column.values.itemsize > 4:
        fine = column.values < LARGEST_OPERAND
        fine &= column.values > -LARGEST_OPERAND
    elif column.kind == "float":
        fine = _finite(column.values)
    elif column.kind == "label":
        fine = column.values >= 0
    elif column.mask is None:
        return None
    else:
        fine = ~column.mask
    return None if fine.all() else fine


def _usable(factor: Factor, column: Column) -> Array | None:
    """As a level, infinity is a name like any other: it often marks those never treated."""
    fine = _present(column)
    return ~column.missing() if fine is not None and factor.gives_levels else fine


def _drop_missing(
    block: Block, names: Sequence[str], multiplied: set[str], counts: RowCounts
) -> tuple[Array, bool]:
    """The rows with a missing value in these columns, and whether another may give an infinity."""
    found = ((name, _present(block.columns[name], name in multiplied)) for name in names)
    masks = {name: mask for name, mask in found if mask is not None}
    if not masks:
        return _NONE, False
    suspects = np.flatnonzero(~reduce(np.logical_and, masks.values()))
    incomplete = np.zeros(len(suspects), bool)
    for name in masks:
        missing = block.columns[name][suspects].missing()
        counts.missing[name] += int(np.count_nonzero(missing))
        incomplete |= missing
    return suspects[incomplete], not incomplete.all()


def evaluate(factors: Sequence[Factor], block: Block, known: Array | None = None) -> Values:
    """Given the positions of the incomplete rows as ``known``, nothing is checked again."""
    block = without_error_cells(factors, block)
    excluded = excluded_rows(factors, block) if known is None else None
    if excluded is None:
        return _evaluate(factors, block, known)
    inner = _evaluate(factors, _without(block, ~excluded), None)
    inner.counts.excluded = int(np.count_nonzero(excluded))
    excluded[np.flatnonzero(~excluded)[inner.rows.dropped]] = True
    rows = Rows(block.start, inner.rows.count, np.flatnonzero(excluded))
    return Values(rows, inner.counts, {name: (part,) for name, part in inner.factors.items()})


def _evaluate(factors: Sequence[Factor], block: Block, known: Array | None) -> Values:
    counts, products = RowCounts(), {factor.name: monomial(factor, block) for factor in factors}
    if known is None:
        strict = dict.fromkeys(name for factor in factors for name in factor.strict)
        multiplied = {name for names in products.values() for name in names}
        dropped, infinities = _drop_missing(block, list(strict), multiplied, counts)
    else:
        dropped, infinities = within(known, block.start, block.size), False
    rows = Rows(block.start, block.size - len(dropped), dropped)
    if not rows.count:
        return Values(rows, counts, {})
    keep = None
    if len(dropped):
        keep = np.ones(block.size, bool)
        keep[dropped] = False
        if not all(factor.tolerates_missing(block) for factor in factors):
            block, keep = _without(block, keep), None

    values: dict[str, tuple[Column, ...]] = {}
    suspects = []
    for factor in factors:
        if products[factor.name] and not infinities:
            values[factor.name] = tuple(block.columns[name] for name in products[factor.name])
            continue
        name = factor.column
        column = factor.compute(block)[0] if name is None else block.columns[name]
        values[factor.name] = (column,)
        if (
            known is None
            and (infinities or name is None)
            and (fine := _usable(factor, column)) is not None
        ):
            fine[dropped if keep is not None else _NONE] = True  # those rows may hold anything
            if not fine.all():
                suspects.append((factor, fine if keep is None else fine[keep]))
    found = Values(rows, counts, values, keep)
    if suspects:
        sound = _judge(
            suspects, found.factors, block if keep is None else _without(block, keep), counts
        )
        dropped = np.union1d(dropped, rows.positions(np.flatnonzero(~sound)) - rows.start)
        rows = Rows(rows.start, int(np.count_nonzero(sound)), dropped)
        found = Values(rows, counts, {k: (part[sound],) for k, part in found.factors.items()})
    counts.complete = rows.count
    return found


def _without(block: Block, keep: Array) -> Block:
    columns = {name: column[keep] for name, column in block.columns.items()}
    return Block(block.start, int(np.count_nonzero(keep)), columns)


def _judge(
    suspects: list[tuple[Factor, Array]],
    values: Mapping[str, Column],
    block: Block,
    counts: RowCounts,
) -> Array:
    """Count why computed values are not finite, and return a mask of the rows to keep."""
    incomplete = np.zeros(block.size, bool)
    for factor, _ in suspects:
        missing = values[factor.name].missing()
        inherited = np.logical_or.reduce([block.columns[k].missing() for k in factor.columns])
        counts.missing[factor.name] += int(np.count_nonzero(missing))
        counts.undefined[factor.name] += int(np.count_nonzero(missing & ~inherited))
        incomplete |= missing
    for factor, fine in suspects:
        counts.infinite[factor.name] += int(np.count_nonzero(~fine & ~incomplete))
    return np.asarray(np.logical_and.reduce([fine for _, fine in suspects]))


def require_numbers(factor: Factor, column: Column) -> None:
    """Other data may have given a numeric factor another type."""
    width = 1 if column.values.ndim == 1 else column.values.shape[1]
    if column.kind in ("label", "time"):
        example = column[~column.missing()].objects()[0]
        raise DataError(
            f"{factor.name} must be numeric, but holds {example!r}. Convert it with pd.to_numeric."
        )
    if width != factor.width:
        raise DataError(
            f"{factor.name} has {width} columns here but {factor.width} in the model. Pass the "
            "same columns."
        )


def numbers(factor: Factor, column: Column) -> Array:
    """The value of a numeric factor."""
    require_numbers(factor, column)
    return np.asarray(column.values, dtype=np.float64)
