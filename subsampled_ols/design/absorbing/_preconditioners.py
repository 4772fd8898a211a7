"""Sparse factorisations of the reduced equations, and what they would cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from subsampled_ols._helpers.types import Array


def _within_factors(matrix: Any, edges: Array) -> Any:
    """The links between levels of one factor, which are all negative, above the diagonal."""
    links = sparse.triu(matrix, 1, "coo")
    factor = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    same = factor[links.row] == factor[links.col]
    return sparse.csr_matrix((links.data[same], (links.row[same], links.col[same])), matrix.shape)


def _solver(matrix: Any, order: Array) -> Callable[[Array], Array]:
    """Eliminates in this order, and never pivots, so that the fill is known beforehand."""
    ordered, back = matrix[order][:, order].tocsc(), np.argsort(order)
    factors = linalg.splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
    return lambda rhs: factors.solve(rhs.take(order, axis=0)).take(back, axis=0)


class Preconditioners:
    """For a symmetric matrix. Its factors, the largest first, have the rows between ``edges``."""

    def __init__(self, matrix: Any, edges: Array) -> None:
        self._matrix, self._links = matrix, _within_factors(matrix, edges)
        order = csgraph.reverse_cuthill_mckee(self._links)
        self._order = order[np.argsort(edges.searchsorted(order, "right"), kind="stable")]
        # Elimination can fill a row only from its first entry on.
        places = np.argsort(self._order)
        first = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
        fronts = np.cumsum(np.bincount(first, minlength=len(order)) - 1.0) + 1
        self.fill, self.work = fronts.sum(), fronts @ fronts

    def exact(self) -> Callable[[Array], Array]:
        return _solver(self._matrix, self._order)

    def forest(self) -> Callable[[Array], Array]:
        """Keeps only a spanning forest of the strongest links. That has no fill, and holds the
        chains of levels that make conjugate gradients slow."""
        tree = csgraph.minimum_spanning_tree(self._links)
        matrix = sparse.csr_matrix(tree + tree.T + sparse.diags(self._matrix.diagonal()))
        return _solver(matrix, csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
