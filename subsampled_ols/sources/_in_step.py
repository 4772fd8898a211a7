"""Run several fits in step, so that each pass over the data serves all that are waiting for one.

Each fit has a thread, but only as a place to wait: one runs at a time, until it asks for a pass.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial, reduce
from typing import Any, NamedTuple

from subsampled_ols.sources._base import T
from subsampled_ols.sources._together import BlockJob, map_together

_MOST_AT_ONCE = 32  # each holds its own sums during a pass
_Merge = Callable[[Any, Any], Any]


class _Pass(NamedTuple):
    job: BlockJob
    rows: int
    label: str
    merge: _Merge | None


class _Cancelled(BaseException):
    """Another fit has failed, or the user has interrupted the call."""


class _Fit:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.wants: _Pass | None = None
        self.found: list[Any] | None = None  # the results of that pass; None to make it alone
        self.outcome: Any = None
        self.error: BaseException | None = None
        self._cancelled = False
        self._may_run, self._has_run = threading.Semaphore(0), threading.Semaphore(0)
        threading.Thread(target=copy_context().run, args=(self._run, work), daemon=True).start()

    def _run(self, work: Callable[[], Any]) -> None:
        _current.set(self)
        try:
            self._wait()
            self.outcome = work()
        except BaseException as error:  # the caller's thread raises it
            self.error = error
        finally:
            self._has_run.release()

    def _wait(self) -> None:
        if not self._cancelled:
            self._may_run.acquire()
        if self._cancelled:
            raise _Cancelled

    def ask(self, wanted: _Pass) -> list[Any] | None:
        self.wants = wanted
        self._has_run.release()
        self._wait()
        found, self.found = self.found, None
        return found

    def advance(self) -> _Pass | None:
        """Let it run until it wants a pass, or has finished."""
        self.wants = None
        self._may_run.release()
        self._has_run.acquire()
        if self.error is not None:
            raise self.error
        return self.wants

    def cancel(self) -> None:
        self._cancelled = True
        self._may_run.release()


_current: ContextVar[_Fit | None] = ContextVar("fit", default=None)


def is_in_step() -> bool:
    return _current.get() is not None


def map_in_step(
    job: BlockJob, rows: int, label: str, merge: Callable[[T, T], T] | None
) -> Iterator[T]:
    """``Source.map``, in a pass that other fits may share."""
    fit = _current.get()
    found = fit.ask(_Pass(job.unwrapped(), rows, label, merge)) if fit else None
    if found is None:
        return job.source.map(job.function, job.names, rows, label, merge)
    return iter(found)


def _as_lists(results: list[Any]) -> list[list[Any]]:
    return [[result] for result in results]


def _joined(
    merges: Sequence[_Merge | None], first: list[list[Any]], second: list[list[Any]]
) -> list[list[Any]]:
    return [
        [merge(*a, *b)] if merge else a + b
        for merge, a, b in zip(merges, first, second, strict=True)
    ]


def _share(fits: Sequence[_Fit], passes: Sequence[_Pass]) -> None:
    jobs, (_, rows, label, _) = [each.job for each in passes], passes[0]
    join = partial(_joined, [each.merge for each in passes])
    # After a failure each fit makes the pass alone, and so meets its own error or none.
    with suppress(Exception):
        results = reduce(join, map_together(jobs, _as_lists, rows, label, join))
        for fit, found in zip(fits, results, strict=True):
            fit.found = found


def _run(works: Sequence[Callable[[], T]]) -> list[T]:
    fits = waiting = list(map(_Fit, works))
    try:
        while waiting:
            alike: dict[tuple[int, int], dict[_Fit, _Pass]] = {}
            for fit in waiting:
                if wanted := fit.advance():
                    alike.setdefault((id(wanted.job.source), wanted.rows), {})[fit] = wanted
            for passes in alike.values():
                if len(passes) > 1:
                    _share(list(passes), list(passes.values()))
            waiting = [fit for fit in waiting if fit.wants]
    finally:
        for fit in fits:
            fit.cancel()
    return [fit.outcome for fit in fits]


def in_step(works: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each piece of work, or the first error."""
    if len(works) == 1:
        return [works[0]()]
    runs = (works[first : first + _MOST_AT_ONCE] for first in range(0, len(works), _MOST_AT_ONCE))
    return [outcome for run in runs for outcome in _run(run)]
