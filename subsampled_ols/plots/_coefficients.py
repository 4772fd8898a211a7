"""Coefficients and their intervals."""

from __future__ import annotations  # so that help() shows the short names of types

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from subsampled_ols._helpers.checks import check_flag
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.plots._style import MARKERS, axes_or_new, method_color, place, plain
from subsampled_ols.results import BaseResults

_MOST_TERMS = 40
_LARGEST_EXPONENT = 200
_WIDEST_RANGE = 50  # of the terms' sizes, beyond which the smallest would vanish on a linear axis


def _named(fits: Mapping[str, Any], names: list[str], asked: Sequence[str]) -> list[str]:
    designs = [fit._fit.design for fit in fits.values() if isinstance(fit, BaseResults)]
    found = []
    for term in asked:
        parts = [d.names[j] for d in designs if term in d.terms for j in range(*d.terms[term])]
        found += parts or [names[place(term, names)]]
    return list(dict.fromkeys(found))


def _ticks(unit: float, most: float, exponentiate: bool) -> list[float]:
    """Round numbers, about evenly spread on either side of no effect."""
    steps = unit * np.sinh(np.arcsinh(most / unit) * np.array([-0.95, -0.5, 0.5, 0.95]))
    if not exponentiate:
        return [0.0, *(float(f"{step:.0e}") for step in steps)]
    places = np.maximum(1 - np.floor(np.log10(np.abs(steps))).astype(int), 1)
    return [1.0, *(float(f"{r:.{k}g}") for r, k in zip(np.exp(steps), places, strict=True))]


def scale_for(ax: Axes, reach: Array, exponentiate: bool) -> None:
    """``reach`` is how far each term's interval goes from no effect."""
    reach = reach[np.isfinite(reach) & (reach > 0)]
    if not len(reach) or reach.max() <= _WIDEST_RANGE * reach.min():
        if not exponentiate:
            ax.ticklabel_format(axis="x", scilimits=(-2, 4))
            return
        ax.set_xscale("log")
        wide = len(reach) and reach.max() > 1
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if wide else MaxNLocator(7))
    else:
        unit = 10 ** np.floor(np.log10(reach.min()))
        ticks = _ticks(unit, reach.max(), exponentiate)
        ax.set_xscale("function", functions=_compressed(unit, exponentiate))
        ax.xaxis.set_major_locator(FixedLocator(sorted(ticks)))
    ax.xaxis.set_major_formatter("{x:.10g}")
    ax.xaxis.set_minor_locator(NullLocator())


def _compressed(unit: float, exponentiate: bool) -> tuple[Any, Any]:
    """Linear within a unit of no effect and logarithmic beyond, with its inverse."""
    if exponentiate:
        return (
            lambda x: np.arcsinh(np.log(np.maximum(x, 1e-300)) / unit),
            lambda y: np.exp(np.minimum(unit * np.sinh(y), 700)),
        )
    return lambda x: np.arcsinh(x / unit), lambda y: unit * np.sinh(y)


def plot_coefficients(
    results: BaseResults | Mapping[str, BaseResults],
    terms: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Coefficients with their intervals, in the colour of each fit's method.

    Parameters
    ----------
    results
        One fit, or a dict of fits whose keys go in the legend. Fits by the same method get
        different markers.
    terms
        The coefficients or whole terms to show. By default the first 40, less the intercept.
    alpha
        One less the intervals' level.
    exponentiate
        Show exp(coefficient), such as an odds ratio, on a logarithmic axis.
    ax
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        If some terms are far smaller than others, its axis is compressed so that all stay visible.

    Examples
    --------
    >>> from subsampled_ols import datasets, plots, smols
    >>> flights = datasets.make_flights(5_000, rng=0)  # simulated
    >>> res = smols("delay ~ taxi_in + taxi_out", flights, r=500, rng=1)
    >>> plots.plot_coefficients({"sample": res, "all rows": res.model.fit("FULL")}).get_xlabel()
    'Coefficient and 95% interval'
    """
    fits: dict[str, Any] = dict(results) if isinstance(results, Mapping) else {"": results}
    names = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
    slopes = [name for name in names if name not in ("Intercept", "const")] or names
    asked = [terms] if isinstance(terms, str) else terms
    shown = slopes[:_MOST_TERMS] if asked is None else _named(fits, names, asked)
    ours = [fit for fit in fits.values() if isinstance(fit, BaseResults)]
    label = "Coefficient"
    if check_flag("exponentiate", exponentiate):
        labels = {fit._ratio_name() for fit in ours}
        label = (labels.pop() if len(labels) == 1 else "exp(coef)").capitalize()
    shown_as, reach = np.exp if exponentiate else np.asarray, []
    ax = axes_or_new(ax, 1.3 + len(shown) * (0.15 + 0.1 * len(fits)))
    marks, used = [], Counter[str]()
    for number, fit in enumerate(fits.values()):
        estimate, bounds = fit.params.reindex(shown), fit.conf_int(alpha).reindex(shown)
        if exponentiate and (huge := bounds.abs().max(axis=1) > _LARGEST_EXPONENT).any():
            raise OptionError(
                f"The ratio for one unit of {listing(bounds.index[huge])} is too large or small to "
                "draw. Rescale that column, or choose others with terms=."
            )
        reach.append(bounds.abs().max(axis=1).to_numpy())
        middle, ends = shown_as(estimate.to_numpy()), shown_as(bounds.to_numpy().T)
        heights = np.arange(len(shown)) + 0.6 * (number - (len(fits) - 1) / 2) / len(fits)
        color = method_color(fit.method if isinstance(fit, BaseResults) else "")
        marks.append(
            ax.errorbar(
                middle,
                heights,
                xerr=np.abs(ends - middle),
                fmt=MARKERS[used[color] % len(MARKERS)],
                color=color,
                markerfacecolor=ax.get_facecolor() if used[color] % 2 else color,
                markersize=5,
            )
        )
        used[color] += 1
    scale_for(ax, np.fmax.reduce(reach), exponentiate)
    ax.axvline(1 if exponentiate else 0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), map(plain, shown))
    ax.set_ylim(len(shown) - 0.5, -0.5)
    cut = f" (first {len(shown)} of {len(slopes)})" if asked is None and shown != slopes else ""
    ax.set_xlabel(f"{label} and {100 * (1 - alpha):g}% interval{cut}")
    if isinstance(results, Mapping):
        ax.legend(marks, list(map(plain, fits)), loc="upper left", bbox_to_anchor=(1, 1))
    return ax
