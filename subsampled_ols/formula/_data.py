"""Passes over the complete rows, with the checks that every pass makes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import TypeVar

import numpy as np

from subsampled_ols._messages import counted, warn
from subsampled_ols._types import Array
from subsampled_ols.errors import DataError, DataWarning
from subsampled_ols.formula._block import DesignBlock
from subsampled_ols.formula._build import build, strips
from subsampled_ols.formula._design import Design, columns_of
from subsampled_ols.formula._evaluate import Tally, Values, evaluate
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._layout import Layout
from subsampled_ols.sources._base import SCAN_ROWS, Block, Source

T = TypeVar("T")
# A tally, the positions of incomplete rows if wanted, and a result if any row is complete.
_Counted = tuple[Tally, list[Array], list[T]]


def _on_block(
    factors: Sequence[Factor],
    known: Array | None,
    listed: bool,
    function: Callable[[Values, Block], T],
    block: Block,
) -> _Counted[T]:
    values = evaluate(factors, block, known)
    dropped = [block.start + values.rows.dropped] if listed else []
    return values.tally, dropped, [function(values, block)] if values.rows.count else []


def _merged(merge: Callable[[T, T], T], first: _Counted[T], second: _Counted[T]) -> _Counted[T]:
    results = first[2] + second[2]
    return (
        first[0].add(second[0]),
        first[1] + second[1],
        [reduce(merge, results)] if results else [],
    )


def _by_name(counts: dict[str, int]) -> str:
    listed = [f"{name} ({counted(count)})" for name, count in counts.items() if count]
    return ", ".join(listed[:8]) + (" and others" if len(listed) > 8 else "")


def require_finite(tally: Tally) -> None:
    if where := _by_name(tally.infinite):
        raise DataError(
            f"There are infinite values in {where}. Drop those rows or set them to NaN; for the "
            "logarithm of a zero, consider np.log1p."
        )


class CompleteRows:
    """The rows of a source on which every factor has a value."""

    def __init__(self, source: Source, factors: list[Factor], missing: str) -> None:
        self.source, self.factors, self.missing = source, factors, missing
        self.columns = columns_of(factors)
        self.count: int | None = None  # known after the first pass
        self._dropped: Array | None = None  # likewise, for data in memory

    def map(
        self,
        function: Callable[[Values, Block], T],
        label: str,
        rows: int = SCAN_ROWS,
        merge: Callable[[T, T], T] | None = None,
        *,
        also: Sequence[str] = (),
    ) -> Iterator[T]:
        """``function`` of each block with complete rows; ``also`` names more columns to read."""
        total, columns = Tally(), list(dict.fromkeys([*self.columns, *also]))
        listed, dropped = self.source.resident and self._dropped is None, []
        job = partial(_on_block, self.factors, self._dropped, listed, function)
        combine = merge and partial(_merged, merge)
        for tally, positions, results in self.source.map(job, columns, rows, label, combine):
            total.add(tally)
            dropped += positions
            yield from results
        self._check(total)
        if listed:
            self._dropped = np.concatenate(dropped)

    def _check(self, tally: Tally) -> None:
        require_finite(tally)
        if self.count is not None:
            if tally.complete != self.count:
                raise changed()
            return
        if self.missing == "raise" and tally.complete < self.source.n_rows:
            raise DataError(
                f"There are missing values in {_by_name(tally.missing)}. Fill them in, or pass "
                "missing='drop' to leave those rows out."
            )
        if not tally.complete:
            raise DataError(
                f"No row is complete: values are missing in {_by_name(tally.missing)}. Leave out "
                "or fill in the column that is empty."
            )
        if where := _by_name(tally.undefined):
            warn(
                f"Rows were dropped because {where} is NaN although its inputs are there, as with "
                "the logarithm of a negative number. Check that this is meant.",
                DataWarning,
            )
        self.count = tally.complete


def changed() -> DataError:
    return DataError(
        "The data changed between two passes over them. Build the model again from data that "
        "stay as they are; for Dask, call .persist() first."
    )


def _on_design(
    layout: Layout,
    padded: bool,
    function: Callable[[DesignBlock], T],
    merge: Callable[[T, T], T],
    values: Values,
    _: Block,
) -> T:
    blocks = strips(layout, values) if padded else [build(layout, values)]
    return reduce(merge, map(function, blocks))


def _nothing(values: Values, block: Block) -> None:
    """A pass counts its rows anyway."""


def _positions(values: Values, _: Block) -> Array:
    return values.rows.positions()


class DesignData:
    """A design, and the rows to which it applies."""

    def __init__(self, design: Design, rows: CompleteRows) -> None:
        self.design, self.rows, self.source = design, rows, rows.source

    @cached_property
    def n(self) -> int:
        if self.rows.count is None:
            list(self.rows.map(_nothing, "Counting"))
        assert self.rows.count is not None
        if self.rows.count <= self.design.p:
            raise DataError(
                f"Too few rows: {self.rows.count:,} are complete, and {self.design.p:,} columns "
                "need more than that. Use more rows or fewer terms."
            )
        return self.rows.count

    def positions(self) -> Array:
        """Where the complete rows stand in the source."""
        return np.concatenate(list(self.rows.map(_positions, "Reading")))

    def fold(
        self,
        layout: Layout,
        function: Callable[[DesignBlock], T],
        merge: Callable[[T, T], T],
        label: str,
        *,
        padded: bool = False,
    ) -> T:
        """Merge a function of every block of the design; ``padded`` if rows of zeros do no harm."""
        job = partial(_on_design, layout, padded, function, merge)
        return reduce(merge, self.rows.map(job, label, layout.block_rows, merge))

    def matrix(self, block: Block, *, response: bool = True) -> tuple[Array, Array | None]:
        """The working X and y of rows that were complete when they were chosen."""
        values = evaluate(self.design.used, block)
        if values.rows.count != block.size:
            raise changed()
        return split_matrix(self.design, values, response=response)


def split_matrix(design: Design, values: Values, *, response: bool) -> tuple[Array, Array | None]:
    layout = Layout(design, response=response, dense=True)
    matrix = build(layout, values, keep=True).held
    return matrix[:, : design.p], None if layout.response is None else matrix[:, design.p]
