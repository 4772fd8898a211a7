"""Check that a sheet of measurements describes the planned rows, where it repeats their columns.

A trip through CSV or a spreadsheet rounds numbers and respells dates and text. So a cell counts
against the sheet only if no such change explains it.
"""

import datetime
import re
from collections.abc import Collection, Hashable
from contextlib import suppress
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, listing, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, DataWarning

_TRUTHS = {"true": 1.0, "false": 0.0}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_LIKE = re.compile(
    rf"\d{{1,4}}[-/.: ](\d\d?|{_MONTH})([-/.:, t].*)?|{_MONTH}[-/. ]\d.*", re.IGNORECASE
)
_COMPARABLE = (str, Real, Decimal, np.bool_, datetime.date)


def require_agreement(sheet: pd.DataFrame, rows: pd.DataFrame, used: Collection[str]) -> None:
    """Both frames have the same rows in the same order. ``used`` names the formula's columns."""
    differing: dict[Hashable, Array] = {}
    confirmed = False
    repeated = {
        *sheet.columns[sheet.columns.duplicated()],
        *rows.columns[rows.columns.duplicated()],
    }
    for name in sheet.columns:
        if name in repeated or name not in rows.columns:
            continue
        ours, theirs = (frame[name].astype(object).to_numpy() for frame in (rows, sheet))
        places = np.flatnonzero(_comparable(ours) & _comparable(theirs))
        if len(set(ours[places])) < 2 and str(name) not in used:
            continue  # a column such as a status, which cannot tell rows apart
        if len(wrong := places[_differ(ours[places], theirs[places])]):
            differing[name] = wrong
        else:
            confirmed = True
    if not differing:
        return
    modelled = [name for name in differing if str(name) in used]
    name = (modelled or list(differing))[0]
    first = differing[name][:1]
    message = (
        f"The measurements repeat the plan's columns, but disagree with it in {listing(differing)}"
        f". {name!r} differs in {counted(len(differing[name]))}: row {listing(sheet.index[first])} "
        f"has {listing(sheet[name].iloc[first])} where the plan has "
        f"{listing(rows[name].iloc[first])}. Check that each measurement is on its own row, or "
        "match by a key= column. If the differences are meant, pass the measured column alone."
    )
    if modelled or not confirmed:
        raise DataError(message)
    warn(message, DataWarning)


def _comparable(values: Array) -> Array:
    """An empty cell says nothing: readers take the text "NA" for one, and gaps get filled in."""
    known = [isinstance(value, _COMPARABLE) and value != "" for value in values]
    return np.asarray(np.array(known, bool) & ~pd.isna(values))


def _differ(ours: Array, theirs: Array) -> Array:
    wrong = np.asarray(ours != theirs, bool)
    if not wrong.any():
        return wrong
    planned = _numbers(ours)
    numeric = ~np.isnan(planned)
    for comma in ("", "."):  # it may group thousands, or be the decimal mark
        given = _numbers(theirs, comma)
        wrong[numeric] &= _beyond_rounding(planned[numeric], given[numeric])
    labels = set(ours)
    for place in np.flatnonzero(wrong & ~numeric):
        a, b = ours[place], theirs[place]
        wrong[place] = b in labels or _beyond_respelling(str(a), str(b), is_text=isinstance(a, str))
    return wrong


def _numbers(values: Array, comma: str = ",") -> Array:
    numbers = np.full(len(values), np.nan)
    for place, value in enumerate(values):
        if isinstance(value, str):
            value = _TRUTHS.get(value.strip().lower(), value.replace(",", comma))
        with suppress(ValueError, TypeError, OverflowError):
            numbers[place] = float(value)
    return numbers


def _beyond_rounding(planned: Array, given: Array) -> Array:
    """Whether numbers differ by more than rounding to the digits that the sheet's column shows."""
    shown = [Decimal(f"{value:.15g}").normalize() for value in given[np.isfinite(given)]]
    if not shown:
        return np.zeros(len(given), bool)
    last_place = min(0, *(int(value.as_tuple().exponent) for value in shown))
    digits = max(3, *(len(value.as_tuple().digits) for value in shown))
    with np.errstate(all="ignore"):
        last_digit = 10 ** (np.floor(np.log10(np.abs(given))) - digits + 1)
        precision = 1e-14 if (planned == np.round(planned)).all() else 1e-6  # or float32's
        slack = np.maximum(10.0**last_place, last_digit) / 2 + precision * np.abs(planned)
        return np.asarray(np.abs(planned - given) > slack)


def _beyond_respelling(ours: str, theirs: str, *, is_text: bool) -> bool:
    if not (ours + theirs).isascii():  # it may have been read in another encoding
        return False
    if re.sub(r"\W", "", ours).lower() == re.sub(r"\W", "", theirs).lower():
        return False
    if is_text and not (_DATE_LIKE.fullmatch(ours) or _DATE_LIKE.fullmatch(theirs)):
        return True
    if not (re.match(r"\d{4}-\d\d-\d\d", ours) and _DATE_LIKE.fullmatch(theirs)):
        return False  # a serial number, or text such as "1-2" that was taken for a date
    planned = _moment(ours, dayfirst=False)
    gaps = (_moment(theirs, dayfirst=first) - planned for first in (False, True))
    # Less than a day is a lost time or zone, and a century is a year with two digits.
    return all(
        gap is not pd.NaT and 1 <= abs(gap.total_seconds()) / 86_400 < 36_500 for gap in gaps
    )


def _moment(text: str, *, dayfirst: bool) -> pd.Timestamp:
    try:
        if dayfirst and not text[:4].isdecimal():
            return (
                pd.to_datetime(text, format="mixed", dayfirst=True).tz_localize(None).as_unit("s")
            )
        return pd.Timestamp(text).tz_localize(None).as_unit("s")
    except (ValueError, OverflowError):
        return pd.NaT
