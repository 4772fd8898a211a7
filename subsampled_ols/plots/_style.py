"""What the plots share: colours, labels and the checks of their arguments."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from subsampled_ols._helpers.messages import nearest
from subsampled_ols.errors import InputTypeError, OptionError
from subsampled_ols.models import BaseModel
from subsampled_ols.results import BaseResults, SubsampledMultiResults

MOST_POINTS = 20_000
MARKERS = "os^vDP<>Xh"

_COLORS = {
    "UNIF": "#1f77b4",
    "AUTO": "#f26b0f",
    "RL": "#f26b0f",
    "IC": "#2fb344",
    "PL": "#8250c4",
    "RLNLEV": "#c1121f",
    "ICNLEV": "#0b7a5c",
    "PLNLEV": "#e377c2",
    "SLEV": "#17becf",
    "BLEV": "#8c564b",
    "ALEV": "#b5a300",
}


def method_color(method: str) -> str:
    """The colour that a method has in every plot, for use in your own.

    Parameters
    ----------
    method
        A sampling method. ``"auto"`` shares the colour of RL, its usual choice. ``"FULL"`` has
        the colour of the text, and any other name is grey.

    Returns
    -------
    str
        A colour as ``"#rrggbb"``.

    Examples
    --------
    >>> from subsampled_ols import plots
    >>> plots.method_color("UNIF")
    '#1f77b4'
    """
    name = str(method).upper()
    return to_hex(plt.rcParams["text.color"]) if name == "FULL" else _COLORS.get(name, "#7f7f7f")


def axes_or_new(ax: Axes | None, height: float = 4.2) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(name: object) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")


def place(name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise OptionError(f"The model has no column {name!r}. {nearest(name, names)}")
    return names.index(name)


def thinning(count: int) -> slice:
    """Few enough of so many points to keep a picture quick."""
    return slice(None, None, -(-count // MOST_POINTS))


def check_results(results: object) -> BaseResults:
    if isinstance(results, SubsampledMultiResults):
        raise InputTypeError(f"This plot shows one fit, such as results[{next(iter(results))!r}].")
    if not isinstance(results, BaseResults):
        raise InputTypeError(
            f"This plot needs the results of smols, smglm or smquantreg, not a "
            f"{type(results).__name__}."
        )
    return results


def check_model(model: object) -> BaseModel[Any]:
    """The model itself, or the one behind some results."""
    if isinstance(model, BaseResults):
        model._fit.sample.all_rows("This plot")
        model = model.model
    if not isinstance(model, BaseModel):
        raise InputTypeError(
            f"This plot needs a model or its results, not a {type(model).__name__}. Make one with "
            "SubsampledOLS.from_formula or smols."
        )
    return model
