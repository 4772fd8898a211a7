"""The results of generalised linear models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from subsampled_ols import interop
from subsampled_ols._helpers.checks import check_flag, refuse_options
from subsampled_ols._helpers.messages import choice, counted, warn
from subsampled_ols._helpers.types import Array, Data, PerRow
from subsampled_ols.errors import DataError, DataWarning, InferenceWarning, OptionError
from subsampled_ols.fitting import Glm
from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._margins import MarginalEffects, marginal_effects
from subsampled_ols.results._prediction import (
    Prediction,
    on_new_rows,
    on_own_rows,
    own_responses,
    own_weights,
)
from subsampled_ols.results._summary import Particulars
from subsampled_ols.sources import computed, open_source

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family
    from statsmodels.regression.linear_model import PredictionResults


def _of_full_fit(name: str, text: str) -> property:
    return property(lambda self: self._statistic(name), doc=f"{text} FULL only.")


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
        **dict.fromkeys(["resid", "residuals", "resids"], "Use resid_response or resid_deviance."),
        **interop.NOT_FOR_OTHERS,
        "llr_pvalue": "With FULL, 2 * (llf - llnull) is χ² on df_model; f_pvalue is the Wald test.",
        "prsquared": "With FULL, McFadden's R² is 1 - llf / llnull.",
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
    def family(self) -> "Family":
        """statsmodels' family, with its link."""
        return self._glm.statsmodels_family()

    @property
    def scale(self) -> float:
        """The dispersion: Pearson's estimate for the gamma family, and otherwise 1."""
        return float(self._fit.estimate.scale)

    @property
    def aic(self) -> float:
        """Akaike's criterion. FULL only."""
        return -2 * self.llf + 2 * self._fit.estimate.rank

    @property
    def bic_llf(self) -> float:
        """Schwarz's criterion, from the likelihood. FULL only."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._fit.estimate.rank

    bic = bic_llf

    @property
    def converged(self) -> bool:
        """Always True, since a fit that does not converge is an error."""
        return True

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's (``"cs"``) or McFadden's (``"mcf"``). FULL only."""
        if choice("kind", kind, ["cs", "lr", "mcf"]) == "mcf":
            return 1 - self.llf / self.llnull
        return float(-np.expm1((self.llnull - self.llf) * 2 / self.nobs))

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
        **unsupported: object,
    ) -> pd.Series:
        """The mean response for each row, or with ``which="linear"`` the linear predictor."""
        refuse_options(unsupported, self.predict)
        found = self._linear(exog, transform, {"offset": offset, "exposure": exposure})
        linear = choice("which", which, ["mean", "linear"]) == "linear"
        if linear:
            return found.series()
        self._check_range(found.mean, "The predicted mean is")
        return pd.Series(self._glm.mean(found.mean), index=found.index)

    def _check_range(self, predictor: Array, what: str) -> int:
        if count := int(np.count_nonzero(self._glm.impossible(predictor))):
            warn(
                f"{what} outside the range of the {self._glm.family} family for {counted(count)}, "
                f"since the {self._glm.link} link does not reach so far. Do not use those values. "
                f"The {'logit' if self._glm.counts_events() else 'log'} link has no such limit.",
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
        **unsupported: object,
    ) -> "PredictionResults":
        """Predictions whose ``summary_frame()`` has an interval for each mean."""
        refuse_options(unsupported, self.get_prediction)
        found = self._linear(
            exog, transform, {"offset": offset, "exposure": exposure}, variance=True
        )
        outside = self._check_range(found.mean, "The predicted mean is")
        if not outside and self._glm.link == "inverse":  # past 0 its interval turns inside out
            self._check_range(found.mean - 1.96 * found.variance**0.5, "The 95% interval reaches")
        return interop.mean_predictions(
            self._inference, found.mean, found.variance, self.family.link, found.index
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of every complete row. Each use makes a pass over the data."""
        return self.predict()

    mu = fittedvalues

    def _residuals(self, of: Callable[[Array, Array, Array | float], Array]) -> pd.Series:
        mean, y = self.predict(), own_responses(self._fit)
        return pd.Series(of(y, mean.to_numpy(), own_weights(self._fit)), index=mean.index)

    @property
    def resid_response(self) -> pd.Series:
        """y less its mean."""
        return self._residuals(lambda y, mean, _: y - mean)

    @property
    def resid_pearson(self) -> pd.Series:
        """The same, over the standard deviation that the family gives it."""
        return self._residuals(
            lambda y, mean, w: (y - mean) * np.sqrt(w / self.family.variance(mean))
        )

    @property
    def resid_working(self) -> pd.Series:
        """The same, on the scale of the linear predictor."""
        return self._residuals(lambda y, mean, _: (y - mean) * self.family.link.deriv(mean))

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's part of the deviance."""
        return self._residuals(self.family.resid_dev)

    @property
    def resid_anscombe(self) -> pd.Series:
        """Residuals on the scale that makes the family most nearly normal."""
        return self._residuals(partial(self.family.resid_anscombe, scale=self.scale))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        **unsupported: object,
    ) -> MarginalEffects:
        """Marginal effects of the design's columns, with errors by the delta method.

        ``at`` is ``"overall"``, the average over all rows, or ``"mean"``. ``method`` is ``"dydx"``,
        ``"eyex"``, ``"dyex"`` or ``"eydx"``. With ``dummy``, a column of zeros and ones gets the
        effect of a change from 0 to 1.
        """
        refuse_options(unsupported, self.get_margeff)
        at = choice("at", at, ["overall", "mean"])
        method = choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
        return marginal_effects(self._inference, self._glm, at, method, check_flag("dummy", dummy))

    def _particulars(self) -> Particulars:
        lines = {
            "Model Family": self._glm.family.capitalize(),
            "Link Function": self._glm.link,
            "Scale": f"{self.scale:.5g}",
        }
        if self._fit.statistics:
            lines |= {"Log-Likelihood": f"{self.llf:.6g}", "Deviance": f"{self.deviance:.6g}"}
        event = "1 (True)" if self._fit.design.event is None else repr(self._fit.design.event)
        named = f"The event is {self._fit.sample.response} = {event}."
        remarks = [named] if self._glm.counts_events() else []
        return Particulars("GLM", "GLM regression", lines, remarks=remarks)
