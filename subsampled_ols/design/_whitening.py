"""Weighted Gram matrices of the whitened rows root'x, summed over blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import tall_product, weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._submatrix import Linear, Submatrix, Swept
from subsampled_ols.formula import Design


class Whitening:
    def __init__(self, design: Design, root: Array, *, careful: bool, dense: bool = False) -> None:
        """``careful`` whitens the rows first, which keeps an ill-conditioned design's digits."""
        self.layout = Layout(design, response=True, dense=dense or careful)
        self.root, self.careful = root, careful

    @cached_property
    def linear(self) -> Linear:
        return Linear(self.layout, self.root)

    def sweep(
        self, block: Submatrix, *weights: Any, **wanted: Sequence[Any]
    ) -> tuple[Swept, list[Array]]:
        """A block's ``sweep``, and ``pieces`` for these weights."""
        if not self.careful:
            swept = block.sweep(grams=weights, **wanted)
            return swept, [piece for pieces in swept.grams for piece in pieces]
        swept = block.sweep(rows=weights, **wanted)
        whitened = block.dense @ self.linear.dense if weights else np.empty(0)
        return swept, [weighted_gram(whitened, each) for each in swept.rows]

    def pieces(self, block: Submatrix, *weights: Any) -> list[Array]:
        """Of a Gram matrix for each array of weights, to be summed and passed to ``grams``."""
        return self.sweep(block, *weights)[1]

    def grams(self, pieces: list[Array]) -> list[Array]:
        """One for each array of weights."""
        if self.careful:
            return pieces
        coded, p = len(self.layout.coded), len(self.root)
        step = 1 + coded * (coded + 3) // 2
        parts = (pieces[first : first + step] for first in range(0, len(pieces), step))
        halves = (tall_product(self.layout.assemble(part)[:p, :p], self.root) for part in parts)
        return [tall_product(half.T, self.root) for half in halves]
