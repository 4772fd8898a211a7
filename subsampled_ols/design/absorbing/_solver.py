"""Solve D'WD A = D'WZ, for the dummies D of the absorbed factors and several columns Z.

The factor with most levels has a diagonal block, and is eliminated. That leaves S = R - C'C for
the others, which is solved by conjugate gradients: at first without forming S, and then, if that
is slow, with a sparse factorisation as the preconditioner.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.tally import Tally
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.design.absorbing._preconditioners import Preconditioners
from subsampled_ols.errors import DataError

MOST_ITERATIONS = 20_000
_RIDGE = 1e-12  # S is singular, and rounding must not make it indefinite
_RUN_PAIRS = 2**18
_MOST_NARROW = 16
_FEW_ITERATIONS = 25
_MOST_CELLS = 20_000_000  # in S or its factors, however few the pairs are

_Map = Callable[[Array], Array]


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", first, second))


def _rows_of(keys: Array, sums: Array, columns: int, first: int, stop: int) -> Any:
    """Some rows of the sparse table that a tally of pairs holds."""
    starts = keys.searchsorted(np.arange(first, stop + 1) * columns)
    span, rows = slice(starts[0], starts[-1]), np.arange(first, stop) * columns
    places = keys[span] - np.repeat(rows, np.diff(starts))
    return sparse.csr_matrix((sums[span, 0], places, starts - starts[0]), (stop - first, columns))


class _Run(NamedTuple):
    """Some rows of C, which one thread works on."""

    rows: slice
    wide: Any  # sparse; it has all the columns, but nothing in the last few
    narrow: Array  # those few, which belong to factors with hardly any levels

    def times(self, x: Array) -> Array:
        return np.asarray(self.wide @ x + self.narrow @ x[len(x) - self.narrow.shape[1] :])

    def transposed_times(self, y: Array) -> Array:
        out = self.wide.T @ y
        out[len(out) - self.narrow.shape[1] :] = self.narrow.T @ y
        return np.asarray(out)


class Solver:
    """``weights`` has each level's weight, the largest factor first, and ``pairs`` each pair's."""

    def __init__(self, weights: Sequence[Array], pairs: Mapping[tuple[int, int], Tally]) -> None:
        self._sizes = sizes = list(map(len, weights))
        self._edges = np.cumsum([0, *sizes[1:]])
        self._roots = np.sqrt(_inverse(weights[0]))[:, None]
        self._weights = np.concatenate([np.empty(0), *weights[1:]])
        if len(sizes) == 1:
            return
        blocks = [[sparse.csr_matrix((m, k)) for k in sizes[1:]] for m in sizes[1:]]
        for (i, j), tally in pairs.items():
            if i:
                blocks[i - 1][j - 1] = _rows_of(*tally.totals(), sizes[j], 0, sizes[i])
        self._upper = upper = sparse.bmat(blocks, "csr")
        self._runs = self._crossing([pairs[0, j].totals() for j in range(1, len(sizes))])
        # All of S but the wide part's own products, which are costly to form.
        self._known = sparse.csr_matrix(upper + upper.T + sparse.diags(self._weights))
        if few := self._runs[0].narrow.shape[1]:
            products = self._summed(lambda run: run.transposed_times(run.narrow))
            side, corner = map(sparse.csr_matrix, np.split(products, [len(products) - few]))
            self._known -= sparse.bmat([[None, side], [side.T, corner]], "csr")

    def _crossing(self, tables: list[tuple[Array, Array]]) -> list[_Run]:
        count, size = sum(len(keys) for keys, _ in tables), len(self._weights)
        runs = 2 * (count // max(2 * _RUN_PAIRS, 16 * size)) or 1
        ends = np.unique(np.linspace(0, self._sizes[0], runs + 1).astype(int)).tolist()
        wide = int(np.count_nonzero(size - self._edges > _MOST_NARROW))

        def run(span: tuple[int, int]) -> _Run:
            parts = [_rows_of(*k, m, *span) for k, m in zip(tables, self._sizes[1:], strict=True)]
            roots = self._roots[slice(*span)]
            narrow = np.hstack([roots[:, :0], *(part.toarray() for part in parts[wide:])]) * roots
            matrix = sparse.hstack([*parts[:wide], sparse.csr_matrix(narrow.shape)], "csr")
            matrix.data = matrix.data * np.repeat(roots[:, 0], np.diff(matrix.indptr))
            return _Run(slice(*span), matrix, narrow)

        return list(ordered_map(run, pairwise(ends)))

    def _summed(self, function: Callable[[_Run], Array]) -> Array:
        return reduce(operator.iadd, ordered_map(function, self._runs))

    def _times(self, x: Array) -> Array:
        return self._known @ x - self._summed(lambda run: run.wide.T @ (run.wide @ x))

    @cached_property
    def _scales(self) -> Array:
        """The inverse of S's diagonal; 0 for a level that the first factor explains."""
        size = len(self._weights)
        squares = self._summed(lambda run: np.bincount(run.wide.indices, run.wide.data**2, size))
        diagonal = self._known.diagonal() - squares
        return _inverse(np.where(diagonal > _RIDGE * self._weights, diagonal, 0.0))[:, None]

    @cached_property
    def _forming(self) -> list[float]:
        """The multiplications that each run's part of S takes."""
        return [np.square(np.diff(run.wide.indptr), dtype=float).sum() for run in self._runs]

    @property
    def _pairs(self) -> int:
        return self._known.nnz + sum(run.wide.nnz for run in self._runs)

    @cached_property
    def _formed(self) -> tuple[Any, Preconditioners] | None:
        """S, unless it would take much more memory than the pairs do."""
        room, products = max(2 * self._pairs, _MOST_CELLS), sparse.csr_matrix(self._known.shape)
        if min(max(self._forming), len(self._weights) ** 2) > 2 * room:
            return None
        for part in ordered_map(lambda run: run.wide.T.tocsr() @ run.wide, self._runs):
            if (products := products + part).nnz > room:
                return None
        # A level that the first factor explains has only rounding in its row. It stays at 0.
        free = sparse.diags(1.0 * (self._scales[:, 0] > 0))
        ridge = np.where(self._scales[:, 0] > 0, _RIDGE * self._weights, 1.0)
        matrix = sparse.csr_matrix(free @ (self._known - products) @ free)
        definite = sparse.csr_matrix(matrix + sparse.diags(ridge))
        full = 4 * matrix.nnz > len(ridge) ** 2
        return matrix.toarray() if full else matrix, Preconditioners(definite, self._edges)

    def _stages(self, columns: int) -> Iterator[tuple[_Map, _Map, float]]:
        """S as a function, a preconditioner, and the iterations after which the next is cheaper."""
        jacobi = self._scales.__mul__
        worth = 3 * sum(self._forming) / (max(self._pairs, 1) * columns)
        if worth > 1 or columns < _FEW_ITERATIONS:
            yield self._times, jacobi, max(worth, _FEW_ITERATIONS)
        if self._formed is None:
            yield self._times, jacobi, np.inf
            return
        matrix, choices = self._formed
        room, step = max(2 * self._pairs, _MOST_CELLS), max(matrix.size, 1) * columns
        worth = choices.work / step if (roomy := choices.fill <= room) else np.inf
        if worth > _FEW_ITERATIONS:
            if nearby := choices.nearby(room, _FEW_ITERATIONS * step):
                yield matrix.dot, nearby, min(worth, 4 * _FEW_ITERATIONS)
            yield matrix.dot, choices.forest(), worth
        if roomy:
            yield matrix.dot, choices.exact(), np.inf

    def _iterate(
        self, times: _Map, precondition: _Map, patience: float, residual: Array, limits: Array
    ) -> tuple[Array, bool]:
        """A step for each column, and whether all the residuals' norms are within their limits."""
        free = self._scales > 0
        norm, ridge = _inverse(self._weights)[:, None] * free, _RIDGE * self._weights[:, None]
        x, direction, previous = np.zeros_like(residual), np.zeros_like(residual), np.ones(1)
        history: list[float] = []
        for _ in range(MOST_ITERATIONS):
            excess = np.sqrt(_dots(residual, residual * norm)) / limits
            history.append(np.log(max(excess.max(), 1.0)))
            if not history[-1] or _too_slow(history, patience):
                break
            preconditioned = precondition(residual * free)
            current = _dots(residual, preconditioned) * (excess > 1)
            direction = preconditioned + direction * (current / previous)
            image = times(direction) + ridge * direction
            curvature = _dots(direction, image)
            length = current / np.where(curvature, curvature, 1.0)
            x += length * direction
            residual = residual - length * image
            previous = np.where(current, current, 1.0)
        return x, not history[-1]

    def _reduced(self, rhs: Array, limits: Array, start: Array | None = None) -> Array:
        x, limits = (
            np.zeros_like(rhs) if start is None else start.copy(),
            np.maximum(limits, 1e-300),
        )
        norm = _inverse(self._weights)[:, None] * (self._scales > 0)
        residual = rhs if start is None else rhs - self._times(x)
        if not len(left := np.flatnonzero(np.sqrt(_dots(residual, residual * norm)) > limits)):
            return x
        for times, precondition, patience in self._stages(len(left)):
            step, converged = self._iterate(
                times, precondition, patience, residual.take(left, axis=1), limits[left]
            )
            x[:, left] += step
            if converged:
                return x
            residual = rhs - times(x)
        raise DataError(
            f"The absorbed effects did not converge in {MOST_ITERATIONS:,} iterations, so there is "
            "no estimate. The factors are too weakly linked, or the weights too uneven. Absorb "
            "fewer factors, or their combination, as in a^b."
        )

    def links(self, first: int, second: int) -> Any:
        """A sparse table with an entry wherever levels of these two factors share a row."""
        edges = self._edges
        start, stop = edges[second - 1 : second + 1]
        if first:
            return self._upper[edges[first - 1] : edges[first], start:stop]
        if start < (wide := edges[-1] - self._runs[0].narrow.shape[1]):
            return sparse.vstack([run.wide[:, start:stop] for run in self._runs], "csr")
        columns = slice(start - wide, stop - wide)
        return sparse.csr_matrix(np.vstack([run.narrow[:, columns] for run in self._runs]))

    def _probes(self, count: int) -> tuple[Array, Array]:
        """Random effects, and the limits within which they are to be recovered."""
        probes = np.random.default_rng(0).standard_normal((len(self._weights), count))
        return probes, np.full(count, 1e-10 * self._weights.sum() ** 0.5)

    def null_solutions(self, count: int) -> dict[int, Array]:
        """Random solutions of Dv = 0, for each factor but the first."""
        probes, limits = self._probes(count)
        found = self._reduced(self._times(probes), limits) - probes
        return dict(enumerate(np.split(found, self._edges[1:-1]), 1))

    def _eliminated(self, first: Array, sums: Sequence[Array]) -> Array:
        """The right side for S, from the first factor's sums over the roots of its weights."""
        return np.vstack(sums[1:]) - self._summed(lambda run: run.transposed_times(first[run.rows]))

    def _substituted(self, first: Array, x: Array) -> list[Array]:
        """A for each factor, from its rows for all but the first. It overwrites ``first``."""
        if len(self._sizes) == 1:
            return [first * self._roots]
        images = ordered_map(lambda run: run.times(x), self._runs)
        for run, image in zip(self._runs, images, strict=True):
            first[run.rows] -= image
        first *= self._roots
        return [first, *np.split(x, self._edges[1:-1])]

    def effects(self, sums: Sequence[Array], limits: Array) -> list[Array]:
        """A for each factor."""
        first, x = sums[0] * self._roots, np.empty((0, sums[0].shape[1]))
        if len(sums) > 1:
            x = self._reduced(self._eliminated(first, sums), limits)
        return self._substituted(first, x)

    def project(
        self, sums: Sequence[Array], limits: Array, start: Array | None = None
    ) -> tuple[list[Array], Array]:
        """A for each factor, and by how much the products of Z - DA fall short of Z'WZ.

        The latter is exact for that A, however loose the limits are. ``start`` is a guess at the
        rows of A for all factors but the first.
        """
        first, x = sums[0] * self._roots, np.empty((0, sums[0].shape[1]))
        explained = first.T @ first
        if len(sums) > 1:
            x = self._reduced(rhs := self._eliminated(first, sums), limits, start)
            half = x.T @ (rhs - self._times(x) / 2)
            explained += half + half.T
        return self._substituted(first, x), explained

    def solve(self, sums: Sequence[Array], limits: Array) -> tuple[list[Array], list[Array]]:
        """A for each factor, and a random solution of Dv = 0. The factors' ``sums`` are D'WZ.

        ``limits`` has the norm that the levels' means may keep in each column of Z - DA. The last
        column of Z is ignored, and that of A is 0.
        """
        first, x = sums[0] * self._roots, np.empty((0, sums[0].shape[1]))
        first[:, -1] = 0.0
        if len(sums) > 1:
            # The last column starts from random effects. What it cannot recover is not identified.
            (probe, limit), rhs = self._probes(1), self._eliminated(first, sums)
            rhs[:, -1:] = self._times(probe)
            x = self._reduced(rhs, np.append(limits, limit))
            x[:, -1:] -= probe
        tables = self._substituted(first, x)
        slack = [table[:, -1].copy() for table in tables]
        for table in tables:
            table[:, -1] = 0.0
        return tables, slack


def _too_slow(history: list[float], patience: float) -> bool:
    """From the logs of the residual over its limit. Where patience is short, their trend tells."""
    if len(history) > patience or np.isnan(history[-1]):
        return True
    if len(history) < 4 or patience > 2 * _FEW_ITERATIONS:
        return False
    return history[-1] > (history[-3] - history[-1]) / 2 * (2 * patience - len(history))
