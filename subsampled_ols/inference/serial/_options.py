"""The options of the covariances over time, with statsmodels' names and defaults."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Array, PerRow
from subsampled_ols.errors import OptionError
from subsampled_ols.inference._records import Serial
from subsampled_ols.sources import computed

OVER_TIME = ("maxlags", "time", "unit", "kernel", "weights_func")
_USUAL_CORRECTION = {"HAC": "", "hac-panel": "hac", "hac-groupsum": "cluster", "DK": "cluster"}


def bartlett(maxlags: int) -> Array:
    return 1 - np.arange(maxlags + 1) / (maxlags + 1)


def uniform(maxlags: int) -> Array:
    return np.ones(maxlags + 1)


def _kernel(given: Any) -> Callable[[int], Array]:
    known = {"bartlett": bartlett, "uniform": uniform}
    return given if callable(given) else known[choice("kernel", given, list(known))]


def _correction(kind: str, given: Any) -> str:
    if isinstance(given, str):
        name = choice("use_correction", given, ["hac", "cluster", "c", "clu"])
        return "hac" if name == "hac" or kind == "HAC" else "cluster"
    if given is None:
        return _USUAL_CORRECTION[kind]
    return (_USUAL_CORRECTION[kind] or "hac") if given else ""


def take_serial(kind: str, given: dict[str, Any], groups: PerRow | None) -> Serial:
    """Its own options are taken out of ``given``."""
    maxlags, time = given.pop("maxlags", None), given.pop("time", None)
    if maxlags is not None and (
        isinstance(maxlags, bool) or not isinstance(maxlags, Integral) or int(maxlags) < 0
    ):
        raise OptionError(f"maxlags={maxlags!r} must be a whole number of periods, 0 or more.")
    units = [
        k for k in (given.pop("unit", None), given.pop("groups", None), groups) if k is not None
    ]
    named_groups = groups is not None and kind != "hac-panel"
    if len(units) > 1 or named_groups:
        raise OptionError(
            f"groups= is for clusters. With cov_type={kind!r}, name a panel's units once, as in "
            "cov_kwds={'time': 'year', 'unit': 'firm'}."
        )
    if time is None and kind != "HAC" and not (kind == "hac-panel" and units):
        raise OptionError(
            f"cov_type={kind!r} needs the periods, as in cov_kwds={{'time': 'year', 'maxlags': 3}}."
        )
    across_units = kind in ("DK", "hac-groupsum")  # these sum over the units
    return Serial(
        None if maxlags is None else int(maxlags),
        _kernel(given.pop("weights_func", given.pop("kernel", "bartlett"))),
        computed(time),
        computed(units[0]) if units and not across_units else None,
        _correction(kind, given.pop("use_correction", None)),
        restarts=kind == "hac-panel" and not units,
    )
