"""Wald statistics, and what holds for several tests at once.

With the default covariance, a test of q ≥ 2 constraints takes the smaller of two Wald statistics in
two cases. A covariance that was asked for by name always gives its own statistic.

- Where the population form replaced HC3, the second statistic is HC3's. A sample that drew a huge
  residual is further off than usual, and HC3 knows it.
- Where HC3 was not checked, as for UNIF, PL and plans without a proxy, and it has fewer than 12q√q
  degrees of freedom, the second is that of the pooled (``nonrobust``) covariance. A sandwich that
  rests on few rows is too small in some direction by chance. Its degrees of freedom are q(q +
  1)/2Σh², where h is a row's leverage in the pooled covariance of the constraints.
"""

import numpy as np

from subsampled_ols._helpers.linalg import correlation_of, square_root, triangle
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._reference import Estimates, Reference, exact_tests

_DRAWS = 100_000
_TAIL_CELLS = 2**24  # in all the draws behind one family of p-values


def ratio(effect: Array, error: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(effect / error)


def wald(loadings: Array, gaps: Array, inference: Estimates) -> tuple[float, int, int]:
    """The statistic for gaps ~ N(0, A V A'), the rank of A, and that of A V A'.

    Orthonormalising A first makes the answer independent of the columns' units.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    lengths[lengths == 0] = 1.0
    left, singular, right = np.linalg.svd(loadings / lengths[:, None], full_matrices=False)
    rank = int(np.count_nonzero(singular > 1e-13 * singular[0]))
    scaled = gaps / lengths
    along = left[:, :rank].T @ scaled
    excess = np.linalg.norm(scaled - left[:, :rank] @ along) - 1e-6 * np.linalg.norm(scaled)
    if excess > 0 and excess > 1e-9 * inference.variances(right).sum() ** 0.5:
        raise OptionError("The constraints contradict one another. Remove the redundant ones.")
    statistic, usable = _joint_statistic(along / singular[:rank], right[:rank], inference)
    return statistic, rank, usable


def _joint_statistic(gaps: Array, rows: Array, inference: Estimates) -> tuple[float, int]:
    """With a second covariance, a joint test takes the smaller of two statistics."""
    statistic, rank = quadratic_form(gaps, inference.between(rows))
    if len(gaps) < 2 or (second := inference.second_covariance(rows)) is None:
        return statistic, rank
    other, other_rank = quadratic_form(gaps, second)
    return min(statistic, other) if other_rank == rank else statistic, rank


def quadratic_form(gaps: Array, covariance: Array) -> tuple[float, int]:
    """gaps' covariance⁺ gaps, and the rank used."""
    if not len(gaps) or not np.isfinite(covariance).all():
        return np.nan, len(gaps)
    units = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    gaps, usable = gaps / units, values > 1e-13 * values[-1]
    if not usable.any():
        return np.inf if gaps.any() else np.nan, len(gaps)
    return float(np.square(gaps @ vectors[:, usable]) @ (1 / values[usable])), int(usable.sum())


def reports_chi2(inference: Inference) -> bool:
    """Whether the test of all slopes is χ². For the exact least squares fit it is always F."""
    return not exact_tests(inference.fit) and not Reference.of(inference).use_t


def overall_test(inference: Inference) -> tuple[float, float]:
    """F and its p-value for "nothing but the constant matters"."""
    from scipy import special

    fit, estimate = inference.fit, inference.fit.estimate
    theta, others = estimate.theta, np.eye(len(estimate.theta))
    if estimate.sample_null.size or not fit.response_varies:
        return np.nan, np.nan
    if estimate.constant is not None:
        others = np.linalg.qr(estimate.constant[:, None], mode="complete")[0][:, 1:]
    statistic, df = _joint_statistic(theta @ others, others.T, inference)
    if not df or df < others.shape[1]:  # fewer clusters than coefficients
        return np.nan, np.nan
    if reports_chi2(inference):
        return statistic / df, float(special.chdtrc(df, statistic))
    reference = Reference.of(inference, others.T if inference.request.deletions else None)
    f, denominator = reference.f_statistic(statistic, df)
    return f, float(special.fdtrc(df, denominator, f))


def max_t_critical(loadings: Array, meat: Array, reference: Reference, alpha: float) -> float:
    """The 1 - alpha quantile of the largest |t|, by seeded simulation within exact bounds."""
    if np.isnan(meat).any():
        return np.nan
    directions = loadings @ square_root(meat)
    lengths = np.linalg.norm(directions, axis=1)
    directions = directions[lengths > 0] / lengths[lengths > 0, None]
    count, single = len(directions), reference.critical(alpha / 2)
    if count < 2:
        return single
    sidak = reference.critical(-np.expm1(np.log1p(-alpha) / count) / 2)
    if alpha * _DRAWS < 100:
        return sidak  # too far in the tail to simulate
    if count < directions.shape[1]:
        directions = triangle(directions.T).T
    rng, batch = np.random.default_rng(0), max(1, 2**21 // count)
    sizes = np.diff([*range(0, _DRAWS, batch), _DRAWS])
    largest = np.concatenate(
        [
            np.abs(rng.standard_normal((size, directions.shape[1])) @ directions.T).max(axis=1)
            for size in sizes
        ]
    )
    if reference.use_t:
        largest /= np.sqrt(rng.chisquare(reference.df, _DRAWS) / reference.df)
    return float(np.clip(np.quantile(largest, 1 - alpha), single, sidak))


def holm(pvalues: Array) -> Array:
    """Holm's adjustment, of p-values in rising order."""
    return np.maximum.accumulate(np.minimum(pvalues * np.arange(len(pvalues), 0, -1), 1.0))


def max_t(pvalues: Array, covariance: Array) -> Array:
    """Each of these rising p-values against the least of it and the later ones, under their nulls.

    That chance is Σp times the mean of 1/N, where N tests reject given that a random one does
    (Owen, Maximov and Chertkov). So a simulation is as precise far in the tail as near it.
    """
    from scipy import special

    count, rng = len(pvalues), np.random.default_rng(0)
    root = square_root(correlation_of(np.nan_to_num(covariance)))
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-150)
    size = int(np.clip(_TAIL_CELLS // count**2, 1000, _DRAWS))
    correlation, normal = root @ root.T, rng.standard_normal((size, count)) @ root.T
    rows, uniform, adjusted = np.arange(size), 1 - rng.random(size), pvalues.copy()
    for k in np.flatnonzero((pvalues[:-1] > 1e-290) & (pvalues[:-1] < 1)):
        tail, given = pvalues[k] / 2, k + rows % (count - k)
        moves = -special.ndtri(tail * uniform) - normal[rows, given]
        draws = normal[:, k:] + moves[:, None] * correlation[given, k:]
        rejected = np.maximum((np.abs(draws) >= -special.ndtri(tail)).sum(axis=1), 1)
        sidak = -np.expm1((count - k) * np.log1p(-pvalues[k]))
        adjusted[k] = np.clip((count - k) * pvalues[k] * np.mean(1 / rejected), pvalues[k], sidak)
    return np.maximum.accumulate(adjusted)
