"""The results of least squares."""

from __future__ import annotations  # so that help() shows the short names of types

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols import interop
from subsampled_ols._helpers.linalg import Solution
from subsampled_ols._helpers.messages import choice, counted, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import InferenceWarning
from subsampled_ols.results._bounded import beyond_bounds
from subsampled_ols.results._prediction import own_weights, sum_of_log_weights
from subsampled_ols.results._r_squared import ResultsWithRSquared
from subsampled_ols.results._summary import SummaryParts, cost_of_sampling
from subsampled_ols.results.adapters._comparisons import compare_classically, compare_lm_test

if TYPE_CHECKING:
    from statsmodels.stats.outliers_influence import OLSInfluence


class SubsampledOLSResults(ResultsWithRSquared):
    """An immutable fit, made by ``smols``, ``SubsampledOLS.fit`` or ``SamplePlan.fit``.

    Standard errors, tests and intervals are about ``target``: ``"beta0"``, the true
    coefficients, or ``"ols"``, the estimate from all rows. A pickle holds the sample, not the data.
    """

    __module__ = "subsampled_ols"  # pickles refer to the public name

    # Measures of fit

    @property
    def scale(self) -> float:
        """σ̂², the residual variance; from a sample, an estimate of the full-data value."""
        # A plan's residuals still hold any absorbed effects.
        return np.nan if self._fit.design.partialled else float(self._fit.estimate.scale)

    @property
    def mse_resid(self) -> float:
        """statsmodels' other name for ``scale``."""
        return self.scale

    @property
    def ssr(self) -> float:
        """The residual sum of squares of the fit to all rows. It may take a pass over them.

        For a plan, a pickled sample or a share of the data it is an estimate, and warns.
        """
        sample = self._fit.sample
        if sample.population is not None and not sample.partial:
            return max(float(sample.population.least_squares().leftover[0, 0]), 0.0)
        if not sample.exact:
            warn(
                "Without the full data ssr is an estimate, and its differences between fits mean "
                "nothing, so do not use anova_lm on them. Test the added terms with wald_test.",
                InferenceWarning,
            )
        return self.scale * self.df_resid

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood. FULL only: sampling weights define no likelihood."""
        if not (sample := self._fit.sample).exact:
            raise interop.UnavailableError(
                f"A subsample has no likelihood, AIC or BIC. {interop.fit_all_rows(sample)}."
            )
        with np.errstate(divide="ignore"):
            usual = -self.nobs / 2 * float(np.log(2 * np.pi * self.ssr / self.nobs) + 1)
        return usual + sum_of_log_weights(self._fit) / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion. FULL only."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion. FULL only."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """``"aic"``, ``"bic"``, ``"aicc"`` or ``"hqic"``, with more parameters if given."""
        from statsmodels.tools import eval_measures

        criterion = getattr(eval_measures, choice("crit", crit, ["aic", "bic", "aicc", "hqic"]))
        return float(criterion(self.llf, self.nobs, self.nobs - self.df_resid + dk_params))

    # Sums of squares. They are those of the fit to all rows, for a sample too.

    def _solution(self, what: str) -> Solution:
        return interop.every_row(self._fit.sample, what).least_squares()

    def _totals(self, what: str) -> tuple[float, float]:
        """The total sum of squares that R² uses, and the residual one."""
        if absorbed := self._fit.design.absorbed:
            return absorbed.total, self.ssr
        full = self._on_all_rows(what)
        return float(full.nobs * full._fit.estimate.spread), full.ssr

    def _due_to_mean(self, what: str) -> float:
        """The uncentered total less the centered one."""
        if (fit := self._on_all_rows(what)._fit).design.absorbed:
            raise interop.not_with_effects(what, "Use centered_tss")
        if (ones := fit.estimate.constant) is not None:
            count, total = ones @ ones, ones @ fit.estimate.theta
        else:  # then the factored matrix ends in a column of ones
            solution = self._solution(what)
            total, count = (solution.rotated.T @ solution.rotated + solution.leftover)[1]
        return float(count * (total / count + fit.design.response_shift) ** 2)

    @property
    def centered_tss(self) -> float:
        """The sum of squares of y about its mean, over all rows."""
        total = self._totals("centered_tss")[0]
        return total if self.k_constant else total - self._due_to_mean("centered_tss")

    @property
    def uncentered_tss(self) -> float:
        """The sum of squares of y, over all rows."""
        total = self._totals("uncentered_tss")[0]
        return total + self._due_to_mean("uncentered_tss") if self.k_constant else total

    @property
    def ess(self) -> float:
        """The sum of squares that the fit to all rows explains."""
        total, residual = self._totals("ess")
        return total - residual

    @property
    def mse_model(self) -> float:
        """``ess`` over its degrees of freedom."""
        df = self.nobs - self.k_constant - self.df_resid
        return self.ess / df if df else np.nan

    @property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        return self._totals("mse_total")[0] / (self.nobs - self.k_constant)

    @property
    def eigenvals(self) -> Array:
        """Those of X'X over all rows, the largest first."""
        design, upper = self._fit.design, self._solution("eigenvals").upper
        if design.constant is not None:
            upper = upper + np.outer(upper @ design.constant, design.shift)
        return np.pad(np.linalg.svd(upper, compute_uv=False) ** 2, (0, design.p - len(upper)))

    @property
    def condition_number(self) -> float:
        """That of X over all rows; infinite if a column is redundant."""
        values = self.eigenvals
        return float(np.sqrt(values[0] / values[-1])) if values[-1] > 0 else np.inf

    # Residuals

    @property
    def wresid(self) -> pd.Series:
        """``resid`` times the root of ``weights``. Sampling weights play no part."""
        return self.resid * np.sqrt(own_weights(self._fit))

    @property
    def resid_pearson(self) -> Array:
        """``wresid`` over the residual standard deviation."""
        residuals = self.wresid.to_numpy(copy=True)
        return (
            residuals if self._fit.fits_exactly else residuals / np.sqrt(self._fit.estimate.scale)
        )

    # The summary

    def _summary_parts(self) -> SummaryParts:
        fit, caveats = self._fit, []
        sampled, weighted = not fit.sample.exact, "weights" in fit.design.extras
        mark = " (est.)" if sampled else ""
        measures = {
            f"R-squared{mark}": f"{self.rsquared:.3f}",
            f"Adj. R-squared{mark}": f"{self.rsquared_adj:.3f}",
            f"Residual std.{mark}": f"{self.scale**0.5:.4g}",
        }
        if not (self.df_model or fit.design.absorbed):  # a mean explains nothing
            measures = {name: text for name, text in measures.items() if "R-squared" not in name}
        if fit.design.partialled:  # its residuals still hold the effects
            measures = {}
        if fit.design.absorbed:
            measures["Within R-squared"] = f"{self.rsquared_within:.3f}"
        if not self.k_constant:
            caveats.append("The model has no constant, so R-squared is uncentered.")
        if fit.sample.unreachable:
            caveats.append(
                f"The design is all zeros in {counted(fit.sample.unreachable)}, which are never "
                "drawn. The coefficients do not depend on them, but R-squared cannot be estimated "
                "and the residual std. is that of the other rows. SLEV and FULL include them."
            )
        kind = "" if sampled else "Weighted " if weighted else "Ordinary "
        return SummaryParts(
            "WLS" if weighted else "OLS",
            f"{kind}least squares",
            measures,
            caveats,
            remarks=[*cost_of_sampling(self._inference), *beyond_bounds(self)],
            narrower="residual_aware=True, a larger r",
        )

    # statsmodels' tests and diagnostics

    def compare_f_test(self, restricted: object) -> tuple[float, float, float]:
        """The classical F test of a nested model on all rows: F, its p-value, and the df."""
        return compare_classically(self, restricted, "compare_f_test", "ssr")

    def compare_lr_test(
        self, restricted: object, large_sample: bool = False
    ) -> tuple[float, float, float]:
        """The likelihood ratio test of a nested model on all rows."""
        if large_sample:
            return self.compare_lm_test(restricted, use_lr=True)
        return compare_classically(self, restricted, "compare_lr_test", "llf")

    def compare_lm_test(
        self, restricted: object, demean: bool = True, use_lr: bool = False
    ) -> tuple[float, float, float]:
        """The Lagrange multiplier test of a nested model on all rows. It builds both matrices."""
        return compare_lm_test(self, restricted, demean, use_lr)

    def get_influence(self) -> OLSInfluence:
        """statsmodels' ``OLSInfluence``: leverages, Cook's distances and so on. FULL only."""
        return self._twin.unweighted(
            "get_influence", ", or see plots.plot_residuals"
        ).get_influence()

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: ArrayLike | None = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """A test of each row's studentized residual, adjusted for their number. FULL only."""
        return self._twin.unweighted("outlier_test").outlier_test(
            method, alpha, labels, order, cutoff
        )

    def el_test(self, *args: object, **options: object) -> tuple[Any, ...]:
        """statsmodels' empirical likelihood test. FULL only."""
        return self._twin.unweighted("el_test", ", or use wald_test").el_test(*args, **options)

    def conf_int_el(self, *args: object, **options: object) -> tuple[float, float]:
        """statsmodels' empirical likelihood interval. FULL only."""
        return self._twin.unweighted("conf_int_el", ", or use conf_int").conf_int_el(
            *args, **options
        )
