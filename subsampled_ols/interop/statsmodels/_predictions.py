"""Predictions with their variances, in statsmodels' classes."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.messages import choice, warn
from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.errors import InferenceWarning, OptionError
from subsampled_ols.inference import Inference, Reference
from subsampled_ols.interop._matrices import design_rows
from subsampled_ols.interop.statsmodels._twin import Twin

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


def _without_formula(twin: Any) -> Any:
    """For an average, statsmodels applies the formula again even if it is told not to."""
    results = copy.copy(twin._results)
    results.model = copy.copy(results.model)
    vars(results.model).pop("formula", None)
    return results


def delta_predictions(
    twins: Twin,
    exog: Data | None,
    transform: bool,
    linear: Array | None,
    which: str,
    average: bool,
    agg_weights: ArrayLike | None,
    y_values: ArrayLike | None,
) -> Any:
    """statsmodels' predictions by the delta method. ``linear`` holds the new rows' predictors."""
    what, fit = "get_prediction with which= or average=", twins.inference.fit
    which = choice("which", which, ["mean", "linear", "var_unscaled", "var", "prob"])
    options: dict[str, Any] = {"which": which, "average": average, "agg_weights": agg_weights}
    if which in ("var", "prob"):
        twin, options["y_values"] = twins.poisson(f"which={which!r}"), y_values
    else:
        twin = twins.results(
            what, ", or average over given rows with get_prediction(data, average=True)"
        )
    if exog is None or linear is None:
        if average and agg_weights is None and {"freq_weights", "trials"} & set(fit.design.extras):
            cases = twin.model.freq_weights * twin.model.n_trials
            options["agg_weights"] = cases / cases.mean()
        return twin.get_prediction(**options)
    plain = not transform or fit.design.formula is None or isinstance(exog, np.ndarray)
    x = np.atleast_2d(np.asarray(exog, float)) if plain else design_rows(fit.design, exog)
    if {"offset", "exposure"} & set(fit.design.extras):
        options["offset"] = linear - x @ np.nan_to_num(fit.coefficients[0])
    return _without_formula(twin).get_prediction(x, transform=False, **options)


def distribution(
    family: Any, mean: Array, scale: float, var_weights: ArrayLike, trials: ArrayLike
) -> Any:
    """A discrete distribution has no scale, whatever dispersion was estimated."""
    name = type(family).__name__
    if name == "Tweedie":
        raise OptionError("SciPy has no Tweedie distribution. Use predict(which='var').")
    if name in ("Binomial", "Poisson", "NegativeBinomial") and scale != 1:
        warn("This distribution leaves out the dispersion that scale= estimated.", InferenceWarning)
        scale = 1.0
    more = {"n_trials": trials} if name == "Binomial" else {}
    return family.get_distribution(mean, scale, var_weights=var_weights, **more)
