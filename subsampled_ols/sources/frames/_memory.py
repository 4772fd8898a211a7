"""Frames, tables and arrays that are in memory, or mapped into it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._base import Block
from subsampled_ols.sources._columns import Column, computed, native, to_column
from subsampled_ols.sources._local import LocalSource
from subsampled_ols.sources.segments._blocks import BlockSegments

_MOST_SLICES = 12_800  # so that 1% of them are 128
_SHORTEST_SLICE = 8


class MemorySource(LocalSource):
    """Columns are normalised once, on first use, so text is hashed once for all passes."""

    def __init__(
        self,
        names: Sequence[str],
        labels: pd.Index,
        column: Callable[[str, Array | None], object],
        frame: Callable[[Array], pd.DataFrame],
        *,
        resident: bool = True,
    ) -> None:
        self.names = tuple(names)
        self.resident = resident
        self._labels = labels
        self._column = column
        self._frame = frame
        self._columns: dict[str, Column] = {}
        self.convert = to_column

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        super().prepare(names)
        raw = {name: self._column(name, None) for name in names if name not in self._columns}
        # Only text takes long enough to pay for threads.
        slow = [k for k, v in raw.items() if getattr(getattr(v, "dtype", 0), "kind", "") == "O"]
        converted = ordered_map(lambda name: _compact(self._normalise(raw[name], name)), slow)
        self._columns.update(zip(slow, converted, strict=True))
        self._columns.update({k: self._normalise(raw[k], k) for k in raw if k not in self._columns})

    def _normalise(self, values: object, name: str) -> Column:
        return values if isinstance(values, Column) else self.convert(values, name)

    @property
    def n_rows(self) -> int:
        return len(self._labels)

    def _whole(self, names: Sequence[str]) -> Block:
        return Block(0, self.n_rows, {name: self._columns[name] for name in names})

    def blocks(self, names: Sequence[str], rows: int) -> Iterator[Block]:
        if self.n_rows > rows:  # equal blocks, in pairs, so that threads finish together
            rows = math.ceil(self.n_rows / (2 * math.ceil(self.n_rows / rows / 2)))
        return self._whole(names).split(rows)

    def take(self, positions: Array, names: Sequence[str]) -> Block:
        return self._whole(names).take(positions)

    def head(self, rows: int, names: Sequence[str]) -> Block:
        return self._whole(names).slice(0, rows)

    def frame(self, positions: Array) -> pd.DataFrame:
        return self._frame(positions).set_axis(self._labels[positions])

    def index(self, positions: Array | None = None) -> pd.Index:
        return self._labels.copy() if positions is None else self._labels[positions]

    def split(self) -> "_Slices":
        return _Slices(self)

    def some_rows(self, name: str, positions: Array) -> Column:
        """Without converting the rest of the column."""
        if name in self._columns:
            return self._columns[name][positions]
        return self._normalise(self._column(name, positions), name)

    def adopt(self, name: str, values: object) -> bool:
        if not isinstance(values, np.ndarray | pd.Series | pd.Categorical | list):
            return False
        if getattr(values, "ndim", 1) == 0 or len(values) != self.n_rows:
            return False
        require_aligned(name, values, self._labels)
        self._columns[name] = to_column(values, name)
        self.names += (name,)
        return True


class _Slices(BlockSegments):
    unit = "slices"
    cure = "So few rows take no time to read."
    whole: MemorySource
    starts: Array

    def __init__(self, whole: MemorySource) -> None:
        super().__init__(whole, max(min(whole.n_rows // _SHORTEST_SLICE, _MOST_SLICES), 1))
        self.starts = np.arange(self.count + 1) * whole.n_rows // self.count

    def read(self, numbers: list[int], names: Sequence[str]) -> Iterator[Block]:
        if not numbers:
            return
        runs = [np.arange(self.starts[k], self.starts[k + 1]) for k in numbers]
        positions, first = np.concatenate(runs), 0
        block = Block(0, len(positions), {k: self.whole.some_rows(k, positions) for k in names})
        for run in runs:
            yield block.slice(first, len(run))
            first += len(run)


def _compact(column: Column) -> Column:
    """Long text gets short codes, and the memory that hashing it took is handed back."""
    if column.kind != "label" or len(column) < 2**18 or len(column.labels) >= 2**15:
        return column
    column = replace(column, values=column.values.astype(np.int16))
    pa.default_memory_pool().release_unused()  # only the thread that used it can do so
    return column


def require_aligned(name: str, values: object, labels: pd.Index) -> None:
    if isinstance(values, pd.Series) and not values.index.equals(labels):
        raise DataError(
            f"The index of {name!r} differs from that of the other data, so their rows may not "
            "match. Make it a column of the data and give that column's name, or align it with "
            ".reindex(). If the rows are in the same order already, pass .to_numpy()."
        )


def from_pandas(frame: pd.DataFrame) -> MemorySource:
    frame = frame.copy(deep=False)  # later assignments to the user's frame do not reach us
    frame.index = native(frame.index)
    keys = {str(key): key for key in frame.columns}
    names = [str(key) for key in frame.columns]

    def rows(positions: Array) -> pd.DataFrame:
        kinds = [(k, d) for k, d in frame.dtypes.items() if isinstance(d, np.dtype)]
        swapped = {k: d.newbyteorder("=") for k, d in kinds if not d.isnative}
        return (frame.astype(swapped) if swapped else frame).take(positions)

    def column(name: str, positions: Array | None) -> pd.Series:
        return frame[keys[name]] if positions is None else native(frame[keys[name]]).take(positions)

    return MemorySource(names, frame.index, column, rows)


def from_mapping(data: Mapping[Any, Any]) -> MemorySource:
    data = {name: computed(values) for name, values in data.items()}
    arrays = {
        str(k): v if hasattr(v, "__len__") and not _is_scalar(v) else [v] for k, v in data.items()
    }
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(
            f"The arrays differ in length: {listing(lengths.items())}. Give each a value for "
            "every row."
        )
    indexes = [values.index for values in arrays.values() if isinstance(values, pd.Series)]
    labels = indexes[0] if indexes else pd.RangeIndex(max(lengths.values(), default=0))
    for name, values in arrays.items():
        require_aligned(name, values, labels)

    def frame(positions: Array) -> pd.DataFrame:
        return pd.DataFrame({name: _pick(values, positions) for name, values in arrays.items()})

    def column(name: str, positions: Array | None) -> object:
        values = arrays[name]
        if positions is None:
            return values
        return values[positions] if isinstance(values, np.ndarray) else _pick(values, positions)

    mapped = any(isinstance(values, np.memmap) for values in arrays.values())
    return MemorySource(list(arrays), labels, column, frame, resident=not mapped)


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0


def _pick(values: Any, positions: Array) -> Any:
    if getattr(values, "ndim", 1) == 2:
        return list(values[positions])
    return pd.Series(native(values), copy=False).array[positions]
