"""One code for each distinct value of a column, in every block and for millions of values."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial, reduce
from typing import Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.identifiers import warn_of_labels, warn_of_merged
from subsampled_ols._helpers.tally import Tally, compact
from subsampled_ols._helpers.types import Array
from subsampled_ols.sources._base import Block, Source
from subsampled_ols.sources._columns import Column
from subsampled_ols.sources._in_step import map_in_step
from subsampled_ols.sources._provenance import UNKNOWN, Provenance
from subsampled_ols.sources._together import BlockJob

_ROWS = 2**18
Job = Callable[[Column], Array]


def _whole_numbers(column: Column) -> tuple[Array, Array | None] | None:
    """The values and which are missing, unless some are no 64-bit integers."""
    values = column.values
    if column.kind == "integer" and (values.dtype != np.uint64 or values.max(initial=0) < 2**63):
        return np.asarray(values, np.int64), column.mask
    if column.kind != "float" or column.exact is not None:
        return None
    with np.errstate(invalid="ignore"):
        numbers = values.astype(np.int64)
    missing = numbers != values
    return (numbers, missing) if np.isnan(values[missing]).all() else None


class Distinct:
    """The values met so far. Whole numbers never become Python objects."""

    def __init__(self, column: Column) -> None:
        numbers, missing = (whole := _whole_numbers(column)) or (np.empty(0, np.int64), None)
        numbers = compact(numbers if missing is None else numbers[~missing])[0]
        self._numbers = Tally(numbers, np.empty((len(numbers), 0)))
        self._latest = () if whole else column.coded().labels
        self._earlier: dict[Hashable, None] = {}
        self._provenance = column.provenance

    def add(self, other: "Distinct") -> Self:
        self._numbers.add(other._numbers)
        self._earlier.update(other._earlier)
        if other._latest is not self._latest:  # the blocks of a frame share one list
            self._earlier.update(dict.fromkeys(self._latest))
            self._latest = other._latest
        return self

    def codebook(self) -> "Codebook":
        numbers, labels = self._numbers.totals()[0], [*self._earlier, *self._latest]
        found = list(dict.fromkeys([*labels, *numbers.tolist()])) if labels else numbers
        return Codebook(found, self._provenance)


class Codebook:
    """``labels`` is a list of any values, or an array of integers in order."""

    def __init__(self, labels: list[Hashable] | Array, provenance: Provenance = UNKNOWN) -> None:
        self.labels, self._provenance = labels, provenance
        self._latest: tuple[Sequence[Hashable], Array] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __reduce__(self) -> tuple[object, ...]:
        return Codebook, (self.labels,)

    def check(self, subject: str, column: str, fitted: Callable[[Job], Iterable[Array]]) -> None:
        """Warn of ids that split or merge. ``fitted`` maps a job over the rows that count."""

        def occurring(doubtful: set[Hashable]) -> set[Hashable]:
            book = Codebook(list(doubtful))
            codes = np.unique(np.concatenate(list(fitted(book._found))))
            return set(book.take(codes[codes >= 0]))

        if isinstance(self.labels, list):
            warn_of_labels(subject, self.labels, "number them with pd.factorize", occurring)
        warn_of_merged(subject, column, self._provenance.spellings())

    def _found(self, column: Column) -> Array:
        return np.unique(self.codes(column))

    def take(self, codes: Array) -> list[Hashable] | Array:
        labels = self.labels
        return [labels[k] for k in codes.tolist()] if isinstance(labels, list) else labels[codes]

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        labels = self.labels if isinstance(self.labels, list) else self.labels.tolist()
        return dict(zip(labels, range(len(labels)), strict=True))

    @cached_property
    def _look_up(self) -> Callable[[Array], Array]:
        numbers = np.asarray(self.labels)
        low, high = int(numbers[0]), int(numbers[-1])
        if high - low > 8 * len(numbers) + 2**16 or low == np.iinfo(np.int64).min:
            index = pd.Index(numbers)
            index.get_indexer(numbers[:1])  # builds its table, which threads must not do at once
            return index.get_indexer
        table = np.full(high - low + 3, -1)  # either end stands for all the numbers beyond it
        table[numbers - (low - 1)] = np.arange(len(numbers))
        return lambda values: table.take(values - (low - 1), mode="clip")

    def codes(self, column: Column) -> Array:
        """Each row's place among the labels, or -1 if its value is missing or not among them."""
        if isinstance(self.labels, np.ndarray) and len(self) and (whole := _whole_numbers(column)):
            codes = self._look_up(whole[0])
            if whole[1] is not None:
                codes[whole[1]] = -1
            return codes
        column, latest = column.coded(), self._latest
        if latest is None or latest[0] is not column.labels:
            table = np.array([*(self._places.get(label, -1) for label in column.labels), -1])
            latest = self._latest = column.labels, table
        return latest[1].take(column.values)


def _distinct(columns: Callable[[Block], Sequence[Column]], block: Block) -> list[Distinct]:
    return list(map(Distinct, columns(block)))


def _add(first: list[Distinct], second: list[Distinct]) -> list[Distinct]:
    return list(map(Distinct.add, first, second)) or first or second


def learn_codebooks(
    source: Source, names: Sequence[str], columns: Callable[[Block], Sequence[Column]]
) -> list[Codebook]:
    """By a pass over the named columns. ``columns`` may give none for a block with no rows."""
    job = BlockJob(source, partial(_distinct, columns), names)
    found = reduce(_add, map_in_step(job, _ROWS, "Levels", _add))
    return [part.codebook() for part in found]
