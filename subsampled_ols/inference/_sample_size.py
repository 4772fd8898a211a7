"""The r at which a linear function of β reaches a wanted variance."""

import math
from numbers import Real

import numpy as np

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array, Contrasts
from subsampled_ols.errors import DataError, InferenceWarning, OptionError
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import functions_named
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._reference import Reference
from subsampled_ols.inference.influences._held import HeldInfluences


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


def loadings_of(fit: Fit, term: Contrasts, option: str) -> Array:
    values, loadings = fit.functions(functions_named(fit.design, term))
    if np.isnan(values).any():
        raise DataError(f"This fit does not identify {term!r}. Start from a larger {option}.")
    return loadings


def share_needed(inference: Inference, loadings: Array, variance: float, share: float) -> float:
    """Of segments or clusters. V_sampling goes as (1 - f)/f, if any draw from them grows too."""
    sampling, data = (variances(loadings, part) for part in inference.parts)
    room = variance - data * (inference.request.target == "beta0")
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


def draws_needed(
    influences: HeldInfluences, inference: Inference, loading: Array, variance: float
) -> int:
    """Each sampled row stands for w rows like it, so the sample can stand in for the data."""
    fit = influences.fit
    sample, draw, rows = fit.sample, fit.sample.draw, fit.influence
    if fit.fits_exactly:
        raise DataError(
            "This sample has no residuals to judge precision by. Start from a larger r."
        )
    # HC3's caution fades as r grows, so projecting it would ask for too many rows.
    kind = "nonrobust" if inference.covariance.kind == "nonrobust" else "HC2"
    known = inference.request.meat if inference.request.kind in (None, "population") else None
    if known is not None:  # the full data's bread, since a larger sample's will be near it
        loading = np.linalg.solve(known.curvature, loading)
    reach = np.square(rows.whitened @ loading)
    parts = [influences.sampling_rows(kind), *influences.further_rows()]
    squares = np.square([each @ loading for each in parts]).sum(axis=0)
    if not (drawn := ~draw.certain).any():
        raise DataError(
            "Every row of this sample was certain to be in it, so it says nothing of other sizes."
        )
    weight, probability = draw.weight[drawn], draw.probability[drawn]
    shares = weight * squares[drawn]
    per_draw, plain = shares @ (1 / probability), shares.sum()
    floor = influences.row_weights(kind)[1] @ reach
    if known is not None:
        per_draw, plain, floor = (
            loading @ m @ loading for m in (known.per_draw, known.plain, known.data)
        )
    if inference.covariance.clusters:
        floor = variances(loading[None], inference.parts[1])[0]
    floor = floor if inference.request.target == "beta0" else 0.0
    if floor >= variance:
        raise _out_of_reach(f"all {sample.n:,} rows", floor, variance)
    if draw.replace:
        r = per_draw / (variance - floor)
    else:
        measured = 1 - sample.unmeasured / sample.r  # taken to stay as it was
        r = _priority_size(
            per_draw, shares, weight, probability, (variance - floor + plain) * measured
        )
        r += np.count_nonzero(draw.certain) * sample.counts_certain_rows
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
