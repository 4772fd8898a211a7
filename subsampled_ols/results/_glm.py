"""The results of generalised linear models."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols import interop
from subsampled_ols._helpers.checks import check_flag, refuse_options
from subsampled_ols._helpers.messages import choice, counted, warn
from subsampled_ols._helpers.types import Array, Data, PerRow
from subsampled_ols.errors import DataError, DataWarning, InferenceWarning, OptionError
from subsampled_ols.fitting import Glm
from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._margins import MarginalEffects, MarginOptions, marginal_effects
from subsampled_ols.results._prediction import (
    Prediction,
    loadings_of_sum,
    on_new_rows,
    on_own_rows,
    own_observed,
)
from subsampled_ols.results._summary import SummaryParts, cost_of_sampling
from subsampled_ols.sources import computed, open_source

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family
    from statsmodels.regression.linear_model import PredictionResults


def _of_full_fit(name: str, text: str) -> property:
    return property(lambda self: self._statistic(name), doc=f"{text} FULL only.")


def _by_twin(name: str, text: str) -> Callable[..., Any]:
    def method(self: BaseResults, *args: object, **options: object) -> Any:
        try:
            return getattr(self._twin.results(name), name)(*args, **options)
        except NotImplementedError as error:
            raise OptionError(
                f"statsmodels has no {name} for this fit. {error} Refit with cov_type='nonrobust' "
                "or 'HC0', or use wald_test on the larger model."
            ) from None

    method.__name__, method.__doc__ = name, f"{text} It takes statsmodels' arguments."
    return method


def _for_rows(role: str, values: PerRow, index: pd.Index) -> Array:
    """As in the fit, a Series that has the rows' labels is matched by them."""
    values = computed(values)
    if isinstance(values, pd.Series) and values.index.is_unique and index.isin(values.index).all():
        values = values.reindex(index)
    if np.shape(values) not in ((), index.shape):
        raise DataError(f"{role}= needs one number, or one for each of the {len(index):,} rows.")
    return np.asarray(values, float)


