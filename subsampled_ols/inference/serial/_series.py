"""The influences of all rows in the order of time, and their products with their own lags."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.messages import concerning
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.inference._records import Serial
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.inference.serial._calendar import numbered

_RUN_CELLS = 2**20
_LONGEST_DIRECT = 200  # lags; beyond this, Fourier transforms are quicker


class Series(NamedTuple):
    """The sums of the influences by unit and period, in that order."""

    unit: Array
    period: Array
    sums: Array
    spacing: str = ""

    def runs(self, reach: int) -> Iterator[Array]:
        """On one line, with zeros for absent periods. Units lie out of each other's reach."""
        gaps = np.where(np.diff(self.unit) == 0, np.diff(self.period), reach + 1)
        places = np.append(0, np.cumsum(np.minimum(gaps, reach + 1)))
        size = max(_RUN_CELLS // max(self.sums.shape[1], 1), 4 * reach)
        for first in range(0, int(places[-1]) + 1, size):
            own = slice(*places.searchsorted([first, first + size]))
            run = np.zeros((min(size, places[-1] + 1 - first), self.sums.shape[1]))
            run[places[own] - first] = self.sums[own]
            yield run


def _side_by_side(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The keys that any of several fits has, in order, and their sums."""
    if len(parts) == 1:
        return parts[0]
    keys = np.unique(np.concatenate([keys for keys, _ in parts]))
    return keys, np.hstack([sum_by(keys.searchsorted(k), sums, len(keys)) for k, sums in parts])


def _by_time(fits: Sequence[StreamedInfluences], bases: Sequence[Array], serial: Serial) -> Series:
    ways = [way for way in (serial.unit, serial.time) if way is not None]
    keys, sums = _side_by_side(
        [k.keyed_sums(ways, basis) for k, basis in zip(fits, bases, strict=True)]
    )
    book = fits[0].codebook(ways[-1])
    unit, code = np.divmod(keys, len(book))
    present, code = np.unique(code, return_inverse=True)
    periods, spacing = numbered(list(book.take(present)))
    order = np.lexsort((period := periods[code], unit))
    return Series(unit[order], period[order], sums[order], spacing)


def _by_row(fits: Sequence[StreamedInfluences], bases: Sequence[Array], serial: Serial) -> Series:
    way = serial.time if serial.restarts else serial.unit
    parts = [
        list(map(np.concatenate, zip(*fit.in_order(way, basis), strict=True)))
        for fit, basis in zip(fits, bases, strict=True)
    ]
    positions, sums = _side_by_side([(places, rows) for places, _, rows in parts])
    unit = np.empty(len(positions), np.int64)
    for places, codes, _ in parts:
        unit[positions.searchsorted(places)] = codes
    if serial.restarts and way is not None:
        present, codes = np.unique(unit, return_inverse=True)
        period = numbered(list(fits[0].codebook(way).take(present)))[0][codes]
        unit = np.append(0, np.cumsum(np.diff(period) < 0))
        if not np.diff(period).all() or unit[-1] > 0.4 * len(unit):
            raise DataError(
                "With time alone, 'hac-panel' needs the rows sorted by unit and then by time, and "
                "these are not. Name the units too, as in cov_kwds={'time': 't', 'unit': 'firm'}."
            )
    order = np.argsort(unit, kind="stable")
    unit = unit[order]
    return Series(unit, np.arange(len(unit)) - unit.searchsorted(unit), sums[order])


def series_of(fits: Sequence[StreamedInfluences], bases: Sequence[Array], serial: Serial) -> Series:
    """For several fits to the same data, their influences along these bases stand side by side."""
    way = _by_row if serial.time is None or serial.restarts else _by_time
    with concerning("In grouping the rows by time and unit: "):
        return way(fits, bases, serial)


def _lagged(rows: Array, weights: Array) -> Array:
    """For each row after the first ``len(weights) - 1``, the weighted sum of it and its lags."""
    if len(weights) > _LONGEST_DIRECT:
        from scipy.signal import oaconvolve

        return np.asarray(oaconvolve(rows, weights[:, None], "valid", axes=0))
    return np.array([np.convolve(column, weights, "valid") for column in rows.T]).T


def long_run(runs: Iterable[Array], kernels: Sequence[Array]) -> list[Array]:
    """Σ w(|s - t|) ψₛψₜ' over consecutive runs of periods, for each kernel's weights."""
    reach, before = max(map(len, kernels)) - 1, None
    halves = [np.append(weights[0] / 2, weights[1:]) for weights in kernels]
    totals = [np.zeros(()) for _ in kernels]
    for run in runs:
        rows = np.vstack([np.zeros((reach, run.shape[1])) if before is None else before, run])
        for k, weights in enumerate(halves):
            lagged = _lagged(rows[reach + 1 - len(weights) :], weights)
            totals[k] = totals[k] + run.T @ lagged.reshape(run.shape)
        before = rows[len(rows) - reach :]
    return [total + total.T for total in totals]
