"""The covariances. Each is written once, against the rows' influences."""

from collections.abc import Callable, Sequence

import numpy as np

from subsampled_ols._combinations import SERIAL
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.inference._records import ROBUST, Covariance, Request
from subsampled_ols.inference.influences._base import ClusterProducts, Influences, effective
from subsampled_ols.inference.serial._covariance import over_time


def sandwich(influences: Influences, kind: str, request: Request) -> Covariance:
    """Σ u² ss', where ``kind`` says how each row's u² is estimated."""
    return Covariance(kind, influences.outer(kind, request))


def _require_several(count: int) -> int:
    if count < 2:
        raise _TooFewRowsError("All rows are in one cluster. Clustering needs many; check groups=.")
    return count


def groupings(ways: int) -> list[list[int]]:
    """Each way of clustering and, if there are two, their intersection."""
    return [[0]] if ways == 1 else [[0], [1], [0, 1]]


def over_ways(parts: Sequence[Array]) -> Array:
    """Two ways are added, less their intersection (Cameron, Gelbach and Miller)."""
    return parts[0] if len(parts) == 1 else parts[0] + parts[1] - parts[2]


def cluster_sum(
    influences: Influences, meats: Sequence[ClusterProducts], request: Request
) -> Array:
    """With the small-sample factors of Stata or, for effects and instruments, of fixest."""
    fit, draws = influences.fit, influences.draws
    counts, taken = [_require_several(meat.clusters) for meat in meats], len(fit.estimate.theta)
    if absorbed := fit.design.absorbed:
        taken += absorbed.rank_beyond({effect.name for meat in meats for effect in meat.nested})
    if absorbed or fit.design.instruments:
        counts = [min(counts)] * len(counts)
    if not request.use_correction:
        return over_ways([meat.products for meat in meats])
    factors = [count / (count - 1) * (draws - 1) / (draws - taken) for count in counts]
    return over_ways([meat.products * k for meat, k in zip(meats, factors, strict=True)])


def clustered(influences: Influences, kind: str, request: Request) -> Covariance:
    """The sum of the outer products of the clusters' sums."""
    ways = request.clusters
    meats = influences.by_label(ways, groupings(len(ways)))
    _, counts, each, _ = zip(*meats[: len(ways)], strict=True)
    total = cluster_sum(influences, meats, request)
    return Covariance(kind, total, None, min(counts), np.min(each, axis=0))


def spread_of(steps: Array) -> Array:
    """(G - 1)/G Σ dd', where d is the change in θ without one of G clusters."""
    return steps.T @ steps * (1 - 1 / len(steps))


def jackknife(influences: Influences, kind: str, request: Request) -> Covariance:
    """CR3, from the estimates without each cluster."""
    steps, shares = influences.leave_out(request.clusters[0])
    count = _require_several(len(steps))
    return Covariance(
        kind, spread_of(steps), None, count, effective(shares), approximate=influences.approximate
    )


def degrees_of_freedom(steps: Array, loadings: Array) -> Array:
    """For each linear function, min(G - 1, 3(Σd²)²/Σd⁴). It is small if few clusters carry it."""
    squares = np.square(steps @ loadings.T)
    with np.errstate(invalid="ignore", divide="ignore"):
        squares /= squares.sum(axis=0)
        return np.fmin(len(steps) - 1, 3 / np.square(squares).sum(axis=0))


COVARIANCES: dict[str, Callable[[Influences, str, Request], Covariance]] = {
    **dict.fromkeys([*ROBUST, "nonrobust"], sandwich),
    "cluster": clustered,
    "CR3": jackknife,
    **dict.fromkeys(SERIAL, over_time),
}
