"""The covariance over time, with its small-sample factor and its doubts."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.fitting import Fit
from subsampled_ols.inference._records import Covariance, Periods, Request, Serial
from subsampled_ols.inference.influences._base import Influences
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.inference.serial._options import bartlett
from subsampled_ols.inference.serial._series import Series, long_run, series_of

_FEWEST_PERIODS, _SEVERE_PERIODS = 30, 20
_FEWEST_STRETCHES, _SEVERE_STRETCHES = 10, 5  # of maxlags + 1 periods each
_FURTHER = 4  # times as many lags, with which the covariance is compared
_LEAST_RATIO = 1.2**2
_MOST_AR_LAGS = 500


def _weights(serial: Serial, maxlags: int, periods: int) -> Array:
    weights = np.asarray(serial.kernel(maxlags), float)
    if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
        raise OptionError("The kernel must give a weight for each lag from 0 to maxlags.")
    return weights[: max(periods, 1)]


def _usual_lags(kind: str, periods: int) -> int:
    """pyfixest's rule for DK, and otherwise statsmodels'."""
    return int(periods**0.25 if kind == "DK" else 4 * (periods / 100) ** (2 / 9))


def _factor(fit: Fit, correction: str, groups: int) -> float:
    n, left = fit.cases, max(fit.cases - fit.parameters, 1)
    if correction == "cluster":
        return groups / max(groups - 1, 1) * (n - 1) / left
    return n / left if correction else 1.0


def _too_few(count: int, units: int, maxlags: int, severe: bool) -> Iterator[str]:
    periods = _SEVERE_PERIODS if severe else _FEWEST_PERIODS
    stretches = _SEVERE_STRETCHES if severe else _FEWEST_STRETCHES
    if units * count < periods or units * max(count / (maxlags + 1), 1) < stretches:
        wanted = max(_FEWEST_PERIODS, _FEWEST_STRETCHES * (maxlags + 1))
        yield (
            f"There are too few periods ({count:,}) for errors over time with maxlags={maxlags}, "
            f"so the intervals are likely too narrow. They need about {wanted:,}. "
            "In a panel, cluster by unit instead."
        )


def _out_of_reach(series: Series | None, maxlags: int) -> Iterator[str]:
    if series is not None and series.spacing and maxlags:
        gaps = np.diff(series.period)[np.diff(series.unit) == 0]
        sparse = series.period.max() > 2 * len(np.unique(series.period))
        if sparse or not len(gaps) or np.median(gaps) > maxlags:
            yield (
                f"A period of time was taken to be {series.spacing} long. Most such periods are "
                f"absent, so many rows have no neighbour within maxlags={maxlags}, and the errors "
                "may be too small. If time holds codes such as 20201 for a quarter, or irregular "
                "times, number the periods in order. Otherwise raise maxlags."
            )


def _negative(fit: Fit, near: Array) -> Iterator[str]:
    loadings = np.nan_to_num(fit.coefficients[1])
    if (np.einsum("ij,jk,ik->i", loadings, near, loadings) < 0).any():
        yield "This kernel gives negative variances, whose errors are NaN. Use kernel='bartlett'."


def _autoregressive(rho: Array, weights: Array, span: int) -> Array:
    """The long-run variance of such an AR(1) series, over what these weights would find of it."""
    lags = np.arange(1, min(span, len(weights) + _MOST_AR_LAGS))
    terms = 2 * (1 - lags / span) * np.clip(rho * span / max(span - 1, 1), 0, 0.99)[:, None] ** lags
    return (1 + terms.sum(axis=1)) / (1 + terms[:, : len(weights) - 1] @ weights[1:])


def _persistent(
    fit: Fit, meats: Sequence[Array], weights: Array, span: int, cells: int
) -> Iterator[str]:
    """By more lags, whose noise is that of a Bartlett estimate, or by the first lag alone."""
    loadings = np.nan_to_num(fit.coefficients[1])
    near, far, none, first = (variances(loadings, meat) for meat in meats)
    limit = max(_LEAST_RATIO, 1 + 3 * (_FURTHER * len(weights) / cells) ** 0.5)
    rho = np.divide(first - none, none, out=np.zeros_like(none), where=none > 0)
    if (
        larger := (far > limit * near) | (_autoregressive(rho, weights, span) > _LEAST_RATIO)
    ).any():
        yield (
            f"The serial correlation behind {listing(np.array(fit.design.names)[larger].tolist())} "
            "seems to outlast maxlags, so those intervals are likely too narrow. Raise maxlags, or "
            "model the persistence, as by differencing."
        )


def _uncorrected(fit: Fit, serial: Serial) -> Iterator[str]:
    if not serial.correction and (share := fit.parameters / fit.cases) > 0.1:
        yield (
            f"The fit uses up {share:.0%} of the degrees of freedom, for which these errors are "
            "not corrected, as in statsmodels. Add 'use_correction': True to cov_kwds."
        )


def _spacing(series: Series | None, count: int) -> str:
    if series is None or not series.spacing:
        return "The periods are the complete rows, in their order."
    absent = int(series.period.max()) + 1 - count
    return (
        f"The periods are {series.spacing} apart"
        + f", and {absent:,} are absent" * bool(absent)
        + "."
    )


def over_time(influences: Influences, kind: str, request: Request) -> Covariance:
    """Σ w(|s - t|) ψₛψₜ' within each unit, where ψₜ sums the influences of period t."""
    streamed, fit, serial = cast(StreamedInfluences, influences), influences.fit, request.serial
    fit.sample.all_rows("A covariance over time")
    serial, basis, series = cast(Serial, serial), np.eye(len(fit.estimate.theta)), None
    count = span = cells = fit.sample.n
    units = 1
    if serial.time is not None or serial.unit is not None:
        series = series_of([streamed], [basis], serial)
        count, units = (
            len(np.unique(series.period)),
            int(np.count_nonzero(np.diff(series.unit))) + 1,
        )
        span, cells = int(series.period.max()) + 1, len(series.sums)
    if cells < 2:
        raise DataError("All rows are in one period. Errors over time need many; check time.")
    maxlags = _usual_lags(kind, count) if serial.maxlags is None else serial.maxlags
    kernels = [_weights(serial, maxlags, span), bartlett(_FURTHER * (maxlags + 1) - 1)[:span]]
    runs: Iterator[Array]
    if series is None:
        runs = (rows for *_, rows in streamed.in_order(None, basis))
    else:
        runs = series.runs(max(len(kernels[1]) - 1, 1))
    near, *others = long_run(runs, [*kernels, bartlett(0), bartlett(1)])
    groups = units if kind == "hac-panel" else count
    severe = [
        *_too_few(count, units, maxlags, severe=True),
        *_out_of_reach(series, maxlags),
        *_negative(fit, near),
    ]
    doubts = [
        *([] if severe else _too_few(count, units, maxlags, severe=False)),
        *_persistent(fit, [near, *others], kernels[0], span, cells),
        *_uncorrected(fit, serial),
    ]
    df = 0 if kind == "HAC" else max(groups - 1, 1)
    found = Periods(count, units, maxlags, df, _spacing(series, count), doubts, severe)
    return Covariance(kind, near * _factor(fit, serial.correction, groups), periods=found)


def between_fits(
    fits: Sequence[Fit], bases: Sequence[Array], serial: Serial, maxlags: int
) -> Array:
    """The same sum for several fits side by side, without a small-sample factor."""
    series = series_of(list(map(StreamedInfluences, fits)), bases, serial)
    weights = _weights(serial, maxlags, int(series.period.max()) + 1)
    return long_run(series.runs(len(weights) - 1), [weights])[0]
