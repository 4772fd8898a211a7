"""Number the periods so that neighbours differ by 1, and an absent period leaves a gap."""

import datetime
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError

_SHORTEST_MONTH = np.timedelta64(25, "D")  # between the last working days of two months
_FEWEST_WORKING_DAYS = 15
_OFFSET = r"(?<=:\d\d)(Z|[+-]\d\d:?\d\d)$"


def _of_dates(labels: Sequence[Hashable]) -> tuple[Array, str]:
    """Months, working days and days are counted by the calendar, whatever their length."""
    # Text with several offsets from UTC is read by its wall clock, unless that shows hours.
    text = isinstance(labels[0], str)
    given = pd.Index(labels)
    dates = pd.DatetimeIndex(pd.to_datetime(given, format="ISO8601", utc=text))
    local = dates.tz_localize(None)
    if text:
        local = pd.to_datetime(given.str.replace(_OFFSET, "", regex=True), format="ISO8601")
    gaps = np.diff(np.sort(local.to_numpy()))
    if len(gaps) and gaps.min() >= _SHORTEST_MONTH and (gaps % gaps.min()).any():
        months = np.asarray(local.year * 12 + local.month)
        if len(np.unique(months)) == len(months):
            return months, " month"
    if len(np.unique(local - local.normalize())) > 1:
        return np.asarray(dates.as_unit("us").asi8), " microsecond"
    days = local.to_numpy().astype("datetime64[D]")
    daily = len(days) >= _FEWEST_WORKING_DAYS and np.median(np.diff(np.sort(days)).astype(int)) == 1
    if daily and np.is_busday(days).all():
        return np.busday_count(days.min(), days), " working day"
    return days.astype(np.int64), " day"


def _of_integers(values: Array) -> tuple[Array, str]:
    """They may be dates that are written as 20010131, or months as 200101."""
    year, month = np.divmod(values, 100)
    if 1600 < year.min() < year.max() < 2200 and 1 <= month.min() <= month.max() <= 12:
        return 12 * year + month, " month"
    if 160_000 < year.min() < year.max() < 220_000:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _of_dates(list(dates))
    return values, ""


def _of_fractions(values: Array) -> tuple[Array, str]:
    """Such as 2001.25, or 2001.083 for a month."""
    gaps = np.diff(ordered := np.sort(values))
    step = np.median(gaps[gaps < 1.5 * gaps.min()]) if len(gaps) else 1.0
    if (
        np.abs(gaps / step - (steps := np.round(gaps / step))).max(initial=0) > 0.2
        or steps.sum() > 1e15
    ):
        raise DataError(
            "The values of time are not evenly spaced, so lags have no meaning. Round them to "
            "whole periods, or number them in order with pd.factorize(time, sort=True)[0]."
        )
    return np.append(0, np.cumsum(steps)).astype(np.int64)[
        ordered.searchsorted(values)
    ], f"*{step:.4g}"


def _counts(labels: Sequence[Hashable]) -> tuple[Array, str]:
    first = labels[0]
    try:
        if isinstance(first, Real):
            values = np.array(labels)
            whole = values.dtype.kind in "iu" or not (values % 1).any()
            return _of_integers(values.astype(np.int64)) if whole else _of_fractions(values)
        if isinstance(first, pd.Period):
            return np.asarray(pd.PeriodIndex(labels).asi8), " period"
        if isinstance(first, datetime.timedelta | np.timedelta64):
            return np.asarray(pd.TimedeltaIndex(labels).as_unit("us").asi8), " microsecond"
        return _of_dates(labels)
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError(
            f"time must hold numbers or dates, but has values such as {first!r}. Convert them "
            "with pd.to_datetime, or number the periods in order."
        ) from None


def numbered(labels: Sequence[Hashable]) -> tuple[Array, str]:
    """Each distinct label's period from 0 up, and the length of a period in words."""
    counts, unit = _counts(labels)
    counts = counts.astype(np.int64) - counts.min()
    step = int(np.gcd.reduce(counts)) or 1
    if unit == " microsecond":
        return counts // step, str(datetime.timedelta(microseconds=step))
    words = unit[1:] if unit.startswith("*") else f"{step:,}{unit}{'s' * (bool(unit) and step > 1)}"
    return counts // step, words
