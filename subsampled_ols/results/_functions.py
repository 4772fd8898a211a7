"""Tables for nonlinear functions of the coefficients, from the ways in which users give them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import InferenceWarning, OptionError
from subsampled_ols.formula import arithmetic
from subsampled_ols.inference import Inference, Reference, Tangent, ratio, tangent

OneFunction = str | Callable[[pd.Series], Any]
Functions = OneFunction | Sequence[OneFunction] | Mapping[str, OneFunction]


@dataclass(frozen=True)
class _Function:
    labels: list[Any]
    at: Callable[[Array], Array]  # a row for each label, and a column for each set of estimates
    null: float = 0.0


def _from_text(text: str, label: object, params: pd.Series) -> _Function:
    function, null = arithmetic(text, list(params.index))
    return _Function([text if label is None else label], lambda at: function(at)[None], null)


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


def _from_code(function: Callable[[pd.Series], Any], label: object, params: pd.Series) -> _Function:
    def at(estimates: Array) -> Array:
        found = np.full((len(first), estimates.shape[1]), np.nan)
        for k, column in enumerate(estimates.T):
            # Such as math.log raise outside their domain, where NumPy gives NaN.
            with suppress(ArithmeticError, ValueError):
                returned = function(pd.Series(column, params.index, copy=True))
                found[:, k] = [*returned.values()] if isinstance(returned, dict) else returned
        return found

    first = _numbers(returned := function(params.copy()))
    if np.isscalar(returned):
        name = getattr(function, "__name__", "")
        return _Function([label or (name if name.isidentifier() else "function")], at)
    return _Function([f"{label}[{key}]" if label else key for key in first.index], at)


def _parsed(given: Functions, params: pd.Series) -> list[_Function]:
    pairs: list[tuple[Any, Any]] = [(None, given)]
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple):
        pairs = [(None, item) for item in given]
    if not pairs or not all(isinstance(item, str) or callable(item) for _, item in pairs):
        raise OptionError(
            f"delta_method takes an expression, such as 'np.exp({params.index[-1]})', a function "
            "of params, or a list or dict of those."
        )
    return [
        _from_text(item, label, params)
        if isinstance(item, str)
        else _from_code(item, label, params)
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


def delta_table(inference: Inference, given: Functions, alpha: float) -> pd.DataFrame:
    alpha, (estimates, loadings) = check_share("alpha", alpha), inference.fit.coefficients
    functions = _parsed(given, pd.Series(estimates, inference.fit.design.names))
    found = tangent(
        inference, lambda at: np.vstack([each.at(at) for each in functions]), estimates, loadings
    )
    labels = [label for each in functions for label in each.labels]
    warn_of_curvature(found, labels)
    nulls = np.array([each.null for each in functions for _ in each.labels])
    errors = np.sqrt(inference.variances(found.loadings))
    reference = Reference.of(inference, found.loadings)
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
