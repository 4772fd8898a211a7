"""All that a plan knows, as plain data."""

from dataclasses import dataclass

import pandas as pd

from subsampled_ols._types import Array
from subsampled_ols.fitting._fit import Facts
from subsampled_ols.formula._design import Design
from subsampled_ols.sampling._draws import Draw
from subsampled_ols.sampling._methods import Recipe


@dataclass(frozen=True)
class Record:
    design: Design
    expanded: str  # the formula with '.' spelt out, since the data may gain columns
    response: str | None
    recipe: Recipe
    facts: Facts
    fingerprint: str
    draw: Draw
    rows: pd.DataFrame
    x: Array  # the rows of the working design, so that fitting need not evaluate the formula
    new: Array
    aliased: Array
    alias_null: Array
