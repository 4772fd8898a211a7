"""One coefficient across the fits of several responses or quantiles."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from subsampled_ols._helpers.checks import check_flag
from subsampled_ols._helpers.messages import listing
from subsampled_ols.errors import InputTypeError, OptionError
from subsampled_ols.plots._coefficients import scale_for
from subsampled_ols.plots._style import axes_or_new, method_color, plain
from subsampled_ols.results import SubsampledMultiResults


def _coefficient(results: object, term: str | None) -> str:
    if not isinstance(results, SubsampledMultiResults):
        raise InputTypeError(
            "This plot needs the results of several responses or quantiles, as from "
            "smols('a + b ~ x', data) or smquantreg(..., q=[0.1, 0.5, 0.9])."
        )
    names = results._terms(term)
    if term is None:
        names = [name for name in names if name != "Intercept"] or names
    if len(names) > 1:
        raise OptionError(f"This plot shows one coefficient. Name one of {listing(names)}.")
    return names[0]


def _of(intervals: pd.DataFrame, name: str) -> pd.DataFrame:
    return pd.DataFrame(intervals.xs(name, level="term"))


def _color(results: SubsampledMultiResults) -> str:
    return method_color(next(iter(results.values())).method)


def plot_forest(
    results: SubsampledMultiResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    simultaneous: bool = False,
    exponentiate: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """One coefficient with its interval, in a line for each response.

    Parameters
    ----------
    results
        The fits of several responses.
    term
        The coefficient. It can be left out if there is only one besides the intercept.
    alpha
        The intervals have the level 1 - alpha.
    simultaneous
        Whether they all hold together, rather than each alone.
    exponentiate
        Whether to show ratios, such as odds ratios.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from subsampled_ols import datasets, plots, smols
    >>> flights = datasets.make_flights(5_000, rng=0)  # simulated
    >>> many = smols("delay + taxi_in ~ dep_delay", flights)
    >>> ax = plots.plot_forest(many, "dep_delay")
    """
    name, together = _coefficient(results, term), check_flag("simultaneous", simultaneous)
    intervals = results.simultaneous_conf_int(name, alpha) if together else results.conf_int(alpha)
    bounds, label = _of(intervals, name), "Coefficient"
    if check_flag("exponentiate", exponentiate):
        label = next(iter(results.values()))._ratio_name().capitalize()
    shown_as = np.exp if exponentiate else np.asarray
    middle = shown_as(results.params.loc[name, bounds.index].to_numpy())
    ax, heights = axes_or_new(ax, 1.3 + 0.25 * len(bounds)), np.arange(len(bounds))
    reach = np.abs(shown_as(bounds.to_numpy().T) - middle)
    ax.errorbar(middle, heights, xerr=reach, fmt="o", color=_color(results), markersize=5)
    scale_for(ax, bounds.abs().max(axis=1).to_numpy(), exponentiate)
    ax.axvline(1 if exponentiate else 0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_yticks(heights, map(plain, bounds.index))
    ax.set_ylim(len(bounds) - 0.5, -0.5)
    kind = f"{100 * (1 - alpha):g}% {'simultaneous ' * together}interval"
    ax.set_xlabel(f"{label} of {plain(name)} and {kind}")
    return ax


def plot_quantiles(
    results: SubsampledMultiResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """One coefficient across the quantiles, with a band for each alone and one for all together.

    Parameters
    ----------
    results
        The result of ``smquantreg`` with a list of quantiles.
    term
        The coefficient. It can be left out if there is only one besides the intercept.
    alpha
        The bands have the level 1 - alpha.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from subsampled_ols import datasets, plots, smquantreg
    >>> flights = datasets.make_flights(5_000, rng=0)  # simulated
    >>> many = smquantreg("delay ~ dep_delay", flights, q=[0.25, 0.5, 0.75])
    >>> ax = plots.plot_quantiles(many, "dep_delay")
    """
    name = _coefficient(results, term)
    if isinstance(next(iter(results)), str):
        raise OptionError("This plot needs the quantiles of one response. Use plot_forest instead.")
    ax, color, level = axes_or_new(ax), _color(results), f"{100 * (1 - alpha):g}%"
    bands = {
        f"{level} band for all quantiles together": results.simultaneous_conf_int(name, alpha),
        f"{level} interval for each quantile": results.conf_int(alpha),
    }
    for (label, intervals), shade in zip(bands.items(), (0.12, 0.25), strict=True):
        band = _of(intervals, name).sort_index()
        ax.fill_between(band.index, band[0], band[1], color=color, alpha=shade, lw=0, label=label)
    estimates = results.params.loc[name].sort_index()
    ax.plot(estimates.index, estimates.to_numpy(), "o-", color=color, markersize=4)
    ax.set(xlabel="Quantile", ylabel=f"Coefficient of {plain(name)}")
    ax.legend()
    return ax
