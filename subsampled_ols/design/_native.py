"""Blocks whose products the compiled kernel forms, straight from the data's own columns.

A pass's work on a tile is a short program. Its instructions form X'WX, XM, X'u, each row's
quadratic forms and sums by group, or do arithmetic on those results row by row. So one reading of
the rows gives a GLM's mean, loss, gradient and curvature, or the scores together with the sums that
check HC3. The first pass also finds the missing values, if all terms are numeric columns or their
products.

A pass that needs only XM and X'u, as a refinement's does, copies no wide block at all. It reads
eight columns at a time where they are stored.

The kernel reads columns in their own types, skips incomplete rows, looks up contrasts and absorbed
effects from level codes, and multiplies out interactions and terms such as ``I(x**2)`` and
``I(x*z)``. NumPy evaluates any other term, such as ``np.log(x)`` or a spline, and hands it over as
a column. So the kernel serves every formula. Where both sides of a product have more than 128
columns, the kernel fills a block and BLAS multiplies it.
"""

import copy
import os
from collections.abc import Callable, Sequence
from functools import cache
from itertools import starmap
from typing import Any, Literal

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._deferred import Deferred, DeferredColumns, filled, operand
from subsampled_ols.design._layout import Layout, subtracted
from subsampled_ols.design._products import scratch
from subsampled_ols.design._program import Node, Op, Operand, compile_program, in_order
from subsampled_ols.design._steps import Steps, response_steps, write_steps
from subsampled_ols.design._submatrix import Cells, Grouped, Linear, Quadratic, Submatrix, Swept
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Screened, Values

try:
    import subsampled_ols.design._kernel as _kernel
except ImportError:  # installed without a compiler
    INSTRUCTION_SET = -1
else:
    INSTRUCTION_SET = len(_kernel.instruction_sets()) - 1

# Where both sides of a product are wider than this, BLAS is faster, on columns that we fill.
_WIDEST = 128
_FEWEST_IN_PLACE = 48  # columns, from which on copying them into tiles costs more than it saves
_LIGHT = {*list(Op)[: Op.SUM + 1], Op.IMAGE, Op.TRANSPOSED, Op.COLUMN}
_MOST_IMAGES = 512  # columns of X M, which share the tile with X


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


def _fits_tile(linear: Linear) -> bool:
    return min(linear.dense.shape) <= _WIDEST and 0 < linear.dense.shape[1] <= _MOST_IMAGES