class SubsampledGLMResults(BaseResults):
    """An immutable fit, made by ``smglm``. Predictions are on the scale of the response."""

    __module__ = "subsampled_ols"

    _instead: ClassVar = {
        **dict.fromkeys(["residuals", "resids"], "Use resid_response or resid_deviance."),
        **interop.NOT_FOR_OTHERS,
        "fit_history": "Each fit converges or raises an error, and keeps no history.",
    }

    deviance = _of_full_fit("deviance", "The deviance.")
    null_deviance = _of_full_fit("null_deviance", "The deviance with an intercept alone.")
    pearson_chi2 = _of_full_fit("pearson_chi2", "The sum of squared Pearson residuals.")
    llf = _of_full_fit("llf", "The log-likelihood.")
    llnull = _of_full_fit("llnull", "The log-likelihood with an intercept alone.")

    @property
    def _glm(self) -> Glm:
        return cast(Glm, self._fit.estimator)

    @property
    def family(self) -> Family:
        """statsmodels' family, with its link."""
        return self._glm.statsmodels_family()

    @property
    def scale(self) -> float:
        """The dispersion: 1 for counts and events, unless ``scale=`` says otherwise."""
        return float(self._fit.estimate.scale)

    def _refuse_effects(self, what: str, instead: str) -> None:
        if self._fit.design.absorbed:
            raise interop.not_with_effects(what, instead)

    # The likelihood, for FULL only

    def llf_scaled(self, scale: float | None = None) -> float:
        """The log-likelihood at another scale."""
        likelihood = self.llf  # it refuses a sample
        if scale is None:
            return likelihood
        population = interop.every_row(self._fit.sample, "llf_scaled")
        return self._glm.measures(population.data, self._fit.estimate, scale)[2]

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """``"aic"``, ``"bic"``, ``"tic"`` or ``"qaic"``, which needs the ``scale``."""
        crit, count = choice("crit", crit, ["aic", "bic", "tic", "qaic"]), self._fit.parameters
        if crit == "qaic":
            if scale is None:
                raise OptionError("qaic needs scale=, the dispersion of the largest model.")
            return -2 * self.llf_scaled(1.0) / scale + 2 * (count + dk_params)
        if crit == "tic":
            self._refuse_effects("tic", "Use aic")
            robust = self.fit(cov_type="HC0")._inference.covariance.total
            return -2 * self.llf + 2 * float(np.trace(robust)) / self.scale
        each = 2.0 if crit == "aic" else float(np.log(self._fit.cases))
        return -2 * self.llf_scaled(scale) + each * (count + dk_params)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self.info_criteria("aic")

    @property
    def bic_llf(self) -> float:
        """Schwarz's criterion, from the likelihood."""
        return self.info_criteria("bic")

    bic = bic_llf

    @property
    def bic_deviance(self) -> float:
        """Schwarz's criterion, from the deviance."""
        return self.deviance - self.df_resid * float(np.log(self._fit.cases))

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic against an intercept alone."""
        return (self.null_deviance - self.deviance) / self.scale

    @property
    def llr_pvalue(self) -> float:
        """Its p-value. Unlike ``f_pvalue``, it trusts the model's variance."""
        from scipy import special

        return float(special.chdtrc(self._fit.parameters - self.k_constant, self.llr))

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's (``"cs"``) or McFadden's (``"mcf"``)."""
        if choice("kind", kind, ["cs", "lr", "cox", "mcf", "mcfadden"]).startswith("mcf"):
            return 1 - self.llf / self.llnull
        return float(-np.expm1((self.llnull - self.llf) * 2 / self._fit.cases))

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R²."""
        return self.pseudo_rsquared("mcf")

    @property
    def converged(self) -> bool:
        """Always True, since a fit that does not converge is an error."""
        return True

    @property
    def mle_retvals(self) -> dict[str, object]:
        """statsmodels' other place for ``converged``."""
        return {"converged": True}

    # Predictions

    def _linear(
        self, exog: Data | None, transform: bool, given: dict[str, Any], *, variance: bool = False
    ) -> Prediction:
        """An offset or exposure named in the fit is read from the new data, unless it is given."""
        given = {role: value for role, value in given.items() if value is not None}
        for role, name in given.items():
            if isinstance(name, str) and exog is not None:
                (source := open_source(exog)).prepare([name])
                given[role] = source.take(np.arange(source.n_rows), [name]).columns[name].floats()
        if exog is None and given:
            raise OptionError("offset= and exposure= apply to new data. Pass those as well.")
        if exog is None:
            return on_own_rows(self._inference, variance=variance)
        extras = {
            k: f
            for k, f in self._fit.design.extras.items()
            if k in ("offset", "exposure") and k not in given
        }
        names = getattr(exog, "column_names", None) or getattr(
            exog, "columns", exog if isinstance(exog, Mapping) else None
        )
        read = [
            role
            for role, f in extras.items()
            if transform and f.code and (names is None or set(f.columns) <= set(names))
        ]
        for role in set(extras) - set(read):
            usual = "0" if role == "offset" else "1"
            warn(
                f"The new data give no {role}, so it was taken as {usual}. Pass {role}= to say "
                "otherwise.",
                DataWarning,
            )
        found = on_new_rows(
            self._inference, exog, transform=transform, variance=variance, extras=read
        )
        offset, exposure = (
            _for_rows(role, given.get(role, usual), found.index)
            for role, usual in (("offset", 0.0), ("exposure", 1.0))
        )
        if (exposure < 0).any():
            raise DataError(f"exposure holds {np.nanmin(exposure):g}. It must not be negative.")
        with np.errstate(divide="ignore"):
            offset = offset + np.log(exposure)
        return replace(found, mean=found.mean + offset)

    def predict(
        self,
        exog: Data | None = None,
        transform: bool = True,
        *,
        offset: PerRow | None = None,
        exposure: PerRow | None = None,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        **unsupported: object,
    ) -> pd.Series | pd.DataFrame:
        """The mean response for each row.

        ``which`` may also be ``"linear"`` for the linear predictor, ``"var"`` or
        ``"var_unscaled"`` for the response's variance, or for counts ``"prob"``, which gives a
        column of probabilities for each of ``y_values``.
        """
        refuse_options(unsupported, self.predict)
        which = choice("which", which, ["mean", "linear", "var", "var_unscaled", "prob"])
        found = self._linear(exog, transform, {"offset": offset, "exposure": exposure})
        if which == "linear":
            return found.series()
        self._check_range(found.mean, "The predicted mean is")
        mean = self._glm.mean(found.mean)
        if which == "prob":
            return self._probabilities(pd.Series(mean, found.index), y_values)
        if which != "mean":
            mean = self.family.variance(mean) * (self.scale if which == "var" else 1.0)
        return pd.Series(mean, index=found.index)

    def _probabilities(self, mean: pd.Series, counts: ArrayLike | None) -> pd.DataFrame:
        if self._glm.family not in ("poisson", "negativebinomial"):
            raise OptionError("which='prob' is for counts. A binomial's mean is its probability.")
        counts = (
            np.arange(int(own_observed(self._fit).y.max()) + 1)
            if counts is None
            else np.ravel(counts)
        )
        found = self.family.get_distribution(mean.to_numpy()[:, None]).pmf(counts)
        return pd.DataFrame(found, mean.index, counts)

    def predict_prob(
        self, n: ArrayLike | None = None, exog: Data | None = None, **options: Any
    ) -> Array:
        """The probability of each count in ``n``, as ``smf.poisson`` gives it."""
        if n is not None and np.ndim(n) > 1:
            raise OptionError("The first argument holds the counts. Pass new data as exog=.")
        return self.predict(exog, which="prob", y_values=n, **options).to_numpy()

    def get_distribution(
        self,
        exog: Data | None = None,
        exposure: PerRow | None = None,
        offset: PerRow | None = None,
        var_weights: ArrayLike = 1.0,
        n_trials: ArrayLike = 1,
    ) -> Any:
        """SciPy's distribution of the response in each row, at the estimated coefficients."""
        mean = self.predict(exog, offset=offset, exposure=exposure).to_numpy()
        return interop.distribution(self.family, mean, self.scale, var_weights, n_trials)

    def _check_range(self, predictor: Array, what: str) -> int:
        if count := int(np.count_nonzero(self._glm.impossible(predictor))):
            warn(
                f"{what} outside the range of the {self._glm.family} family for {counted(count)}, "
                f"since the {self._glm.link} link does not reach so far. Do not use those values. "
                f"The {'logit' if self._glm.counts_events else 'log'} link has no such limit.",
                InferenceWarning,
            )
        return count

    def get_prediction(
        self,
        exog: Data | None = None,
        transform: bool = True,
        *,
        offset: PerRow | None = None,
        exposure: PerRow | None = None,
        which: str | None = None,
        average: bool = False,
        agg_weights: ArrayLike | None = None,
        y_values: ArrayLike | None = None,
        **unsupported: object,
    ) -> PredictionResults:
        """Predictions whose ``summary_frame()`` has an interval for each mean.

        With ``average=True`` it is their average over the rows given, with ``agg_weights`` whose
        mean should be 1. Two averages can be subtracted or divided. Anything else with ``which``,
        as in ``predict``, is computed by statsmodels, and needs FULL.
        """
        refuse_options(unsupported, self.get_prediction)
        self._refuse_effects("An interval for a prediction", "Use predict() or get_margeff()")
        given = {"offset": offset, "exposure": exposure}
        if check_flag("average", average) or which is not None:
            linear = None if exog is None else self._linear(exog, transform, given).mean
            if average and exog is not None and linear is not None:
                self._check_average(linear, agg_weights)
                if which in (None, "mean"):
                    return self._average(exog, transform, linear, agg_weights)
            asked = which or "mean", average, agg_weights, y_values
            return interop.delta_predictions(self._twin, exog, transform, linear, *asked)
        found = self._linear(exog, transform, given, variance=True)
        outside = self._check_range(found.mean, "The predicted mean is")
        if not outside and self._glm.link == "inverse":  # past 0 its interval turns inside out
            self._check_range(found.mean - 1.96 * found.variance**0.5, "The 95% interval reaches")
        return interop.mean_predictions(
            self._inference, found.mean, found.variance, self.family.link, found.index
        )

    def _check_average(self, linear: Array, weights: ArrayLike | None) -> None:
        if not len(linear) or np.isnan(linear).any():
            raise DataError(
                "Some rows have no prediction, so there is no average. Drop those rows."
            )
        if weights is None and {"freq_weights", "trials"} & set(self._fit.design.extras):
            warn(
                "Each row of the new data counts once in this average. If a row stands for several "
                "cases, pass agg_weights=cases / cases.mean().",
                InferenceWarning,
            )

    def _average(
        self, new: Data, transform: bool, linear: Array, weights: ArrayLike | None
    ) -> PredictionResults:
        from subsampled_ols.results._averages import AveragePrediction, row_shares

        self._check_range(linear, "The predicted mean is")
        shares = row_shares(weights, len(linear))
        slopes = shares * self.family.link.inverse_deriv(linear)
        loadings = loadings_of_sum(self._fit, new, slopes, transform=transform)
        return AveragePrediction(self._inference, float(shares @ self._glm.mean(linear)), loadings)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of every complete row. Each use makes a pass over the data."""
        return self.predict()

    mu = fittedvalues

    # Residuals

    def _residuals(self, of: Callable[[Array, Array, Any], Array]) -> pd.Series:
        """``of`` takes y, its mean, and the weight of one case."""
        mean, rows = self.predict(), own_observed(self._fit)
        return pd.Series(
            of(rows.y, mean.to_numpy(), rows.weight / rows.frequency), index=mean.index
        )

    @property
    def resid_response(self) -> pd.Series:
        """y less its mean; with trials, in numbers of successes."""
        trials = own_observed(self._fit).trials if "trials" in self._fit.design.extras else 1.0
        return self._residuals(lambda y, mean, _: (y - mean) * trials)

    @property
    def resid(self) -> pd.Series:
        """For counts, ``resid_response``, as in ``smf.poisson``."""
        if self._glm.family not in ("poisson", "negativebinomial", "gaussian"):
            raise interop.no_attribute(self, "resid", "Use resid_response or resid_deviance.")
        return self.resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """y less its mean, over the standard deviation that the family gives it."""
        return self._residuals(
            lambda y, mean, w: (y - mean) * np.sqrt(w / self.family.variance(mean))
        )

    @property
    def resid_working(self) -> pd.Series:
        """y less its mean, on the scale of the linear predictor."""
        return self._residuals(lambda y, mean, _: (y - mean) * self.family.link.deriv(mean))

    @property
    def resid_generalized(self) -> pd.Series:
        """The derivative of each row's log-likelihood by its linear predictor."""
        family = self.family
        return self._residuals(
            lambda y, mean, w: (y - mean) * w / (family.variance(mean) * family.link.deriv(mean))
        )

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's part of the deviance."""
        return self._residuals(self.family.resid_dev)

    resid_dev = resid_deviance

    @property
    def resid_anscombe(self) -> pd.Series:
        """Residuals on the scale that makes the family most nearly normal."""
        return self._residuals(partial(self.family.resid_anscombe, scale=self.scale))

    resid_anscombe_scaled = resid_anscombe

    @property
    def resid_anscombe_unscaled(self) -> pd.Series:
        """The same for a scale of 1."""
        return self._residuals(self.family.resid_anscombe)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[int | str, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        **unsupported: object,
    ) -> MarginalEffects:
        """Marginal effects of the design's columns, with errors by the delta method.

        ``at`` is ``"overall"``, the average over all cases, or ``"mean"``, ``"median"`` or
        ``"zero"``. ``method`` is ``"dydx"``, ``"eyex"``, ``"dyex"`` or ``"eydx"``. ``atexog`` fixes
        columns, by place or name. With ``dummy``, a factor's level is set against its base level,
        and another column of zeros and ones goes from 0 to 1. With ``count``, a column of whole
        numbers gets half the change from one less to one more.
        """
        refuse_options(unsupported, self.get_margeff)
        asked = MarginOptions.check(self._fit.design, at, method, atexog, dummy, count)
        return marginal_effects(self._inference, self._glm, asked)

    # statsmodels' diagnostics, which ``interop`` has it compute. All need FULL.

    get_influence = _by_twin("get_influence", "Leverages, Cook's distances and so on.")
    get_hat_matrix_diag = _by_twin("get_hat_matrix_diag", "Each row's leverage.")
    score_test = _by_twin("score_test", "The score test of further columns.")
    plot_added_variable = _by_twin("plot_added_variable", "An added variable plot.")
    plot_partial_residuals = _by_twin("plot_partial_residuals", "A plot of partial residuals.")
    plot_ceres_residuals = _by_twin("plot_ceres_residuals", "A CERES plot.")

    @property
    def null(self) -> Array:
        """The means of the model with an intercept alone."""
        return self._twin.results("null").null

    def get_diagnostic(self, y_max: int | None = None) -> Any:
        """statsmodels' tests of a Poisson fit for overdispersion and excess zeros."""
        return self._twin.poisson("get_diagnostic").get_diagnostic(y_max)

    def pred_table(self, threshold: float = 0.5) -> Array:
        """Counts of cases by what happened (rows) and what was predicted (columns)."""
        if not self._glm.counts_events:
            raise OptionError("pred_table is for family='binomial'.")
        predicted, rows = self.predict().to_numpy() > threshold, own_observed(self._fit)
        outcomes = rows.weight * np.array([1 - rows.y, rows.y])
        return outcomes @ np.column_stack([~predicted, predicted])

    # The summary

    def _ratio_name(self) -> str:
        glm = self._glm
        if glm.link == "log":
            counts = glm.family in ("poisson", "negativebinomial")
            return "risk ratio" if glm.counts_events else "rate ratio" if counts else "mean ratio"
        if (glm.family, glm.link) == ("gaussian", "identity"):
            return super()._ratio_name()
        if glm.link not in ("logit", "cloglog"):
            raise OptionError(
                f"Under the {glm.link} link exp(coef) is no ratio, and means nothing. Leave out "
                "exponentiate, and use get_margeff() for effects on the mean."
            )
        return "odds ratio" if glm.link == "logit" else "hazard ratio"

    def _summary_parts(self) -> SummaryParts:
        parameter, sample = self._glm.parameter, self._fit.sample
        lines = {
            "Model Family": type(self.family).__name__
            + ("" if parameter is None else f"({parameter:g})"),
            "Link Function": self._glm.link,
            "Scale": f"{self.scale:.5g}",
        }
        if self._fit.estimate.frequency:
            lines["Sum of frequencies"] = f"{self.df_resid + self._fit.parameters:,.10g}"
        if self._fit.statistics:
            lines |= {"Log-Likelihood": f"{self.llf:.6g}", "Deviance": f"{self.deviance:.6g}"}
        event = "1 (True)" if self._fit.design.event is None else repr(self._fit.design.event)
        named = f"The event is {self._fit.sample.response} = {event}."
        binary = self._glm.counts_events and "trials" not in self._fit.design.extras
        remarks = [named] if binary else []
        if "trials" in self._fit.design.extras:
            remarks = ["The response's two columns are read as numbers of successes and failures."]
        exact_scores = sample.scheme.uses_leverage and sample.scores == "exact"
        remarks += cost_of_sampling(self._inference, as_fast=exact_scores)
        return SummaryParts("GLM", "GLM regression", lines, remarks=remarks)
