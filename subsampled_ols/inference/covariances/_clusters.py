"""Clustered covariances: the usual sandwich, and the leave-one-cluster-out jackknife (CR3).

In whitened coordinates, s is a cluster's sum of scores and H its part of the curvature, so ΣH = I.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.tally import Tally, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import build
from subsampled_ols.errors import OptionError, _TooFewRowsError
from subsampled_ols.fitting import Fit, RowTerms, SubsampleFit
from subsampled_ols.formula import Effect, Values
from subsampled_ols.inference._records import Covariance, Inference, Question
from subsampled_ols.inference.covariances._all_rows import BlockFit
from subsampled_ols.inference.covariances._cluster_sums import (
    ClusterCodes,
    Grouping,
    clustered_rows,
    effective,
    effective_by_coefficient,
    sum_by_cluster,
)
from subsampled_ols.sampling import Sample, Subsample, Way
from subsampled_ols.sources import Block

_MOST_CELLS = 50_000_000  # in the H of all clusters, which CR3 holds for a FULL fit


def clustering_note(sample: Sample) -> str:
    """Why groups= changes nothing about the full-data estimate."""
    cure = "For cluster-robust inference on the true coefficients use target='beta0'."
    if isinstance(sample, Subsample) and sample.units is not None:
        return (
            "groups= does not affect target 'ols', whose standard errors allow for the sampled "
            f"clusters already. {cure}"
        )
    if sample.seed is None and not sample.partial:  # it was drawn elsewhere
        return (
            "groups= does not affect target 'ols', whose standard errors take the rows to have "
            "been drawn one by one. If whole clusters were drawn they are much too small: make "
            f"the plan with SamplePlan.from_rows(..., cluster=...). {cure}"
        )
    return (
        "Clustering does not affect target 'ols', since it plays no part in the draw: the standard "
        f"errors are not clustered. {cure}"
    )


class _Rows(NamedTuple):
    scores: Array  # w u root'x
    rooted: Array  # √(w v) root'x


def cluster_rows(whitened: Array, weight: Array | float, terms: RowTerms) -> _Rows:
    root = np.sqrt(np.broadcast_to(weight * terms.curvature, len(whitened)))
    return _Rows(whitened * (weight * terms.residual)[:, None], whitened * root[:, None])


def _sampled_rows(fit: SubsampleFit) -> _Rows:
    return cluster_rows(fit.influence.whitened, fit.sample.draw.weight, fit.terms)


def _of_equal_size(codes: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Clusters of one size with their rows stacked, so that NumPy does the looping."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        clusters = np.flatnonzero(sizes == size)
        yield clusters, rows[order[starts[clusters, None] + np.arange(size)]]


def _shares(loadings: Array, codes: Array, rows: _Rows) -> Array:
    """s, and then γ = a'Ha for each row a of the loadings."""
    return sum_by(codes, np.hstack([rows.scores, np.square(rows.rooted @ loadings.T)]))


def curvatures(codes: Array, rows: _Rows) -> Array:
    """s, and then H, flattened."""
    k = rows.rooted.shape[1]
    _require_room(codes.max() + 1, k)
    out = np.empty((codes.max() + 1, k * k))
    for clusters, stacked in _of_equal_size(codes, rows.rooted):
        out[clusters] = (stacked.transpose(0, 2, 1) @ stacked).reshape(len(clusters), -1)
    return np.hstack([sum_by(codes, rows.scores), out])


def _require_room(clusters: int, k: int) -> None:
    if clusters * k * k > _MOST_CELLS:
        raise OptionError(
            f"CR3 on all rows holds a matrix for each cluster, and {clusters:,} clusters by "
            f"{k:,} coefficients are too many. With so many clusters use cov_type='cluster', or "
            "fit a sample."
        )


def intersection(ways: Sequence[Way]) -> Array:
    """Codes for the combinations of some sampled rows' codes."""
    codes, *others = map(np.asarray, ways)
    for other in others:
        codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def over_ways(of: Callable[[list[int]], Array], count: int) -> Array:
    """For one way its own covariance. Two are added, less that of their intersection."""
    return of([0]) if count == 1 else of([0]) + of([1]) - of([0, 1])


