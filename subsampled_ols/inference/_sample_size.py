"""The r at which a linear function of β reaches a wanted variance."""

import math
from numbers import Real

import numpy as np

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array, Contrasts
from subsampled_ols.errors import DataError, InferenceWarning, OptionError
from subsampled_ols.fitting import CorrectedFit, SubsampleFit, one_error
from subsampled_ols.formula import functions_named
from subsampled_ols.inference._diagnostics import few_errors
from subsampled_ols.inference._records import Inference
from subsampled_ols.inference._wald import Reference
from subsampled_ols.inference.covariances._proxy import further_rows, further_variance
from subsampled_ols.inference.covariances._sandwich import (
    row_weights,
    sampling_rows,
    variance_parts,
)
from subsampled_ols.sampling import PlannedSample, segments_for

_FEWEST_ROWS_PER_COLUMN = 10
_FEWEST_ERRORS = 4


def wanted_variance(
    margin: float | None, effect: float | None, power: float | None, alpha: float
) -> float:
    size = effect if margin is None else margin
    if (margin is None) == (effect is None) or (margin is not None and power is not None):
        raise OptionError("Give either margin=, or effect= with power=.")
    if not isinstance(size, Real) or not 0 < abs(float(size)) < np.inf or (margin or 0) < 0:
        raise OptionError(f"The margin or effect must be a positive number, not {size!r}.")
    normal = Reference(False, np.inf)
    z = normal.critical(check_share("alpha", alpha) / 2)
    if effect is not None:
        z += normal.critical(1 - check_share("power", 0.8 if power is None else power))
    if z <= 0:
        raise OptionError(f"power={power} is below what chance alone gives. Raise it.")
    return (float(size) / z) ** 2


def sample_size(inference: Inference, term: Contrasts, variance: float) -> int | float:
    sample = inference.fit.sample
    if sample.partial:
        share = _share_needed(inference, term, variance, sample.segments.fraction)
        return segments_for(share, sample.segments.total) / sample.segments.total
    if not isinstance(fit := inference.fit, SubsampleFit):
        raise OptionError("sample_size works from a first sample, not FULL. Fit with r=...")
    values, loadings = fit.functions(functions_named(fit.design, term))
    if np.isnan(values).any():
        raise DataError(f"This fit does not identify {term!r}. Start from a larger r.")
    if fit.sample.units is None:
        r = max(_required_size(fit, inference, loading, variance) for loading in loadings)
    else:
        r = math.ceil(sample.n * _share_needed(inference, term, variance, sample.r / sample.n))
    if few_errors(inference, loadings).any():
        # In a smaller sample one error weighs more, and it must not use up the variance alone.
        enough = sample.r * np.sqrt(_FEWEST_ERRORS * one_error(fit, loadings).max() / variance)
        r = max(r, min(math.ceil(enough), sample.r))
        warn(
            "This sample holds too few events, or errors of the proxy, to tell how often they "
            "occur, so that size is a rough guess. Ask again when more rows are measured.",
            InferenceWarning,
        )
    if r < (fewest := min(_FEWEST_ROWS_PER_COLUMN * fit.estimate.rank, fit.sample.n)):
        warn(
            f"r = {r:,} is too small for the approximation behind it, so such a sample may well "
            f"miss that precision. Use r = {fewest:,} or more.",
            InferenceWarning,
        )
    return r


def _share_needed(inference: Inference, term: Contrasts, variance: float, share: float) -> float:
    """Of segments or clusters. V_sampling goes as (1 - f)/f, if any draw from them grows too."""
    fit = inference.fit
    values, loadings = fit.functions(functions_named(fit.design, term))
    if np.isnan(values).any():
        raise DataError(f"This fit does not identify {term!r}. Start from a larger fraction.")
    sampling, data = (variances(loadings, part) for part in variance_parts(inference))
    room = variance - data * (inference.question.target == "beta0")
    if (room <= 0).any():
        raise _out_of_reach("all rows", float(data.max()), variance)
    unit = sampling * share / max(1 - share, 1e-12)
    return float((unit / (unit + room)).max())


def _out_of_reach(rows: str, floor: float, variance: float) -> DataError:
    return DataError(
        f"No sample size is enough: even {rows} would leave a standard error of about "
        f"{floor**0.5:.3g}, and {variance**0.5:.3g} is needed. Ask for less precision, collect "
        "more data, or fit again with target='ols' if the full-data estimate is what matters."
    )


