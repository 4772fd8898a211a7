"""Comparisons of dates that would have the wrong outcome, in silence."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    rf"|(\d\d?[-. ]*)?{_MONTH}[-, ]*(\d\d?,? )?\d\d(\d\d)?)([ T].*)?",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d")


def misread_date(labels: Sequence[Hashable], texts: Sequence[str], *, by_order: bool) -> str | None:
    """One of these labels, if they are dates that do not compare as such with these texts."""
    if not labels or not all(isinstance(k, str) and _DATE.fullmatch(k) for k in labels):
        return None
    dated = [text for text in texts if _DATE.fullmatch(text) or _YEAR_FIRST.match(text)]
    marks = {found[1] if (found := _YEAR_FIRST.match(str(k))) else None for k in [*labels, *dated]}
    return str(labels[0]) if len(marks) > 1 or (by_order and None in marks) else None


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
