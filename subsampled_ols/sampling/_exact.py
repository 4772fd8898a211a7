"""Factor the whole design: by its Gram matrix, or by QR if that is ill-conditioned."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from subsampled_ols._helpers import linalg
from subsampled_ols._helpers.linalg import Solution
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Submatrix, add_pieces, build
from subsampled_ols.formula import Values
from subsampled_ols.sources import Block

_SMALL_CELLS = 50_000  # below this QR takes no time, so its last digits come free
_MOST_KEPT_COLUMNS = 100


def _gram(block: Submatrix) -> list[Array]:
    return block.gram(block.weights)


def _gram_of_block(layout: Layout, values: Values, block: Block) -> tuple[range, list[Array]]:
    return range(block.start, block.start + block.size), _gram(build(layout, values))


def _rooted(block: Submatrix) -> Array:
    return block.dense * np.sqrt(np.reshape(block.weight, (-1, 1)))


def _shifted_by(data: DesignData, squared_length: Callable[[Array], float]) -> Array:
    """The norm of each column's shift, given that of any combination of the columns."""
    design, total = data.design, float(data.n)
    if design.weighted and design.constant is not None:
        total = squared_length(design.constant)
    return np.abs(design.shift) * total**0.5


def _copy(block: Submatrix) -> list[Array]:
    return [_rooted(block)]


def _triangle(block: Submatrix) -> Array:
    return linalg.triangle(block.dense if block.weights is None else _rooted(block))


def factor_all_rows(data: DesignData) -> Solution:
    design = data.design
    small = data.source.n_rows * design.p <= _SMALL_CELLS
    if not small:
        layout = Layout(design, response=True)
        if data.source.partial and design.p <= _MOST_KEPT_COLUMNS:
            job = partial(_gram_of_block, layout)
            data.block_grams = dict(data.rows.map(job, "Gram matrix", layout.block_rows))
            pieces = reduce(add_pieces, data.block_grams.values())
        else:
            pieces = data.fold(layout, _gram, add_pieces, "Gram matrix", padded=True)
        gram = layout.assemble(pieces)
        solution = linalg.from_gram(
            gram, _shifted_by(data, lambda c: c @ gram[: len(c), : len(c)] @ c), design.indicators
        )
        if solution is not None:
            return solution
    layout = Layout(design, response=True, dense=True)
    if small:
        rows = np.vstack(data.fold(layout, _copy, operator.add, "QR"))
        upper = linalg.triangle(rows)
    else:
        upper = data.fold(layout, _triangle, linalg.stack_triangles, "QR")
    solution = linalg.from_triangle(
        upper, _shifted_by(data, lambda c: np.square(upper[:, : len(c)] @ c).sum()), design.constant
    )
    return solution.refined(rows) if small and design.response else solution
