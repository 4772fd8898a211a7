"""Coefficients that rest on too few rows, for residuals as skewed as these."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import counted, listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Fit, SubsampleFit
from subsampled_ols.inference._inference import Inference, names_of
from subsampled_ols.sampling import DrawnSample, Scheme

ROWS_PER_SQUARED_SKEWNESS = 10
_ROWS_READ_PER_SQUARED_SKEWNESS = 20
_ENOUGH_FOR_ANY_SKEW = 2_000_000  # rows read
_JUDGED_ROWS = 20_000
_FEWEST_IN_TAIL = 20
_FEWEST_EVENTS = 20
_MOST_STRAYS = 5
_DATA_SHARE = 0.15


def effective_rows(fit: SubsampleFit, weights: Array) -> tuple[Array, Array]:
    """For each coefficient, with a = Bx: (Σv)²/Σv² of the rows' shares v in its variance were
    all errors alike, and the kurtosis of a in the data."""
    loadings, w = fit.coefficients[1], fit.sample.draw.weight
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = fit.influence.whitened @ (loadings.T / np.linalg.norm(loadings, axis=1))
        powers *= powers
        variance, second = np.array([weights, w]) @ powers
        powers *= powers
        squares, fourth = np.array([weights**2, w]) @ powers
        return variance**2 / squares, w.sum() * fourth / second**2


def skewness(fit: SubsampleFit, residual: Array) -> float:
    """Uneven weights make the weighted value erratic, so the unweighted one must agree."""
    if not residual.any():
        return 0.0
    residual = residual / np.sqrt(
        np.maximum(fit.terms.variance, 1e-12 * np.mean(fit.terms.variance))
    )
    found = [
        np.average(residual**3, weights=w) / np.average(residual**2, weights=w) ** 1.5
        for w in (fit.sample.draw.weight, None)
    ]
    return float(min(found, key=abs))


def _data_skewness(fit: SubsampleFit) -> float:
    """A sample that seeks large residuals knows their skewness well, but only with its weights.

    A row of which a GLM is sure has a huge Pearson residual if it errs, but no great influence.
    """
    weight, residual = fit.sample.draw.weight, fit.influence.residual
    if not (fit.sample.scheme.residual_aware and residual.any()):
        return skewness(fit, residual)
    variance = np.broadcast_to(fit.terms.variance, weight.shape)
    residual = residual / np.sqrt(np.maximum(variance, np.average(variance, weights=weight)))
    return float(weight @ residual**3 * weight.sum() ** 0.5 / (weight @ residual**2) ** 1.5)


def stray_labels(fit: SubsampleFit) -> str:
    """A slip such as 11 among labels of 0 and 1 looks like skewness, but has another cure.

    Counts would have the values in between, so a stray value must lie far from both.
    """
    y = fit.sample.y + fit.design.response_shift
    others, rarer = (y != 0) & (y != 1), min(np.count_nonzero(y == k) for k in (0, 1))
    count = int(np.count_nonzero(others))
    if not 0 < count <= min(_MOST_STRAYS, rarer / 5) or ((y[others] > 0) & (y[others] < 4)).any():
        return ""
    values = ", ".join(f"{value:g}" for value in np.unique(y[others]))
    return (
        f"{fit.sample.response} is 0 or 1 except in {counted(count)}, which hold the stray value "
        f"{values} (index {listing(fit.sample.index[others])}). If that is a slip or a code for "
        "missing, correct it, since it moves every estimate."
    )


def too_skewed(fit: Fit) -> list[int]:
    """For a fit to all the rows read, the coefficients that rest on too few for their skewness.

    A share that missed the largest residuals looks tame segment by segment, but not row by row.
    """
    if fit.sample.n > _ENOUGH_FOR_ANY_SKEW or fit.fits_exactly:
        return []
    population, count = fit.sample.all_rows("The skewness"), min(fit.sample.n, _JUDGED_ROWS)
    rows = DrawnSample.of(population, Scheme("UNIF"), count, False, 0)
    some = SubsampleFit.of(replace(rows, design=fit.design), fit.estimator, fit.estimate)
    effective = (
        effective_rows(some, rows.draw.weight * some.terms.variance)[0] * fit.sample.n / count
    )
    return np.flatnonzero(
        effective < _ROWS_READ_PER_SQUARED_SKEWNESS * skewness(some, some.influence.residual) ** 2
    ).tolist()


def skewed_data(fit: SubsampleFit, inference: Inference) -> Iterator[str]:
    """Where the data's own noise counts, a rare level may have too few rows even in all of them."""
    meat, skew = inference.request.meat, _data_skewness(fit)
    if meat is None or inference.request.target != "beta0" or abs(skew) < 1:
        return
    loadings, kurtosis = fit.coefficients[1], effective_rows(fit, fit.sample.draw.weight)[1]
    counts = variances(loadings, meat.data) > _DATA_SHARE * inference.variances(loadings)
    # For a rare event, rows over squared skewness is the effective number of events.
    needed = _FEWEST_EVENTS if fit.estimator.counts_events else ROWS_PER_SQUARED_SKEWNESS
    if (few := counts & (fit.sample.n / kurtosis < needed * skew**2)).any():
        yield (
            f"Even the full data hold few rows behind {names_of(fit, few)} for residuals so skewed "
            f"(skewness {skew:.1f}), so those intervals and joint tests about the true "
            "coefficients may be too narrow. Merge rare levels, or use a model that suits the "
            "response."
        )


def thin_tail(fit: SubsampleFit) -> Iterator[str]:
    """A quantile's errors rest on the rows beyond it, of which a rare level has few."""
    q, draw = fit.estimator.quantile, fit.sample.draw
    if q is None or fit.estimate.cautions:
        return
    effective = effective_rows(fit, (draw.variance_weight + draw.weight) * fit.terms.variance)[0]
    if (few := effective * min(q, 1 - q) < _FEWEST_IN_TAIL).any():
        yield (
            f"Few of the sampled rows behind {names_of(fit, few)} lie beyond q={q:g}, so those "
            "intervals may be too narrow. Take more rows, or choose them with method='auto' and "
            "focus= on those terms."
        )