def effective_clusters(inference: Inference, loadings: Array) -> Array:
    """For any linear functions. A pickled FULL fit can only offer its coefficients' least."""
    fit, known = inference.fit, inference.covariance.effective_clusters
    ways = inference.question.clusters
    if isinstance(fit, SubsampleFit):
        totals = _shares(loadings, intersection(ways), _sampled_rows(fit))
        return effective(totals[:, loadings.shape[1] :])
    if known is not None and fit.sample.population is None:
        return np.full(len(loadings), np.nanmin(known))
    return effective(sum_by_cluster(*clustered_rows(fit, ways), [[0]], loadings)[0].shares)


def _require_several(count: int) -> int:
    if count < 2:
        raise _TooFewRowsError("All rows are in one cluster. Clustering needs many; check groups=.")
    return count


class _Meat(NamedTuple):
    products: Array  # Σ ss'
    clusters: int
    effective: Array | None  # for each coefficient, if the clusters are those of one way
    nested: Sequence[Effect] = ()


def _sampled_meat(fit: SubsampleFit, ways: Sequence[Way]) -> _Meat:
    totals = _shares(fit.coefficients[1], intersection(ways), _sampled_rows(fit))
    sums, shares = np.hsplit(totals, [len(fit.estimate.theta)])
    return _Meat(sums.T @ sums, _require_several(len(sums)), effective(shares))


def _meats(fit: Fit, ways: Sequence[Way], groupings: Sequence[Grouping]) -> list[_Meat]:
    if isinstance(fit, SubsampleFit):
        return [_sampled_meat(fit, [ways[k] for k in chosen]) for chosen in groupings]
    rows, codes = clustered_rows(fit, ways)
    loadings, dense, meats = fit.coefficients[1], rows.layout.dense, []
    found = sum_by_cluster(rows, codes, groupings, loadings[dense[dense < fit.design.p]])
    for chosen, sums in zip(groupings, found, strict=True):
        products = reduce(np.add, (scores.T @ scores for scores in sums.scores()))
        each = effective_by_coefficient(rows.layout, sums) if len(chosen) == 1 else None
        each = None if each is None else np.where(np.isnan(fit.coefficients[0]), np.nan, each)
        meats.append(_Meat(products, _require_several(len(sums)), each, sums.nested))
    return meats


def _groupings(ways: int) -> list[list[int]]:
    return [[0]] if ways == 1 else [[0], [1], [0, 1]]


def _sandwich(fit: Fit, meats: Sequence[_Meat], corrected: bool) -> Array:
    """With the small-sample factors of Stata and statsmodels or, for absorbed effects, of fixest.

    Two ways are added, less their intersection (Cameron, Gelbach and Miller).
    """
    draws = fit.sample.draw.count.sum() if isinstance(fit, SubsampleFit) else fit.cases
    counts, taken = [meat.clusters for meat in meats], len(fit.estimate.theta)
    if fit.design.absorbed:
        nested = {effect.name: effect.size - 1 for meat in meats for effect in meat.nested}
        counts, taken = [min(counts)] * len(counts), fit.parameters - sum(nested.values())
    first, *others = (
        meat.products * (count / (count - 1) * (draws - 1) / (draws - taken) if corrected else 1.0)
        for meat, count in zip(meats, counts, strict=True)
    )
    return first + others[0] - others[1] if others else first


def within_segments(fit: Fit, question: Question, segment: Way) -> Array:
    """The clustered covariance, of only those pairs of rows that share a segment too."""
    ways = question.clusters
    groupings = [[*chosen, len(ways)] for chosen in _groupings(len(ways))]
    return _sandwich(fit, _meats(fit, [*ways, segment], groupings), question.use_correction)


