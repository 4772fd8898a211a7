"""The results of quantile regression."""

from typing import ClassVar, cast

import numpy as np

from subsampled_ols import interop
from subsampled_ols.fitting import Quantile, QuantileEstimate
from subsampled_ols.results._identity_link import IdentityLinkResults
from subsampled_ols.results._summary import SummaryParts


class SubsampledQuantRegResults(IdentityLinkResults):
    """An immutable fit, made by ``smquantreg``. Predictions are of the q-th quantile."""

    __module__ = "subsampled_ols"

    _instead: ClassVar = interop.NOT_FOR_OTHERS | dict.fromkeys(
        ["scale", "hatvalues", "cooks_distance", "get_influence"], interop.ONLY_LEAST_SQUARES
    )

    @property
    def q(self) -> float:
        """The quantile that was fitted."""
        return cast(Quantile, self._fit.estimator).q

    @property
    def bandwidth(self) -> float:
        """The standard deviation of the kernel behind the standard errors, for a typical row."""
        return cast(QuantileEstimate, self._fit.estimate).bandwidth

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R². FULL only."""
        return self._statistic("prsquared")

    @property
    def _error_variance(self) -> float:
        return np.nan  # one quantile says nothing of where an observation will fall

    def _summary_parts(self) -> SummaryParts:
        lines = {"Quantile": f"{self.q:g}", "Bandwidth": f"{self.bandwidth:.4g}"}
        if self._fit.statistics and self.df_model:
            lines["Pseudo R-squared"] = f"{self.prsquared:.4f}"
        return SummaryParts("Quantile", "Quantile regression", lines)
