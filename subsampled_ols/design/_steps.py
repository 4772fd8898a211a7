"""Tell the kernel how to build a block's dense columns from the data as they are stored."""

import itertools
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._submatrix import Cells
from subsampled_ols.formula import Factor, Values, require_numbers

_Coded = tuple[tuple[int, Array, int], ...]  # slot of the value, cell codes, number of cells


class Steps(NamedTuple):
    """Each step writes to slots of a tile, the first of which are the dense columns."""

    instruction_set: int
    rows: int  # complete ones
    keep: Array | None
    shift: Array
    slots: int
    loads: tuple[tuple[int, Array], ...]  # first slot, and one column or several
    lookups: tuple[tuple[int, Array, Array], ...]  # first slot, level codes, contrasts transposed
    products: tuple[tuple[int, tuple[int, ...]], ...]  # slot, and the slots to multiply
    coded: _Coded
    effects: tuple[tuple[Array, Array], ...] = ()  # level codes, and the rows to subtract for them


def _readable(array: Array) -> Array:
    """The array itself, unless its type is a rare one."""
    dtype = array.dtype
    usual = dtype.isnative and dtype.char in "df?bhilqBHILQ" and array.flags.aligned
    return array if usual else array.astype(np.float64)


class _Writer:
    """Multiplies in the order that NumPy's blocks do, so that both hold the very same numbers."""

    def __init__(self, values: Values, codes: dict[str, Array], width: int) -> None:
        self._values, self._codes = values, codes
        self._slots = width
        self._loads: list[tuple[int, Array]] = []
        self._lookups: list[tuple[int, Array, Array]] = []
        self._products: list[tuple[int, tuple[int, ...]]] = []
        self._loaded: dict[int, int] = {}  # by the identity of the array

    def _spare(self, count: int) -> int:
        self._slots += count
        return self._slots - count

    def load(self, array: Array, slot: int | None = None) -> int:
        if slot is None:
            if id(array) in self._loaded:
                return self._loaded[id(array)]
            slot = self._spare(1 if array.ndim == 1 else array.shape[1])
        self._loaded[id(array)] = slot
        self._loads.append((slot, _readable(array)))
        return slot

    def product(self, factors: tuple[int, ...], slot: int | None = None) -> int:
        slot = self._spare(1) if slot is None else slot
        self._products.append((slot, factors))
        return slot

    def factor(self, factor: Factor, contrast: Array | None, slot: int | None = None) -> range:
        """The slots of a factor's columns, which start at ``slot`` if that is given."""
        if contrast is not None:
            slot = self._spare(contrast.shape[1]) if slot is None else slot
            table = np.ascontiguousarray(contrast.T, np.float64)
            self._lookups.append((slot, self._codes[factor.name], table))
            return range(slot, slot + len(table))
        columns = self._values.operands[factor.name]
        require_numbers(factor, columns[0])
        if len(columns) == 1:
            slot = self.load(columns[0].values, slot)
        else:
            slot = self.product(tuple(self.load(column.values) for column in columns), slot)
        return range(slot, slot + factor.width)

    def steps(self, instruction_set: int, shift: Array, coded: _Coded) -> Steps:
        rows, keep = self._values.rows.count, self._values.keep
        steps = tuple(self._loads), tuple(self._lookups), tuple(self._products), coded
        return Steps(instruction_set, rows, keep, shift, self._slots, *steps)


def write_steps(
    layout: Layout, values: Values, codes: dict[str, Array], cells: Cells, instruction_set: int
) -> Steps:
    factors, writer = layout.design.factors, _Writer(values, codes, len(layout.dense))
    slot = 0
    for subterm in layout.plain:
        parts = [(factors[name], subterm.contrasts.get(name)) for name in subterm.factors]
        if len(parts) == 1:
            writer.factor(*parts[0], slot)
        else:
            columns = [writer.factor(*part) for part in reversed(parts)]
            for place, slots in enumerate(itertools.product(*columns), slot):
                writer.product(slots, place)
        slot += subterm.width
    if layout.response is not None:
        writer.factor(layout.response, None, slot)
    if layout.ones:
        writer.product((), slot + 1)
    # A coded term's value needs a slot that no shift touches, so it is loaded as a view of its own.
    coded = [
        (writer.product(()) if value is None else writer.load(value[:]), cell, len(part.contrast))
        for (cell, value), part in zip(cells, layout.coded, strict=True)
    ]
    return writer.steps(instruction_set, layout.shift, tuple(coded))


def response_steps(layout: Layout, values: Values, instruction_set: int, wanted: bool) -> Steps:
    """The steps for y alone or, if not even that is ``wanted``, for no column."""
    if layout.response is None or not wanted:
        return Steps(instruction_set, values.rows.count, None, np.empty(0), 0, (), (), (), ())
    writer = _Writer(values, {}, 1)
    writer.factor(layout.response, None, 0)
    return writer.steps(instruction_set, np.full(1, layout.design.response_shift, np.float64), ())
