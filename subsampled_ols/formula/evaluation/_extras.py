"""What each row has besides its terms: a weight, a place in a subset, an offset, an exposure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.types import Array, Named
from subsampled_ols.errors import DataError, DataWarning, FormulaError, FormulaWarning
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._specification import WEIGHTS, Extras
from subsampled_ols.formula.parsing._rewrite import outer_parts, quote, rewrite
from subsampled_ols.sources import Block, Column, Source, View, computed, require_aligned, to_column


class Observed(NamedTuple):
    """What an estimator knows of some rows besides their design."""

    y: Array
    weight: Array | float = 1.0  # all told, with the next two multiplied in
    offset: Array | float = 0.0
    frequency: Array | float = 1.0  # the number of separate cases for which a row stands
    trials: Array | float = 1.0


def extra_name(role: str) -> str:
    return f"({role})"  # no term is spelt like this


def open_extras(
    given: Extras,
    source: Source,
    scope: Named,
    columns: Sequence[str],
    also: Sequence[str] = (),
    trusted: bool = True,
) -> tuple[Source, dict[str, Factor]]:
    """A factor for each that was given as a column's name, an expression or an array.

    ``columns`` are the formula's. Arrays become columns of the source that is returned.
    """
    factors, arrays, available = {}, {}, dict.fromkeys(source.names)
    for role, value in given._asdict().items():
        if isinstance(value, str):
            code = quote(value) if value in available else rewrite(value, [])
            factors[role] = replace(
                Factor.parse(code, available, scope, trusted),
                name=extra_name(role),
                widen=True,
            )
            if factors[role].states:
                raise FormulaError(
                    f"{role}= cannot use a transform that learns from the data. Compute the column "
                    "first."
                )
            _warn_of_precedence(role, code, factors[role])
        elif value is not None:
            arrays[role] = computed(value)
    if not arrays:
        return source, factors
    source.prepare(list(dict.fromkeys([*columns, *columns_of([*factors.values()])])), also)
    found = {
        extra_name(role): _column(role, value, source, given.subset is not None)
        for role, value in arrays.items()
    }
    factors |= {role: Factor(extra_name(role), (extra_name(role),)) for role in arrays}
    constants = {extra_name(role) for role, value in arrays.items() if np.ndim(value) == 0}
    return View(source, found, {}, constants), factors


def _warn_of_precedence(role: str, code: str, factor: Factor) -> None:
    """With a comparison on each side it fails, but a == 1 & b is computed as a == (1 & b)."""
    outer = set(outer_parts(code))
    if outer & set("&|") and outer & set("<>=") and not factor.expression.takes_truth:
        warn(
            f"In {role}={code!r}, & and | are applied before the comparison. Put brackets around "
            "each comparison, as in (a == 1) & b.",
            FormulaWarning,
        )


def _column(role: str, value: ArrayLike, source: Source, partial_ok: bool) -> Column:
    if np.ndim(value) == 0 and role != "subset":
        return to_column(np.asarray([value]), role)
    if role != "subset" or not source.partial or to_column(value, role).kind == "boolean":
        value = source.own_rows(role, value)
    elif not isinstance(labels := source.index(), pd.MultiIndex) or labels.names[0] != "segment":
        return Column("boolean", labels.isin(pd.Index(value)))  # the others were not read
    else:
        source.own_rows(role, value)  # it explains why labels cannot be matched
    if isinstance(value, pd.Series) and not value.index.equals(labels := source.index()):
        if value.index.is_unique and labels.is_unique and labels.isin(value.index).all():
            value = value.reindex(labels)
        elif (
            role != "subset"
            and partial_ok
            and value.index.is_unique
            and value.index.isin(labels).all()
        ):
            value = value.reindex(labels)  # given for the subset's rows alone
        elif role != "subset" or value.dtype.kind == "b":
            require_aligned(role, value, labels)
    column = to_column(value, role)
    if role != "subset" or column.kind == "boolean":
        return column
    wanted, labels = pd.Index(value), source.index()  # as in statsmodels, labels of rows
    unknown = wanted[~wanted.isin(labels)]
    if len(unknown) or wanted.has_duplicates:
        problem = f"the unknown labels {listing(unknown)}" if len(unknown) else "repeated labels"
        raise DataError(
            f"subset has {problem}. Give True or False for each row, or distinct labels of rows."
        )
    chosen = labels.isin(wanted)
    if not (labels[chosen].unique() == wanted).all():
        warn(
            "subset lists the rows in another order than the data have. The estimates are right, "
            "but residuals keep the data's order, unlike statsmodels'. Pass data.loc[labels] if "
            "the order matters, or data.index.isin(labels) as the subset if not.",
            DataWarning,
        )
    return Column("boolean", chosen)


def excluded_rows(factors: Sequence[Factor], block: Block) -> Array | None:
    """Those outside the subset or of weight 0. They are left out, but are not incomplete."""
    masks = []
    for factor in factors:
        if factor.name == extra_name("subset"):
            column = factor.compute(block)[0]
            if column.kind != "boolean":
                raise DataError(
                    "subset must be True or False for each row. Write a comparison, as in 'age > "
                    "30'."
                )
            masks.append(~column.values | column.missing())
            masks += [block.columns[name].missing() for name in factor.strict]
        elif factor.name in map(extra_name, WEIGHTS):
            masks.append(_floats(factor.name.strip("()"), factor.compute(block)[0]) == 0)
    excluded = np.logical_or.reduce(masks) if masks else None
    return excluded if excluded is not None and excluded.any() else None


def _floats(role: str, column: Column) -> Array:
    if column.kind in ("label", "time") or column.values.ndim > 1:
        raise DataError(f"{role} must be one number for each row. Convert it with pd.to_numeric.")
    return column.floats()


def row_extras(columns: Mapping[str, Column]) -> tuple[Array | float, ...]:
    """The fields of ``Observed`` after y. The offset includes the log of the exposure."""
    found = {
        role: _floats(role, columns[extra_name(role)])
        for role in (*WEIGHTS, "offset", "exposure")
        if extra_name(role) in columns
    }
    weights = {role: found[role] for role in WEIGHTS if role in found}
    for role, values in weights.items():
        if (least := values.min()) < 0:
            raise DataError(
                f"{role} holds the negative value {least:g}. Correct it; a weight of 0 leaves its "
                "row out."
            )
    offset: Array | float = found.get("offset", 0.0)
    if "exposure" in found:
        if (least := found["exposure"].min()) <= 0:
            raise DataError(
                f"exposure holds {least:g}, but must be positive. Leave such rows out with subset=."
            )
        offset = offset + np.log(found["exposure"])
    weight = reduce(np.multiply, weights.values()) if weights else 1.0
    return weight, offset, found.get("freq_weights", 1.0), found.get("trials", 1.0)
