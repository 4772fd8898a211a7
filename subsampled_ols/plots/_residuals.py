"""Residuals against fitted values."""

from __future__ import annotations  # so that help() shows the short names of types

import numpy as np
from matplotlib.axes import Axes

from subsampled_ols._helpers.checks import check_flag
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Fit, LeastSquares
from subsampled_ols.plots._style import (
    MOST_POINTS,
    axes_or_new,
    check_results,
    method_color,
    plain,
    thinning,
)
from subsampled_ols.results import BaseResults
from subsampled_ols.sampling import DrawnSample, Scheme, Subsample

_MOST_BINS = 20
_FEWEST_IN_BIN = 25


def _rows(fit: Fit) -> Subsample:
    """The sample; for FULL, as many rows as a picture can hold."""
    if isinstance(fit.sample, Subsample):
        return fit.sample
    population = fit.sample.all_rows("A plot of the residuals")
    return DrawnSample.of(population, Scheme("UNIF"), min(fit.sample.n, MOST_POINTS), False, 0)


def _trend(fitted: Array, residual: Array, weight: Array, q: float | None) -> Array:
    """In bins of the fitted value: its weighted mean, and the residuals' mean or q-quantile."""
    count = int(np.clip(len(fitted) // _FEWEST_IN_BIN, 1, _MOST_BINS))
    bins = np.searchsorted(np.quantile(fitted, np.arange(1, count) / count), fitted)
    points = []
    for number in np.unique(bins):
        rows = np.flatnonzero(bins == number)
        rows = rows[np.argsort(residual[rows])]
        shares, values = weight[rows] / weight[rows].sum(), residual[rows]
        centre = shares @ values if q is None else values[np.searchsorted(shares.cumsum()[:-1], q)]
        points.append((shares @ fitted[rows], centre))
    return np.array(points).T


def plot_residuals(
    results: BaseResults, *, weighted: bool | None = None, ax: Axes | None = None
) -> Axes:
    """The residuals e, the response less its fitted value, against the fitted values.

    A line follows the weighted mean of e, or its q-th quantile after ``smquantreg``, in bins of
    the fitted value. It stays near zero if the model has the right shape. With a response of
    zeros and ones, read only the line.

    Parameters
    ----------
    results
        A fit of any kind. The points are its sampled rows; for FULL they are all rows, or 20,000
        at random.
    weighted
        Whether the points are √w·e, where w is a row's sampling weight times any ``weights``,
        scaled to a mean of 1. By default they are for least squares, and are not otherwise.
    ax
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from subsampled_ols import datasets, plots, smols
    >>> flights = datasets.make_flights(5_000, rng=0)  # simulated
    >>> res = smols("delay ~ dep_delay + taxi_out", flights, r=500, rng=1)
    >>> plots.plot_residuals(res).get_xlabel()
    'Fitted delay'
    """
    fit = check_results(results)._fit
    estimator, shift, sample = fit.estimator, fit.design.response_shift, _rows(fit)
    shift, less = (0.0, ", less its absorbed effects") if fit.design.absorbed else (shift, "")
    if weighted is None:
        weighted = isinstance(estimator, LeastSquares)
    x = sample.x[:, : fit.design.p] + (0 if sample.unexplained is None else sample.unexplained)
    mean = estimator.mean(x @ fit.estimate.coefficients + sample.offset)
    fitted, residual, weight = mean + shift, sample.y - mean, sample.draw.weight * sample.prior
    scaled = check_flag("weighted", weighted) and not np.allclose(weight / weight.mean(), 1)
    heights = np.sqrt(weight / weight.mean()) * residual if scaled else residual
    ax, some = axes_or_new(ax), thinning(len(fitted))
    ax.scatter(
        fitted[some],
        heights[some],
        s=8,
        color=method_color(results.method) if sample is fit.sample else "0.55",
        alpha=float(np.clip(2000 / len(fitted), 0.3, 0.9)),
        linewidths=0,
        rasterized=True,
    )
    ax.axhline(0, color="0.5", linewidth=0.8)
    q = estimator.quantile
    ax.plot(
        *_trend(fitted, residual, weight, q),
        marker=".",
        color=method_color("FULL"),
        label="Mean residual" if q is None else f"{q:g} quantile of the residuals",
    )
    ax.set_xlabel(f"Fitted {plain(sample.response)}{less}")
    ax.set_ylabel("Weighted residual" if scaled else "Residual")
    ax.legend(loc="upper right")
    return ax
