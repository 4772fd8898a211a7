"""Factor the whole design: by its Gram matrix, or by QR if that is ill-conditioned.

Columns far from zero are shifted by one of their own values, if the model has a constant. The fast
path is Cholesky on the Gram matrix. If a variance inflation exceeds 10⁵ (10⁹ for dummies, whose
sums are exact), if R² is within 10⁻⁵ of 1, or if the data are small, blocked Householder QR is
used. Small data also get a step of refinement in extended precision. In a sample of 800 or more
nearly unrelated columns, the errors of least squares are summed in single precision, which leaves
six digits. On NIST's 11 problems FULL is within one digit of plain QR, or better.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from subsampled_ols._helpers import linalg
from subsampled_ols._helpers.linalg import Solution
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import (
    DesignData,
    Layout,
    Linear,
    Submatrix,
    add_pieces,
    build,
    screen_for,
)
from subsampled_ols.formula import Values
from subsampled_ols.sources import Block

_SMALL_CELLS = 50_000  # below this QR takes no time, so its last digits come free
_MOST_KEPT_COLUMNS = 100
_MOST_REDUNDANT = 100


def _gram(block: Submatrix) -> list[Array]:
    return block.gram(block.weights)


def _gram_of_block(layout: Layout, values: Values, block: Block) -> tuple[range, list[Array]]:
    return range(block.start, block.start + block.size), _gram(build(layout, values))


def _rooted(block: Submatrix) -> Array:
    return block.dense * np.sqrt(np.reshape(block.weight, (-1, 1)))


def norms_of_shifts(data: DesignData, squared_length: Callable[[Array], float]) -> Array:
    """The norm of each column's shift, given that of any combination of the columns."""
    design, total = data.design, float(data.n)
    if (absorbed := design.absorbed) is not None:
        return np.abs(design.shift) * absorbed.weight**0.5 + linalg.as_shift(absorbed.noise[:-1])
    if design.weighted and design.constant is not None:
        total = squared_length(design.constant)
    return np.abs(design.shift) * total**0.5


def _copy(block: Submatrix) -> list[Array]:
    return [_rooted(block)]


def _triangle(block: Submatrix) -> Array:
    return linalg.triangle(block.dense if block.weights is None else _rooted(block))


def _leftovers(combinations: Linear, block: Submatrix) -> list[Array]:
    """For each combination c of the columns, Σ w (x'c)² and X'W X c."""
    block = block.deferred()
    found = block.times(combinations)
    columns = [found[:, k] for k in range(combinations.dense.shape[1])]
    weighted = [column * block.weight for column in columns]
    swept = block.sweep(sums=list(map(operator.mul, columns, weighted)), gradients=weighted)
    return [swept.sums, np.array(swept.gradients)]


def _without_redundant(
    data: DesignData, layout: Layout, gram: Array, shifted_by: Array
) -> Solution | None:
    """The Gram matrix suggests which columns depend on others. A pass shows whether that is exact,
    to the digits that QR would ask for."""
    design = data.design
    solution = linalg.from_gram_of_independent(gram, shifted_by, design.indicators, design.constant)
    if solution is None or solution.null.shape[1] > _MOST_REDUNDANT:
        return None
    job = partial(_leftovers, Linear(layout, solution.null))
    squares, gradients = data.fold(layout, job, add_pieces, "Redundant columns", padded=True)
    left = squares - np.square(gradients[:, : design.p] @ solution.root).sum(axis=1)
    noise = linalg.noise(np.sqrt(gram.diagonal()[: design.p]), shifted_by) @ np.abs(solution.null)
    return solution if (left <= noise**2).all() else None


def gram_of_all_rows(data: DesignData) -> Array:
    layout = Layout(data.design, response=True)
    if data.source.partial and data.design.p <= _MOST_KEPT_COLUMNS:
        job = partial(_gram_of_block, layout)
        data.block_grams = dict(data.rows.map(job, "Gram matrix", layout.block_rows))
        return layout.assemble(reduce(add_pieces, data.block_grams.values()))
    screen = screen_for(layout, gram=True)
    pieces = data.fold(layout, _gram, add_pieces, "Gram matrix", padded=True, screen=screen)
    return layout.assemble(pieces)


def factor_all_rows(data: DesignData) -> Solution:
    design = data.design
    small = data.source.n_rows * design.p <= _SMALL_CELLS
    if not small:
        layout = Layout(design, response=True)
        gram = gram_of_all_rows(data) if data.gram is None else data.gram
        shifted_by = norms_of_shifts(data, lambda c: c @ gram[: len(c), : len(c)] @ c)
        solution = linalg.from_gram(gram, shifted_by, design.indicators)
        solution = solution or _without_redundant(data, layout, gram, shifted_by)
        if solution is not None:
            return solution
    layout = Layout(design, response=True, dense=True)
    if small:
        rows = np.vstack(data.fold(layout, _copy, operator.add, "QR"))
        upper = linalg.triangle(rows)
    else:
        upper = data.fold(layout, _triangle, linalg.stack_triangles, "QR")
    solution = linalg.from_triangle(
        upper,
        norms_of_shifts(data, lambda c: np.square(upper[:, : len(c)] @ c).sum()),
        design.constant,
    )
    return solution.refined(rows) if small and design.response else solution
