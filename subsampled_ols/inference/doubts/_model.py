"""Errors that trust the model's variance, or residuals that vanish."""

from collections.abc import Iterator

import numpy as np

from subsampled_ols.inference._inference import Inference, Severe, names_of

SEVERE_SHORTFALL = 5


def trusts_the_model(inference: Inference) -> Iterator[str]:
    fit, covariance = inference.fit, inference.covariance
    if covariance.kind != "nonrobust":
        return
    cure = f"Use cov_type={'HC3' if fit.estimator.linear else 'HC0'!r}."
    if fit.design.effects:
        cure = "Cluster the errors with groups=, or use cov_type='HC1'."
    if counts := "weights" in fit.design.extras and fit.estimator.cure_for_weights:
        cure = counts
    if (dispersion := fit.estimate.overdispersion(fit.cases)) > 1:
        yield (Severe if dispersion > SEVERE_SHORTFALL else str)(
            f"The response varies {dispersion:.3g} times as much as its family allows, so all "
            f"standard errors {'may be' if counts else 'are'} about {dispersion**0.5:.2g} times "
            f"too small. {cure}"
        )
    elif covariance.shortfall:
        yield (
            f"Robust standard errors are up to {covariance.shortfall**0.5:.1f} times these for "
            f"{names_of(fit, covariance.understated)}. The response does not vary as the model "
            f"assumes, so those intervals are too narrow. {cure}"
        )


def without_residuals(inference: Inference) -> Iterator[str]:
    """A robust error is 0 in any direction in which the model fits its rows exactly."""
    fit, covariance = inference.fit, inference.covariance
    if not covariance.kind.startswith("HC") or fit.estimator.quantile:
        return
    if not (fit.estimate.scale > 0 and np.isfinite(covariance.total).all()):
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
