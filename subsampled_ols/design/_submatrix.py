"""A block of the working design matrix, and the products that passes need from it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from subsampled_ols._helpers.linalg import sum_by, triangle
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._products import cross_products, weighted_products, weighted_squares
from subsampled_ols.formula import Observed

# For each coded term: each row's cell, and the number that stands there if not 1.
Cells = list[tuple[Array, Array | None]]


def product_of(*factors: Array | None) -> Array | None:
    present = [factor for factor in factors if factor is not None]
    return reduce(np.multiply, present) if present else None


def _scaled(values: Array, *factors: Array | None) -> Array:
    """Values, a row to each observation, times the factors that are there."""
    scale = product_of(*factors)
    return values if scale is None else np.asarray((values.T * scale).T)


class Linear:
    """The map x → M'x, prepared for a layout. Rows that M lacks count as zero."""

    def __init__(self, layout: Layout, matrix: Array) -> None:
        self.vector = matrix.ndim == 1
        matrix = matrix[:, None] if self.vector else matrix
        whole = np.zeros((layout.width, matrix.shape[1]))
        whole[: len(matrix)] = matrix
        self.dense = whole[layout.dense]
        self.tables = [part.contrast @ whole[part.columns] for part in layout.coded]


class Quadratic:
    """The maps x → Σₖ weights[j, k] (M'x)ₖ², one for each row j of the weights (all ≥ 0).

    With coded terms each map is x'Ax. ``dense`` and ``weights`` then give the part among the dense
    columns, and A's other blocks are ``tables`` to look up, laid out like a Gram matrix's pieces.
    """

    def __init__(self, layout: Layout, matrix: Array, weights: Array) -> None:
        linear = Linear(layout, matrix)
        self.dense, self.weights = linear.dense, weights
        self.tables = np.empty((len(weights), layout.table_cells))
        if not layout.coded:
            return
        for out, w in zip(self.tables, weights, strict=True):
            pieces = []
            for i, table in enumerate(linear.tables):
                weighted = table * w
                pieces += [weighted @ linear.dense.T, np.einsum("ij,ij->i", weighted, table)]
                pieces += [weighted @ other.T for other in linear.tables[:i]]
            np.concatenate(pieces, axis=None, out=out)
        # M has a column for each level, but the dense part needs no more than it has rows.
        roots = [triangle((linear.dense * np.sqrt(w)).T) for w in weights]
        self.dense = np.vstack(roots).T
        self.weights = np.repeat(np.eye(len(roots)), len(roots[0]), axis=1)


class Grouped(NamedTuple):
    """For each code, Σ w x of the dense columns or, given M as ``squared``, Σ w (M'x)².

    If ``alone``, it is Σ w.
    """

    codes: Array
    size: int
    weights: Any = None
    squared: Linear | None = None
    alone: bool = False


class Swept(NamedTuple):
    rows: list[Array]  # the values themselves
    sums: Array
    gradients: list[Array]  # X'u for each u
    grams: list[list[Array]]  # the pieces of X'WX for each array of weights, all ≥ 0, or for None
    groups: list[Array]  # a row for each code


def row_sums(values: Sequence[Array | float], count: int) -> Array:
    """A number stands for that value in every row."""
    return np.array([np.sum(each) if np.ndim(each) else each * count for each in values], float)


