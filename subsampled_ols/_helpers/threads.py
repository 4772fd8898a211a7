"""Run a function over blocks on threads, in order and in bounded memory."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from subsampled_ols.errors import OptionError

S = TypeVar("S")
T = TypeVar("T")

_NAME = "smols"
_FEWEST_THREADED_COLUMNS = 128
_MOST_THREADS = 8  # beyond this the interpreter lock, not arithmetic, sets the pace


def setting(variable: str, default: int) -> int:
    """A positive integer from the environment."""
    text = os.environ.get(variable)
    if not text:
        return default
    if not text.isdecimal() or int(text) < 1:
        raise OptionError(f"{variable}={text!r} must be a positive integer. Correct or unset it.")
    return int(text)


def memory_limit() -> int:
    """The bytes that a fit may plan to use."""
    return setting("SMOLS_MEMORY_MB", 2000) * 10**6


@cache
def _quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that the strictest control group above this process allows."""
    quota = math.inf
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            group = Path(path.lstrip("/"))
            for above in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / above
                with suppress(OSError, ValueError):  # no such group, or "max"
                    time, period = " ".join((folder / name).read_text() for name in names).split()
                    if int(time) > 0:
                        quota = min(quota, int(time) / int(period))
    return quota


def thread_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, _quota(), _MOST_THREADS]
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdecimal() and int(outermost):
        limits.append(int(outermost))
    return setting("SMOLS_THREADS", math.ceil(min(limits)))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _on_own_thread(action: Callable[[], object]) -> None:
    """threadpoolctl obeys only the thread that set the process's limit, for as long as it lives."""
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


class _BlasLimit:
    """Some libraries keep one limit for the process, and others, such as MKL, one for each thread.

    So every caller sets and lifts a limit of its own. Only the first knows what the process had
    before; if it leaves ahead of others, the last of them restores that.
    """

    def __init__(self) -> None:
        self._holders = 0
        self._left_behind: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.RLock()  # a pass can be collected while this is held

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            own, first = _blas().limit(limits=1).__enter__(), not self._holders
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                own.__exit__(None, None, None)
                self._holders -= 1
                if first and self._holders:
                    self._left_behind = own
                    _on_own_thread(lambda: _blas().limit(limits=1))
                elif not self._holders and self._left_behind is not None:
                    _on_own_thread(self._left_behind.restore_original_limits)
                    self._left_behind = None


_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock at a fork
    os.register_at_fork(after_in_child=_limit.renew_lock)


def single_blas_thread() -> AbstractContextManager[None]:
    """Hold BLAS to one thread."""
    return _limit.hold()


def blas_threads_for(columns: int) -> AbstractContextManager[None]:
    """Narrow products gain nothing from BLAS threads, which then spin and slow the next pass."""
    return single_blas_thread() if columns < _FEWEST_THREADED_COLUMNS else nullcontext()


def in_worker() -> bool:
    return threading.current_thread().name.startswith(_NAME)


def _spread(numbers: Iterator[int]) -> None:
    """Start each worker on a core of its own, and then leave it free to move.

    Linux can keep new threads on their parent's core for longer than a whole pass takes.
    """
    _blas().limit(limits=1)  # for libraries that keep a limit for each thread
    with suppress(AttributeError, OSError):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[(os.getpid() + next(numbers)) % len(cores)]})
        os.sched_setaffinity(0, cores)


def _submit(pool: ThreadPoolExecutor, function: Callable[[S], T], item: S) -> Future[T]:
    try:
        return pool.submit(function, item)
    except RuntimeError as error:  # Python's pools take no work once the main thread has ended
        if "interpreter shutdown" not in str(error):
            raise
    done: Future[T] = Future()
    done.set_result(function(item))
    return done


def ordered_map(
    function: Callable[[S], T], items: Iterable[S], *, waiting: bool = False
) -> Iterator[T]:
    """Like ``map``. Only a few items are in flight, so an interrupt takes effect at once.

    Work that is mostly ``waiting`` for a network gets more threads than there are cores.
    """
    threads = max(thread_count(), _MOST_THREADS * waiting)
    items = iter(items)
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(function, chain(first, items))
        return
    # Once it has freed a block this large, glibc keeps each block's temporaries for the next
    # instead of handing them back to the system. The memory is never touched.
    np.empty(2**24, np.uint8)
    pending: deque[Future[T]] = deque()
    pool = ThreadPoolExecutor(threads, _NAME, _spread, (count(),))
    abandoned = False
    with single_blas_thread():
        try:
            for item in chain(first, items):
                pending.append(_submit(pool, function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except GeneratorExit:
            abandoned = True
            raise
        finally:
            # The garbage collector can close an abandoned pass anywhere, even within a lock that
            # joining a thread needs. So then only the work is waited for.
            running = [future for future in pending if not future.cancel()]
            pool.shutdown(wait=not abandoned)
            if not in_worker():
                wait(running)
