"""What absorbed effects add to a cluster's part, if their levels reach across clusters.

With B = D'W[X, e] over one cluster's rows and M = D'WD, the effects take up B'M⁻B of a change in
that cluster. B is 0 for the levels that lie within it, so nested effects add nothing.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import Any, cast

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.tally import Tally, add_tallies, combined, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Grouped, Linear, Pairs, build, by_size, solver_of
from subsampled_ols.formula import Absorbed, Values
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.inference.influences._cluster_sums import ClusterCodes
from subsampled_ols.sources import Block

_TOLERANCE = 1e-7  # for whitened columns; the products' error is about its square
_MOST_WORK = 1e8  # clusters that are solved for alone, times the pairs of levels and a fixed cost
_FIXED_COST = 10_000
_SLIGHT = 0.005  # a cluster's share of its levels, and so about the error of leaving that out
_CHUNK_CELLS = 5_000_000


def _on_block(
    rows: BlockFit,
    codes: ClusterCodes,
    lines: Sequence[Linear],
    apart: bool,
    values: Values,
    source: Block,
) -> list[Tally]:
    design, block = rows.layout.design, build(rows.layout, values).deferred()
    absorbed, (u, v, _) = cast(Absorbed, design.absorbed), rows.terms(block)
    v = np.ones_like(u) * v
    columns, count = [v, u, *(v * block.times(line) for line in lines)], codes.size([0])
    (clusters,) = codes.keys([[0]], values, source)
    if values.cells is None:
        levels, sums = absorbed.codes(values), np.column_stack(block.sweep(rows=columns).rows)
    else:  # far fewer than the rows, even if the clusters divide them
        keys, places = compact(values.cells * count + clusters)
        groups = [Grouped(places, len(keys), column, alone=True) for column in columns]
        (cells, clusters), sums = (
            np.divmod(keys, count),
            np.hstack(block.sweep(groups=groups).groups),
        )
        levels = [each.take(cells) for each in absorbed.cells]
    factors = [(each, effect.size) for each, effect in zip(levels, absorbed.effects, strict=True)]
    factors, cluster = by_size(design, factors), (clusters, count)

    def tally(parts: Sequence[tuple[Array, int]], values: Array) -> Tally:
        keys, sizes = zip(*parts, strict=True)
        return Tally.of(combined(keys, sizes), values, math.prod(sizes))

    return [
        *(tally([cluster, factor], sums) for factor in factors),
        *(tally([*[cluster] * apart, *pair], sums[:, :1]) for pair in combinations(factors, 2)),
    ]


class AcrossClusters:
    """From one pass. ``basis`` gives the functions of θ that are wanted, one in each column.

    With ``apart``, the pairs of levels are summed for each cluster, so that one can be left out.
    """

    def __init__(self, rows: BlockFit, codes: ClusterCodes, basis: Array, *, apart: bool) -> None:
        design, lines = rows.layout.design, [Linear(rows.layout, k) for k in (rows.root @ basis).T]
        job, size = partial(_on_block, rows, codes, lines, apart), rows.layout.block_rows
        parts = rows.data.rows.map(job, "Clusters", size, add_tallies, also=codes.groups.columns)
        tallies = [tally.totals() for tally in reduce(add_tallies, parts)]
        self._sizes = sizes = by_size(design, [effect.size for effect in design.effects])
        present = np.unique(tallies[0][0] // sizes[0])
        self.count = len(present)
        # For each factor: clusters, levels, and the sums of v, u and v times each function.
        self._levels = [
            (present.searchsorted(keys // size), keys % size, sums)
            for (keys, sums), size in zip(tallies, sizes, strict=False)
        ]
        self._weights = [
            np.bincount(k, sums[:, 0], m)
            for (_, k, sums), m in zip(self._levels, sizes, strict=True)
        ]
        # For each pair of factors: clusters, the distinct pairs, places among those, and v.
        self._pairs = {}
        for (i, j), (keys, sums) in zip(
            combinations(range(len(sizes)), 2), tallies[len(sizes) :], strict=True
        ):
            clusters, keys = np.divmod(keys, sizes[i] * sizes[j])
            self._pairs[i, j] = present.searchsorted(clusters), *compact(keys), sums[:, 0]
        self._entries = sum(len(keys) for keys, _ in tallies)

    def _solver(self, without: int = -1) -> Any:
        weights = [
            np.bincount(levels, sums[:, 0] * (clusters != without), size)
            for (clusters, levels, sums), size in zip(self._levels, self._sizes, strict=True)
        ]
        pairs: Pairs = {}
        for pair, (clusters, keys, places, each) in self._pairs.items():
            used = np.flatnonzero(totals := np.bincount(places, each * (clusters != without)))
            pairs[pair] = Tally(keys[used], totals[used, None])
        return solver_of(weights, pairs)

    def _shares(self) -> Array:
        """For each cluster, how much of its levels it holds, in the factor where that is most."""
        found = []
        for (clusters, levels, sums), weights in zip(self._levels, self._weights, strict=True):
            shared = np.bincount(levels).take(levels) > 1
            parts = sums[:, 0] * shared * sums[:, 0] / weights.take(levels)
            found.append(np.bincount(clusters, parts) / np.bincount(clusters, sums[:, 0]))
        return np.asarray(np.max(found, axis=0))

    def _rows_of(self, first: int, stop: int) -> Iterator[tuple[Array, Array, Array, int]]:
        for (clusters, levels, sums), size in zip(self._levels, self._sizes, strict=True):
            span = slice(*clusters.searchsorted([first, stop]))
            yield clusters[span] - first, levels[span], sums[span], size

    def left_out(self) -> tuple[Array, bool]:
        """Each cluster's B'M⁻B, with M from the other clusters; and whether any was passed over.

        The residual is the first row and column. If there are too many clusters to solve for
        each, those that hold the largest shares of their levels come first.
        """
        shares, width = self._shares(), self._levels[0][2].shape[1] - 1
        chosen = np.argsort(-shares)[: np.count_nonzero(shares)]
        if len(chosen) > (most := int(_MOST_WORK / (self._entries + _FIXED_COST))):
            chosen = chosen[shares[chosen] > _SLIGHT]
        found = np.zeros((self.count, width, width))
        for cluster in chosen[:most].tolist():
            sums = [
                sum_by(k, each[:, 1:], size)
                for _, k, each, size in self._rows_of(cluster, cluster + 1)
            ]
            found[cluster] = self._solver(cluster).project(sums, self._limits(width))[1]
        return found, len(chosen) > most

    def _limits(self, width: int) -> Array:
        pairs = zip(self._levels, self._weights, strict=True)
        squares = sum(np.square(sums[:, 1]) @ (1 / weights[k]) for (_, k, sums), weights in pairs)
        return _TOLERANCE * np.append(np.sqrt(squares), np.ones(width - 1))

    def between(self) -> tuple[Array, Array] | None:
        """B'M⁻B between every two clusters, for one function of length 1. None if it is too costly.

        The rows are the function's. The columns are the residual's, and then the function's.
        """
        from scipy import sparse

        if self.count * (self._entries + 100 * self.count) > 10 * _MOST_WORK:
            return None
        solver, found = self._solver(), np.zeros((2, self.count, self.count))
        whole = [
            [
                sparse.csr_matrix((sums[:, k], (clusters, levels)), (self.count, size))
                for k in (1, 2)
            ]
            for clusters, levels, sums, size in self._rows_of(0, self.count)
        ]
        step = max(_CHUNK_CELLS // sum(self._sizes), 1)
        for first in range(0, self.count, step):
            sums = [function[first : first + step].T.toarray(order="C") for _, function in whole]
            tables = solver.effects(sums, np.full(sums[0].shape[1], _TOLERANCE / 100))
            for parts, table in zip(whole, tables, strict=True):
                for out, part in zip(found, parts, strict=True):
                    out[first : first + step] += (part @ table).T
        return found[0], found[1]
