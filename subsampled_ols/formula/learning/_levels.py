"""Decide a factor's levels, and catch columns that were never meant to be factors."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from subsampled_ols._helpers.identifiers import warn_of_labels, warn_of_merged
from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.spelling import ERROR_CELLS, answer
from subsampled_ols.errors import DataError, FormulaError, FormulaWarning, _TooFewRowsError
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._factor import Factor, how_to_convert, looks_numeric
from subsampled_ols.formula._limits import MOST_COLUMNS
from subsampled_ols.sources import Column

_MOST_CODES = 20  # more distinct numbers than this are measurements, not codes for levels
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_PERIOD = re.compile(r"[<>=≤≥ ]*[-+]?\d+\+?|[a-zA-Z] ?[-+]\d+|-?inf")  # as in <=-4, 5+ or t-1
_CLOCK = re.compile(r"\s*-?(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?\s*|P[\d.DTHMS]*\dS")


class LevelSet:
    """The labels seen in complete rows, and any order that their columns declared."""

    def __init__(self, factor: Factor, explicit: bool, column: Column) -> None:
        self.name, self.explicit = factor.name, explicit
        self._column, self.provenance = factor.column, column.provenance
        coded = column.coded()
        if len(coded.labels) > 4 * len(coded):
            present = np.unique(coded.values)
        else:
            present = np.flatnonzero(np.bincount(coded.values))
        self.seen = {coded.labels[code] for code in present.tolist()}
        self.orders = [coded.labels] if coded.declared else []
        self.ordered = coded.ordered
        self.boolean = column.kind == "boolean"
        self._require_few()

    def add(self, other: "LevelSet") -> "LevelSet":
        self.seen |= other.seen
        self.orders += [o for o in other.orders if not any(o is k or o == k for k in self.orders)]
        self._require_few()
        return self

    def _require_few(self) -> None:
        if len(self.seen) > MOST_COLUMNS:
            self._refuse(f"more than {MOST_COLUMNS:,} distinct values")

    def _refuse(self, problem: str) -> None:
        self._check_text(refusing=True)
        raise DataError(
            f"{self.name} has {problem}, and each would get a column of its own. If it is an ID, "
            "leave it out or pass it as groups=; otherwise merge its rare levels."
        )

    def _check_text(self, *, refusing: bool = False) -> None:
        """Numbers or dates that arrived as text would silently become dummy columns."""
        if self.explicit or self.orders or self.boolean:
            return
        on_purpose = f"If its values are levels, write C({self.name})."
        if all(isinstance(label, str) and _DATE.fullmatch(label) for label in self.seen):
            raise DataError(
                f"{self.name} holds dates as text. Convert it with pd.to_datetime, giving its "
                f"format= if the day comes first, and then to a number of days. {on_purpose}"
            )
        if all(_CLOCK.fullmatch(str(label)) for label in self.seen):
            message = (
                f"{self.name} holds durations or times of day, so each value would get a column of "
                "its own. Convert its text with pd.to_timedelta, and divide that by a unit such as "
                f"pd.Timedelta(hours=1). {on_purpose}"
            )
            if refusing:
                raise DataError(message)
            warn(message, FormulaWarning)
        words = _patsy.sorted_levels(label for label in self.seen if not looks_numeric(label))
        numeric = len(self.seen) - len(words)
        if numeric <= len(words):
            return
        stray = f"numbers but also {listing(words)}" if words else "numbers as text"
        example = max(map(str, self.seen.difference(words)), key=lambda text: (len(text), text))
        message = (
            f"{self.name} holds {stray}, such as {example!r}, so it is text and "
            f"each value would get a column of its own. {how_to_convert(self.seen)}. {on_purpose}"
        )
        if refusing or numeric > _MOST_CODES or (words and numeric >= 4 * len(words)):
            raise DataError(message)
        warn(message, FormulaWarning)

    def levels(self, coding: _patsy.Coding, n: int, *, spellings: bool = True) -> list[Hashable]:
        if len(self.seen) >= n > 2:
            self._refuse("a different value in every row")
        if spellings or any(answer(label) is None for label in self.seen - set(ERROR_CELLS)):
            self._check_text()
        order: Sequence[Hashable] | None = coding.levels
        if order is None and spellings:  # whoever lists both spellings means both
            warn_of_labels(self.name, self.seen, "list all the levels in C(..., levels=[...])")
        if self._column is not None:
            warn_of_merged(self.name, self._column, self.provenance.spellings())
        if order is not None and (unlisted := self.seen - set(order)):
            raise DataError(
                f"{self.name} meets {listing(unlisted)}, which its levels= lacks. Add the value, "
                "or drop those rows."
            )
        if order is None and self.boolean:
            return [False, True]
        if order is None:
            order = next((o for o in self.orders if self.seen.issubset(o)), None)
        if order is None and self.ordered:
            warn(
                f"No part of the data orders all the levels of {self.name}, so they are sorted. "
                "Give their order with C(..., levels=[...]).",
                FormulaWarning,
            )
        if order is None:
            return _patsy.sorted_levels(self.seen)
        return [level for level in order if coding.fixed_size or level in self.seen]


def warn_of_reference(name: str, coding: _patsy.Coding) -> None:
    """patsy takes a whole number that is no level for a place among the levels."""
    place, levels = coding.absent_reference, coding.levels or ()
    if not isinstance(place, int):
        return
    taken = levels[place]
    spelt = [level for level in levels if str(level).strip(" +") in (str(place), f"{place}.0")]
    numbers = sum(looks_numeric(k) or bool(_PERIOD.fullmatch(str(k))) for k in levels)
    if taken not in spelt and (spelt or 2 * numbers >= len(levels)):
        cure = f"write {spelt[0]!r}, in quotes" if spelt else f"name one of {listing(levels, 12)}"
        warn(
            f"{name} has no level {place} in the rows that are fitted, so {place} was taken as a "
            f"place among the levels, and the reference is {taken!r}. To choose it, {cure}.",
            FormulaWarning,
        )


def require_references(factor: Factor, coding: _patsy.Coding, *, partial: bool) -> None:
    """Those of i() must be levels. If the data are ``partial``, more rows may have them."""
    references = getattr(coding.contrast, "references", ())
    if absent := [level for level in references if level not in list(factor.levels or ())]:
        raise (_TooFewRowsError if partial else FormulaError)(
            f"The reference {listing(absent)} of i() is no level of {listing(factor.columns)} in "
            f"the rows that are fitted. Name one of {listing(factor.levels or (), 12)}."
        )