class NativeSubmatrix(Submatrix):
    """It holds the steps that build its dense columns, and writes those out only if asked."""

    def __init__(
        self, layout: Layout, values: Values, codes: dict[str, Array], cells: Cells, keep: bool
    ) -> None:
        self.layout, self.cells, self._values, self._keep = layout, cells, values, keep
        self._steps = write_steps(layout, values, codes, cells, INSTRUCTION_SET)
        self._steps = self._steps._replace(effects=subtracted(layout, values))
        self._count, self._width = values.rows.count, len(layout.dense)
        self._filled: Array | None = None
        self._y, self._defers = Node(Op.COLUMN), False
        if layout.response is not None:
            self.logical = all(
                k.values.dtype == bool for k in values.operands[layout.response.name]
            )

    def _run(self, *outputs: Node, steps: Steps | None = None) -> None:
        """A program that needs only y, or none of the design, builds no more than that."""
        nodes = in_order(outputs)
        if steps is None and not (self._steps.effects or any(map(self._needs_design, nodes))):
            steps = response_steps(self.layout, self._values, INSTRUCTION_SET, self._y in nodes)
        self._y.place = self._width - 1 - self.layout.ones if steps is None else 0
        steps = steps or self._steps
        program, slots = compile_program(nodes, steps.slots)
        light = len(steps.shift) >= _FEWEST_IN_PLACE and all(k.op in _LIGHT for k in nodes)
        in_place = light and all(array.strides[0] == array.itemsize for _, array in steps.loads)
        _kernel.sweep(steps._replace(slots=max(slots, 1)), program, in_place)

    def _needs_design(self, node: Node) -> bool:
        if node.op == Op.COLUMN:
            return not node.inputs and node is not self._y
        return Op.SCREEN <= node.op < Op.GROUP

    def _store(self, first: Node, out: Array, steps: Steps | None = None) -> Array:
        self._run(_storing(first, out), steps=steps)
        return out

    def _computed(self, node: Node) -> Array:
        """The products with X behind it are kept too, so that no tile is built for them again."""
        if node is self._y:
            return self._store(node, np.empty((1, self._count)))[0]
        if node.op != Op.TAKE:
            images = [k for k in in_order([node]) if k.op == Op.COLUMN and k.inputs]
            found = {each: np.empty((1, self._count)) for each in (*images, node)}
            self._run(*starmap(_storing, found.items()))
            for each, (values,) in found.items():
                each.op, each.inputs, each.arrays = Op.TAKE, (), (values,)
        return node.arrays[0]

    def _values_of(self, node: Node) -> Any:
        """A row to each of the node's values, or a list of them that is not computed yet."""
        if not self._defers:
            return self._store(node, np.empty((node.count, self._count)))
        nodes = [Node(Op.COLUMN, (node,), place=k) for k in range(node.count)]
        return [Deferred(each, self._count, self._computed) for each in nodes]

    def deferred(self, *, grams: bool = True) -> Submatrix:
        if grams and self._width > _WIDEST:
            return self
        twin = copy.copy(self)
        twin._defers = True
        return twin

    @property
    def dense(self) -> Array:
        if self._filled is None:
            shape = self._count, self._width
            self._filled = np.empty(shape, order="F") if self._keep else scratch("design", *shape)
            self._store(Node(Op.COLUMN), self._filled.T)
        return self._filled

    @property
    def response(self) -> Any:
        if self.layout.response is None:
            raise ValueError("The layout has no response.")
        return (
            Deferred(self._y, self._count, self._computed)
            if self._defers
            else self._computed(self._y)
        )

    def dense_rows(self, ranks: Array) -> Array:
        if self.cells or self._steps.lookups or self._steps.effects:  # codes cannot skip a row
            return super().dense_rows(ranks)
        rows, keep = self._values.rows, self._steps.keep
        distinct, order = np.unique(ranks, return_inverse=True)
        chosen = np.zeros(rows.count if keep is None else len(keep), bool)
        chosen[distinct if keep is None else rows.positions(distinct) - rows.start] = True
        steps = self._steps._replace(rows=len(distinct), keep=chosen)
        found = self._store(Node(Op.COLUMN), np.empty((self._width, len(distinct))), steps).T
        return found if np.array_equal(distinct, ranks) else found[order]

    def _image(self, linear: Linear) -> Node:
        tables = np.vstack([np.empty((0, count := linear.dense.shape[1])), *linear.tables])
        return Node(Op.IMAGE, (), (_doubles(linear.dense.T), _doubles(tables.T)), count)

    def times(self, linear: Linear) -> Any:
        if not _fits_tile(linear):
            return super().times(linear)
        found = self._values_of(self._image(linear))
        return found[0] if linear.vector else DeferredColumns(found) if self._defers else found.T

    def squares(self, quadratic: Quadratic) -> Any:
        if min(quadratic.dense.shape) > _WIDEST:
            return super().squares(quadratic)
        arrays = _doubles(quadratic.dense.T), _doubles(quadratic.weights), quadratic.tables
        return self._values_of(Node(Op.SQUARES, (), arrays, len(quadratic.weights)))

    def _dense_lengths(self, columns: int) -> Array:
        total = Node(Op.LENGTHS, (float(columns),))
        steps = self._steps._replace(shift=np.zeros(self._width))
        return self._store(total, np.empty((1, self._count)), steps)[0]

    def _pieces(self, out: Array) -> list[Array]:
        square, cells = np.split(out[0], [self._width**2])
        return [square.reshape(self._width, self._width), *self.layout.tables(cells)]

    def _gram_node(self, weights: Any) -> Node:
        out = np.zeros((1, self._width**2 + self.layout.table_cells))
        return Node(Op.GRAM, (_in_slot(weights),), (out,))

    def _group_node(self, wanted: Grouped, image: Callable[[Linear], Node]) -> Node | None:
        if wanted.alone:
            arrays = wanted.codes, np.zeros((wanted.size, 1))
            return Node(Op.GROUP, (None, _in_slot(wanted.weights)), arrays)
        op, values = Op.GROUP, Node(Op.COLUMN, count=self._width)
        if wanted.squared is not None:
            if not _fits_tile(wanted.squared):
                return None
            op, values = Op.GROUP_SQUARES, image(wanted.squared)
        arrays = wanted.codes, np.zeros((wanted.size, values.count))
        return Node(op, (_in_slot(wanted.weights), values), arrays, values.count)

    def sweep(
        self,
        *,
        rows: Sequence[Any] = (),
        sums: Sequence[Any] = (),
        gradients: Sequence[Any] = (),
        grams: Sequence[Any] = (),
        groups: Sequence[Grouped] = (),
    ) -> Swept:
        wide, layout = self._width > _WIDEST, self.layout
        sizes = np.cumsum([self._width, *(len(part.contrast) for part in layout.coded)])
        stored = [np.empty(self._count) if isinstance(k, Deferred) else k for k in rows]
        totals, transposed = np.zeros((len(sums), 1)), np.zeros((len(gradients), sizes[-1]))
        matrices = [] if wide else [self._gram_node(weights) for weights in grams]
        image = cache(self._image)
        grouped = [self._group_node(wanted, image) for wanted in groups]
        outputs = [
            *(
                _storing(k.node, out[None])
                for k, out in zip(rows, stored, strict=True)
                if k is not out
            ),
            *(Node(Op.SUM, (_in_slot(k),), (out,)) for k, out in zip(sums, totals, strict=True)),
            *(
                Node(Op.TRANSPOSED, (_in_slot(k),), (out,))
                for k, out in zip(gradients, transposed, strict=True)
            ),
            *matrices,
            *filter(None, grouped),
        ]
        if outputs:
            self._run(*outputs)
        pieces = (
            list(map(self._gram, grams)) if wide else [self._pieces(*k.arrays) for k in matrices]
        )
        whole = [layout.whole_vector(*np.split(each, sizes[:-1])) for each in transposed]
        tables = [
            node.arrays[1] if node else self._grouped(wanted)
            for node, wanted in zip(grouped, groups, strict=True)
        ]
        return Swept(stored, totals[:, 0], whole, pieces, tables)

    def screened(self, limit: float, *, gram: bool) -> Screened[list[Array] | None]:
        """Find the rows that hold a NaN and, with ``gram``, sum X'X over the others."""
        steps = self._steps if gram else self._steps._replace(shift=np.empty(0), products=())
        found = np.empty(self._count + 1, np.intp)
        tally, sums = np.zeros(len(steps.loads) + 1, np.intp), [self._gram_node(None)][:gram]
        self._run(Node(Op.SCREEN, (limit,), (found, tally)), *sums, steps=steps)
        missing = {id(array): int(k) for (_, array), k in zip(steps.loads, tally, strict=False)}
        pieces = self._pieces(*sums[0].arrays) if gram else None
        return Screened(pieces, found[1 : found[0] + 1].copy(), missing, bool(tally[-1]))


def _storing(first: Node, out: Array) -> Node:
    """The values from this one on, each to its row of ``out``."""
    return Node(Op.STORE, (None, first), (out,), len(out))


def _in_slot(value: Any) -> Operand:
    found = operand(value)
    return filled(found) if isinstance(found, float) else found


def screens(layout: Layout) -> bool:
    """Whether the kernel can find a block's gaps while it sums the Gram matrix."""
    return kernel() == "native" and len(layout.dense) <= _WIDEST and not layout.design.extras
