"""The r at which a linear function of β reaches a wanted variance."""

import math

import numpy as np

from subsampled_ols._messages import warn
from subsampled_ols._types import Array
from subsampled_ols.errors import DataError, InferenceWarning
from subsampled_ols.fitting._covariance import row_weights, squared_error
from subsampled_ols.fitting._fit import Fit, variances
from subsampled_ols.fitting._inference import parts


def required_size(fit: Fit, loading: Array, variance: float) -> int:
    """Each sampled row stands for w rows like it, so the sample can stand in for the data."""
    evidence, sample = fit.evidence, fit.evidence.sample
    assert sample is not None
    draw, rows, facts = sample.draw, evidence.residuals, evidence.facts
    if evidence.fits_exactly:
        raise DataError(
            "This sample has no residuals to judge precision by. Start from a larger r."
        )
    # HC3's caution fades as r grows, so projecting it would ask for too many rows.
    kind = "nonrobust" if fit.covariance.kind == "nonrobust" else "HC2"
    reach = np.square(rows.whitened @ loading)
    errors = squared_error(
        kind, rows.residual, rows.influence, draw.count, evidence.estimate.scale, 0, 0
    )
    floor = 0.0
    if fit.target == "beta0" and fit.covariance.kind == "cluster":
        floor = float(variances(loading[None], parts(fit)[1])[0])
    elif fit.target == "beta0":
        floor = float(row_weights(kind, draw, rows, evidence.estimate.scale)[1] @ reach)
    if floor >= variance:
        raise DataError(
            f"No sample size is enough: even all {facts.n:,} rows would leave a standard error of "
            f"about {floor**0.5:.3g}, and {variance**0.5:.3g} is needed. Ask for less precision, "
            "collect more data, or use target='ols' if the full-data estimate is what matters."
        )
    drawn = ~draw.certain
    weight, probability = draw.weight[drawn], draw.probability[drawn]
    shares = weight * (errors * reach)[drawn]
    if draw.replace:
        r = shares @ (1 / probability) / (variance - floor)
    else:
        measured = 1 - facts.unmeasured / facts.r  # taken to stay as it was
        r = _priority_size(shares, weight, probability, measured, variance - floor)
        if evidence.live.population is None and evidence.live.rows is not None:
            r += np.count_nonzero(draw.certain)  # a plan counts them towards r
        r = min(r, facts.n)
    if r > facts.n:
        warn(
            f"That takes more draws than the {facts.n:,} rows there are. Use replace=False or "
            "method='FULL'.",
            InferenceWarning,
        )
    return max(math.ceil(r), evidence.design.p + 1)


def _priority_size(
    shares: Array, weight: Array, probability: Array, measured: float, variance: float
) -> float:
    """Bisect on the rate 1/τ: a row's m is min(1, rate · π), and r is the sum of m."""
    low, high = 1.0, 1 / probability.min()
    for _ in range(60):
        rate = math.sqrt(low * high)
        too_large = shares @ (1 / np.minimum(1.0, rate * probability) / measured - 1) > variance
        low, high = (rate, high) if too_large else (low, rate)
    # π sums to 1, so only the capped part has to be estimated.
    return float(high - weight @ np.maximum(high * probability - 1, 0.0))