def clustered(fit: Fit, question: Question) -> Covariance:
    ways = question.require_clusters()
    meats = _meats(fit, ways, _groupings(len(ways)))
    _, counts, each, _ = zip(*meats[: len(ways)], strict=True)
    total = _sandwich(fit, meats, question.use_correction)
    return Covariance("cluster", total, None, min(counts), np.min(each, axis=0))


def deletions(fit: Fit, sums: Array, values: Array, vectors: Array) -> Array:
    """θ̂ less its value without each cluster: (I - H)⁻¹s, from H's eigenvalues and row vectors."""
    alone = values > 1 - 1e-8
    gains = np.where(alone, -1.0, values / np.where(alone, 1.0, 1 - values))
    steps = sums + np.einsum("gj,gjk->gk", np.einsum("gjk,gk->gj", vectors, sums) * gains, vectors)
    coefficients, loadings = map(np.nan_to_num, fit.coefficients)
    for g in np.flatnonzero(alone.any(axis=1)):
        # Only this cluster identifies some coefficients. Without it they are 0, as by a
        # generalised inverse, which errs on the safe side.
        null = vectors[g, alone[g]].T
        steps[g] += (
            null
            @ np.linalg.lstsq(loadings @ null, coefficients - loadings @ steps[g], rcond=None)[0]
        )
    return steps


def _one_way(question: Question) -> Sequence[Way]:
    if len(ways := question.require_clusters()) > 1:
        raise OptionError("CR3 takes one grouping. For two-way clusters use cov_type='cluster'.")
    return ways


def _jackknife(steps: Array, shares: Array) -> Covariance:
    count = _require_several(len(steps))
    return Covariance(
        "CR3", steps.T @ steps * ((count - 1) / count), None, count, effective(shares)
    )


def _block_curvatures(rows: BlockFit, codes: ClusterCodes, values: Values, source: Block) -> Tally:
    keys, places = compact(codes.keys([[0]], values, source)[0])
    block = build(rows.layout, values)
    found = cluster_rows(block.times(rows.linear), 1.0, rows.terms(block))
    return Tally(keys, curvatures(places, found))


def _add_curvatures(k: int, first: Tally, second: Tally) -> Tally:
    _require_room(first.fewest, k)
    return first.add(second)


def jackknife_of_census(fit: Fit, question: Question) -> Covariance:
    k, loadings = len(fit.estimate.theta), fit.coefficients[1]
    rows = BlockFit(fit, "Clustering a FULL fit", dense=True)
    codes = ClusterCodes(rows, _one_way(question))
    job, size = partial(_block_curvatures, rows, codes), rows.layout.block_rows
    merge = partial(_add_curvatures, k)
    parts = rows.data.rows.map(job, "Clusters", size, merge, also=codes.groups.columns)
    sums, flat = np.hsplit(reduce(merge, parts).totals()[1], [k])
    _require_room(len(sums), k)
    matrices = flat.reshape(-1, k, k)
    values, vectors = np.linalg.eigh(matrices)
    shares = np.einsum("gjk,jk->gj", loadings @ matrices, loadings)
    return _jackknife(deletions(fit, sums, values, vectors.transpose(0, 2, 1)), shares)


def jackknife_of_subsample(fit: SubsampleFit, question: Question) -> Covariance:
    return _jackknife(*subsample_deletions(fit, np.asarray(_one_way(question)[0])))


def subsample_deletions(
    fit: SubsampleFit, codes: Array, scores: Array | None = None
) -> tuple[Array, Array]:
    """For each cluster, the change in θ without it and its share in each coefficient.

    ``scores`` replaces the rows' own weighted influences.
    """
    rows = _sampled_rows(fit)
    rows = rows if scores is None else rows._replace(scores=scores)
    steps, shares = np.hsplit(_shares(fit.coefficients[1], codes, rows), [len(fit.estimate.theta)])
    for clusters, stacked in _of_equal_size(codes, rows.rooted):
        _, singular, vectors = np.linalg.svd(stacked, full_matrices=False)
        steps[clusters] = deletions(fit, steps[clusters], singular**2, vectors)
    return steps, shares
