"""A design whose columns are given outright, as an array or a frame."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._passes import DesignData, split_matrix, with_origin
from subsampled_ols.errors import DataError
from subsampled_ols.formula import (
    MOST_COLUMNS,
    Design,
    Extras,
    Factor,
    Subterm,
    evaluate,
    open_extras,
    open_rows,
    probe,
    too_wide,
)
from subsampled_ols.sources import SCAN_ROWS, Block, Source, computed, from_mapping

MATRIX = "exog"  # the one column of a source that holds a whole array


def _columns(exog: Any) -> dict[str, Any]:
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if not hasattr(exog, "columns"):
        matrix = np.asanyarray(exog)
        if matrix.ndim not in (1, 2):
            raise DataError(
                f"exog must be a frame or a dense array of rows and columns, not this "
                f"{type(exog).__name__} of shape {matrix.shape}."
            )
        return {MATRIX: matrix[:, 0] if matrix.shape[1:] == (1,) else matrix}
    keys = list(getattr(exog, "column_names", exog.columns))
    names = [str(key) for key in keys]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise DataError(f"exog has two columns named {listing(repeated)}. Rename or drop one.")
    return {name: exog[key] for name, key in zip(names, keys, strict=True)}


def _response(endog: Any, taken: dict[str, Any]) -> tuple[str, Any]:
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
        endog = np.asanyarray(endog)[:, 0]
    if np.ndim(endog) != 1:
        raise DataError(
            f"endog must be one column, but has shape {np.shape(endog)}. The order is "
            "(y, X), as in SubsampledOLS(y, X); for a formula use from_formula."
        )
    name = str(getattr(endog, "name", None) or "y")
    while name in taken:
        name += "_"
    return name, endog


def from_arrays(
    endog: Any, exog: Any, missing: str, extras: Extras
) -> tuple[Source, Callable[[Source], DesignData]]:
    """The arrays as a source, and what makes their design from it or from a part of it."""
    endog, exog = computed(endog), computed(exog)
    arrays = _columns(exog)
    factors = {k: Factor(k, (k,), width=_width(values)) for k, values in arrays.items()}
    p = sum(factor.width for factor in factors.values())
    if p > MOST_COLUMNS:
        raise too_wide(p, "exog")
    if not p:
        raise DataError("exog has no columns. Give it at least one.")
    response = None
    if endog is not None:
        name, values = _response(endog, arrays)
        arrays[name] = values
        response = Factor(name, (name,))
    named = hasattr(exog, "columns") or isinstance(exog, pd.Series)
    return from_mapping(arrays), partial(_design, factors, response, named, missing, extras)


def _design(
    factors: dict[str, Factor],
    response: Factor | None,
    named: bool,
    missing: str,
    extras: Extras,
    source: Source,
) -> DesignData:
    p = sum(factor.width for factor in factors.values())
    subterms = [Subterm((k,), {}, j, f.width) for j, (k, f) in enumerate(factors.items())]
    source, others = open_extras(extras, source, {}, source.names)
    design = Design(None, [""] * p, {}, factors, subterms, response, None, np.zeros(p), 0.0, others)
    rows = open_rows(source, design.used, missing)
    block = probe(rows)
    x, _ = split_matrix(design, evaluate(design.used, block), response=True)

    constant, ones = None, _constant_column(rows.source, list(factors), x)
    if ones is not None:
        constant = np.zeros(p)
        constant[ones] = 1 / x[0, ones]
    names = list(factors)
    if not named:
        names = [f"x{number}" for number in range(1, p + (ones is None))]
        if ones is not None:
            names.insert(ones, "const")
    terms = {name: (j, j + 1) for j, name in enumerate(names)}
    design = replace(design, names=names, terms=terms, constant=constant)
    return DesignData(with_origin(design, block), rows)


def _width(values: Any) -> int:
    return int(values.shape[1]) if getattr(values, "ndim", 1) == 2 else 1


def _stays_constant(name: str, place: int, value: float, block: Block) -> bool:
    column = block.columns[name]
    cells = column.values[:, place] if column.values.ndim == 2 else column.floats()
    return not ((cells < value) | (cells > value)).any()


def _constant_column(source: Source, names: list[str], head: Array) -> int | None:
    """The first column that is constant in all rows, not just the first ones."""
    for place in np.flatnonzero((head == head[0]).all(axis=0) & (head[0] != 0)).tolist():
        name = names[place if len(names) > 1 else 0]
        job = partial(_stays_constant, name, place, head[0, place])
        if all(source.map(job, [name], 4 * SCAN_ROWS, "Reading")):
            return int(place)
    return None


def new_rows(design: Design, exog: Any) -> dict[str, Any]:
    """New data for a design given as arrays: by name if the names are there, else by position."""
    names = list(design.factors)
    if isinstance(exog, dict) or set(names) <= set(map(str, getattr(exog, "columns", ()))):
        return exog if isinstance(exog, dict) else _columns(exog)
    if hasattr(exog, "columns") and names != [MATRIX]:
        raise DataError(f"The new data must have the columns {listing(names)}.")
    matrix = np.asanyarray(exog)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if design.p == 1 else (1, -1))
    if matrix.shape[1:] != (design.p,):
        raise DataError(
            f"The new data have shape {matrix.shape}; the model needs {design.p} columns."
        )
    if len(names) == 1 and design.p > 1:
        return {MATRIX: matrix}
    return dict(zip(names, matrix.T, strict=True))
