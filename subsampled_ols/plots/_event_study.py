"""The coefficients of an event study, across time."""

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Design, Subterm
from subsampled_ols.plots._style import axes_or_new, check_results, method_color, plain
from subsampled_ols.results import BaseResults


def _dummies(design: Design, term: str | None) -> tuple[str, Subterm]:
    """The one factor whose levels each have a coefficient, and those columns."""
    found = [
        (name, part)
        for part in design.subterms
        for name, coding in part.contrasts.items()
        if coding.shape[1] == part.width and len(coding) > 2 and np.isin(coding, [0, 1]).all()
        if term is None or term in _names(design, part)
    ]
    for best in (lambda name, _: "Indicators(" in name, lambda _, part: len(part.factors) > 1):
        found = [each for each in found if best(*each)] or found
    if len(found) > 1:
        names = [design.names[part.start] for _, part in found]
        raise OptionError(
            f"Several terms could be the event study. Pass term=, as one of {listing(names)}."
        )
    if not found:
        named = "" if term is None else f" called {term!r}"
        raise OptionError(
            f"The model has no term{named} with a coefficient for each period. Write one as in "
            "'y ~ i(t, treated, ref=-1) | unit + year'."
        )
    return found[0]


def _names(design: Design, part: Subterm) -> list[str]:
    """The columns of the data and the coefficients, any of which names the term."""
    columns = [name for factor in part.factors for name in design.factors[factor].columns]
    return [*columns, *design.names[part.start : part.start + part.width]]


def _places(levels: Sequence[Hashable], estimated: Array) -> Array | None:
    """None unless they are numbers. A code for units that are never treated gets no place."""
    if not all(isinstance(level, Real) for level in levels):
        return None
    places = np.array(levels, float)
    span = places[estimated & np.isfinite(places)]
    reach = max(np.ptp(span), 2.0) if len(span) else np.inf
    near = np.isfinite(places) & (np.abs(places - np.median(span if len(span) else 0)) <= 2 * reach)
    return np.where(near, places, np.nan)


def plot_event_study(
    results: BaseResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Each period's coefficient with its interval. The reference period is an open circle at 0.

    Parameters
    ----------
    results
        A fit with a term such as ``i(t, treated, ref=-1)``.
    term
        One of that term's columns or coefficients, if the model has several such terms.
    alpha
        The intervals have the level 1 - alpha.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        Time runs from left to right.

    Examples
    --------
    >>> import numpy as np
    >>> from subsampled_ols import plots, smols
    >>> unit, t = np.divmod(np.arange(400), 8)
    >>> panel = {"unit": unit, "t": t - 4, "treated": unit % 2}
    >>> panel["y"] = (t >= 4) * (unit % 2) + np.random.default_rng(0).normal(size=400)  # simulated
    >>> res = smols("y ~ i(t, treated, ref=-1) | unit + t", panel, groups="unit")
    >>> ax = plots.plot_event_study(res)
    """
    design = check_results(results)._fit.design
    name, part = _dummies(design, term)
    coding, levels = part.contrasts[name], list(design.factors[name].levels or ())
    columns = part.start + coding.argmax(axis=1)
    table = np.column_stack([results.params, results.conf_int(alpha)])[columns]
    reference = ~coding.any(axis=1) | results._fit.estimate.aliased[columns]
    ax, color = axes_or_new(ax), method_color(results.method)
    if (places := _places(levels, ~reference)) is None:
        ax.set_xticks(places := np.arange(len(levels)), [plain(str(level)) for level in levels])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    middle, ends = table[~reference, 0], table[~reference, 1:].T
    label = f"Estimate and {100 * (1 - alpha):g}% interval"
    ax.errorbar(
        places[~reference], middle, np.abs(ends - middle), fmt="o", color=color, label=label
    )
    if len(bases := places[reference & ~np.isnan(places)]):
        ax.plot(bases, 0 * bases, "o", color=color, markerfacecolor="white", label="Reference")
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set(
        xlabel=plain(", ".join(design.factors[name].columns)),
        ylabel=f"Effect on {plain(results._fit.sample.response)}",
    )
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)  # clear of the bars
    return ax
