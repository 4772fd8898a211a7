"""What least squares and quantiles share: x'β is itself the prediction of the response."""

from __future__ import annotations  # so that help() shows the short names of types

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols import interop
from subsampled_ols._helpers.types import Data
from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._prediction import on_new_rows, on_own_rows, own_weights

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import PredictionResults


class IdentityLinkResults(BaseResults):
    @property
    def _error_variance(self) -> float:
        return self._fit.estimate.scale

    @property
    def fittedvalues(self) -> pd.Series:
        """x'β for every complete row. Each use makes a pass over the data."""
        return on_own_rows(self._inference).series()

    @property
    def resid(self) -> pd.Series:
        """y - x'β for every complete row. Each use makes a pass over the data."""
        return on_own_rows(self._inference, residual=True).series()

    def predict(self, exog: Data | None = None, transform: bool = True) -> pd.Series:
        """The fitted mean for each row of new data; NaN where an input is missing."""
        if exog is None:
            return self.fittedvalues
        return on_new_rows(self._inference, exog, transform=transform).series()

    def get_prediction(
        self,
        exog: Data | None = None,
        transform: bool = True,
        weights: ArrayLike | None = None,
        row_labels: ArrayLike | None = None,
    ) -> PredictionResults:
        """Predictions whose ``summary_frame()`` has intervals for mean and observation.

        An observation's variance is ``scale`` over its weight: by default its own in the fitted
        data, and 1 for new data.
        """
        if exog is None:
            found = on_own_rows(self._inference, variance=True)
            weights = own_weights(self._fit) if weights is None else weights
        else:
            found = on_new_rows(self._inference, exog, transform=transform, variance=True)
        noise = self._error_variance / np.asarray(1.0 if weights is None else weights)
        labels = found.index if row_labels is None else row_labels
        return interop.predictions(self._inference, found.mean, found.variance, noise, labels)
