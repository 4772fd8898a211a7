"""Products of the influences of all rows. They are V_data, whichever rows were fitted."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Linear, add_pieces, build
from subsampled_ols.formula import evaluate
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._records import ROBUST
from subsampled_ols.inference.influences._base import data_error
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.inference.joint._keyed import Keyed, over_clusters
from subsampled_ols.sampling import Labels
from subsampled_ols.sources import Block, BlockJob, map_together

PURPOSE = "The covariance between these fits"
_BLOCK_CELLS = 2**22


class _Rows:
    """One fit's influences on a block, along a basis. They are 0 in its incomplete rows."""

    def __init__(self, member: Inference, basis: Array, kind: str) -> None:
        fit = member.fit
        self._fit, self._kind = BlockFit(fit, PURPOSE), kind
        self._along = Linear(self._fit.layout, fit.estimate.score_root @ basis)
        self._sizes, self._width = (fit.cases, fit.parameters), basis.shape[1]
        self._factors = fit.design.used

    def __call__(self, source: Block) -> tuple[Array, Array]:
        """Classical errors keep the standardised residual apart. It is NaN in incomplete rows."""
        values = evaluate(self._factors, source)
        rows, residual = np.zeros((source.size, self._width)), np.full(source.size, np.nan)
        if not values.rows.count:
            return rows, residual
        block, places = build(self._fit.layout, values), values.rows.positions() - source.start
        influence = self._fit.influence(block, leverage=self._kind in ("HC2", "HC3"))
        size = np.sqrt(data_error(self._kind, influence, *self._sizes))
        if self._kind == "nonrobust":
            residual[places] = influence.residual / np.where(size > 0, size, np.inf)
        else:
            size = np.copysign(size, influence.residual)
        rows[places] = block.times(self._along) * size[:, None]
        return rows, residual


def _sums(parts: list[tuple[Array, Array]]) -> list[Array]:
    rows, residuals = np.hstack([k[0] for k in parts]), np.column_stack([k[1] for k in parts])
    complete, residuals = ~np.isnan(residuals), np.nan_to_num(residuals)
    return [rows.T @ rows, residuals.T @ residuals, np.square(residuals).T @ complete]


def _kind(members: Sequence[Inference]) -> str:
    """Only least squares has a classical form: errors of one correlation in every row."""
    kind = members[0].covariance.kind
    if any(k.fit.sample.held or k.covariance.kind != kind for k in members):
        return "HC0"
    if kind in ("nonrobust", "asymptotic") and members[0].fit.estimator.linear:
        return "nonrobust"
    return kind if kind in ROBUST else "HC0"


def by_row(members: Sequence[Inference], bases: Sequence[Array]) -> Array:
    kind, jobs, widths = _kind(members), [], [basis.shape[1] for basis in bases]
    for member, basis in zip(members, bases, strict=True):
        rows = member.fit.sample.all_rows(PURPOSE).data.rows
        jobs.append(BlockJob(rows.source, _Rows(member, basis, kind), rows.columns))
    size = int(np.clip(_BLOCK_CELLS // max(sum(widths), members[0].design.p), 1024, 2**17))
    parts = map_together(jobs, _sums, size, "Covariance", add_pieces)
    total, crossed, squares = reduce(add_pieces, parts)
    if kind != "nonrobust":
        return total
    # Each pair's correlation comes from the rows that both fits use.
    norms, owner = np.sqrt(squares * squares.T), np.repeat(np.arange(len(widths)), widths)
    correlation = np.divide(crossed, norms, out=np.zeros_like(norms), where=norms > 0)
    return np.asarray(total * correlation[np.ix_(owner, owner)])


def _cluster_sums(
    members: Sequence[Inference],
    bases: Sequence[Array],
    within: Sequence[Labels],
    chosen: Sequence[int],
) -> list[Keyed]:
    found = []
    for member, basis in zip(members, bases, strict=True):
        member.fit.sample.all_rows(PURPOSE)
        influences, ways = StreamedInfluences(member.fit), member.request.groups
        keys, sums = influences.keyed_sums([*(ways[k] for k in chosen), *within], basis)
        if member.covariance.kind == "CR3" and member.fit.sample.exact:
            sums = influences.leave_out(ways[0])[0] @ basis
        found.append(Keyed(keys, sums))
    return found


def by_cluster(
    members: Sequence[Inference], bases: Sequence[Array], within: Sequence[Labels] = ()
) -> Array:
    """The clusters are split by the labels ``within``, if there are any."""
    ways = max(len(members[0].request.groups), 1)
    return over_clusters(members, partial(_cluster_sums, members, bases, within), ways)
