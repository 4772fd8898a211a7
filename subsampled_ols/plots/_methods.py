"""Sampling methods side by side."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from subsampled_ols._helpers.messages import choice
from subsampled_ols.errors import OptionError
from subsampled_ols.models import BaseModel
from subsampled_ols.plots._style import MARKERS, axes_or_new, check_model, method_color, plain
from subsampled_ols.results import BaseResults
from subsampled_ols.sampling import METHODS, ScoringOptions

_QUANTITIES = {"beta": "β", "Xbeta": "Xβ", "XtXbeta": "X'Xβ"}
_MARKERS = dict(zip(METHODS, MARKERS, strict=False))


def plot_probabilities(
    model: BaseModel[Any] | BaseResults,
    methods: Sequence[str] = ("IC", "RL", "PL", "ICNLEV", "RLNLEV", "PLNLEV", "SLEV", "BLEV"),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Box plots of the positive probabilities on a log scale. Whiskers reach the extremes.

    Parameters
    ----------
    model
        A model of any kind, or results that still have their data.
    methods
        The sampling methods, a box for each.
    ax
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from subsampled_ols import SubsampledOLS, datasets, plots
    >>> model = SubsampledOLS.from_formula("y ~ .", datasets.make_regression("T3", rng=0))
    >>> plots.plot_probabilities(model, ["RL", "BLEV"]).get_ylabel()
    'Sampling probability'
    """
    model, boxes = check_model(model), []
    population = model._population
    for method in [methods] if isinstance(methods, str) else methods:
        options = ScoringOptions(choice("method", method, ["auto", *METHODS, "FULL"]))
        scheme = options.scheme(
            population.data.design, seeks_residuals=model._estimator.seeks_residuals
        )
        _, values = population.distribution(scheme).probabilities()
        quartiles = np.quantile(values[values > 0], [0, 0.25, 0.5, 0.75, 1])
        keys = ("whislo", "q1", "med", "q3", "whishi")
        boxes.append({"label": method, **dict(zip(keys, quartiles, strict=True))})
    ax = axes_or_new(ax)
    median = {"color": method_color("FULL"), "linewidth": 1.5}
    drawn = ax.bxp(boxes, showfliers=False, patch_artist=True, medianprops=median)
    for patch, box in zip(drawn["boxes"], boxes, strict=True):
        patch.set_facecolor(method_color(box["label"]))
    ax.axhline(1 / model.nobs, color=method_color("UNIF"), linestyle=":", label="uniform")
    ax.set(yscale="log", ylabel="Sampling probability")
    ax.tick_params(axis="x", labelrotation=45)
    ax.legend(loc="best")
    return ax


def plot_errors(
    table: pd.DataFrame, quantity: str = "beta", measure: str = "mse", *, ax: Axes | None = None
) -> Axes:
    """Error against the sample size, with a line for each method.

    Parameters
    ----------
    table
        The frame that ``simulation.simulate`` returns.
    quantity
        ``"beta"``, ``"Xbeta"`` or ``"XtXbeta"``.
    measure
        ``"mse"``, ``"variance"`` or ``"squared_bias"``.
    ax
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from subsampled_ols import SubsampledOLS, datasets, plots, simulation
    >>> model = SubsampledOLS.from_formula("y ~ .", datasets.make_regression("T3", rng=0))
    >>> table = simulation.simulate(model, ["UNIF", "RL"], [100, 400], repeats=10, rng=0)
    >>> plots.plot_errors(table, "Xbeta").get_ylabel()
    'Mean squared error of Xβ'
    """
    quantity = choice("quantity", quantity, list(_QUANTITIES))
    labels = {"mse": "Mean squared error", "variance": "Variance", "squared_bias": "Squared bias"}
    measure = choice("measure", measure, list(labels))
    if not {"quantity", "method", "r", measure} <= set(getattr(table, "columns", ())):
        raise OptionError("table must be the frame that simulation.simulate returns.")
    rows = table[table["quantity"] == quantity]
    if rows.duplicated(["method", "r"]).any():
        raise OptionError("The table has several rows for one method and r. Select one study.")
    ax = axes_or_new(ax)
    for number, (method, line) in enumerate(rows.groupby("method", sort=False)):
        line = line.sort_values("r")
        ax.plot(
            line["r"],
            line[measure],
            color=method_color(method),
            linestyle="--" if method == "auto" else "-",  # it shares RL's colour
            marker=_MARKERS.get(method, MARKERS[number % len(MARKERS)]),
            markersize=4,
            label=plain(method),
        )
    ax.set(xscale="log", yscale="log", xlabel="Sample size r")
    ax.set_ylabel(f"{labels[measure]} of {_QUANTITIES[quantity]}")
    sizes = np.unique(rows["r"])
    far = np.diff(np.log(sizes), append=np.inf) >= np.log(sizes[-1] / sizes[0]) / 6
    ax.set_xticks(sizes[far], [f"{size:,}" for size in sizes[far]])
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small", loc="upper right")
    return ax
