"""Find a first or last row that holds the sum of the others, though no label says so."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.types import Array
from subsampled_ols.sources.arrow._spool import Spool

_FAR = 3  # times any other value
_ROUNDED = 5e-3  # how far the sum of rounded values may be from the rounded sum


@dataclass
class _Column:
    """The numbers of one file."""

    total: float = 0.0
    ends: list[tuple[int, float]] = field(default_factory=list)  # a position and a value

    def add(self, start: int, values: Array) -> None:
        first, last, total = 0, len(values) - 1, float(values.sum(dtype=float))
        if math.isnan(total):
            if not (present := ~np.isnan(values)).any():
                return
            first, last = int(present.argmax()), last - int(present[::-1].argmax())
            total = float(values.sum(where=present, dtype=float))
        self.total += total
        self.ends[1:] = [] if self.ends else [(start + first, float(values[first]))]
        self.ends.append((start + last, float(values[last])))


def _numbers(column: pa.ChunkedArray) -> Array:
    return np.asarray(column.to_numpy())


def _is_no_accident(value: float, total: float, pieces: Iterable[Array]) -> bool:
    """Small whole numbers, and codes of either sign, often add up by chance."""
    alike = near = 0
    for sizes in map(np.abs, pieces):
        alike += int(np.count_nonzero(sizes == abs(value)))
        near += int(np.count_nonzero(sizes > abs(value) / _FAR))
    exact = math.isclose(2 * value, total, rel_tol=1e-10) and float(f"{value:.3g}") != value
    return near == 1 or (exact and alike == 1)


def sum_rows(tables: Spool, files: list[int]) -> dict[str, dict[int, int]]:
    """For some columns, the positions of such rows and their files. Each table is of one file.

    The tables are read again only if a value is near the sum of the others.
    """
    columns: defaultdict[tuple[str, int], _Column] = defaultdict(_Column)
    start = 0
    with np.errstate(all="ignore"):
        for file, table in zip(files, tables, strict=True):
            for name, column in zip(table.column_names, table.columns, strict=True):
                if pa.types.is_floating(column.type) or pa.types.is_signed_integer(column.type):
                    columns[name, file].add(start, _numbers(column))
            start += table.num_rows
    found: defaultdict[str, dict[int, int]] = defaultdict(dict)
    for (name, file), each in columns.items():
        for position, value in each.ends:
            if value and math.isclose(value, each.total - value, rel_tol=_ROUNDED):
                pieces = (_numbers(tables[k][name]) for k, f in enumerate(files) if f == file)
                if _is_no_accident(value, each.total, pieces):
                    found[name][position] = file
    return dict(found)
