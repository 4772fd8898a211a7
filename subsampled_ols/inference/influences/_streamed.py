"""The influences of all rows. Each sum takes one pass, and no row is kept."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.tally import Tally, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Grouped, Linear, Submatrix, add_pieces, build
from subsampled_ols.formula import Values
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences import _base as base
from subsampled_ols.inference.influences._across_clusters import AcrossClusters
from subsampled_ols.inference.influences._blocks import BlockFit, curvatures, require_room
from subsampled_ols.inference.influences._cluster_sums import (
    ClusterCodes,
    ClusterSums,
    effective_by_coefficient,
    sum_by_cluster,
)
from subsampled_ols.inference.influences._segment_sums import leave_out_segments
from subsampled_ols.sampling import Groups, Labels
from subsampled_ols.sources import Block, Codebook

_CLUSTERING = "Clustering a FULL fit"
_ByCode = Callable[[Array, base.WeightedRows], Array]


def _outer_pieces(rows: BlockFit, kind: str, n: float, rank: int, block: Submatrix) -> list[Array]:
    influence = rows.influence(deferred := block.deferred(), leverage=kind in ("HC2", "HC3"))
    return rows.pieces(deferred, base.data_error(kind, influence, n, rank))


def _block_tally(
    rows: BlockFit, codes: ClusterCodes, ways: int, sums: _ByCode, values: Values, source: Block
) -> Tally:
    keys, places = compact(codes.keys([range(ways)], values, source)[0])
    return Tally(keys, sums(places, rows.weighted(build(rows.layout, values))))


def _block_along(
    rows: BlockFit, codes: ClusterCodes, line: Linear, values: Values, source: Block
) -> Tally:
    keys, places = compact(codes.keys([[0]], values, source)[0])
    u, v, _ = rows.terms(block := build(rows.layout, values).deferred())
    groups = [Grouped(places, len(keys), weights) for weights in (u, v * block.times(line))]
    return Tally(keys, np.hstack(block.sweep(groups=groups).groups))


def _block_rows(
    rows: BlockFit, codes: ClusterCodes, along: Linear, values: Values, source: Block
) -> tuple[Array, Array, Array]:
    positions, block = values.rows.positions(), build(rows.layout, values)
    keys = codes.keys([[0]], values, source)[0] if codes.groups.given else 0 * positions
    return positions, keys, base.scaled(block.times(along), rows.terms(block).residual)


def _sums_along(basis: Array, codes: Array, rows: base.WeightedRows) -> Array:
    return sum_by(codes, rows.influences @ basis)


def _add_curvatures(k: int, first: Tally, second: Tally) -> Tally:
    require_room(first.fewest, k)
    return first.add(second)


class StreamedInfluences(base.Influences):
    def outer(self, kind: str, request: Request) -> Array:
        fit, estimate = self.fit, self.fit.estimate
        if kind == "nonrobust":
            unscaled = estimate.model_based
            return estimate.scale * (np.eye(len(estimate.theta)) if unscaled is None else unscaled)
        rows = BlockFit(fit, f"{kind} for a fit to all the rows that were read")
        job = partial(_outer_pieces, rows, kind, fit.cases, fit.parameters)
        pieces = rows.data.fold(rows.layout, job, add_pieces, "Covariance")
        return rows.grams(pieces)[0]

    def parts(self, covariance: Covariance) -> tuple[Array, Array]:
        return covariance.parts or (np.zeros_like(covariance.total), covariance.total)

    def _tallied(
        self,
        ways: Sequence[Labels],
        sums: _ByCode,
        merge: Callable[[Tally, Tally], Tally] = Tally.add,
    ) -> tuple[Array, Array]:
        """The keys of the intersections of these ways, and any sums of their rows."""
        codes = ClusterCodes(rows := BlockFit(self.fit, _CLUSTERING, dense=True), ways)
        job, size = partial(_block_tally, rows, codes, len(ways), sums), rows.layout.block_rows
        parts = rows.data.rows.map(job, "Clusters", size, merge, also=codes.groups.columns)
        return reduce(merge, parts).totals()

    def keyed_sums(self, ways: Sequence[Labels], basis: Array) -> tuple[Array, Array]:
        """The influences along a basis, by cluster. Every fit to these data has the same keys."""
        return self._tallied(ways, partial(_sums_along, basis))

    def codebook(self, way: Labels) -> Codebook:
        """The labels behind the keys of this way."""
        data = self.fit.sample.all_rows(_CLUSTERING).data
        return Groups.open([way], data).codebooks(data)[0]

    def in_order(self, way: Labels | None, basis: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each block: its rows' positions, any keys, and their influences along a basis."""
        rows = BlockFit(self.fit, "A covariance over time")
        codes = ClusterCodes(rows, [] if way is None else [way])
        job = partial(_block_rows, rows, codes, Linear(rows.layout, rows.root @ basis))
        size, columns = rows.layout.block_rows, codes.groups.columns
        return rows.data.rows.map(job, "Covariance", size, also=columns)

    def by_label(
        self, ways: Sequence[Labels], groupings: Sequence[base.Grouping]
    ) -> list[base.ClusterProducts]:
        fit, values = self.fit, self.fit.coefficients[0]
        codes = ClusterCodes(rows := BlockFit(fit, _CLUSTERING), ways)
        all_sums, found = self._summed(rows, codes, groupings), []
        for chosen, sums in zip(groupings, all_sums, strict=True):
            products, each = reduce(np.add, (run.T @ run for run in sums.scores())), None
            if len(chosen) == 1:
                each = self._effective(rows, ways[chosen[0]], sums)
                each = np.where(np.isnan(values), np.nan, each)
            found.append(base.ClusterProducts(products, len(sums), each, sums.nested))
        return found

    def _summed(
        self, rows: BlockFit, codes: ClusterCodes, groupings: Sequence[base.Grouping]
    ) -> list[ClusterSums]:
        dense = rows.layout.dense[rows.layout.dense < self.fit.design.p]
        return sum_by_cluster(rows, codes, groupings, self.fit.coefficients[1][dense])

    def _effective(self, rows: BlockFit, way: Labels, sums: ClusterSums) -> Array:
        return effective_by_coefficient(rows.layout, sums, self.fit.design.p)

    def shares(self, way: Labels, loadings: Array) -> Array:
        codes = ClusterCodes(rows := BlockFit(self.fit, _CLUSTERING), [way])
        return sum_by_cluster(rows, codes, [[0]], loadings)[0].shares

    def _across(self, way: Labels, basis: Array, *, apart: bool) -> AcrossClusters | None:
        """None unless some absorbed factor has a level in several clusters."""
        if not (effects := self.fit.design.effects):
            return None
        codes = ClusterCodes(rows := BlockFit(self.fit, _CLUSTERING), [way])
        if len(sum_by_cluster(rows, codes, [[0]], np.empty(0))[0].nested) == len(effects):
            return None
        return AcrossClusters(rows, codes, basis, apart=apart)

    def along(self, way: Labels, direction: Array) -> tuple[Array, Array, AcrossClusters | None]:
        """Each cluster's sum, and its H times a direction of length 1."""
        codes = ClusterCodes(rows := BlockFit(self.fit, _CLUSTERING, dense=True), [way])
        job = partial(_block_along, rows, codes, Linear(rows.layout, rows.root @ direction))
        size, columns = rows.layout.block_rows, codes.groups.columns
        parts = rows.data.rows.map(job, "Clusters", size, Tally.add, also=columns)
        sums, images = np.hsplit(reduce(Tally.add, parts).totals()[1], 2)
        across = self._across(way, direction[:, None], apart=False)
        return sums @ rows.linear.dense, images @ rows.linear.dense, across

    def leave_out(self, way: Labels) -> tuple[Array, Array]:
        theta, loadings = self.fit.estimate.theta, self.fit.coefficients[1]
        if not theta.size:  # the effects explain every column
            count = self.by_label([way], [[0]])[0].clusters
            return np.empty((count, 0)), np.full((count, len(loadings)), np.nan)
        totals = self._tallied([way], curvatures, partial(_add_curvatures, k := len(theta)))[1]
        require_room(len(totals), k)
        sums, matrices = totals[:, : theta.size], totals[:, theta.size :].reshape(-1, k, k)
        shares = np.einsum("gjk,jk->gj", loadings @ matrices, loadings)
        if across := self._across(way, np.eye(k), apart=True):
            taken, self.approximate = across.left_out()
            sums, matrices = sums + taken[:, 0, 1:], matrices + taken[:, 1:, 1:]
        values, vectors = np.linalg.eigh(matrices)
        return base.deletions(self.fit, sums, values, vectors.transpose(0, 2, 1)), shares

    def leave_out_segments(self) -> Array:
        return leave_out_segments(self.fit)

    def segments(self) -> Labels:
        return self.fit.sample.segments.labels
