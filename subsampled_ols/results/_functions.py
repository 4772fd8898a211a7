"""Tables for nonlinear functions of the coefficients, from the ways in which users give them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import InferenceWarning, OptionError
from subsampled_ols.formula import arithmetic
from subsampled_ols.inference import Estimates, Reference, Tangent, ratio, tangent

OneFunction = str | Callable[[Any], Any]
Functions = OneFunction | Sequence[OneFunction] | Mapping[str, OneFunction]


@dataclass(frozen=True)
class _Function:
    labels: list[Any]
    at: Callable[[Array], Array]  # a row for each label, and a column for each set of estimates
    null: float = 0.0


@dataclass(frozen=True)
class Shown:
    """How users' functions see the estimates."""

    places: Mapping[str, int]  # by the names that an expression may use
    params: Callable[[Array], pd.Series | pd.DataFrame]


def _places(names: Sequence[str]) -> dict[str, int]:
    return {name: place for place, name in enumerate(names)}


def _from_text(text: str, label: object, shown: Shown) -> _Function:
    (function, null), rows = arithmetic(text, list(shown.places)), list(shown.places.values())
    return _Function([text if label is None else label], lambda at: function(at[rows])[None], null)


def _numbers(returned: Any) -> pd.Series:
    try:
        found = pd.Series(returned, dtype=float)
    except (TypeError, ValueError):
        found = pd.Series()
    if found.empty:
        raise OptionError(
            f"The function returned {type(returned).__name__}. It must return a number, or "
            "several in a list, a flat array, a dict or a Series."
        )
    return found


def _from_code(
    function: Callable[[Any], Any], label: object, centre: Array, shown: Shown
) -> _Function:
    def at(estimates: Array) -> Array:
        found = np.full((len(first), estimates.shape[1]), np.nan)
        for k, column in enumerate(estimates.T):
            # Such as math.log raise outside their domain, where NumPy gives NaN.
            with suppress(ArithmeticError, ValueError):
                returned = function(shown.params(column))
                found[:, k] = [*returned.values()] if isinstance(returned, dict) else returned
        return found

    first = _numbers(returned := function(shown.params(centre)))
    if np.isscalar(returned):
        name = getattr(function, "__name__", "")
        return _Function([label or (name if name.isidentifier() else "function")], at)
    return _Function([f"{label}[{key}]" if label else key for key in first.index], at)


def is_text(given: Functions) -> bool:
    """Whether they are all expressions."""
    items = given.values() if isinstance(given, Mapping) else given
    return isinstance(items, Iterable) and all(isinstance(item, str) for item in items)


def _parsed(given: Functions, centre: Array, shown: Shown) -> list[_Function]:
    pairs: list[tuple[Any, Any]] = [(None, given)]
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple):
        pairs = [(None, item) for item in given]
    if not pairs or not all(isinstance(item, str) or callable(item) for _, item in pairs):
        raise OptionError(
            f"delta_method takes an expression, such as 'np.exp({[*shown.places][-1]})', a "
            "function of params, or a list or dict of those."
        )
    return [
        _from_text(item, label, shown)
        if isinstance(item, str)
        else _from_code(item, label, centre, shown)
        for label, item in pairs
    ]


def warn_of_curvature(found: Tangent, labels: Sequence[object]) -> None:
    labelled = np.array([str(label) for label in labels], object)
    if (lost := np.isnan(found.loadings).any(axis=1)).any():
        warn(
            f"There is no standard error for {listing(labelled[lost])}. The function is not "
            "defined at the estimates or beside them, or it needs a coefficient that is NaN.",
            InferenceWarning,
        )
    if found.curved.any():
        warn(
            f"The interval and test are unreliable for {listing(labelled[found.curved])}, since "
            "the function is far from linear within the interval. A ratio is so when its "
            "denominator may be near 0. Use more rows, or take the interval on another scale, "
            "such as a difference or a logarithm.",
            InferenceWarning,
        )


def delta_table(
    inference: Estimates, given: Functions, alpha: float, shown: Shown | None = None
) -> pd.DataFrame:
    alpha, names = check_share("alpha", alpha), inference.design.names
    estimates, loadings = inference.functions(np.eye(len(names)))
    shown = shown or Shown(_places(names), partial(pd.Series, index=names, copy=True))
    functions = _parsed(given, estimates, shown)
    found = tangent(
        inference, lambda at: np.vstack([each.at(at) for each in functions]), estimates, loadings
    )
    labels = [label for each in functions for label in each.labels]
    warn_of_curvature(found, labels)
    nulls = np.array([each.null for each in functions for _ in each.labels])
    errors = np.sqrt(inference.variances(found.loadings))
    reference = inference.reference(found.loadings)
    return estimates_table(found.values, errors, reference, alpha, nulls).set_axis(labels)


def estimates_table(
    values: Array, errors: Array, reference: Reference, alpha: float, nulls: Array | float = 0.0
) -> pd.DataFrame:
    """The columns of a summary: estimates, errors, tests and intervals."""
    letter, statistics = "t" if reference.use_t else "z", ratio(values - nulls, errors)
    margin = reference.critical(alpha / 2) * errors
    columns = {
        "coef": values,
        "std err": errors,
        letter: statistics,
        f"P>|{letter}|": 2 * reference.upper_tail(np.abs(statistics)),
        f"[{alpha / 2:g}": values - margin,
        f"{1 - alpha / 2:g}]": values + margin,
    }
    return pd.DataFrame(columns)
