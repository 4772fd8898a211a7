"""Reference distributions, and all else that a test needs to know of some estimates."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Design
from subsampled_ols.inference._covariances import degrees_of_freedom
from subsampled_ols.inference.influences._base import effective

if TYPE_CHECKING:
    from subsampled_ols.inference._inference import Inference


@dataclass(frozen=True)
class Reference:
    """Student's t if ``use_t``, else the normal. scipy.special imports far quicker than stats."""

    use_t: bool
    df: Any  # one number, or one for each linear function
    segments: int = 0  # the number read, or of the whole clusters that were drawn

    @classmethod
    def of(cls, inference: "Inference", loadings: Array | None = None) -> Self:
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
        if covariance.periods and covariance.periods.df and request.df_correction:
            df = covariance.periods.df
        as_fixest = bool(fit.design.effects or fit.design.instruments)
        usual = exact_tests(fit) and (covariance.kind in ("nonrobust", "DK") or as_fixest)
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


def _effective_clusters(inference: "Inference", loadings: Array | None) -> Array:
    """Without its clusters, a pickled fit to all rows can only offer its coefficients' least."""
    known, ways = np.asarray(inference.covariance.effective_clusters), inference.request.clusters
    if loadings is None:
        return known
    if not ways:
        return np.full(len(loadings), np.nanmin(known))
    return effective(inference.selection.influences.shares(ways[0], loadings))


def exact_tests(fit: Fit) -> bool:
    return fit.sample.exact and fit.estimator.linear


class Estimates(Protocol):
    """The coefficients of one fit, or of several. A function of them varies as its loadings do."""

    @property
    def design(self) -> Design:
        """It gives their names."""

    @property
    def target(self) -> str:
        """What the errors are about."""

    def functions(self, rows: Array) -> tuple[Array, Array]:
        """The values and the loadings of linear functions."""

    def between(self, loadings: Array) -> Array:
        """The covariance of such functions."""

    def variances(self, loadings: Array) -> Array:
        """Its diagonal."""

    def second_covariance(self, loadings: Array) -> Array | None:
        """For a joint test: one that holds where the first may fail."""

    def reference(self, loadings: Array) -> Reference:
        """The distribution of their statistics."""
