"""Helpers for wording errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from subsampled_ols.errors import OptionError

_PACKAGE = str(Path(__file__).parents[1])


_subject: ContextVar[str] = ContextVar("subject", default="")


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Begin every warning with these words."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


_withheld: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("withheld", default=None)


@contextmanager
def withholding() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather the warnings of work whose result may be thrown away."""
    found: list[tuple[str, type[Warning]]] = []
    token = _withheld.set(found)
    try:
        yield found
    finally:
        _withheld.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package we are."""
    if (withheld := _withheld.get()) is not None:
        withheld.append((_subject.get() + message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, quoted, and a count of the rest."""
    everything = list(items)
    shown = ", ".join(repr(item)[:80] for item in everything[:most])
    rest = len(everything) - most
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: str, names: Sequence[str]) -> str:
    """A sentence that offers the names closest to a misspelt one."""
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(folded[match]) for match in close)}?"
    return f"Choose from {listing(names, 12)}."


def choice(option: str, value: object, allowed: Sequence[str]) -> str:
    """The allowed spelling of an option's value, ignoring case."""
    for candidate in allowed:
        if isinstance(value, str) and value.casefold() == candidate.casefold():
            return candidate
    raise OptionError(f"{option}={value!r} is not known. Choose from {listing(allowed, 20)}.")


def spreadsheet_safe(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    try:
        float(text)
    except ValueError:
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text
