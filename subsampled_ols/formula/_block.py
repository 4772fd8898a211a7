"""A block of the working design matrix, and the products that passes need from it.

A factor with many levels stays as codes: X = [D, Z₁C₁, Z₂C₂, ...], where each Z has one entry
a row and C is its contrast matrix. Products with Z are look-ups and grouped sums.
"""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np

from subsampled_ols._types import Array
from subsampled_ols.formula._design import Design
from subsampled_ols.formula._evaluate import Values, numbers
from subsampled_ols.formula._kernels import Order, cross_products, scratch, weighted_squares
from subsampled_ols.formula._patsy import Subterm
from subsampled_ols.sources._columns import Column

_FEWEST_CODED = 6  # narrower subterms are quicker as plain columns
_BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class _Coded:
    subterm: Subterm
    columns: slice
    contrast: Array  # cells by columns


class Layout:
    """Which columns are held as numbers and which as codes.

    With ``response``, y follows the p columns, and then a column of ones if the design is not
    known to span one.
    """

    def __init__(self, design: Design, *, response: bool, dense: bool = False) -> None:
        self.design = design
        self.response = design.response if response else None
        self.ones = self.response is not None and design.constant is None
        self.width = design.p + (self.response is not None) + self.ones
        self.coded: list[_Coded] = []
        self.plain: list[Subterm] = []
        held = np.ones(self.width, bool)
        for subterm in design.subterms:
            columns = slice(subterm.start, subterm.start + subterm.width)
            numeric = [design.factors[k] for k in subterm.factors if k not in subterm.contrasts]
            single = all(factor.width == 1 for factor in numeric)
            if dense or not subterm.contrasts or not single or subterm.width < _FEWEST_CODED:
                self.plain.append(subterm)
                continue
            matrices = [subterm.contrasts[k] for k in subterm.factors if k in subterm.contrasts]
            self.coded.append(_Coded(subterm, columns, reduce(np.kron, reversed(matrices))))
            held[columns] = False
        self.held = np.flatnonzero(held)
        self.shift = np.append(design.shift, [design.response_shift, 0.0])[self.held]
        self._shifted = np.flatnonzero(self.shift)
        self._numeric = all(factor.levels is None for factor in design.factors.values())

    @property
    def block_rows(self) -> int:
        """Small enough for the cache, but long enough that Python's own work is negligible."""
        steps = sum(len(part.factors) for part in self.plain)
        return max(_BLOCK_CELLS // max(len(self.held), 16), 16_384 if steps > 16 else 4_096)

    def build(self, values: Values, *, keep: bool = False) -> "DesignBlock":
        """Unless ``keep``, the block is valid only until this thread builds another."""
        return self._build(values.factors, values.rows.count, None, keep)

    def build_padded(self, values: Values) -> "DesignBlock":
        """Like ``build``, but a few incomplete rows may stay in as zeros, which saves a copy."""
        rows = values.rows
        if values.keep is None or not self._numeric or 4 * len(rows.dropped) > rows.count:
            return self.build(values)
        return self._build(values.raw, len(values.keep), rows.dropped, False)

    def _build(
        self, columns: dict[str, Column], count: int, zeros: Array | None, keep: bool
    ) -> "DesignBlock":
        data = {
            name: numbers(factor, columns[name])
            if factor.levels is None
            else factor.level_codes(columns[name])
            for name, factor in self.design.factors.items()
        }
        y = numbers(self.response, columns[self.response.name]) if self.response else None
        held = self._held_columns(data, y, count, keep, writable=keep or zeros is not None)
        if zeros is not None:
            held[zeros] = 0.0
        return DesignBlock(self, held, [_cells(part.subterm, data) for part in self.coded])

    def _held_columns(
        self, data: dict[str, Array], y: Array | None, count: int, keep: bool, writable: bool
    ) -> Array:
        matrices = [array for array in data.values() if array.ndim == 2]
        lone = len(data) == 1 and bool(matrices) and len(self.plain) == 1
        if lone and matrices[0].shape[1] == self.width and not writable and not len(self._shifted):
            return matrices[0]  # the user's own array will do
        by_rows = len(data) == 1 and bool(matrices) and matrices[0].flags.c_contiguous
        shape = count, len(self.held)
        order: Order = "C" if by_rows else "F"
        out = np.empty(shape, order=order) if keep else scratch("design", *shape, order)
        place = 0
        for subterm in self.plain:
            _fill(out[:, place : place + subterm.width], subterm, data)
            place += subterm.width
        if y is not None:
            out[:, place] = y
        if self.ones:
            out[:, -1] = 1.0
        if by_rows and len(self._shifted) > 2:
            out -= self.shift
        else:
            for column in self._shifted:
                out[:, column] -= self.shift[column]
        return out

    def assemble(self, pieces: list[Array]) -> Array:
        """X'WX, from the sum over blocks of ``DesignBlock.gram``."""
        gram = np.zeros((self.width, self.width))
        parts = iter(pieces)
        gram[np.ix_(self.held, self.held)] = next(parts)
        for number, part in enumerate(self.coded):
            gram[part.columns, self.held] = part.contrast.T @ next(parts)
            gram[self.held, part.columns] = gram[part.columns, self.held].T
            gram[part.columns, part.columns] = (part.contrast.T * next(parts)) @ part.contrast
            for other in self.coded[:number]:
                gram[part.columns, other.columns] = part.contrast.T @ next(parts) @ other.contrast
                gram[other.columns, part.columns] = gram[part.columns, other.columns].T
        return gram


def _fill(out: Array, subterm: Subterm, data: dict[str, Array]) -> None:
    parts = [
        subterm.contrasts[name].take(data[name], axis=0)
        if name in subterm.contrasts
        else data[name].reshape(len(out), -1)
        for name in subterm.factors
    ]
    if len(parts) < 2:
        out[...] = parts[0] if parts else 1.0
        return
    combinations = itertools.product(*(range(part.shape[1]) for part in reversed(parts)))
    with np.errstate(over="ignore", invalid="ignore"):  # the sums of squares report it
        for target, combination in zip(out.T, combinations, strict=True):
            first, second, *rest = (x[:, k] for x, k in zip(parts, combination[::-1], strict=True))
            np.multiply(first, second, out=target)
            for column in rest:
                target *= column


def _cells(subterm: Subterm, data: dict[str, Array]) -> tuple[Array, Array | None]:
    """Each row's cell among the crossed levels, and the number that stands there if not 1."""
    codes, value, stride = None, None, 1
    for name in subterm.factors:
        if name in subterm.contrasts:
            codes = data[name] if codes is None else codes + stride * data[name]
            stride *= len(subterm.contrasts[name])
        else:
            value = _product(value, data[name].ravel())
    assert codes is not None
    return codes, value


def _product(*factors: Array | None) -> Array | None:
    present = [factor for factor in factors if factor is not None]
    return reduce(np.multiply, present) if present else None


def _scaled(values: Array, *factors: Array | None) -> Array:
    """Values, a row to each observation, times the factors that are there."""
    scale = _product(*factors)
    return values if scale is None else np.asarray((values.T * scale).T)


class Linear:
    """The map x → M'x, prepared for a layout. Rows that M lacks count as zero."""

    def __init__(self, layout: Layout, matrix: Array) -> None:
        whole = np.zeros((layout.width, matrix.shape[1]))
        whole[: len(matrix)] = matrix
        self.held = whole[layout.held]
        self.tables = [part.contrast @ whole[part.columns] for part in layout.coded]


class Quadratic:
    """The maps x → Σₖ weights[j, k] (M'x)ₖ², one for each row j of the weights."""

    def __init__(self, layout: Layout, matrix: Array, weights: Array) -> None:
        linear = Linear(layout, matrix)
        self.weights = weights
        self.linear = linear
        # With codes, each map is x'Ax, and A's blocks are tables to look up.
        sides = [linear.held, *linear.tables] if layout.coded else []
        self.forms = [
            {(i, j): (sides[i] * w) @ sides[j].T for i in range(len(sides)) for j in range(i + 1)}
            for w in weights
        ]
        if sides:
            self.linear.tables = []


@dataclass(frozen=True)
class DesignBlock:
    layout: Layout
    held: Array
    cells: list[tuple[Array, Array | None]]

    def times(self, linear: Linear) -> Array:
        """X M."""
        out = self.held @ linear.held
        for (codes, value), table in zip(self.cells, linear.tables, strict=True):
            out += _scaled(table.take(codes, axis=0), value)
        return np.asarray(out)

    def squares(self, quadratic: Quadratic) -> Array:
        """Each of the quadratic maps, a row of the result to each."""
        if not self.cells:
            return weighted_squares(self.held, quadratic.linear.held, quadratic.weights)
        out = np.empty((len(quadratic.forms), len(self.held)))
        for total, form in zip(out, quadratic.forms, strict=True):
            mixed = form[0, 0] @ self.held.T
            total[:] = 0.0
            for i, (codes, value) in enumerate(self.cells, 1):
                for column, table in zip(mixed, 2 * form[i, 0].T, strict=True):
                    column += _scaled(table.take(codes), value)
                total += _scaled(form[i, i].diagonal().take(codes), value, value)
                for j, (others, other) in enumerate(self.cells[: i - 1], 1):
                    pairs = form[i, j].take(codes * form[i, j].shape[1] + others)
                    total += 2 * _scaled(pairs, value, other)
            total += np.einsum("ji,ij->i", mixed, self.held)
        return np.asarray(np.maximum(out, 0.0, out=out))

    def squared_lengths(self) -> Array:
        """‖x‖² of each row, in the user's units."""
        count = len(self.layout.held) - (self.layout.width - self.layout.design.p)
        rows, shift = self.held[:, :count], self.layout.shift[:count]
        rows = rows + shift if shift.any() else rows
        total = np.einsum("ij,ij->i", rows, rows)
        for (codes, value), part in zip(self.cells, self.layout.coded, strict=True):
            lengths = np.einsum("ij,ij->i", part.contrast, part.contrast)
            total += _scaled(lengths.take(codes), value, value)
        return np.asarray(total)

    def gram(self, weights: Array | None = None) -> list[Array]:
        """The pieces of X'WX, to be summed over blocks and passed to ``Layout.assemble``."""
        with np.errstate(over="ignore", invalid="ignore"):
            rooted = self.held if weights is None else _scaled(self.held, np.sqrt(weights))
            pieces = [cross_products(rooted)]
        sizes = [len(part.contrast) for part in self.layout.coded]
        for i, ((codes, value), size) in enumerate(zip(self.cells, sizes, strict=True)):
            sums = [np.bincount(codes, _scaled(x, weights, value), size) for x in self.held.T]
            pieces.append(np.array(sums).reshape(-1, size).T)
            pieces.append(np.bincount(codes, _product(weights, value, value), size))
            for (others, other), width in zip(self.cells[:i], sizes, strict=False):
                pairs = codes * width + others
                table = np.bincount(pairs, _product(weights, value, other), size * width)
                pieces.append(table.reshape(size, width))
        return pieces


def add_pieces(first: list[Array], second: list[Array]) -> list[Array]:
    return [a + b for a, b in zip(first, second, strict=True)]
