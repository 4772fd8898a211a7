"""Factor the whole design: by its Gram matrix, or by QR if that is ill-conditioned."""

import numpy as np

from subsampled_ols import _linalg
from subsampled_ols._linalg import Solution
from subsampled_ols._types import Array
from subsampled_ols.formula._block import DesignBlock, add_pieces
from subsampled_ols.formula._data import DesignData
from subsampled_ols.formula._layout import Layout

_SMALL_CELLS = 50_000  # below this QR takes no time, so its last digits come free


def _triangle(block: DesignBlock) -> Array:
    return _linalg.triangle(block.held)


def factor_all_rows(data: DesignData) -> Solution:
    design = data.design
    if data.source.n_rows * design.p > _SMALL_CELLS:
        layout = Layout(design, response=True)
        pieces = data.fold(layout, DesignBlock.gram, add_pieces, "Gram matrix", padded=True)
        gram = layout.assemble(pieces)
        solution = _linalg.from_gram(gram, np.abs(design.shift) * data.n**0.5, design.indicators)
        if solution is not None:
            return solution
    layout = Layout(design, response=True, dense=True)
    upper = data.fold(layout, _triangle, _linalg.stack_triangles, "QR")
    return _linalg.from_triangle(upper, np.abs(design.shift) * data.n**0.5, design.constant)
