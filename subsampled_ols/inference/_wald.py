"""Reference distributions, Wald statistics and simultaneous critical values."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from subsampled_ols._helpers.linalg import square_root, triangle
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Fit
from subsampled_ols.inference._covariances import degrees_of_freedom
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference.influences._base import effective

_DRAWS = 100_000


@dataclass(frozen=True)
class Reference:
    """Student's t if ``use_t``, else the normal. scipy.special imports far quicker than stats."""

    use_t: bool
    df: Any  # one number, or one for each linear function
    segments: int = 0  # the number read, or of the whole clusters that were drawn

    @classmethod
    def of(cls, inference: Inference, loadings: Array | None = None) -> Self:
        """For these linear functions, or for the coefficients. Only CR3 tells them apart."""
        fit, request, covariance = inference.fit, inference.request, inference.covariance
        if request.deletions is not None:
            steps = request.deletions.steps
            each = degrees_of_freedom(steps, fit.coefficients[1] if loadings is None else loadings)
            if covariance.clusters and request.df_correction:
                each = np.fmin(each, covariance.clusters - 1)
            if covariance.kind == "CR3":
                each = np.fmin(each, np.nanmin(covariance.effective_clusters))  # type: ignore[arg-type]
            return cls(request.use_t is not False, each, len(steps))
        if covariance.kind == "CR3":
            return cls(request.use_t is not False, _effective_clusters(inference, loadings))
        df = fit.cases - fit.parameters
        if covariance.clusters is not None and request.df_correction:
            df = covariance.clusters - 1
        usual = _exact_tests(fit) and (covariance.kind == "nonrobust" or bool(fit.design.effects))
        return cls(usual if request.use_t is None else request.use_t, float(df))

    @property
    def joint(self) -> Self:
        """For all the functions at once: the fewest degrees of freedom among them."""
        return replace(self, df=float(np.fmin.reduce(np.ravel(self.df))))

    def f_statistic(self, wald: float, constraints: int) -> tuple[float, float]:
        """F and its denominator's degrees of freedom. For segments it is Hotelling's."""
        if not self.segments or constraints == 1:
            return wald / constraints, self.joint.df
        if (df := self.segments - constraints) < 1:
            return np.nan, np.nan
        return wald / constraints * df / (self.segments - 1), float(df)

    def upper_tail(self, statistic: Array) -> Array:
        from scipy import special

        return special.stdtr(self.df, -statistic) if self.use_t else special.ndtr(-statistic)

    def critical(self, tail: float) -> Any:
        from scipy import special

        return -(special.stdtrit(self.df, tail) if self.use_t else special.ndtri(tail))


def _effective_clusters(inference: Inference, loadings: Array | None) -> Array:
    """Without its clusters, a pickled fit to all rows can only offer its coefficients' least."""
    known, ways = np.asarray(inference.covariance.effective_clusters), inference.request.clusters
    if loadings is None:
        return known
    if not ways:
        return np.full(len(loadings), np.nanmin(known))
    return effective(inference.selection.influences.shares(ways[0], loadings))


def _exact_tests(fit: Fit) -> bool:
    return fit.sample.exact and fit.estimator.linear


def ratio(effect: Array, error: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(effect / error)


def wald(loadings: Array, gaps: Array, inference: Inference) -> tuple[float, int, int]:
    """The statistic for gaps ~ N(0, A V A'), the rank of A, and that of A V A'.

    Orthonormalising A first makes the answer independent of the columns' units.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    lengths[lengths == 0] = 1.0
    left, singular, right = np.linalg.svd(loadings / lengths[:, None], full_matrices=False)
    rank = int(np.count_nonzero(singular > 1e-13 * singular[0]))
    scaled = gaps / lengths
    along = left[:, :rank].T @ scaled
    if (
        np.linalg.norm(scaled - left[:, :rank] @ along)
        > 1e-6 * np.linalg.norm(scaled) + 1e-9 * np.trace(inference.covariance.total) ** 0.5
    ):
        raise OptionError("The constraints contradict one another. Remove the redundant ones.")
    statistic, usable = _joint_statistic(along / singular[:rank], right[:rank], inference)
    return statistic, rank, usable


def _joint_statistic(gaps: Array, rows: Array, inference: Inference) -> tuple[float, int]:
    """With a second covariance, the default's joint tests take the smaller of two statistics.

    A sample that drew a huge residual is further off than the population form expects, and the HC3
    that was replaced knows it.
    """
    covariance = inference.covariance
    statistic, rank = quadratic_form(gaps, rows @ covariance.total @ rows.T)
    if len(gaps) < 2:
        return statistic, rank
    if covariance.replaced is not None:
        second = rows @ covariance.replaced @ rows.T
    elif (second := inference.selection.second_covariance(inference, rows)) is None:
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
    return not _exact_tests(inference.fit) and not Reference.of(inference).use_t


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
