"""Predictions with their variances, in statsmodels' classes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.inference import Inference, Reference

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import PredictionResults


def _distribution(inference: Inference) -> dict[str, object]:
    reference = Reference.of(inference).joint
    return {"df": reference.df, "dist": "t" if reference.use_t else "norm"}


def predictions(
    inference: Inference, mean: Array, variance: Array, noise: Array | float, labels: pd.Index
) -> "PredictionResults":
    """``variance`` is that of the mean, and ``noise`` that of an observation about it."""
    from statsmodels.regression.linear_model import PredictionResults

    return PredictionResults(mean, variance, noise, row_labels=labels, **_distribution(inference))


def mean_predictions(
    inference: Inference, linear: Array, variance: Array, link: Any, labels: pd.Index
) -> "PredictionResults":
    """A GLM's means, from its linear predictors and their variances."""
    from subsampled_ols.interop.statsmodels._means import MeanPredictions

    return MeanPredictions(
        inference.fit.estimator.mean(linear),
        link.inverse_deriv(linear) ** 2 * variance,
        linpred=predictions(inference, linear, variance, np.nan, labels),
        link=link,
        row_labels=labels,
        **_distribution(inference),
    )