def _required_size(fit: SubsampleFit, inference: Inference, loading: Array, variance: float) -> int:
    """Each sampled row stands for w rows like it, so the sample can stand in for the data."""
    sample, draw, rows = fit.sample, fit.sample.draw, fit.influence
    if fit.fits_exactly:
        raise DataError(
            "This sample has no residuals to judge precision by. Start from a larger r."
        )
    # HC3's caution fades as r grows, so projecting it would ask for too many rows.
    kind = "nonrobust" if inference.covariance.kind == "nonrobust" else "HC2"
    known = inference.question.meat if inference.question.kind in (None, "population") else None
    if known is not None:  # the full data's bread, since a larger sample's will be near it
        loading = np.linalg.solve(known.curvature, loading)
    reach = np.square(rows.whitened @ loading)
    squares = np.square(
        [each @ loading for each in [sampling_rows(fit, kind), *further_rows(fit)]]
    ).sum(axis=0)
    if not (drawn := ~draw.certain).any():
        raise DataError(
            "Every row of this sample was certain to be in it, so it says nothing of other sizes."
        )
    weight, probability = draw.weight[drawn], draw.probability[drawn]
    shares = weight * squares[drawn]
    per_draw, plain = shares @ (1 / probability), shares.sum()
    floor = row_weights(fit, kind)[1] @ reach
    if known is not None:
        per_draw, plain, floor = (
            loading @ m @ loading for m in (known.per_draw, known.plain, known.data)
        )
    if inference.covariance.clusters:
        floor = variances(loading[None], variance_parts(inference)[1])[0]
    floor = floor if inference.question.target == "beta0" else 0.0
    if floor >= variance:
        raise _out_of_reach(f"all {sample.n:,} rows", floor, variance)
    if draw.replace:
        r = per_draw / (variance - floor)
    else:
        measured = 1 - sample.unmeasured / sample.r  # taken to stay as it was
        r = _priority_size(
            per_draw, shares, weight, probability, (variance - floor + plain) * measured
        )
        if isinstance(sample, PlannedSample):
            r += np.count_nonzero(draw.certain)  # a plan counts them towards r
        r = min(r, sample.n)
    if r > sample.n:
        warn(
            f"That takes more draws than the {sample.n:,} rows there are. Use replace=False or "
            "method='FULL'.",
            InferenceWarning,
        )
    return max(math.ceil(r), fit.design.p + 1)


def _priority_size(
    per_draw: float, shares: Array, weight: Array, probability: Array, wanted: float
) -> float:
    """Bisect on the rate 1/τ until Σ u²/m is as wanted: m is min(1, rate · π), and r is Σ m."""
    low, high = 1.0, 1 / probability.min()
    for _ in range(60):
        rate = math.sqrt(low * high)
        found = per_draw / rate + shares @ np.maximum(1 - 1 / (rate * probability), 0.0)
        low, high = (rate, high) if found > wanted else (low, rate)
    # π sums to 1, so only the capped part has to be estimated.
    return float(high - weight @ np.maximum(high * probability - 1, 0.0))


def measurements_saved(fit: CorrectedFit) -> tuple[float, float]:
    """How many more measurements would give the same precision without the proxy.

    These are the least and the most over the coefficients. V_sampling is taken as A/r - D.
    """
    sample, draw, loadings = fit.sample, fit.sample.draw, fit.coefficients[1]

    def total(rows: Array, weight: Array) -> Array:
        return np.square(sample.by_unit(rows @ loadings.T * np.sqrt(weight)[:, None])).sum(axis=0)

    plain, left = (sampling_rows(each, "HC0") for each in (fit.plain, fit))
    finite = total(plain, draw.weight * ~draw.certain)
    further = variances(loadings, further_variance(fit))
    before, after = (total(rows, draw.variance_weight) + finite for rows in (plain, left))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = before / (after + further)
    measured = len(draw.count)
    saved = np.clip(measured * (ratios[np.isfinite(ratios)] - 1), 0, fit.sample.n - measured)
    return (float(saved.min()), float(saved.max())) if len(saved) else (0.0, 0.0)
