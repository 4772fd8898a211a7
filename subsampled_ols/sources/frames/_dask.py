"""A Dask DataFrame: the same block functions, run by Dask's scheduler."""

import hashlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback
from dask.dataframe import DataFrame
from dask.delayed import Delayed

from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.progress import progress_bar
from subsampled_ols._helpers.threads import single_blas_thread
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, DataWarning
from subsampled_ols.sources._base import Block, Source, T, join, row_hashes, within
from subsampled_ols.sources._columns import Column, to_column, to_legacy_column
from subsampled_ols.sources._local import block_rows
from subsampled_ols.sources.frames._dask_types import typed_as_by_path
from subsampled_ols.sources.segments._base import Part
from subsampled_ols.sources.segments._blocks import BlockSegments

_STAMPED_ROWS = 64
_MOST_RESULTS = 8
_AT_ONCE = 32  # sampled partitions that are computed together

Job = Callable[[pd.DataFrame, int], Any]
Convert = Callable[[pd.Series, str], Column]


def _stamp(part: pd.DataFrame) -> tuple[int, bytes]:
    """The length, and a digest of evenly spaced rows that any reordering would change."""
    hashes = row_hashes(part.iloc[:: max(1, len(part) // _STAMPED_ROWS)])
    return len(part), hashlib.blake2b(hashes.tobytes(), digest_size=8).digest()


def _checked(
    job: Job, keys: list[Hashable], start: int, stamp: tuple[int, bytes], part: pd.DataFrame
) -> Any:
    if _stamp(part) != tuple(stamp):
        raise DataError(
            "A Dask partition gave other rows, or another order, on a second pass, as it may "
            "after a shuffle, merge or set_index. Call .persist() on the frame first."
        )
    with single_blas_thread():
        return job(part[keys], start)


def _block(part: pd.DataFrame, start: int, convert: Convert) -> Block:
    columns = {str(key): convert(part[key], str(key)) for key in part.columns}
    return Block(start, len(part), columns, part.index)


def _map_part(
    function: Callable[[Block], T],
    rows: int,
    merge: Callable[[T, T], T] | None,
    convert: Convert,
    part: pd.DataFrame,
    start: int,
) -> list[T]:
    results = map(function, _block(part, start, convert).split(rows))
    return list(results) if merge is None else [reduce(merge, results)]


def _merged(merge: Callable[[T, T], T], *parts: list[T]) -> list[T]:
    return [reduce(merge, (result for part in parts for result in part))]


def _take_part(positions: Array, part: pd.DataFrame, start: int) -> pd.DataFrame:
    return part.take(within(positions, start, len(part)))


def _index_part(positions: Array | None, part: pd.DataFrame, start: int) -> pd.Index:
    return part.index if positions is None else part.index[within(positions, start, len(part))]


def _positions_of(labels: pd.Index, part: pd.DataFrame, start: int) -> pd.Series:
    rows = np.flatnonzero(part.index.isin(labels))
    return pd.Series(start + rows, part.index[rows])


def _client() -> Any:
    """The distributed client that Dask itself would use, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _compute(tasks: list[Delayed], sizes: list[int], label: str) -> Iterator[Any]:
    with progress_bar(label, sum(sizes) or None) as advance:
        if (client := _client()) is None:
            rows = {task.key: size for task, size in zip(tasks, sizes, strict=True)}
            watcher: Any = Callback
            with watcher(posttask=lambda key, *_: advance(rows.get(key, 0))):
                # Python's thread pools take no work once the main thread has ended.
                alive = threading.main_thread().is_alive()
                results = dask.base.compute(*tasks, scheduler=None if alive else "sync")
            yield from results
            return
        futures = client.compute(tasks)
        try:
            for future, size in zip(futures, sizes, strict=True):
                yield future.result()
                advance(size)
        finally:
            client.cancel(futures)


class DaskSource(Source):
    remote = True

    def __init__(self, frame: DataFrame, legacy: bool) -> None:
        self._frame, self._doubts = (frame, {}) if legacy else typed_as_by_path(frame)
        self._convert = to_legacy_column if legacy else to_column
        self._keys = {str(key): key for key in frame.columns}
        self.names = tuple(str(key) for key in frame.columns)
        self._loaded: list[str] = []
        self._partitions: list[Delayed] = []
        self._stamps: list[tuple[int, bytes]] = []

    def _warn_of(self, names: Sequence[str]) -> None:
        for name in self._doubts.keys() & names:
            warn(self._doubts.pop(name), DataWarning)

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        super().prepare(names)
        wanted = list(dict.fromkeys([*self._loaded, *names, *(k for k in also if k in self._keys)]))
        wanted = wanted or list(self.names[:1])  # the rows must be counted even so
        self._warn_of(names)
        if wanted == self._loaded:
            return
        # Dask fuses partitions differently for each choice of columns, so every pass makes the
        # same choice and narrows it afterwards.
        self._loaded, self.edition = wanted, self.edition + 1
        self._partitions = self._frame[[self._keys[name] for name in wanted]].to_delayed()
        tasks = [dask.delayed(_stamp)(part) for part in self._partitions]
        self._stamps = list(_compute(tasks, [0] * len(tasks), "Counting"))

    @property
    def n_rows(self) -> int:
        return sum(size for size, _ in self._stamps)

    def _run(
        self,
        job: Job,
        names: Sequence[str],
        label: str,
        only: Array | None = None,
        merge: Callable[[T, T], T] | None = None,
    ) -> Iterator[Any]:
        """``job`` of each partition that has rows, or that has one of the rows in ``only``."""
        tasks, sizes, start = [], [], 0
        shared = dask.delayed(partial(_checked, job, [self._keys[k] for k in names]), pure=False)
        for part, (size, digest) in zip(self._partitions, self._stamps, strict=True):
            if size and (only is None or len(within(only, start, size))):
                tasks.append(shared(start, (size, digest), part))
                sizes.append(size)
            start += size
        while merge and len(tasks) > _MOST_RESULTS:  # or this process would hold them all at once
            pairs = [slice(first, first + 2) for first in range(0, len(tasks), 2)]
            joined = dask.delayed(partial(_merged, merge), pure=False)
            tasks, sizes = [joined(*tasks[k]) for k in pairs], [sum(sizes[k]) for k in pairs]
        return _compute(tasks, sizes, label)

    def map(
        self,
        function: Callable[[Block], T],
        names: Sequence[str],
        rows: int,
        label: str,
        merge: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        job = partial(_map_part, function, block_rows(rows), merge, self._convert)
        for results in self._run(job, names, label, merge=merge):
            yield from results

    def _rows(self, positions: Array, names: Sequence[str]) -> list[pd.DataFrame]:
        return list(self._run(partial(_take_part, positions), names, "Reading", positions))

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        return join([_block(part, 0, self._convert) for part in self._rows(positions, names)])

    def frame(self, positions: Array) -> pd.DataFrame:
        return pd.concat(self._rows(positions, self.names))

    def index(self, positions: Array | None = None) -> pd.Index:
        parts = list(self._run(partial(_index_part, positions), [], "Reading", positions))
        return parts[0].append(parts[1:]) if parts else pd.Index(np.empty(0, int))

    def split(self) -> "_Partitions":
        return _Partitions(self)

    def locate(self, labels: pd.Index) -> Array | None:
        found = pd.concat(self._run(partial(_positions_of, labels), [], "Reading"))
        if found.index.has_duplicates or not labels.isin(found.index).all():
            return None
        return np.asarray(found.reindex(labels))


class _Partitions(BlockSegments):
    """The chosen partitions are the sample, so their rows come back to this process."""

    unit = "partitions"
    cure = "Give Dask smaller partitions, or pass the files by their path."
    whole: DaskSource

    def __init__(self, whole: DaskSource) -> None:
        super().__init__(whole, whole._frame.npartitions)
        self._stamps: dict[tuple[object, ...], tuple[int, bytes]] = {}

    def check(self, names: Sequence[str]) -> None:
        super().check(names)
        self.whole._warn_of(names)

    def read(self, numbers: list[int], names: Sequence[str]) -> Iterator[Block]:
        frame, keys = self.whole._frame, [self.whole._keys[name] for name in names]
        for first in range(0, len(numbers), _AT_ONCE):
            batch = numbers[first : first + _AT_ONCE]
            tasks = frame.partitions[batch][keys].to_delayed()
            if len(tasks) != len(batch):  # Dask fused neighbours once their columns were chosen
                tasks = [frame.partitions[k][keys] for k in batch]
            parts = dask.base.compute(*tasks)
            for number, part in zip(batch, parts, strict=True):
                stamp = self._stamps.setdefault((number, *names), _stamp(part))
                yield _checked(partial(_block, convert=to_column), keys, 0, stamp, part)

    def labels(self, part: Part, positions: Array) -> pd.Index:
        return part.take(positions, []).index
