"""Sparse factorisations of the reduced equations, and what they would cost."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from subsampled_ols._helpers.types import Array

_HUBS = 4, 64  # a hub has so many times the usual number of links; both are tried


def _within_factors(matrix: Any, edges: Array) -> Any:
    """The links between levels of one factor, which are all negative, above the diagonal."""
    links = sparse.triu(matrix, 1, "coo")
    factor = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    same = factor[links.row] == factor[links.col]
    return sparse.csr_matrix((links.data[same], (links.row[same], links.col[same])), matrix.shape)


def _solver(ordered: Any, order: Array) -> Callable[[Array], Array]:
    """For a matrix that was put in this order. It never pivots, so the fill is known beforehand."""
    factors = linalg.splu(ordered.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    back = np.argsort(order)
    return lambda rhs: factors.solve(rhs.take(order, axis=0)).take(back, axis=0)


class _Elimination(NamedTuple):
    order: Array
    fill: float  # cells in the factor, at most
    work: float  # multiplications, likewise

    @classmethod
    def of(cls, matrix: Any, order: Array) -> Self:
        """Elimination can fill a row only from its first entry on."""
        places = np.argsort(order)
        first = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
        fronts = np.cumsum(np.bincount(first, minlength=len(order)) - 1.0) + 1
        return cls(order, fronts.sum(), fronts @ fronts)


def _by_factor(links: Any, edges: Array) -> Array:
    """One factor after another, which suits a large factor beside small ones."""
    order = csgraph.reverse_cuthill_mckee(links)
    return np.asarray(order[np.argsort(edges.searchsorted(order, "right"), kind="stable")])


def _by_neighbours(matrix: Any) -> Iterator[tuple[Array, Array]]:
    """All factors together, which suits those that run side by side; and the hubs, which go last.

    A hub, such as a year, is linked to so many levels that it would make them all neighbours.
    """
    degrees = np.diff(matrix.indptr)
    usual = np.median(degrees[degrees > 1])
    for most in sorted({degrees[degrees <= times * usual].max() for times in _HUBS}, reverse=True):
        local = np.flatnonzero(degrees <= most)
        order = csgraph.reverse_cuthill_mckee(matrix[local][:, local], symmetric_mode=True)
        yield local[order], np.flatnonzero(degrees > most)


class Preconditioners:
    """For a symmetric matrix. Its factors, the largest first, have the rows between ``edges``."""

    def __init__(self, matrix: Any, edges: Array) -> None:
        self._matrix, self._links = matrix, _within_factors(matrix, edges)
        plain = _Elimination.of(matrix, _by_factor(self._links, edges))
        self._orders = list(_by_neighbours(matrix)) if plain.fill > matrix.nnz else []
        others = (_Elimination.of(matrix, np.concatenate(each)) for each in self._orders)
        self._order, self.fill, self.work = min([plain, *others], key=lambda each: each.work)

    def nearby(self, most_fill: float, most_work: float) -> Callable[[Array], Array] | None:
        """Leaves out the links of hubs, if the rest is then cheap to factorise."""
        for local, hubs in self._orders:
            if not len(hubs):
                continue
            blocks = self._matrix[local][:, local], sparse.diags(self._matrix.diagonal()[hubs])
            cost = _Elimination.of(blocks[0], np.arange(len(local)))
            if cost.fill <= most_fill and cost.work <= most_work:
                return _solver(sparse.block_diag(blocks), np.append(local, hubs))
        return None

    def exact(self) -> Callable[[Array], Array]:
        return _solver(self._matrix[self._order][:, self._order], self._order)

    def forest(self) -> Callable[[Array], Array]:
        """Keeps only a spanning forest of the strongest links. That has no fill, and holds the
        chains of levels that make conjugate gradients slow."""
        tree = csgraph.minimum_spanning_tree(self._links)
        matrix = sparse.csr_matrix(tree + tree.T + sparse.diags(self._matrix.diagonal()))
        order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        return _solver(matrix[order][:, order], order)
