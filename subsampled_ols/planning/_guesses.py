"""The proxies as a plan sees them, before anything has been measured."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from subsampled_ols._helpers.types import Array, Proxies
from subsampled_ols.errors import DataError
from subsampled_ols.sources import Block, Column, Derived, Origin, Source, concatenate, with_labels

DRAWS = 16
NOISE = 0.5  # of a numeric proxy, over its standard deviation
_FLIP = 0.1  # the chance that a label is wrong
_DOUBT = 0.02  # the least chance that a probability leaves to either answer
_PILOT_ROWS = 20_000
_SIZES = np.array([NormalDist().inv_cdf(0.5 + (k + 0.5) / DRAWS) for k in range(DRAWS // 2)])


def pilot_rows(n: int) -> Array:
    """The seed is fixed, so that scores depend on the data alone."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, _PILOT_ROWS), replace=False))


@dataclass(frozen=True)
class _Guide:
    """A proxy with its gaps filled, or with its range made that of a probability."""

    name: str
    filler: Column | None
    span: tuple[float, float] | None

    def __call__(self, block: Block, _: Array) -> Column:
        column = block.columns[self.name]
        if self.filler is not None and (gaps := column.missing()).any():
            column = concatenate([column, self.filler], self.name)
            column = column[np.where(gaps, block.size, np.arange(block.size))]
        if self.span is None:
            return column
        low, high = self.span
        return Column("float", np.clip((column.floats() - low) / (high - low), 0.0, 1.0))


def guides(source: Source, proxy: Proxies, event: str | None) -> dict[str, Origin]:
    """What stands in for each measured column: its proxy, or the first of its list.

    ``event`` names a yes-or-no response, for which any score will do.
    """
    first = {name: guess if isinstance(guess, str) else guess[0] for name, guess in proxy.items()}
    source.prepare(columns := list(dict.fromkeys(first.values())))
    pilot, found = source.take(pilot_rows(source.n_rows), columns), dict[str, Origin]()
    for name, guess in first.items():
        column, span = pilot.columns[guess], None
        if not len(column := column[~column.missing()]):
            raise DataError(f"The proxy {guess!r} is empty. Fill it in, or name another.")
        if name == event and column.kind in ("float", "integer"):
            low, high = column.floats().min(), column.floats().max()
            span = (low, high) if low < high and (low < 0 or high > 1) else None
        filler = None if isinstance(proxy[name], str) else column[:1]
        found[name] = Derived([guess], _Guide(guess, filler, span))
    return found


@dataclass(frozen=True)
class PossibleValues:
    """The values that the truth might have, given its proxy: one in each of ``DRAWS`` draws.

    All rows share the draws. A rare value gets half of them, with a small weight, so no row's
    score is left to chance.
    """

    sides: Array  # for each draw, True or False
    deviates: Array
    spread: float  # of a numeric proxy
    labels: Column | None  # the distinct values of a proxy that is a label
    probability: bool

    @classmethod
    def of(cls, column: Column, number: int, *, levels: bool = False) -> Self:
        """Each ``number`` gets draws that are unrelated to those of the others."""
        sides = np.array(
            [(k & number % (DRAWS - 1) + 1).bit_count() % 2 == 1 for k in range(DRAWS)]
        )
        deviates, sizes = np.empty(DRAWS), np.random.default_rng(number).permutation(_SIZES)
        deviates[sides], deviates[~sides] = sizes, -sizes
        numeric = column.kind in ("float", "integer") and not levels
        if numeric and not np.isin(values := column.floats(), [0, 1]).all():
            share = bool(values.min() >= 0 and values.max() <= 1)
            return cls(sides, NOISE * deviates, float(values.std()), None, share)
        coded = column.coded()
        first = np.unique(coded.values, return_index=True)[1]
        first = np.array(sorted(first, key=lambda row: repr(coded.labels[coded.values[row]])))
        return cls(sides, NOISE * deviates, 0.0, column[first], False)

    def draw(self, column: Column, number: int) -> tuple[Column, Array | float]:
        """The values in one draw, and their weights."""
        side = self.sides[number]
        if self.labels is not None:
            if not side or len(self.labels) < 2:
                return column, 1 - _FLIP
            codes = with_labels(column.coded(), self.labels.objects().tolist()).values
            step = 1 + np.count_nonzero(self.sides[:number]) % (len(self.labels) - 1)
            return self.labels[(codes + step) % len(self.labels)], _FLIP
        values = column.floats()
        if self.probability:
            chance = _DOUBT + (1 - 2 * _DOUBT) * np.clip(values, 0.0, 1.0)
            return Column("float", np.full(len(values), 1.0 * side)), chance if side else 1 - chance
        return Column("float", values + self.spread * self.deviates[number]), 1.0
