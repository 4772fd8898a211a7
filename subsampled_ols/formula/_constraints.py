"""Linear functions of β, from the ways in which users write them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import listing, nearest
from subsampled_ols._helpers.types import Array, Contrasts, Terms
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._design import Design


def constraint(design: Design, given: Contrasts) -> tuple[Array, Array]:
    """L and q. A frame or Series is matched to the coefficients by label."""
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if unknown := [name for name in given.columns if name not in design.names]:
            raise OptionError(
                f"{listing(unknown)} is not among the coefficients. Use the names in params.index."
            )
        given = given.reindex(columns=design.names, fill_value=0.0)
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
        rows = constraint(design, given[0])[0]
        values = np.asarray(given[1], dtype=float).ravel()
        if len(values) not in (1, len(rows)):
            raise OptionError(f"q has {len(values)} values for {len(rows)} rows. Give one a row.")
        return rows, np.broadcast_to(values, len(rows))
    rows, values = _patsy.linear_constraint(given, design.names)
    if not np.isfinite(rows).all():
        raise OptionError("The contrast has NaN or infinite entries. Give finite numbers.")
    return rows, values


def functions_named(design: Design, given: Contrasts) -> Array:
    """L from the names of terms or coefficients, contrast strings, or a matrix."""
    items = [given] if isinstance(given, str) else given
    if not (isinstance(items, list | tuple) and items and all(isinstance(i, str) for i in items)):
        return constraint(design, np.asarray(given) if isinstance(given, tuple) else given)[0]
    slices = {"".join(name.split()): span for name, span in design.terms.items()}
    parts = []
    for item in items:
        if span := slices.get("".join(item.split())):
            parts.append(np.eye(span[1] - span[0], design.p, span[0]))
        elif item.isidentifier() and item not in design.names:
            raise OptionError(
                f"The model has no term {item!r}. {nearest(item, list(design.terms))}"
            )
        else:
            parts.append(constraint(design, item)[0])
    return np.vstack(parts)


def spell(row: Array, names: Sequence[str]) -> str:
    """A row of L as text, such as ``a - 2 * b``."""
    used = np.flatnonzero(row)
    text = ""
    for j in used[:6]:
        size = "" if abs(row[j]) == 1 else f"{abs(row[j]):g} * "
        text += f" {'-' if row[j] < 0 else '+'} {size}{names[j]}"
    text = text.removeprefix(" + ").replace(" - ", "-", text.startswith(" - "))
    return text + (" + ..." if len(used) > 6 else "")


def columns_named(design: Design, terms: Terms | None) -> list[int]:
    """The places of these coefficients or terms, in the order given; for None, all."""
    if terms is None:
        return list(range(design.p))
    spans = {name: range(*span) for name, span in design.terms.items()}
    spans |= {name: range(j, j + 1) for j, name in enumerate(design.names)}
    names = [terms] if isinstance(terms, str) else list(terms)
    for name in (name for name in names if name not in spans):
        raise OptionError(f"The model has no column {name!r}. {nearest(str(name), list(spans))}")
    if not names:
        raise OptionError("terms is empty. Name a coefficient or a term, or leave terms out.")
    return list(dict.fromkeys(j for name in names for j in spans[name]))
