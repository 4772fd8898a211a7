"""Sums by integer key, gathered from blocks in memory that goes with the distinct keys."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError

_RUN = 2**17  # keys that are merged at a time, in the cache
_FEWEST_MERGED = 2**21

_Part = tuple[Array, Array]  # distinct keys in order, and a row of sums for each


def combined(codes: Sequence[Array], sizes: Sequence[int]) -> Array:
    """One key for each combination of codes, in the order of the first, then the second..."""
    if np.prod(sizes, dtype=float) >= 2.0**62:
        raise DataError(
            "These groupings have too many possible combinations. Number those that occur, as "
            "with groupby(...).ngroup(), and use that column."
        )
    keys = codes[0]
    for other, size in zip(codes[1:], sizes[1:], strict=True):
        keys = keys * size
        keys += other
    return keys


def _order(keys: Array, low: int, high: int) -> Array:
    """NumPy sorts numbers several times faster than it finds their order."""
    bits = len(keys).bit_length()
    if (high - low).bit_length() + bits > 63:
        return np.argsort(keys)
    packed = keys - low
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= 2**bits - 1
    return packed


def compact(keys: Array) -> tuple[Array, Array]:
    """The distinct 64-bit integers in order, and each key's place among them."""
    if not len(keys):
        return keys, keys
    low, high = int(keys.min()), int(keys.max())
    if high - low > 8 * len(keys):
        ordered = keys.take(order := _order(keys, low, high))
        new, places = np.append(True, ordered[1:] != ordered[:-1]), np.empty_like(order)
        places[order] = np.cumsum(new) - 1
        return ordered[new], places
    places, seen = keys - low if low else keys, np.zeros(high - low + 1, bool)
    seen[places] = True
    present = np.flatnonzero(seen)
    if len(present) < len(seen):
        table = np.empty(len(seen), np.intp)
        table[present] = np.arange(len(present))
        places = table.take(places)
    return present + low, places


def _summed(keys: Array, values: Array) -> _Part:
    distinct, places = compact(keys)
    return distinct, sum_by(places, values, len(distinct))


def _merged(parts: Sequence[_Part]) -> _Part:
    def of_range(ends: tuple[Array, Array]) -> _Part:
        spans = [(k[a:b], v[a:b]) for (k, v), a, b in zip(parts, *ends, strict=True) if a < b]
        keys, values = map(np.concatenate, zip(*spans, strict=True))
        return (keys, values) if len(spans) == 1 else _summed(keys, values)

    marks = np.sort(np.concatenate([keys[:: _RUN // 64] for keys, _ in parts]))
    edges = np.unique(marks[::64])
    starts = np.array([np.append(keys.searchsorted(edges), len(keys)) for keys, _ in parts])
    keys, values = zip(*ordered_map(of_range, pairwise(starts.T)), strict=True)
    return np.concatenate(keys), np.concatenate(values)


def _add_at(table: Array, keys: Array, sums: Array) -> None:
    """``table[keys] += sums``, several times faster."""
    if not sums.size:
        return
    if keys[-1] - keys[0] < len(keys):
        table[keys[0] : keys[-1] + 1] += sums
        return
    row = np.dtype((np.void, table[0].nbytes))
    for first in range(0, len(keys), 2048):
        rows = table.take(run := keys[first : first + 2048], axis=0)
        rows += sums[first : first + 2048]
        table.view(row).put(run, rows.view(row))


class Tally:
    """Rows of sums for distinct keys in order. If ``size`` is given, all keys are below it."""

    def __init__(self, keys: Array, sums: Array, size: float = np.inf) -> None:
        self._parts, self._size = [(keys, sums)], size
        self._dense: tuple[Array, Array] | None = None  # once a place for every key is no waste
        self.fewest = len(keys)  # distinct keys, as far as is known

    @classmethod
    def of(cls, keys: Array, values: Array, size: float = np.inf) -> Self:
        """From keys that may repeat."""
        return cls(*_summed(keys, values), size)

    @classmethod
    def counting(cls, keys: Array, weights: Array | None, size: int) -> Self:
        """How often each key occurs, or its total weight, which is positive."""
        if (high := keys.max()) - (low := keys.min()) <= 2 * len(keys):
            sums = np.bincount(keys - low, weights).astype(float, copy=False)
            present = np.flatnonzero(sums)
            return cls(present + low, sums.take(present)[:, None], size)
        if weights is not None:
            return cls.of(keys, weights[:, None], size)
        ordered = np.sort(keys - low if high - low >= 2**31 else (keys - low).astype(np.int32))
        ends = np.flatnonzero(np.append(ordered[1:] != ordered[:-1], True))
        return cls(
            ordered.take(ends).astype(np.int64) + low, np.diff(ends, prepend=-1.0)[:, None], size
        )

    def add(self, other: "Tally") -> Self:
        self._parts.append(other.totals())
        held = sum(len(keys) for keys, _ in self._parts)
        if self._dense is None and 2 * held >= self._size:
            size, width = int(self._size), self._parts[0][1].shape[1]
            self._dense = np.zeros(size, bool), np.zeros((size, width))
        if self._dense is not None:
            for keys, sums in self._parts:
                self._dense[0][keys] = True
                _add_at(self._dense[1], keys, sums)
            self._parts = []
        elif held > max(3 * self.fewest, _FEWEST_MERGED // max(self._parts[0][1].shape[1], 1)):
            self.totals()
        return self

    def totals(self) -> _Part:
        if self._dense is not None:
            seen, sums = self._dense
            return np.flatnonzero(seen), sums if seen.all() else sums[seen]
        if len(self._parts) > 1 and any(len(keys) for keys, _ in self._parts):
            self._parts = [_merged(self._parts)]
            self.fewest = len(self._parts[0][0])
        return self._parts[0]

    def dense(self) -> Array:
        """A row for every key below the size."""
        if self._dense is not None:
            return self._dense[1]
        keys, sums = self.totals()
        out = np.zeros((int(self._size), sums.shape[1]))
        out[keys] = sums
        return out


def add_tallies(first: list[Tally], second: list[Tally]) -> list[Tally]:
    return [a.add(b) for a, b in zip(first, second, strict=True)]
