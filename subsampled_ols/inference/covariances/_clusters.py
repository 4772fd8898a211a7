"""Clustered covariances: the usual sandwich, and the leave-one-cluster-out jackknife (CR3).

In whitened coordinates, s is a cluster's sum of scores and H its part of the curvature, so ΣH = I.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import build
from subsampled_ols.errors import OptionError, _TooFewRowsError
from subsampled_ols.fitting import Fit, RowTerms, SubsampleFit
from subsampled_ols.formula import Values
from subsampled_ols.inference._records import Covariance, Inference, Question
from subsampled_ols.inference.covariances._all_rows import BlockFit
from subsampled_ols.sampling import Groups, Sample, Subsample, Way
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


_Sums = Callable[[Array, _Rows], Array]  # from cluster codes and rows to a line for each cluster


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


def _block_sums(
    rows: BlockFit, groups: Groups, sums: _Sums, values: Values, source: Block
) -> tuple[list[Hashable], Array]:
    column = groups.of(values, source).coded()
    present, codes = np.unique(column.values, return_inverse=True)
    block = build(rows.layout, values)
    found = sums(codes, cluster_rows(block.times(rows.linear), 1.0, rows.terms(block)))
    return [column.labels[code] for code in present.tolist()], found


def intersection(ways: Sequence[Way]) -> Array:
    """Codes for the combinations of some sampled rows' codes."""
    codes, *others = map(np.asarray, ways)
    for other in others:
        codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def over_ways(of: Callable[[list[int]], Array], count: int) -> Array:
    """For one way its own covariance. Two are added, less that of their intersection."""
    return of([0]) if count == 1 else of([0]) + of([1]) - of([0, 1])


def _totals(fit: Fit, ways: Sequence[Way], sums: _Sums) -> Array:
    """A line of sums for each cluster, or intersection of two; for a census, from a pass."""
    if isinstance(fit, SubsampleFit):
        return sums(intersection(ways), _sampled_rows(fit))
    return _labelled_totals(fit, ways, sums)[1]


def _labelled_totals(
    fit: Fit, ways: Sequence[Way], sums: _Sums
) -> tuple[dict[Hashable, int], Array]:
    rows = BlockFit(fit, "Clustering a FULL fit", dense=True)
    groups = Groups.open(ways, rows.data)
    slots: dict[Hashable, int] = {}
    totals = np.zeros((0, 0))
    job, size = partial(_block_sums, rows, groups, sums), rows.layout.block_rows
    for labels, found in rows.data.rows.map(job, "Clusters", size, also=groups.columns):
        places = [slots.setdefault(label, len(slots)) for label in labels]
        if sums is curvatures:
            _require_room(len(slots), fit.estimate.rank)
        if len(slots) > len(totals):
            totals = np.pad(totals, [(0, len(slots)), (0, found.shape[1] - totals.shape[1])])
        totals[places] += found
    return slots, totals[: len(slots)]


def scores_by_label(census: Fit, ways: Sequence[Way]) -> tuple[dict[Hashable, int], Array]:
    """Each cluster's place, and the sums of scores in that order."""
    return _labelled_totals(census, ways, partial(_shares, census.coefficients[1][:0]))


def _effective(shares: Array) -> Array:
    """(Σγ)²/Σγ², the effective number of clusters."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = shares / shares.sum(axis=0)
        return 1 / np.square(shares).sum(axis=0)


def effective_clusters(inference: Inference, loadings: Array) -> Array:
    """For any linear functions. A pickled FULL fit can only offer its coefficients' least."""
    fit, known = inference.fit, inference.covariance.effective_clusters
    if known is not None and not isinstance(fit, SubsampleFit) and fit.sample.population is None:
        return np.full(len(loadings), np.nanmin(known))
    totals = _totals(fit, inference.question.clusters, partial(_shares, loadings))
    return _effective(totals[:, loadings.shape[1] :])


def _require_several(sums: Array) -> int:
    if len(sums) < 2:
        raise _TooFewRowsError("All rows are in one cluster. Clustering needs many; check groups=.")
    return len(sums)


def usual_sandwich(fit: Fit, ways: Sequence[Way], corrected: bool) -> tuple[Array, int, Array]:
    totals = _totals(fit, ways, partial(_shares, fit.coefficients[1]))
    sums, shares = np.hsplit(totals, [k := len(fit.estimate.theta)])
    count = _require_several(sums)
    draws = fit.sample.draw.count.sum() if isinstance(fit, SubsampleFit) else fit.cases
    factor = count / (count - 1) * (draws - 1) / (draws - k) if corrected else 1.0
    return sums.T @ sums * factor, count, _effective(shares)


def clustered(fit: Fit, question: Question) -> Covariance:
    """Σ ss', with the small-sample factor of Stata and statsmodels.

    Two ways are added, less their intersection (Cameron, Gelbach and Miller).
    """
    ways = question.require_clusters()
    found = [usual_sandwich(fit, [way], question.use_correction) for way in ways]
    totals, counts, effective = zip(*found, strict=True)
    total = np.sum(totals, axis=0)
    if len(ways) > 1:
        total = total - usual_sandwich(fit, ways, question.use_correction)[0]
    return Covariance("cluster", total, None, min(counts), np.min(effective, axis=0))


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
    count = _require_several(steps)
    return Covariance(
        "CR3", steps.T @ steps * ((count - 1) / count), None, count, _effective(shares)
    )


def jackknife_of_census(fit: Fit, question: Question) -> Covariance:
    k, loadings = len(fit.estimate.theta), fit.coefficients[1]
    sums, flat = np.hsplit(_totals(fit, _one_way(question), curvatures), [k])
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
