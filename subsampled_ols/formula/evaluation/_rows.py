"""Passes over the complete rows, with the checks that every pass makes."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from subsampled_ols._helpers.messages import counted, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, DataWarning, _TooFewRowsError
from subsampled_ols.formula._absorbed import Effect
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._comparisons import check_labels, count_labels
from subsampled_ols.formula.evaluation._evaluate import (
    RowCounts,
    Rows,
    Values,
    evaluate,
)
from subsampled_ols.formula.evaluation._screen import Screen, screened
from subsampled_ols.formula.evaluation._skipping import skipping
from subsampled_ols.sources import SCAN_ROWS, Block, BlockJob, Source, join, map_in_step, within

T = TypeVar("T")


class _Counted(NamedTuple, Generic[T]):
    """What a pass has found in some blocks."""

    counts: RowCounts
    size: int
    dropped: list[Array]  # the positions of incomplete rows, if they are wanted
    watched: list[tuple[Array, Block]]  # those of the watched rows that are complete, and the rows
    results: list[T]  # one, if any row is complete


class _Known(NamedTuple):
    """What earlier passes have shown of the rows."""

    dropped: Array | None  # the positions of all that are not used, for data in memory
    left_out: Array | None  # those of complete rows that a model cannot use
    cells: Array | None  # for each row that is used, its combination of the absorbed levels

    def values(self, factors: Sequence[Factor], block: Block) -> Values:
        values = evaluate(factors, block, self.dropped)
        if self.dropped is None and self.left_out is not None:
            if len(more := within(self.left_out, block.start, block.size)):
                return evaluate(factors, block, block.start + np.union1d(values.rows.dropped, more))
        elif self.dropped is not None and self.cells is not None:
            first = block.start - self.dropped.searchsorted(block.start)
            values.cells = self.cells[first : first + values.rows.count].astype(np.intp)
        return values


def _on_block(
    factors: Sequence[Factor],
    known: _Known,
    listed: bool,
    first: bool,
    watched: Array | None,
    function: Callable[[Values, Block], T],
    screen: Screen[T] | None,
    block: Block,
) -> _Counted[T]:
    found = screened(factors, block, screen) if screen and known.dropped is None else None
    values, result = found or (known.values(factors, block), None)
    if first:
        values.counts.labels = count_labels(factors, block)
    dropped = [block.start + values.rows.dropped] if listed else []
    out = _Counted[T](values.counts, block.size, dropped, [], [])
    if values.rows.count:
        out.results.append(function(values, block) if result is None else result)
    if values.rows.count and watched is not None:
        rows = within(watched, block.start, block.size)
        rows = rows[values.rows.are_complete(rows)]
        out.watched.append((block.start + rows, block.take(rows)))
    return out


def _merged(merge: Callable[[T, T], T], first: _Counted[T], second: _Counted[T]) -> _Counted[T]:
    results = first.results + second.results
    return _Counted(
        first.counts.add(second.counts),
        first.size + second.size,
        first.dropped + second.dropped,
        first.watched + second.watched,
        [reduce(merge, results)] if results else [],
    )


def _by_name(counts: dict[str, int]) -> str:
    listed = [f"{name} ({counted(count)})" for name, count in counts.items() if count]
    return ", ".join(listed[:8]) + (" and others" if len(listed) > 8 else "")


def require_finite(counts: RowCounts) -> None:
    if where := _by_name(counts.infinite):
        raise DataError(
            f"There are infinite values in {where}. Drop those rows or set them to NaN; for the "
            "logarithm of a zero, consider np.log1p."
        )


class CompleteRows:
    """The rows of a source on which every factor has a value."""

    def __init__(self, source: Source, factors: list[Factor], missing: str) -> None:
        self.source, self.factors, self.missing = source, factors, missing
        self.columns = columns_of(factors) or list(source.names[:1])  # a pass must read one
        self.count: int | None = None  # known after the first pass
        self._known, self._checked = _Known(None, None, None), False
        self._skipping = skipping(source, factors)
        self._watched: Array | None = None
        self._seen: list[tuple[Array, Block]] = []

    def watch(self, positions: Array) -> None:
        """Have the next pass keep the rows at these sorted positions, which saves reading them."""
        if not (self.source.resident or self._seen):
            self._watched = positions

    def hold(self, positions: Array) -> None:
        """Keep these rows of data in memory side by side, for several fits that will want them."""
        self._seen = [(positions, self.source.take(positions, self.columns))]

    @property
    def holds_rows(self) -> bool:
        return bool(self._seen)

    def take_watched(self, positions: Array) -> Block:
        """The complete ones among some of those rows."""
        if not self._seen:
            list(self.map(_nothing, "Reading"))
        places, blocks = zip(*self._seen, strict=True)
        block, held = join(blocks), np.concatenate(places)
        same = np.array_equal(held, positions)
        return block if same else block.take(np.flatnonzero(np.isin(held, positions)))

    def with_factors(self, factors: list[Factor]) -> Self:
        """The same rows under other factors of their columns."""
        other = copy.copy(self)
        other.factors = factors
        return other

    def recounted(self, factors: list[Factor]) -> Self:
        """Under factors that leave out more rows. The next pass counts them, without a warning."""
        other = self.with_factors(factors)
        other.count, other._known, other._checked = None, _Known(None, self.left_out, None), True
        return other

    @property
    def left_out(self) -> Array | None:
        return self._known.left_out

    @property
    def cells(self) -> Array | None:
        return self._known.cells

    def without(self, positions: Array) -> Self:
        """The same rows but for some complete ones."""
        other = self.recounted(self.factors)
        left_out = positions if self.left_out is None else np.union1d(self.left_out, positions)
        other._known, other._seen = _Known(None, left_out, None), []
        return other

    def in_cells(self, cells: Array, kept: Array | None = None) -> Self:
        """For data in memory. Later passes get each row's cell, and no absorbed factors.

        ``kept`` marks the cells whose rows stay.
        """
        other, dropped = copy.copy(self), cast(Array, self._known.dropped)
        if kept is not None:
            stays = kept.take(cells)
            gone = Rows(0, len(cells), dropped).positions(np.flatnonzero(~stays))
            cells, dropped = cells[stays], np.sort(np.append(dropped, gone), kind="stable")
        other.count, other._known = len(cells), _Known(dropped, self.left_out, cells)
        return other

    def seen_by(self, factors: list[Factor]) -> "CompleteRows":
        """The same rows, for some of the factors, which are known to leave out no fewer."""
        other = CompleteRows(self.source, factors, self.missing)
        other.count, other._known, other._seen = self.count, self._known, self._seen
        return other

    def to_read(self) -> tuple[list[Factor], Source]:
        """The factors and the source for a pass that needs no row outside the subset."""
        if self.cells is not None:
            return [k for k in self.factors if not isinstance(k, Effect)], self.source
        if self._skipping is None:
            return self.factors, self.source
        return self._skipping.factors(self.factors), self._skipping.source

    def map(
        self,
        function: Callable[[Values, Block], T],
        label: str,
        rows: int = SCAN_ROWS,
        merge: Callable[[T, T], T] | None = None,
        *,
        also: Sequence[str] = (),
        screen: Screen[T] | None = None,
    ) -> Iterator[T]:
        """``function`` of each block with complete rows; ``also`` names more columns to read.

        A ``screen`` finds the incomplete rows. It does the work of ``function`` too, unless that
        needs only to know which they are.
        """
        factors, source = self.to_read()
        columns = list(dict.fromkeys([*self.columns, *columns_of(factors), *also]))
        listed, first = self.source.resident and self._known.dropped is None, self.count is None
        screen = None if self._skipping or self.left_out is not None else screen
        job = partial(
            _on_block, factors, self._known, listed, first, self._watched, function, screen
        )
        combine = merge and partial(_merged, merge)
        total, dropped, watched, seen = RowCounts(), [np.empty(0, np.intp)], [], 0
        for found in map_in_step(BlockJob(source, job, columns), rows, label, combine):
            total.add(found.counts)
            dropped += found.dropped
            watched += found.watched
            seen += found.size
            yield from found.results
        if watched:
            self._watched, self._seen = None, watched
        if self._skipping and first:
            total.excluded += self.source.n_rows - seen
            total.labels = self._skipping.labels(self.factors, total.labels)
        self._check(total)
        if listed:
            self._known = self._known._replace(dropped=np.concatenate(dropped))

    def total(self) -> int:
        """Their number, from a pass of its own if none has been made."""
        if self.count is None:
            list(self.map(_nothing, "Counting"))
        return self.count or 0

    def _check(self, counts: RowCounts) -> None:
        require_finite(counts)
        if self.count is not None:
            if counts.complete != self.count:
                raise changed()
            return
        if self._checked and not counts.complete:
            raise _TooFewRowsError(
                "No row is left once those that the absorbed effects and the predictors fit "
                "exactly are dropped. Use fewer terms, or absorb coarser factors."
            )
        if self._checked:
            self.count = counts.complete
            return
        check_labels(self.factors, counts.labels)
        if (
            self.missing == "raise"
            and counts.complete + counts.excluded < self.source.n_rows - self.source.n_empty
        ):
            raise DataError(
                f"There are missing values in {_by_name(counts.missing)}. Fill them in, or pass "
                "missing='drop' to leave those rows out."
            )
        if counts.excluded == self.source.n_rows:
            raise _TooFewRowsError(
                "The subset, or weights of 0, leave no row. Check subset= and weights=."
            )
        if not counts.complete:
            raise _TooFewRowsError(
                f"No row is complete: values are missing in {_by_name(counts.missing)}. Leave out "
                "or fill in the column that is empty."
            )
        if where := _by_name(counts.undefined):
            warn(
                f"Rows were dropped because {where} is NaN although its inputs are there, as with "
                "the logarithm of a negative number. Check that this is meant.",
                DataWarning,
            )
        self.count = counts.complete


def changed() -> DataError:
    return DataError(
        "The data changed between two passes over them. Build the model again from data that "
        "stay as they are; for Dask, call .persist() first."
    )


def _nothing(values: Values, block: Block) -> None:
    """A pass counts its rows anyway."""
