"""Weighted Gram matrices of the whitened rows root'x, summed over blocks."""

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._submatrix import Linear, Submatrix
from subsampled_ols.formula import Design


class Whitening:
    def __init__(self, design: Design, root: Array, *, careful: bool, dense: bool = False) -> None:
        """``careful`` whitens the rows first, which keeps an ill-conditioned design's digits."""
        self.layout = Layout(design, response=True, dense=dense or careful)
        self.root, self.careful = root, careful

    @cached_property
    def linear(self) -> Linear:
        return Linear(self.layout, self.root)

    def pieces(
        self, block: Submatrix, *weights: Array, residual: Linear | None = None
    ) -> list[Array]:
        """To be summed over blocks and passed to ``grams``. The arguments are as for a block's."""
        if not weights:
            return []
        if self.careful:
            whitened = block.times(self.linear)
            squares = np.square(block.times(residual)).ravel() if residual else 1.0
            return [weighted_gram(whitened, each * squares) for each in weights]
        return [piece for pieces in block.grams(weights, residual) for piece in pieces]

    def grams(self, pieces: list[Array]) -> list[Array]:
        """One for each array of weights."""
        if self.careful:
            return pieces
        coded, p = len(self.layout.coded), len(self.root)
        step = 1 + coded * (coded + 3) // 2
        parts = (pieces[first : first + step] for first in range(0, len(pieces), step))
        return [self.root.T @ self.layout.assemble(part)[:p, :p] @ self.root for part in parts]
