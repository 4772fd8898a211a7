"""Dates and times, which Stata, SAS and SPSS store as numbers with a display format."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.types import Array

_DAY = 86_400
_DATE, _MOMENT, _DURATION = pa.date32(), pa.timestamp("us"), pa.duration("us")
_CALENDAR = (-719_162 * _DAY, 2_932_897 * _DAY)  # the years 1 to 9999, in seconds from 1970
_SAS_ORIGIN, _SPSS_ORIGIN = -3653 * _DAY, -141_428 * _DAY
_STATA_PER_YEAR = {
    "c": 365.2425 * _DAY * 1000,
    "d": 365.2425,
    "w": 52,
    "m": 12,
    "q": 4,
    "h": 2,
}


class Clock(NamedTuple):
    kind: pa.DataType
    origin: int = 0  # in seconds from 1970
    unit: int = 1  # in seconds

    def read(self, numbers: Array) -> tuple[pd.arrays.ArrowExtensionArray, int]:
        """The values, and how many are missing because no calendar has them."""
        seconds = self.origin + self.unit * np.floor(numbers)
        known = (seconds >= _CALENDAR[0]) & (seconds < _CALENDAR[1])
        whole = np.where(known, seconds, 0).astype(np.int64)
        if self.kind == _DATE:
            counts = (whole // _DAY).astype(np.int32)
        else:
            fraction = np.where(known, numbers, 0) % 1
            counts = whole * 10**6 + np.round(fraction * 1e6).astype(np.int64)
        values = pd.arrays.ArrowExtensionArray(pa.array(counts, mask=~known).cast(self.kind))
        return values, int(np.count_nonzero(~known & ~np.isnan(numbers)))


Clocks = dict[str, Clock]  # by a pattern for the names of formats

SPSS: Clocks = {
    "[AEJS]?DATE": Clock(_DATE, _SPSS_ORIGIN),
    "DATETIME|YMDHMS": Clock(_MOMENT, _SPSS_ORIGIN),
    "D?TIME": Clock(_DURATION),
}
SAS: Clocks = {
    "DATE|WEEKDAT[EX]|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA": Clock(
        _DATE, _SAS_ORIGIN, _DAY
    ),
    "DATETIME|DTDATE|DATEAMPM|MDYAMPM|(IS|E|B)8601DT|B8601DN": Clock(_MOMENT, _SAS_ORIGIN),
    "TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM": Clock(_DURATION),
}


def clock_of(shown: str | None, clocks: Clocks) -> Clock | None:
    """For a display format such as DATE9 or TIME8.2."""
    matching = (k for names, k in clocks.items() if re.fullmatch(rf"({names})[\d.]*", shown or ""))
    return next(matching, None)


def within_a_day(durations: pa.Array) -> bool:
    """One format shows both times of day and durations, so only the values tell them apart."""
    counts = durations.drop_null().cast(pa.int64()).to_numpy()
    return bool(((counts >= 0) & (counts < _DAY * 10**6)).all())


def as_time_of_day(durations: pa.Array) -> pa.Array:
    counts = durations.cast(pa.int64()).fill_null(0).to_numpy() % (_DAY * 10**6)
    return pa.array(counts, pa.time64("us"), mask=durations.is_null().to_numpy(False))


def beyond_stata_calendar(numbers: pd.Series, shown: str) -> Array | None:
    """None unless the format is one of a date."""
    if (found := re.match(r"%(?:t([cdwmqhy])|d)", shown)) is None or numbers.dtype.kind not in "fi":
        return None
    years = numbers.to_numpy(float)
    if found[1] != "y":
        years = 1960 + years / _STATA_PER_YEAR[found[1] or "d"]
    return (years < 1) | (years >= 10_000)
