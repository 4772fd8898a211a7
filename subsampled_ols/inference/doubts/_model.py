"""Errors that trust the model's variance, or residuals that vanish."""

from collections.abc import Iterator

import numpy as np

from subsampled_ols._helpers.linalg import is_definite
from subsampled_ols.fitting import Fit
from subsampled_ols.inference._inference import Inference, Severe, names_of

SEVERE_SHORTFALL = 5


def _cure(fit: Fit) -> str:
    if "weights" in fit.design.extras and fit.estimator.cure_for_weights:
        return fit.estimator.cure_for_weights
    if fit.design.effects or fit.design.instruments:
        return "Cluster the errors with groups=, or use cov_type='HC1'."
    return f"Use cov_type={'HC3' if fit.estimator.linear else 'HC0'!r}."


def overdispersed(inference: Inference) -> Iterator[str]:
    fit, trusting = inference.fit, inference.covariance.kind == "nonrobust"
    if trusting and (dispersion := fit.estimate.overdispersion(fit.cases)) > 1:
        verb = "may be" if "weights" in fit.design.extras else "are"
        yield (Severe if dispersion > SEVERE_SHORTFALL else str)(
            f"The response varies {dispersion:.3g} times as much as its family allows, so all "
            f"standard errors {verb} about {dispersion**0.5:.2g} times too small. {_cure(fit)}"
        )


def understated(inference: Inference) -> Iterator[str]:
    fit = inference.fit
    if not any(overdispersed(inference)) and (covariance := inference.settled).shortfall:
        yield (
            f"Robust standard errors are up to {covariance.shortfall**0.5:.1f} times these for "
            f"{names_of(fit, covariance.understated)}. The response does not vary as the model "
            f"assumes, so those intervals are too narrow. {_cure(fit)}"
        )


def without_residuals(inference: Inference) -> Iterator[str]:
    """A robust error is 0 in any direction in which the model fits its rows exactly."""
    fit, covariance = inference.fit, inference.covariance
    if not covariance.kind.startswith("HC") or fit.estimator.quantile:
        return
    if not (fit.estimate.scale > 0 and np.isfinite(covariance.total).all()):
        return
    if is_definite(covariance.total, 1e-9 * fit.estimate.scale):
        return
    values, vectors = np.linalg.eigh(covariance.total)
    shares = np.square(fit.coefficients[1] @ vectors)
    lost = shares[:, values < 1e-9 * fit.estimate.scale].sum(axis=1)
    if (few := lost > 0.25 * shares.sum(axis=1)).any():
        yield (Severe if (lost > 0.99 * shares.sum(axis=1)).any() else str)(
            f"The rows behind {names_of(fit, few)} have no residuals, as when a level has one row "
            f"or one response, so their {covariance.kind} errors are much too small. Merge such "
            "levels, or use cov_type='nonrobust' for these terms."
        )
