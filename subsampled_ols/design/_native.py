"""Blocks whose products the compiled kernel forms, straight from the data's own columns."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._products import scratch
from subsampled_ols.design._steps import response_steps, write_steps
from subsampled_ols.design._submatrix import Cells, Linear, Quadratic, Submatrix
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Values

try:
    import subsampled_ols.design._kernel as _kernel
except ImportError:  # installed without a compiler
    INSTRUCTION_SET = -1
else:
    INSTRUCTION_SET = len(_kernel.instruction_sets()) - 1

# Where both sides of a product are wider than this, BLAS is faster, on columns that we fill.
_WIDEST = 128
_LONG = 4096
_LARGEST_EXPONENT = 700


def kernel() -> Literal["native", "numpy"]:
    """Which code does the arithmetic on all rows: the compiled kernel, or NumPy.

    It is ``"native"`` if the kernel was built when the package was installed. The environment
    variable ``SMOLS_KERNEL=numpy`` forces NumPy, and ``SMOLS_KERNEL=native`` refuses it.

    Returns
    -------
    str
        ``"native"`` or ``"numpy"``.

    Examples
    --------
    >>> from subsampled_ols import kernel
    >>> kernel() in ("native", "numpy")
    True
    """
    wanted, built = os.environ.get("SMOLS_KERNEL", ""), INSTRUCTION_SET >= 0
    if wanted not in ("", "native", "numpy"):
        raise OptionError(f"SMOLS_KERNEL={wanted!r} must be native or numpy. Correct or unset it.")
    if wanted == "native" and not built:
        raise OptionError(
            "SMOLS_KERNEL=native, but the kernel was not built. Unset the variable, or install "
            "GCC or Clang and Python's headers, and then this package again."
        )
    return "native" if built and wanted != "numpy" else "numpy"


def _doubles(array: Array) -> Array:
    return np.require(array, np.float64, ["C", "A"])


def exp(values: Array) -> Array:
    """``np.exp``, which on most processors takes three times as long for a long vector."""
    long = np.ndim(values) == 1 and len(values) >= _LONG and kernel() == "native"
    if not (long and -_LARGEST_EXPONENT <= values.min() <= values.max() <= _LARGEST_EXPONENT):
        return np.exp(values)
    out = np.empty(len(values))
    _kernel.exp(INSTRUCTION_SET, _doubles(values), out)
    return out


class NativeSubmatrix(Submatrix):
    """It holds the steps that build its dense columns, and writes those out only if asked."""

    def __init__(
        self, layout: Layout, values: Values, codes: dict[str, Array], cells: Cells, keep: bool
    ) -> None:
        self.layout, self.cells, self._values, self._keep = layout, cells, values, keep
        self._steps = write_steps(layout, values, codes, cells, INSTRUCTION_SET)
        self._count, self._width = values.rows.count, len(layout.dense)
        self._filled: Array | None = None

    @property
    def dense(self) -> Array:
        if self._filled is None:
            shape = self._count, self._width
            self._filled = np.empty(shape, order="F") if self._keep else scratch("design", *shape)
            _kernel.fill(self._steps, self._filled.T)
        return self._filled

    @property
    def response(self) -> Array:
        out = np.empty((1, self._count))
        _kernel.fill(response_steps(self.layout, self._values, INSTRUCTION_SET), out)
        return out[0]

    def dense_rows(self, ranks: Array) -> Array:
        if self.cells or self._steps.lookups:  # codes have no place for a skipped row
            return super().dense_rows(ranks)
        rows, keep = self._values.rows, self._steps.keep
        distinct, order = np.unique(ranks, return_inverse=True)
        chosen = np.zeros(rows.count if keep is None else len(keep), bool)
        chosen[distinct if keep is None else rows.positions(distinct) - rows.start] = True
        out = np.empty((self._width, len(distinct)))
        _kernel.fill(self._steps._replace(rows=len(distinct), keep=chosen), out)
        return out.T[order]

    def _dense_times(self, matrix: Array) -> Array:
        if min(matrix.shape) > _WIDEST:
            return super()._dense_times(matrix)
        out = np.empty((matrix.shape[1], self._count))
        _kernel.times(self._steps._replace(coded=()), _doubles(matrix.T), out)
        return out.T

    def _dense_transposed_times(self, vector: Array) -> Array:
        out = np.zeros(self._width)
        _kernel.transposed_times(self._steps._replace(coded=()), _doubles(vector), out)
        return out

    def _dense_lengths(self, columns: int) -> Array:
        out, steps = np.empty(self._count), self._steps
        _kernel.lengths(steps._replace(shift=np.zeros(self._width), coded=()), columns, out)
        return out

    def squares(self, quadratic: Quadratic) -> Array:
        if min(quadratic.dense.shape) > _WIDEST:
            return super().squares(quadratic)
        out = np.empty((len(quadratic.weights), self._count))
        transposed, weights = _doubles(quadratic.dense.T), _doubles(quadratic.weights)
        _kernel.squares(self._steps, transposed, weights, quadratic.tables, out)
        return out

    def grams(
        self, weights: Sequence[Array | None], residual: Linear | None = None
    ) -> list[list[Array]]:
        if self._width > _WIDEST or (residual and self.cells):
            return super().grams(weights, residual)
        width, layout = self._width, self.layout
        out = np.zeros((len(weights), width**2 + layout.table_cells))
        line = _doubles(residual.dense.T) if residual else np.empty((0, width))
        arrays = tuple(w if w is None else _doubles(w) for w in weights)
        _kernel.grams(self._steps, arrays, line, out)
        dense, tables = np.hsplit(out, [width**2])
        return [
            [square.reshape(width, width), *layout.tables(cells)]
            for square, cells in zip(dense, tables, strict=True)
        ]