class Submatrix:
    """A block's complete rows. Here NumPy forms the products; a subclass asks the kernel."""

    weight: Array | float = 1.0  # the user's
    offset: Array | float = 0.0
    frequency: Array | float = 1.0
    trials: Array | float = 1.0
    logical = False  # true only if the response is known to be True or False

    def __init__(self, layout: Layout, dense: Array, cells: Cells) -> None:
        self.layout, self._dense, self.cells = layout, dense, cells

    @property
    def dense(self) -> Array:
        """The columns that are not kept as codes. The kernel's products do without this array."""
        return self._dense

    @property
    def response(self) -> Array:
        """y, less its shift."""
        return self.dense[:, -1 - self.layout.ones]

    @property
    def observed(self) -> Observed:
        return Observed(self.response, self.weight, self.offset, self.frequency, self.trials)

    @property
    def weights(self) -> Array | None:
        """The user's weights, in the form that ``gram`` takes."""
        return self.weight if isinstance(self.weight, np.ndarray) else None

    def dense_rows(self, ranks: Array) -> Array:
        return self.dense[ranks]

    def times(self, linear: Linear) -> Array:
        """X M; for a vector M, a vector."""
        out = self.dense @ linear.dense
        for (codes, value), table in zip(self.cells, linear.tables, strict=True):
            out += _scaled(table.take(codes, axis=0), value)
        return out[:, 0] if linear.vector else out

    def transposed_times(self, vector: Array) -> Array:
        """X'u, over the layout's whole width."""
        return self.sweep(gradients=[vector]).gradients[0]

    def _transposed_times(self, vector: Array) -> Array:
        vector = np.broadcast_to(vector, len(self.dense))  # the kernel takes one number too
        pairs = zip(self.cells, self.layout.coded, strict=True)
        cells = (
            np.bincount(k, _scaled(vector, value), len(part.contrast)) for (k, value), part in pairs
        )
        return self.layout.whole_vector(vector @ self.dense, *cells)

    def squares(self, quadratic: Quadratic) -> Array:
        """Each of the quadratic maps, a row of the result to each."""
        out = weighted_squares(self.dense, quadratic.dense, quadratic.weights)
        if not self.cells:
            return out
        for total, row in zip(out, quadratic.tables, strict=True):
            tables = iter(self.layout.tables(row))
            for i, (codes, value) in enumerate(self.cells):
                mixed = np.einsum("ij,ij->i", next(tables).take(codes, axis=0), self.dense)
                total += 2 * _scaled(mixed, value)
                total += _scaled(next(tables).take(codes), value, value)
                for (others, other), pairs in zip(self.cells[:i], tables, strict=False):
                    total += 2 * _scaled(pairs.take(codes * pairs.shape[1] + others), value, other)
        return np.asarray(np.maximum(out, 0.0, out=out))

    def squared_lengths(self) -> Array:
        """‖x‖² of each row, in the user's units."""
        layout = self.layout
        total = self._dense_lengths(len(layout.dense) - (layout.width - layout.design.p))
        for (codes, value), part in zip(self.cells, layout.coded, strict=True):
            lengths = np.einsum("ij,ij->i", part.contrast, part.contrast)
            total += _scaled(lengths.take(codes), value, value)
        return total

    def _dense_lengths(self, columns: int) -> Array:
        rows, shift = self.dense[:, :columns], self.layout.shift[:columns]
        rows = rows + shift if shift.any() else rows
        return np.asarray(np.einsum("ij,ij->i", rows, rows))

    def gram(self, weights: Array | None = None) -> list[Array]:
        """The pieces of X'WX, to be summed over blocks and passed to ``Layout.assemble``."""
        return self.sweep(grams=[weights]).grams[0]

    def deferred(self, *, grams: bool = True) -> "Submatrix":
        """The same block, whose ``times``, ``squares`` and ``response`` may wait for a ``sweep``.

        Use those only in arithmetic and NumPy's functions: they have none of an array's methods.
        A wide block waits only if no ``grams`` will be asked for.
        """
        return self

    def sweep(
        self,
        *,
        rows: Sequence[Any] = (),
        sums: Sequence[Any] = (),
        gradients: Sequence[Any] = (),
        grams: Sequence[Any] = (),
        groups: Sequence[Grouped] = (),
    ) -> Swept:
        """All that a pass wants, from one reading. Each item has a value for each row."""
        return Swept(
            list(rows),
            row_sums(sums, len(self.dense)),
            list(map(self._transposed_times, gradients)),
            list(map(self._gram, grams)),
            list(map(self._grouped, groups)),
        )

    def _grouped(self, wanted: Grouped) -> Array:
        if wanted.alone:
            each = np.broadcast_to(np.asarray(wanted.weights), wanted.codes.shape)
            return np.bincount(wanted.codes, each, wanted.size)[:, None]
        values = self.dense if wanted.squared is None else np.square(self.times(wanted.squared))
        values = values.reshape(len(values), -1)
        weights = None if wanted.weights is None else np.asarray(wanted.weights)
        return sum_by(wanted.codes, _scaled(values, weights), wanted.size)

    def _gram(self, weights: Array | None) -> list[Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            pieces = [
                cross_products(self.dense)
                if weights is None
                else weighted_products(self.dense, weights)
            ]
        sizes = [len(part.contrast) for part in self.layout.coded]
        for i, ((codes, value), size) in enumerate(zip(self.cells, sizes, strict=True)):
            sums = [np.bincount(codes, _scaled(x, weights, value), size) for x in self.dense.T]
            pieces.append(np.array(sums).reshape(-1, size).T)
            pieces.append(np.bincount(codes, product_of(weights, value, value), size))
            for (others, other), width in zip(self.cells[:i], sizes, strict=False):
                pairs = codes * width + others
                table = np.bincount(pairs, product_of(weights, value, other), size * width)
                pieces.append(table.reshape(size, width))
        return pieces


def add_pieces(first: list[Array], second: list[Array]) -> list[Array]:
    return [a + b for a, b in zip(first, second, strict=True)]
