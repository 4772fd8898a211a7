"""The pass that sums the scores of all rows by cluster. Factors stay as codes throughout."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import cast

import numpy as np

from subsampled_ols._helpers.tally import Tally, add_tallies, combined, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Grouped, Layout, Linear, build
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Absorbed, Effect, Values
from subsampled_ols.inference.influences._base import Grouping, effective
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.sampling import Groups, Labels
from subsampled_ols.sources import Block

_RUN_CELLS = 2**20


class ClusterCodes:
    """The codes of each way of clustering, the same in every block."""

    def __init__(self, rows: BlockFit, ways: Sequence[Labels]) -> None:
        self.groups = Groups.open(ways, rows.data)
        self._books = self.groups.codebooks(rows.data)

    def size(self, grouping: Grouping) -> int:
        return math.prod(len(self._books[k]) for k in grouping)

    def keys(self, groupings: Sequence[Grouping], values: Values, block: Block) -> list[Array]:
        """For each grouping, a key for each complete row."""
        columns = self.groups.of(values, block)
        codes = [book.codes(column) for book, column in zip(self._books, columns, strict=True)]
        return [
            combined([codes[k] for k in chosen], [len(self._books[k]) for k in chosen])
            for chosen in groupings
        ]

    def labels(self, keys: Array) -> list[Hashable]:
        """Of the intersections of all the ways: a label, or a tuple of them."""
        codes = np.unravel_index(keys, list(map(len, self._books)))
        labels = [list(book.take(part)) for book, part in zip(self._books, codes, strict=True)]
        return labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))


@dataclass(frozen=True)
class ClusterSums:
    """Sums over each cluster of one grouping."""

    keys: Array
    dense: Array  # Σ u x for the dense columns
    shares: Array  # Σ v (a'x)² for each linear function that was asked for
    # For each coded term, by cluster and cell: Σ u z and Σ v z², as sparse matrices.
    cells: list[tuple[Array, Array]]
    whitening: Linear
    nested: list[Effect]  # the absorbed factors each of whose levels lies within one cluster

    def __len__(self) -> int:
        return len(self.keys)

    def scores(self) -> Iterator[Array]:
        """In the coordinates of θ, for a run of clusters at a time."""
        step = max(_RUN_CELLS // max(self.whitening.dense.shape[1], 1), 1)
        for first in range(0, len(self), step):
            found = self.dense[first : first + step] @ self.whitening.dense
            for (sums, _), table in zip(self.cells, self.whitening.tables, strict=True):
                found += sums[first : first + step] @ table
            yield found


@dataclass(frozen=True)
class _Job:
    rows: BlockFit
    codes: ClusterCodes
    groupings: Sequence[Grouping]
    functions: Linear | None  # whose shares are wanted, for each grouping by one way

    def _squares(self, grouping: Grouping) -> list[Linear]:
        return [self.functions] if self.functions and len(grouping) == 1 else []

    def _effects(self, grouping: Grouping) -> list[Effect]:
        return self.rows.layout.design.effects if len(grouping) == 1 else []

    def __call__(self, values: Values, source: Block) -> list[Tally]:
        """The tallies, in the order in which ``finish`` takes them."""
        layout, block = self.rows.layout, build(self.rows.layout, values)
        block = block.deferred(grams=self.functions is not None)
        (u, v, _), wanted = self.rows.terms(block), []
        clusters = list(map(compact, self.codes.keys(self.groupings, values, source)))
        for grouping, (keys, places) in zip(self.groupings, clusters, strict=True):
            wanted.append(Grouped(places, len(keys), u))
            wanted += [Grouped(places, len(keys), v, part) for part in self._squares(grouping)]
        swept = block.sweep(rows=[u, v] if layout.coded else [], groups=wanted)
        tables, found = iter(swept.groups), []
        for grouping, (keys, places) in zip(self.groupings, clusters, strict=True):
            size = self.codes.size(grouping)
            found += [Tally(keys, next(tables), size) for _ in [u, *self._squares(grouping)]]
            for (cell, value), part in zip(block.cells, layout.coded, strict=True):
                sizes, z = [size, len(part.contrast)], 1.0 if value is None else value
                pairs = combined([keys.take(places), cell], sizes)
                sums = np.broadcast_arrays(swept.rows[0] * z, swept.rows[1] * z * z)
                found.append(Tally.of(pairs, np.array(sums).T, math.prod(sizes)))
            if self._effects(grouping):
                found += _nesting(
                    cast(Absorbed, layout.design.absorbed), values, keys, places, size
                )
        return found

    def finish(self, tallies: Iterator[Tally]) -> Iterator[ClusterSums]:
        for grouping in self.groupings:
            keys, dense = next(tallies).totals()
            shares = next(tallies).totals()[1] if self._squares(grouping) else dense[:, :0]
            cells = [_by_cell(keys, next(tallies), len(k.contrast)) for k in self.rows.layout.coded]
            size, effects = self.codes.size(grouping), self._effects(grouping)
            nested = [k for k in effects if np.diff(next(tallies).totals()[0] // size).all()]
            yield ClusterSums(keys, dense, shares, cells, self.rows.linear, nested)


def _nesting(
    absorbed: Absorbed, values: Values, keys: Array, places: Array, size: int
) -> list[Tally]:
    """For each effect, enough pairs of a level and a cluster to tell whether it is nested."""
    codes = None
    if (cells := values.cells) is not None:  # one row of each cell will do, unless others differ
        last = np.full(len(absorbed.cells[0]), -1)
        last[cells] = places
        differs, seen = last.take(cells) != places, np.flatnonzero(last >= 0)
        cells, places = np.append(seen, cells[differs]), np.append(last[seen], places[differs])
        codes = [levels.take(cells) for levels in absorbed.cells]
    pairs, clusters = (
        zip(absorbed.effects, codes or absorbed.codes(values), strict=True),
        keys.take(places),
    )
    return [_clusters_of_levels(levels, clusters, [effect.size, size]) for effect, levels in pairs]


def _clusters_of_levels(levels: Array, clusters: Array, sizes: list[int]) -> Tally:
    """Their pairs; or, if a level is in two clusters, only the pairs that show it."""
    last = np.full(sizes[0], -1)
    last[levels] = clusters
    if (differs := last.take(levels) != clusters).any():
        rows = np.full(2, levels[first := differs.argmax()])
        levels, clusters = rows, np.array([clusters[first], last[rows[0]]])
    elif sizes[0] < len(levels):
        clusters = last[levels := np.flatnonzero(last >= 0)]
    return Tally.counting(combined([levels, clusters], sizes), None, math.prod(sizes))


def _by_cell(clusters: Array, tally: Tally, size: int) -> tuple[Array, Array]:
    from scipy.sparse import csr_array

    keys, sums = tally.totals()
    starts = np.append(keys.searchsorted(clusters * size), len(keys))
    first, second = (csr_array((k, keys % size, starts), (len(clusters), size)) for k in sums.T)
    return first, second


def sum_by_cluster(
    rows: BlockFit, codes: ClusterCodes, groupings: Sequence[Grouping], loadings: Array
) -> list[ClusterSums]:
    """One pass serves all the groupings. Those by one way get the shares of these functions."""
    functions = Linear(rows.layout, rows.root @ loadings.T) if len(loadings) else None
    job, size = _Job(rows, codes, groupings, functions), rows.layout.block_rows
    parts = rows.data.rows.map(job, "Clusters", size, add_tallies, also=codes.groups.columns)
    return list(job.finish(iter(reduce(add_tallies, parts))))


def scores_by_label(census: Fit, ways: Sequence[Labels]) -> tuple[dict[Hashable, int], Array]:
    """Each cluster's place, and the sums of scores in that order."""
    codes = ClusterCodes(rows := BlockFit(census, "A proxy"), ways)
    (sums,) = sum_by_cluster(rows, codes, [range(len(ways))], np.empty(0))
    places = {label: place for place, label in enumerate(codes.labels(sums.keys))}
    return places, np.vstack(list(sums.scores()))


