"""Count the levels that the data cannot tell from others: the dimension of the solutions of Dv = 0.

A random solution shows which factors have any. For two factors each group of linked levels gives
one. With more factors, what such groups do not explain of some random solutions gives the rest.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.tally import Tally, combined, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design.absorbing._solver import Solver
from subsampled_ols.errors import InferenceWarning

# The random solutions have a variance of about 1 in each of their directions.
_ERROR = 1e-5  # more than the solver leaves in them, as a rule; a false alarm costs only time
_LEAST_SINGULAR_VALUE = 0.05
_FEWEST_SOLUTIONS, _MOST_SOLUTIONS = 8, 2048
_MOST_CELLS = 10_000_000  # in all the solutions that are held at once


class _Groups(NamedTuple):
    """Which levels of two factors are linked by rows. Each level has the code of its group."""

    first: Array
    second: Array
    size: int


_Pairs = Mapping[tuple[int, int], _Groups]


def _groups(links: Any, present: Array) -> _Groups:
    """``present`` marks the levels that have rows, those of the first factor first."""
    rows, size = links.shape[0], len(present)
    starts = np.pad(links.indptr, (0, size - rows), "edge")
    graph = sparse.csr_matrix((links.data, links.indices + rows, starts), (size, size))
    labels = csgraph.connected_components(graph, directed=False)[1]
    distinct, codes = compact(labels[present].astype(np.int64))
    first, second = np.split(codes, [np.count_nonzero(present[:rows])])
    return _Groups(first, second, len(distinct))


class _Shared:
    """The changes in one factor's levels that changes in single earlier factors can cancel.

    They are constant within groups, so they are a fit of absorbed effects in its turn: its rows are
    this factor's levels, and its factors are their groups with each earlier factor.
    """

    def __init__(self, factor: int, pairs: _Pairs) -> None:
        earlier = [(i, groups) for (i, j), groups in pairs.items() if j == factor]
        earlier.sort(key=lambda each: -each[1].size)
        nested = earlier[0][1].size == len(earlier[0][1].second)
        self._groups = dict(earlier[:1] if nested else earlier)
        codes, sizes = zip(*((k.second, k.size) for k in self._groups.values()), strict=True)
        tallies = {
            (i, j): Tally.counting(
                combined([codes[i], codes[j]], [sizes[i], sizes[j]]), None, sizes[i] * sizes[j]
            )
            for i, j in combinations(range(len(codes)), 2)
        }
        self._factor, weights = factor, [np.bincount(each).astype(float) for each in codes]
        self._solver = Solver(weights, tallies)
        slack = self._solver.solve([each[:, None] for each in weights], np.empty(0))[1]
        redundant = redundant_levels(self._solver, [each > 0 for each in weights], slack)
        self.rank = sum(sizes) - (len(sizes) - 1) - max(redundant.values(), default=0)

    def remove(self, solutions: dict[int, Array]) -> None:
        """Move as much as can be from this factor's part of the solutions to earlier factors."""
        own = solutions[self._factor]
        padded = np.pad(own, [(0, 0), (0, 1)])
        sums = [sum_by(groups.second, padded) for groups in self._groups.values()]
        tables = self._solver.solve(sums, 1e-11 * np.linalg.norm(own, axis=0) + 1e-12)[0]
        for (other, groups), table in zip(self._groups.items(), tables, strict=True):
            own -= table[groups.second, :-1]
            if other in solutions:
                solutions[other] += table[groups.first, :-1]


def _unexplained(shared: Sequence[_Shared], solutions: dict[int, Array]) -> Array:
    for each in reversed(shared):
        each.remove(solutions)
    return np.vstack(list(solutions.values()))


def _islands(factors: Sequence[int], pairs: _Pairs) -> Array:
    """For the levels of all but the first factor, a code for those that any rows link."""
    groups = [pairs[factors[0], other] for other in factors[1:]]
    starts = np.cumsum([0, *(each.size for each in groups)])
    ends = np.concatenate([each.first + k for each, k in zip(groups, starts, strict=False)])
    edges = np.tile(groups[0].first, len(groups)), ends
    graph = sparse.csr_matrix((np.ones(len(ends)), edges), (starts[-1], starts[-1]))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return np.concatenate(
        [labels[k + each.second] for each, k in zip(groups, starts, strict=False)]
    )


def _ranks(solutions: Array, islands: Array) -> list[int]:
    """Islands do not constrain each other, so the same few solutions serve for them all."""
    rows = np.flatnonzero(np.abs(solutions).max(axis=1) > _ERROR)
    rows = rows[np.argsort(islands[rows], kind="stable")]
    parts = np.split(solutions[rows], np.flatnonzero(np.diff(islands[rows])) + 1)
    return [int(np.linalg.matrix_rank(k, _LEAST_SINGULAR_VALUE)) if len(k) else 0 for k in parts]


def _of_several(
    solver: Solver,
    present: Sequence[Array],
    slack: Sequence[Array],
    factors: Sequence[int],
    pairs: _Pairs,
) -> int:
    """Pairs do not show every redundancy: age, period and cohort share a trend, but no two do."""
    later = factors[1:]
    shared = [_Shared(factor, pairs) for factor in later]
    known = sum(each.rank - 1 for each in shared)
    left = _unexplained(shared, {k: slack[k][present[k], None] for k in later})
    if np.abs(left).max() <= _ERROR:
        return known
    islands, count = _islands(factors, pairs), _FEWEST_SOLUTIONS
    most = min(_MOST_SOLUTIONS, _MOST_CELLS // sum(map(len, present)))
    while True:
        drawn = solver.null_solutions(count)
        ranks = _ranks(_unexplained(shared, {k: drawn[k][present[k]] for k in later}), islands)
        if max(ranks) <= 0.75 * count:  # the spare solutions show that there are no more
            return known + sum(ranks)
        if (count := 4 * count) > most:
            warn(
                "The absorbed factors overlap in so many ways that not all their redundant levels "
                "could be counted. The slopes are right, but the residual degrees of freedom may "
                "be too few, and the standard errors too large. Absorb fewer factors, or leave "
                "out the levels that have very few rows.",
                InferenceWarning,
            )
            return known + sum(ranks)


def redundant_levels(
    solver: Solver, present: Sequence[Array], slack: Sequence[Array]
) -> dict[tuple[int, ...], int]:
    """As ``Absorbed.redundant``, with the factors in the solver's order."""
    factors = [k for k, each in enumerate(slack) if np.ptp(each[present[k]]) > _ERROR]
    pairs = {
        (i, j): _groups(solver.links(i, j), np.append(present[i], present[j]))
        for i, j in combinations(factors, 2)
    }
    found: dict[tuple[int, ...], int] = {pair: groups.size - 1 for pair, groups in pairs.items()}
    if len(factors) > 2:
        found[tuple(factors)] = _of_several(solver, present, slack, factors, pairs)
    return found
