"""Sampled rows over the density of all rows."""

from __future__ import annotations  # so that help() shows the short names of types

import operator
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from subsampled_ols._helpers.checks import MOST_REPEATS, check_count, seed_from
from subsampled_ols._helpers.types import Array, Seed
from subsampled_ols.design import DesignData, Layout, Linear, Submatrix
from subsampled_ols.errors import InferenceWarning, OptionError
from subsampled_ols.formula import Design, columns_of
from subsampled_ols.models import BaseModel
from subsampled_ols.plots._style import (
    axes_or_new,
    check_model,
    check_results,
    method_color,
    place,
    plain,
    thinning,
)
from subsampled_ols.results import BaseResults
from subsampled_ols.sampling import Subsample

_BINS = 80


def _extent(pair: Linear, block: Submatrix) -> Array:
    points = block.times(pair)
    return np.array([-points.min(axis=0), points.max(axis=0)])


def _counts(pair: Linear, low: Array, step: Array, block: Submatrix) -> Array:
    cells = np.minimum((block.times(pair) - low) / step, _BINS - 1).astype(np.intp)
    return np.bincount(cells[:, 1] * _BINS + cells[:, 0], minlength=_BINS**2).reshape(_BINS, _BINS)


def _shift(design: Design, places: list[int]) -> Array:
    return np.append(design.shift, design.response_shift)[places]


def _density(data: DesignData, places: list[int]) -> tuple[Array, Array]:
    """The edges and counts of a histogram of two columns, where the response comes last."""
    layout = Layout(data.design, response=True)
    pair = Linear(layout, np.eye(data.design.p + 1)[:, places])
    lowest, high = data.fold(layout, partial(_extent, pair), lambda a, b: np.maximum(a, b), "Range")
    step = np.where(high > -lowest, high + lowest, 1.0) / _BINS
    counts = data.fold(layout, partial(_counts, pair, -lowest, step), operator.add, "Density")
    return _shift(data.design, places) - lowest + step * np.arange(_BINS + 1)[:, None], counts


def _shade(ax: Axes, edges: Array, counts: Array) -> QuadMesh:
    greys = LinearSegmentedColormap.from_list("greys", ["0.88", "0.35"])
    ax.use_sticky_edges = False  # or the zeros and ones of a logit would lie on the frame
    return ax.pcolormesh(
        *edges.T, np.ma.masked_equal(counts, 0), norm=LogNorm(), cmap=greys, rasterized=True
    )


def _drawn(results: BaseResults) -> Subsample:
    if not isinstance(sample := check_results(results)._fit.sample, Subsample):
        raise OptionError(
            f"A {results.method} fit has no sample to plot. Fit with a sampling method or r=."
        )
    return sample


def _scatter(ax: Axes, sample: Subsample, places: list[int], label: str, **style: Any) -> None:
    rows = np.column_stack([sample.x, sample.y])[thinning(len(sample.y))]
    x, y = (rows[:, places] + _shift(sample.design, places)).T
    size = float(np.clip(3000 / len(x), 4, 26))
    style |= {"color": method_color(sample.method), "edgecolors": "white", "rasterized": True}
    ax.scatter(x, y, s=size, linewidths=0.4 * (size > 10), label=label, **style)
    names = [*sample.design.names, sample.response]
    ax.set(xlabel=plain(names[places[0]]), ylabel=plain(names[places[1]]))


