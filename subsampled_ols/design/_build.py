"""Fill blocks of the working design from the values of its factors."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._layout import Layout, subtracted
from subsampled_ols.design._native import NativeSubmatrix, kernel, screens
from subsampled_ols.design._products import Order, scratch
from subsampled_ols.design._submatrix import Submatrix, product_of
from subsampled_ols.formula import Design, Screen, Screened, Subterm, Values, numbers, row_extras
from subsampled_ols.sources import Column, within

_STRIP_ROWS = 32_768


def build(layout: Layout, values: Values, *, keep: bool = False) -> Submatrix:
    """The complete rows. Unless ``keep``, the block is valid until this thread builds another."""
    block: Submatrix
    if kernel() == "native":
        block = _for_kernel(layout, values, keep)
    else:
        block = _Filler(layout, values.factors).block(0, values.rows.count, None, keep)
        for codes, table in subtracted(layout, values):
            np.subtract(block.dense, table.take(codes, axis=0), out=block.dense)
    block.weight, block.offset, block.frequency, block.trials = extras_of(layout.design, values)
    return block


def extras_of(design: Design, values: Values) -> tuple[Array | float, ...]:
    """The fields of ``Observed`` after y. The offset includes a GLM's absorbed effects."""
    weight, offset, *others = row_extras(values.factors)
    if design.absorbed is not None and design.absorbed.offsets:
        effects = design.absorbed.offset(values)
        offset = effects + offset if np.ndim(offset) else effects
    return weight, offset, *others


def screen_for(layout: Layout, *, gram: bool) -> Screen[Any] | None:
    """None unless the kernel can find a block's gaps. With ``gram`` it sums X'X as it does so."""
    return partial(_screened, layout, gram) if screens(layout) else None


def _screened(layout: Layout, gram: bool, values: Values, limit: float) -> Screened[Any]:
    return _for_kernel(layout, values, False).screened(limit, gram=gram)


def strips(
    layout: Layout, values: Values, *arrays: Array, padded: bool = True
) -> Iterator[tuple[Submatrix, list[Array]]]:
    """The quick way: strips that stay in the cache, each valid until the next.

    Each comes with its part of the ``arrays``, which have a number for each complete row. A few
    incomplete rows may stay in as zeros, which saves copying all the others. The kernel needs
    neither device, and takes the block whole.
    """
    if kernel() == "native" or layout.design.extras or layout.design.absorbed or not padded:
        yield build(layout, values), list(arrays)
        return
    rows = values.rows
    numeric = all(factor.levels is None for factor in layout.design.factors.values())
    padded = values.keep is not None and numeric and 4 * len(rows.dropped) < rows.count
    count = rows.count + padded * len(rows.dropped)
    filler = _Filler(layout, values.raw if padded else values.factors)
    if padded and values.keep is not None:
        arrays = tuple(_padded(array, values.keep) for array in arrays)
    size = count if layout.coded else _STRIP_ROWS  # grouped sums have a cost for each strip
    for first in range(0, count, size):
        zeros = within(rows.dropped, first, size) if padded else None
        block = filler.block(first, min(size, count - first), zeros, False)
        yield block, [array[first : first + size] for array in arrays]


def _padded(array: Array, keep: Array) -> Array:
    out = np.zeros(len(keep))
    out[keep] = array
    return out


def _for_kernel(layout: Layout, values: Values, keep: bool) -> NativeSubmatrix:
    factors = layout.design.factors
    data = {k: f.level_codes(values.factors[k]) for k, f in factors.items() if f.levels is not None}
    for name in {name for part in layout.coded for name in part.subterm.factors} - set(data):
        data[name] = numbers(factors[name], values.factors[name])
    cells = [_cells(part.subterm, data) for part in layout.coded]
    return NativeSubmatrix(layout, values, data, cells, keep)


class _Filler:
    """NumPy's way. Works out once which arrays multiply into which columns."""

    def __init__(self, layout: Layout, columns: Mapping[str, Column]) -> None:
        self._layout = layout
        data = {
            name: numbers(factor, columns[name])
            if factor.levels is None
            else factor.level_codes(columns[name])
            for name, factor in layout.design.factors.items()
        }
        self._cells = [_cells(part.subterm, data) for part in layout.coded]
        products = [product for subterm in layout.plain for product in _products(subterm, data)]
        if layout.response is not None:
            products.append([numbers(layout.response, columns[layout.response.name])])
        products += [[]] * layout.ones
        self._steps: list[tuple[int | slice, list[Array]]] = []
        place = 0
        for arrays in products:
            wide = bool(arrays) and arrays[0].ndim == 2
            width = arrays[0].shape[1] if wide else 1
            self._steps.append((slice(place, place + width) if wide else place, arrays))
            place += width
        given = next(iter(data.values())) if len(data) == 1 else np.empty(0)
        self._order: Order = "C" if given.ndim == 2 and given.flags.c_contiguous else "F"
        whole = len(products) == 1 and len(products[0]) == 1 and products[0][0].ndim == 2
        self._ready = products[0][0] if whole and not len(layout.shifted) else None

    def block(self, first: int, count: int, zeros: Array | None, keep: bool) -> Submatrix:
        layout, rows = self._layout, slice(first, first + count)
        if self._ready is not None and zeros is None and not keep:
            return Submatrix(layout, self._ready[rows], self._cells)  # the user's own array
        shape, order = (count, len(layout.dense)), self._order
        out = np.empty(shape, order=order) if keep else scratch("design", *shape, order)
        with np.errstate(over="ignore", invalid="ignore"):  # the sums of squares report it
            for place, arrays in self._steps:
                if len(arrays) < 2:
                    out[:, place] = arrays[0][rows] if arrays else 1.0
                    continue
                target = np.multiply(arrays[0][rows], arrays[1][rows], out=out[:, place])
                for array in arrays[2:]:
                    target *= array[rows]
        if order == "C" and len(layout.shifted) > 2:
            out -= layout.shift
        else:
            for column in layout.shifted:
                out[:, column] -= layout.shift[column]
        if zeros is not None:
            out[zeros] = 0.0
        return Submatrix(layout, out, self._cells)


def _products(subterm: Subterm, data: dict[str, Array]) -> list[list[Array]]:
    """For each column of a subterm, the arrays whose product it is. A lone matrix stays whole."""
    parts = [
        subterm.contrasts[name].T.take(data[name], axis=1).T
        if name in subterm.contrasts
        else data[name]
        for name in subterm.factors
    ]
    if len(parts) < 2:
        return [parts]
    columns = [list(part.T) if part.ndim == 2 else [part] for part in reversed(parts)]
    return [list(arrays) for arrays in itertools.product(*columns)]


def _cells(subterm: Subterm, data: dict[str, Array]) -> tuple[Array, Array | None]:
    """Each row's cell among the crossed levels, and the number that stands there if not 1."""
    codes: Any = None
    value, stride = None, 1
    for name in subterm.factors:
        if name in subterm.contrasts:
            codes = data[name] if codes is None else codes + stride * data[name]
            stride *= len(subterm.contrasts[name])
        else:
            value = product_of(value, data[name].ravel())
    return codes, value
