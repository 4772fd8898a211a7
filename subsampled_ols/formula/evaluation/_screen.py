"""Let the work on a block find the gaps in its floats, which saves reading them twice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._evaluate import RowCounts, Rows, Values
from subsampled_ols.formula.evaluation._monomials import LARGEST_OPERAND, monomial
from subsampled_ols.sources import Block

T = TypeVar("T")


@dataclass(frozen=True)
class Screened(Generic[T]):
    result: T | None  # of the work on the other rows, if any was done
    ranks: Array  # of the rows that hold a NaN
    missing: dict[int, int]  # the number of NaN in each array, by its identity
    huge: bool  # whether another row reached the limit, which spoils the result


Screen: TypeAlias = Callable[[Values, float], Screened[T]]


def screened(
    factors: Sequence[Factor], block: Block, screen: Screen[T]
) -> tuple[Values, T | None] | None:
    """The complete rows, without their values, and the screen's result.

    None unless every factor is a numeric column or a product of those, and nothing is infinite.
    """
    products = {f.name: (f.column,) if f.column else monomial(f, block) for f in factors}
    if not all(products.values()) or any(factor.levels for factor in factors):
        return None
    columns = {name: block.columns[name] for parts in products.values() for name in parts}
    if any(column.kind in ("label", "time") for column in columns.values()):
        return None
    masks = [column.mask for column in columns.values() if column.mask is not None]
    keep = ~reduce(np.logical_or, masks) if masks else None
    masked = np.empty(0, np.intp) if keep is None else np.flatnonzero(~keep)
    if not (rows := Rows(block.start, block.size - len(masked), masked)).count:
        return None
    operands = {k: tuple(columns[name] for name in parts) for k, parts in products.items()}
    found = screen(Values(rows, RowCounts(), operands, keep), LARGEST_OPERAND)
    if found.huge or any(id(column.values) not in found.missing for column in columns.values()):
        return None
    counts, dropped = RowCounts(rows.count - len(found.ranks)), found.ranks
    counts.missing.update({name: found.missing[id(k.values)] for name, k in columns.items()})
    if len(masked):
        dropped = np.sort(np.append(masked, rows.positions(found.ranks) - block.start))
        counts.missing.update({name: int(k[masked].missing().sum()) for name, k in columns.items()})
    return Values(Rows(block.start, counts.complete, dropped), counts, {}), found.result