def plot_sample(
    results: BaseResults, x: str, y: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The sampled rows over the density of all rows.

    Parameters
    ----------
    results
        A fit to a sample. A planned or pickled one lacks the other rows, and shows no density.
    x, y
        Columns of the design, or the response, which is the default ``y``.
    ax
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from subsampled_ols import datasets, plots, smols
    >>> flights = datasets.make_flights(5_000, rng=0)  # simulated
    >>> res = smols("delay ~ dep_delay + taxi_out", flights, r=300, rng=1)
    >>> plots.plot_sample(res, "taxi_out").get_ylabel()
    'delay'
    """
    sample = _drawn(results)
    names = [*sample.design.names, sample.response]
    places = [place(x, names), place(y or names[-1], names)]
    ax = axes_or_new(ax)
    if sample.population is not None:
        mesh = _shade(ax, *_density(sample.population.data, places))
        ax.figure.colorbar(mesh, ax=ax, label="Rows of the data")
    _scatter(ax, sample, places, "Sampled rows")
    ax.legend(loc="upper right", markerscale=max(1, (len(sample.y) / 200) ** 0.3))
    return ax


def _only_regressor(design: Design) -> str:
    """The one column of the data on which predictions depend."""
    columns = columns_of(list(design.factors.values())) if design.formula else []
    if (
        len(columns) != 1
        or columns[0] not in design.names
        or {"offset", "exposure"} & {*design.extras}
    ):
        raise OptionError(
            "Fitted lines need a formula in one numeric column, such as 'y ~ x' or "
            "'y ~ x + I(x**2)', and no offset. For other models use plot_sample."
        )
    return columns[0]


def plot_against_uniform(
    model: BaseModel[Any] | BaseResults,
    r: int = 100,
    method: str = "auto",
    *,
    repeats: int = 30,
    rng: Seed = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """A uniform sample beside a method's, with the lines fitted to many such samples.

    Each panel shows all rows in grey, its first sample as points, a line for every sample, and
    the fit to all rows. The tighter the bundle of lines, the more precise the method.

    Parameters
    ----------
    model
        A model of any kind with one regressor, such as ``"y ~ x"``, or its results.
    r
        The size of each sample.
    method
        The sampling method of the right-hand panel.
    repeats
        The number of samples in each panel.
    rng
        A seed, or a NumPy generator.
    axes
        Two axes to draw on. By default a new figure.

    Returns
    -------
    tuple of two matplotlib.axes.Axes

    Examples
    --------
    >>> from subsampled_ols import SubsampledOLS, datasets, plots
    >>> flights = datasets.make_flights(5_000, rng=0)  # simulated
    >>> model = SubsampledOLS.from_formula("delay ~ dep_delay", flights)
    >>> left, right = plots.plot_against_uniform(model, r=100, repeats=5, rng=1)
    >>> left.get_title()
    '100 rows drawn uniformly'
    """
    model, repeats = check_model(model), check_count("repeats", repeats, MOST_REPEATS)
    data = model._population.data
    x = _only_regressor(data.design)
    if axes is not None and np.shape(np.asarray(axes, object)) != (2,):
        raise OptionError("axes must be two axes, as from plt.subplots(1, 2)[1].")
    seeds = np.random.default_rng(seed_from(rng)).integers(2**53, size=repeats).tolist()
    places = [data.design.names.index(x), data.design.p]
    edges, counts = _density(data, places)
    grid, panels = np.linspace(edges[0, 0], edges[-1, 0], 200), []
    with warnings.catch_warnings(
        action="ignore", category=InferenceWarning
    ):  # no interval is shown
        full = model.fit("FULL")
        for name in ("UNIF", method):
            fits = [model.fit(name, r=r, rng=seed) for seed in seeds]
            panels.append((_drawn(fits[0]), np.transpose([fit.predict({x: grid}) for fit in fits])))
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")[1]
    margin = 0.03 * (edges[-1] - edges[0])
    for ax, (sample, curves), how in zip(
        axes, panels, ("uniformly", f"by method={method!r}"), strict=True
    ):
        _shade(ax, edges, counts)
        _scatter(ax, sample, places, "One sample", zorder=4)
        drawn = ax.plot(grid, curves, color=method_color(sample.method), alpha=0.45, linewidth=0.8)
        drawn[0].set_label(f"Fits to {repeats:,} such samples")
        label = f"Fit to all {full.nobs:,.0f} rows (grey)"
        ax.plot(grid, full.predict({x: grid}), "--", color=method_color("FULL"), label=label)
        xlim, ylim = zip(edges[0] - margin, edges[-1] + margin, strict=True)
        ax.set(title=f"{sample.r:,} rows drawn {how}", xlim=xlim, ylim=ylim)
        ax.legend(loc="best", fontsize="small")
    axes[1].set_ylabel("")
    return axes[0], axes[1]
