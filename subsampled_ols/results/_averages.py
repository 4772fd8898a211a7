"""A GLM's average prediction, and contrasts of two. It is statsmodels' class, so slow to import."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsDelta

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.inference import Inference, Reference, tangent
from subsampled_ols.results._functions import warn_of_curvature


class AveragePrediction(PredictionResultsDelta):  # type: ignore[misc]
    """Subtract or divide two from one result, and the error allows for their covariance."""

    def __init__(self, inference: Inference, value: float, loadings: Array) -> None:
        self._inference: Inference | None = inference
        self._loadings = loadings
        reference = Reference.of(inference, loadings[None]).joint
        how = {"df": reference.df, "dist": "t"} if reference.use_t else {}
        variance = inference.variances(loadings[None])[0]
        PredictionResultsBase.__init__(self, np.float64(value), variance, **how)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_inference": None}  # which holds the data

    def __repr__(self) -> str:
        return str(self.summary_frame().to_string(index=False))

    def _shared_with(self, other: object) -> Inference:
        shared = getattr(other, "_inference", None) is self._inference
        if self._inference is None or not shared:
            raise OptionError(
                "A contrast needs two average predictions from the same result, and neither may "
                "have been pickled. Call its get_prediction(data, average=True) for each."
            )
        return self._inference

    def __sub__(self, other: "AveragePrediction") -> "AveragePrediction":
        inference = self._shared_with(other)
        difference = self.predicted - other.predicted
        return AveragePrediction(inference, difference, self._loadings - other._loadings)

    def __truediv__(self, other: "AveragePrediction") -> "AveragePrediction":
        inference = self._shared_with(other)
        centre = np.array([self.predicted, other.predicted])
        loadings = np.array([self._loadings, other._loadings])
        found = tangent(inference, lambda at: at[:1] / at[1:], centre, loadings)
        warn_of_curvature(found, ["the ratio"])
        return AveragePrediction(inference, found.values[0], found.loadings[0])


def row_shares(weights: ArrayLike | None, rows: int) -> Array:
    """Each row's part in the average. As in statsmodels, weights are not rescaled."""
    if weights is None:
        return np.full(rows, 1 / rows)
    found = np.asarray(weights, float)
    if found.shape not in ((), (rows,)) or not np.isfinite(found).all():
        raise OptionError(f"agg_weights needs a finite number for each of the {rows:,} rows.")
    return np.broadcast_to(found / rows, rows)
