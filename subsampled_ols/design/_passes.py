"""Passes over the working design, whose columns are shifted towards zero."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Self, TypeVar

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import Solution
from subsampled_ols._helpers.threads import thread_count
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._build import build, extras_of, strips
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._native import kernel
from subsampled_ols.design._submatrix import Submatrix
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.formula import (
    CompleteRows,
    Design,
    Learnt,
    Observed,
    Screen,
    Values,
    changed,
    evaluate,
)
from subsampled_ols.sources import Block

T = TypeVar("T")

_COMPUTED_CELLS = 2**22  # in a block's columns that the data do not hold as they are
_FAR = 4.0  # a column this many standard deviations from zero is worth shifting


def _on_design(
    layout: Layout,
    padded: bool,
    function: Callable[[Submatrix], T],
    merge: Callable[[T, T], T],
    values: Values,
    _: Block,
) -> T:
    blocks = (block for block, _ in strips(layout, values)) if padded else [build(layout, values)]
    return reduce(merge, map(function, blocks))


def _positions(values: Values, _: Block) -> Array:
    return values.rows.positions()


class DesignData:
    """A design, and the rows to which it applies."""

    def __init__(self, design: Design, rows: CompleteRows, *, saturable: bool = False) -> None:
        """``saturable`` allows as many columns as rows, as in a table of counts."""
        self.design, self.rows, self.source = design, rows, rows.source
        self._spare = 0 if saturable else 1
        # For a share of the data, the Gram matrix of each block, from which its error follows.
        self.block_grams: dict[range, list[Array]] = {}
        self.gram: Array | None = None  # if a pass for several responses has summed it already
        self.solution: Solution | None = None  # of least squares, if that is known too
        self.fitted: object = None  # an estimate that was found along with the absorbed effects

    @classmethod
    def of(cls, learnt: Learnt) -> Self:
        return cls(with_origin(learnt.design, learnt.probed), learnt.rows)

    @cached_property
    def n(self) -> int:
        if (n := self.rows.total()) < self.design.p + self._spare:
            raise _TooFewRowsError(
                f"Too few rows: {n:,} are complete, and {self.design.p:,} columns "
                "need more than that. Use more rows or fewer terms."
            )
        return n

    def positions(self) -> Array:
        """Where the complete rows stand in the source."""
        return np.concatenate(list(self.rows.map(_positions, "Reading")))

    def fold(
        self,
        layout: Layout,
        function: Callable[[Submatrix], T],
        merge: Callable[[T, T], T],
        label: str,
        *,
        padded: bool = False,
        light: bool = False,
        screen: Screen[T] | None = None,
    ) -> T:
        """Merge a function of every block of the design; ``padded`` if rows of zeros do no harm."""
        job = partial(_on_design, layout, padded, function, merge)
        size = self.light_block_rows(layout) if light else layout.block_rows
        return reduce(merge, self.rows.map(job, label, size, merge, screen=screen))

    def light_block_rows(self, layout: Layout) -> int:
        """For a pass that writes no block out. Long blocks save the time spent on each column."""
        if not (self.source.resident and kernel() == "native"):
            return layout.block_rows
        computed = sum(f.width for f in self.design.used if f.column is None)
        rows = -(-self.source.n_rows // thread_count())
        return max(min(rows, _COMPUTED_CELLS // max(computed, 16)), layout.block_rows)

    def values(self, block: Block) -> Values:
        """Of rows that were complete when they were chosen."""
        values = evaluate(self.design.used, block)
        if values.rows.count != block.size:
            raise changed()
        return values


def split_matrix(design: Design, values: Values, *, response: bool) -> tuple[Array, Array | None]:
    layout = Layout(design, response=response, dense=True)
    matrix = build(layout, values, keep=True).dense
    return matrix[:, : design.p], None if layout.response is None else matrix[:, design.p]


def _origin(values: Array) -> Array:
    """For each column far from zero, a middle value: one of its own subtracts exactly."""
    middle = np.partition(values, len(values) // 2, axis=0)[len(values) // 2]
    with np.errstate(all="ignore"):
        return np.asarray(
            np.where(np.abs(middle) > _FAR * (values - middle).std(axis=0), middle, 0)
        )


def with_origin(design: Design, block: Block) -> Design:
    """The design with shifts that suit these rows."""
    values = evaluate(design.used, block)
    if design.constant is None or not values.rows.count:
        return design
    x, y = split_matrix(design, values, response=True)
    shift = np.where(design.constant == 0, _origin(x), 0.0)
    for subterm in design.subterms:
        if subterm.contrasts:  # zeros must stay zeros where a level is absent
            shift[subterm.start : subterm.start + subterm.width] = 0.0
    return replace(design, shift=shift, response_shift=0.0 if y is None else float(_origin(y)))


def observed_rows(design: Design, values: Values) -> tuple[Array, Observed]:
    """The working X of some rows, and the rest of what is known of them. A lacking y is NaN."""
    x, y = split_matrix(design, values, response=True)
    return x, Observed(np.full(len(x), np.nan) if y is None else y, *extras_of(design, values))
