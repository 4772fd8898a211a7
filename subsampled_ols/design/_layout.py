"""How the columns of the working design are stored.

A factor with many levels stays as codes: X = [D, Z₁C₁, Z₂C₂, ...], where each Z has one entry
a row and C is its contrast matrix. Products with Z are look-ups and grouped sums.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.formula import Design, Subterm, Values

_FEWEST_CODED = 6  # narrower subterms are quicker as plain columns
_NARROW = 24
_BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class _Coded:
    subterm: Subterm
    columns: slice
    contrast: Array  # cells by columns


class Layout:
    """Which columns are stored as numbers and which as codes.

    With ``response``, y follows the p columns, and then a column of ones if the design is not
    known to span one.
    """

    def __init__(self, design: Design, *, response: bool, dense: bool = False) -> None:
        self.design = design
        dense = dense or design.absorbed is not None  # dummies less their effects have no zeros
        self.response = design.response if response else None
        self.ones = self.response is not None and design.constant is None
        self.width = design.p + (self.response is not None) + self.ones
        self.coded: list[_Coded] = []
        self.plain: list[Subterm] = []
        numbers = np.ones(self.width, bool)
        for subterm in design.subterms:
            columns = slice(subterm.start, subterm.start + subterm.width)
            numeric = [design.factors[k] for k in subterm.factors if k not in subterm.contrasts]
            single = all(factor.width == 1 for factor in numeric)
            if dense or not subterm.contrasts or not single or subterm.width < _FEWEST_CODED:
                self.plain.append(subterm)
                continue
            matrices = [subterm.contrasts[k] for k in subterm.factors if k in subterm.contrasts]
            self.coded.append(_Coded(subterm, columns, reduce(np.kron, reversed(matrices))))
            numbers[columns] = False
        self.dense = np.flatnonzero(numbers)
        self.shift = np.append(design.shift, [design.response_shift, 0.0])[self.dense]
        self.shifted = np.flatnonzero(self.shift)
        # For each Z: Z'D, the diagonal of Z'Z, and Z' times each earlier Z.
        sizes = [len(part.contrast) for part in self.coded]
        self._shapes: list[tuple[int, ...]] = []
        for i, size in enumerate(sizes):
            self._shapes += [(size, len(self.dense)), (size,), *((size, k) for k in sizes[:i])]
        self.table_cells = sum(map(math.prod, self._shapes))

    @property
    def block_rows(self) -> int:
        """Long enough that threads seldom wait for the interpreter lock."""
        if len(self.dense) <= _NARROW:
            return 2**18
        steps = sum(len(part.factors) for part in self.plain)
        return max(_BLOCK_CELLS // len(self.dense), 16_384 if steps > 16 else 4_096)

    def tables(self, cells: Array) -> list[Array]:
        """The coded terms' pieces of a symmetric matrix, from their cells end to end."""
        parts = np.split(cells, np.cumsum([math.prod(shape) for shape in self._shapes], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]

    def whole_vector(self, dense: Array, *cells: Array) -> Array:
        """X'u, from that of the dense columns and the sums in each coded term's cells."""
        out = np.empty(self.width)
        out[self.dense] = dense
        for part, sums in zip(self.coded, cells, strict=True):
            out[part.columns] = sums @ part.contrast
        return out

    def assemble(self, pieces: list[Array]) -> Array:
        """X'WX, from the sum over blocks of ``Submatrix.gram``."""
        gram = np.zeros((self.width, self.width))
        parts = iter(pieces)
        gram[np.ix_(self.dense, self.dense)] = next(parts)
        for number, part in enumerate(self.coded):
            gram[part.columns, self.dense] = part.contrast.T @ next(parts)
            gram[self.dense, part.columns] = gram[part.columns, self.dense].T
            gram[part.columns, part.columns] = (part.contrast.T * next(parts)) @ part.contrast
            for other in self.coded[:number]:
                gram[part.columns, other.columns] = part.contrast.T @ next(parts) @ other.contrast
                gram[other.columns, part.columns] = gram[part.columns, other.columns].T
        return gram


def subtracted(layout: Layout, values: Values) -> tuple[tuple[Array, Array], ...]:
    """For each absorbed factor, the rows' codes and what each level explains of the columns."""
    absorbed = layout.design.absorbed
    return () if absorbed is None else absorbed.subtracted(values)