def _from_means(contrast: Array) -> Array:
    """The map from the means of a factor's levels to its coefficients."""
    if contrast.shape[1] < len(contrast):
        contrast = contrast - contrast.mean(axis=0)
    gram = contrast.T @ contrast
    return np.linalg.solve(gram + 1e-12 * np.diag(gram.diagonal() + 1e-300), contrast.T)


def effective_by_coefficient(layout: Layout, sums: ClusterSums, p: int) -> Array:
    """``sums`` has the shares of the dense columns' coefficients.

    Those of a coded term would cost a product for each row and level. So its coefficients are
    taken as contrasts of its cells' means, which leaves out what the other terms add.
    """
    found = np.empty(layout.design.p)
    found[layout.dense[layout.dense < p]] = effective(sums.shares)
    for part, (_, sizes) in zip(layout.coded, sums.cells, strict=True):
        contrasts, totals = part.subterm.contrasts, sizes.sum(axis=0)
        maps = [_from_means(contrasts[k]) for k in part.subterm.factors if k in contrasts]
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = np.square(reduce(np.kron, reversed(maps)) / np.where(totals, totals, np.inf))
            spread = np.einsum("ij,ji->i", squares, (sizes.T @ sizes) @ squares.T)
            found[part.columns] = np.square(squares @ totals) / spread
    return found[:p]
