"""A progress bar that appears once a whole call, not one pass of it, has run for a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from subsampled_ols._helpers.types import Progress
from subsampled_ols.errors import OptionError

QUIET_SECONDS = 2.0

# When bars may start to show: infinity for never, None outside any call.
_show_from: ContextVar[float | None] = ContextVar("show_from", default=None)


def _deadline(progress: Progress) -> float:
    if progress is True:
        return 0.0
    terminal = getattr(sys.stderr, "isatty", bool)()
    watched = progress == "auto" and (terminal or "ipykernel" in sys.modules)
    return time.monotonic() + QUIET_SECONDS if watched else float("inf")


@contextmanager
def reporting(progress: Progress) -> Iterator[None]:
    """Mark a public call. An inner call that leaves it at "auto" follows the outer one."""
    if not isinstance(progress, bool) and progress != "auto":
        raise OptionError(f"progress={progress!r} is not known. Use 'auto', True or False.")
    outer = _show_from.get()
    token = _show_from.set(_deadline(progress) if outer is None or progress != "auto" else outer)
    try:
        yield
    finally:
        _show_from.reset(token)


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each number of rows done."""
    outer = _show_from.get()
    deadline = _deadline("auto") if outer is None else outer
    bar = None
    done = 0

    def advance(rows: int) -> None:
        nonlocal bar, done
        done += rows
        if bar is not None:
            bar.update(rows)
        elif time.monotonic() >= deadline:
            from tqdm import tqdm

            bar = tqdm(
                desc=label, total=total, initial=done, unit=" rows", unit_scale=True, leave=False
            )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
