"""Dates and durations as an expression sees them."""

from typing import Any

import numpy as np
import pandas as pd

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def _unless_number(other: Any) -> Any:
    values = list(other) if isinstance(other, set | frozenset | range) else other
    values = values if isinstance(values, pd.Series) else np.atleast_1d(values)
    if pd.api.types.infer_dtype(values) in _NUMBERS and not pd.isna(values).all():
        raise TypeError("no date or duration equals a number")
    return other


class Times(pd.Series):  # type: ignore[misc]
    """pandas refuses year < 2020 for dates, but takes year != 2020 for true in every row."""

    def __eq__(self, other: object) -> Any:
        return super().__eq__(_unless_number(other))

    def __ne__(self, other: object) -> Any:
        return super().__ne__(_unless_number(other))

    def eq(self, other: object, *args: Any, **options: Any) -> pd.Series:
        return super().eq(_unless_number(other), *args, **options)

    def ne(self, other: object, *args: Any, **options: Any) -> pd.Series:
        return super().ne(_unless_number(other), *args, **options)

    def isin(self, values: Any) -> pd.Series:
        return super().isin(_unless_number(values))
