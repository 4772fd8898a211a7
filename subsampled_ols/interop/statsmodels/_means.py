"""statsmodels' predictions of a GLM's mean."""

from typing import Any

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsMean

from subsampled_ols._helpers.types import Array


class MeanPredictions(PredictionResultsMean):  # type: ignore[misc]
    def conf_int(self, *args: Any, **options: Any) -> Array:
        """The lower limit comes first, even where the link decreases, as the inverse link does."""
        with np.errstate(divide="ignore"):  # statsmodels tries the link at 0
            return np.sort(super().conf_int(*args, **options), axis=1)
