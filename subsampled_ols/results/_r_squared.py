"""The measures of fit that ordinary and two-stage least squares share."""

from abc import abstractmethod

import numpy as np

from subsampled_ols.results._identity_link import IdentityLinkResults


class ResultsWithRSquared(IdentityLinkResults):
    @property
    @abstractmethod
    def scale(self) -> float:
        """σ̂², the residual variance."""

    @property
    def rsquared(self) -> float:
        """R², or a sample's estimate of it. With instruments it can be negative."""
        fit = self._fit
        if not (absorbed := fit.design.absorbed):
            return self.rsquared_within
        left = self.scale * (fit.sample.n - fit.parameters)
        return 1 - left / absorbed.total if absorbed.total > 0 else np.nan

    @property
    def rsquared_within(self) -> float:
        """The R² of what absorbed effects leave of y. Without them it is ``rsquared``."""
        fit = self._fit
        if fit.sample.unreachable or not fit.response_varies:
            return np.nan
        n = fit.sample.n if fit.design.absorbed else self.nobs
        return 1 - self.scale * (n - fit.parameters) / (n * fit.estimate.spread)

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients."""
        fit = self._fit
        n = fit.sample.n if fit.design.absorbed else self.nobs
        return 1 - (1 - self.rsquared) * (n - self.k_constant) / (n - fit.parameters or np.nan)
