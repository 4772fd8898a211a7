"""Measurements that exist already, and each row's chance of having been among them."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, listing, warn, withholding
from subsampled_ols._helpers.types import Array, Named
from subsampled_ols.errors import DataError, DataWarning, OptionError
from subsampled_ols.formula import Extras
from subsampled_ols.planning._agreement import require_agreement
from subsampled_ols.planning._measurements import spread
from subsampled_ols.planning._same_data import require_planned_data, rescored
from subsampled_ols.planning._sheet import SHEET_KEY
from subsampled_ols.sampling import (
    Draw,
    Earlier,
    PlannedSample,
    Ratings,
    as_if_drawn,
    expected_counts,
    wave_shares,
)
from subsampled_ols.sources import SCAN_ROWS, Block, Source, open_source

Chances = Callable[[Array], Array]  # from sorted positions
_AS_CERTAIN = "To count its rows only for themselves, pass measured=plan.rows."


class Measured(NamedTuple):
    earlier: Earlier
    columns: pd.DataFrame  # the measurements, indexed by position
    ratings: Ratings | None


def either(first: Array | None, second: Array) -> Array:
    """The chance of being in one or both of two independent samples."""
    return second if first is None else np.minimum(first + (1 - first) * second, 1.0)


def chances_at_rate(draw: Draw, rate: float) -> Array:
    """In a smaller sample from the same probabilities; at a rate of 0, in no sample."""
    return np.where(draw.certain & (rate > 0), 1.0, expected_counts(draw.probability, rate, False))


def earlier_chances(
    earlier: Earlier | None, source: Source, caller: Named, arrays: Extras, positions: Array
) -> Array:
    if earlier is None:
        return np.zeros(len(positions))
    if (plan := earlier.plan) is None:
        if earlier.uniform:
            return np.full(len(positions), earlier.uniform)
        return np.isin(positions, earlier.position).astype(float)
    try:
        with withholding():  # they were given when that plan was made
            distribution = rescored(plan, source, caller, arrays).distribution(plan.scheme)
        draw = as_if_drawn(distribution, np.union1d(positions, plan.draw.position), plan.draw.rate)
        again = draw.probability[np.isin(draw.position, plan.draw.position)]
        if len(again) != plan.r or not np.allclose(again, plan.draw.probability, 1e-4, 0):
            raise DataError("Its proxies or weights have changed since.")
    except (DataError, OptionError) as error:
        raise type(error)(
            f"The chances of the plan in measured= cannot be worked out. {error} {_AS_CERTAIN}"
        ) from error
    draw, found = draw.take(np.isin(draw.position, positions)), np.zeros((2, len(positions)))
    for row, rate in zip(found, (plan.previous_rate, plan.draw.rate), strict=True):
        row[positions.searchsorted(draw.position)] = chances_at_rate(draw, rate)
    before, now = either(earlier_chances(plan.earlier, source, caller, arrays, positions), found)
    older, newest = earlier.shares
    return np.asarray(newest * now + (older - newest) * before)


def _matches(key: str, wanted: pd.Index, block: Block) -> Array:
    places = wanted.get_indexer(block.columns[key].objects())
    return np.array([block.start + np.arange(block.size), places])[:, places >= 0]


def _by_key(rows: pd.DataFrame, key: str, source: Source) -> Array:
    if key not in rows:
        raise DataError(f"measured= has no column {key!r}. Name its key column with key=.")
    source.prepare([key])
    wanted = pd.Index(rows[key].to_numpy(object), dtype=object)
    job = partial(_matches, key, wanted.unique())
    positions, places = np.hstack(list(source.map(job, [key], SCAN_ROWS, "Matching")))
    if (counts := np.bincount(places, minlength=wanted.nunique(dropna=False)) != 1).any():
        raise DataError(
            f"The keys {listing(wanted.unique()[counts])} in measured= are not in exactly one row "
            "of the data. Give a key that tells the rows apart, and only rows of the data."
        )
    return np.asarray(positions[np.argsort(places)][wanted.unique().get_indexer(wanted)])


def _located(rows: pd.DataFrame, key: str | None, source: Source, measured: list[Any]) -> Array:
    """Their positions in the data, which the columns that both have must confirm."""
    shared = [name for name in rows if name in source.names and name not in measured]
    source.prepare(shared or source.names[:1])
    if key is not None:
        positions: Array | None = _by_key(rows, key, source)
    elif SHEET_KEY in rows and SHEET_KEY not in source.names:
        positions = pd.RangeIndex(source.n_rows).get_indexer(rows[SHEET_KEY])
    else:
        renumbered = rows.index.equals(pd.RangeIndex(len(rows))) and len(rows) < source.n_rows
        positions = None if renumbered and not shared else source.locate(rows.index)
    if positions is None or positions.min() < 0:
        raise DataError(
            "The rows of measured= cannot be found in the data by their index. Keep the data's "
            "index, which must be unique, or name a column that both have with key=."
        )
    if (repeated := pd.Index(positions).duplicated()).any():
        raise DataError(
            f"measured= has {counted(int(repeated.sum()))} twice. Keep one measurement for each "
            "row, such as the mean of its ratings."
        )
    order = np.argsort(positions)
    theirs = source.frame(positions[order]).iloc[np.argsort(order)]
    try:
        require_agreement(rows[shared], theirs, ())
    except DataError as error:
        raise DataError(
            "The rows of measured= differ from the data's rows of the same index or key. Keep the "
            f"data's index, or name a column that both have with key=. {error}"
        ) from None
    return positions


def _columns(rows: pd.DataFrame, source: Source, wanted: list[str]) -> tuple[list[Any], Array]:
    """The columns that hold measurements, and which rows have those that the study needs."""
    needed: list[Hashable] = [name for name in wanted if name in rows]
    others = [k for k in rows if k not in (*source.names, SHEET_KEY, *needed)]
    others = [name for name in others if not str(name).startswith("Unnamed: ")]
    present = rows[needed].notna().all(axis=1) if needed else rows[others].notna().any(axis=1)
    return [*needed, *others], present.to_numpy()


def _of_frame(given: Any, key: str | None, source: Source, wanted: list[str]) -> Measured:
    if isinstance(given, pd.Series):
        given = given.to_frame(given.name or [*wanted, "y"][0])
    rows = given if isinstance(given, pd.DataFrame) else open_source(given).whole_frame()
    names, present = _columns(rows, source, wanted)
    if not present.any() or (wanted and set(wanted).isdisjoint(names)):
        raise DataError(
            f"measured= holds no {f'values of {listing(wanted)}' if wanted else 'measurements'}. "
            f"Its columns are {listing(rows.columns)}; name them as the formula does."
        )
    positions = _located(rows, key, source, names)[present]
    return Measured(Earlier(np.sort(positions)), rows.loc[present, names].set_axis(positions), None)


def _of_plan(plan: PlannedSample, key: str | None, source: Source, wanted: list[str]) -> Measured:
    names, present = _columns(plan.rows, source, wanted or plan.to_measure)
    names = list(dict.fromkeys([*names, *plan.measured]))
    present = present if present.any() else ~present  # they are still being measured
    if plan.supplied:
        positions = _located(plan.rows, key, source, names)
    else:
        require_planned_data(plan, source)
        positions = plan.draw.position
    earlier, chance = Earlier(np.sort(positions[present])), plan.draw.expected
    if plan.units is not None or (plan.supplied and np.ptp(chance) > 0):
        warn(
            "The other rows' chances of being in measured= are not known, so its rows stand only "
            "for themselves. They count in full if they are a uniform sample of single rows.",
            DataWarning,
        )
    elif plan.supplied:
        earlier = replace(earlier, uniform=float(chance[0] * present.mean()))
    else:
        waves = plan.new | (plan.before is None)
        shares = wave_shares(present, waves, separate=plan.earlier is not None)
        bare = replace(plan, rows=pd.DataFrame(index=range(plan.r)), measured=(), ratings=None)
        earlier = replace(earlier, plan=bare, shares=shares)
    if (ratings := plan.ratings) is not None:
        moved = pd.Series(positions, plan.draw.position)[ratings.table.iloc[:, 0]].to_numpy()
        table = ratings.table.assign(**{SHEET_KEY: moved})
        ratings = replace(ratings, table=table[np.isin(moved, earlier.position)])
    return Measured(earlier, plan.rows.loc[present, names].set_axis(positions[present]), ratings)


def measured_rows(given: Any, key: str | None, source: Source, wanted: list[str]) -> Measured:
    """``wanted`` names the columns that the new study measures, if its formula says."""
    if isinstance(given, PlannedSample):
        return _of_plan(given, key, source, wanted)
    return _of_frame(given, key, source, wanted)


def require_same_population(given: Any, plan: PlannedSample) -> None:
    """A uniform sample of some other rows would give wrong chances to these."""
    if plan.earlier is not None and plan.earlier.uniform:
        inside = np.count_nonzero(~plan.new) == len(plan.earlier.position)
        if given.n != plan.n + plan.dropped and not (inside and given.n == plan.n):
            raise DataError(
                f"The sample in measured= was drawn from n={given.n:,} rows, but the data have "
                f"{plan.n + plan.dropped:,}. It must be a sample of them all. {_AS_CERTAIN}"
            )


def with_earlier_measurements(plan: PlannedSample, measured: Measured) -> PlannedSample:
    rows, places = (
        plan.rows.copy(),
        pd.Index(plan.draw.position).get_indexer(measured.columns.index),
    )
    if lost := np.count_nonzero(places < 0):
        warn(
            f"The plan leaves out {counted(int(lost))} of measured=, for missing values in the "
            "formula's columns or by subset=.",
            DataWarning,
        )
    for name, given in measured.columns[places >= 0].items():
        column = spread(given, places[places >= 0], rows.index)
        if name in rows and rows[name][plan.new].nunique() > 1:  # the data's own, not a placeholder
            with suppress(TypeError):
                column = rows[name].mask(column.notna().to_numpy(), column.to_numpy())
        rows[name if name in rows else str(name)] = column.array
    if (ratings := measured.ratings) is not None:
        kept = ratings.table[SHEET_KEY].isin(plan.draw.position)
        ratings = replace(ratings, table=ratings.table[kept].reset_index(drop=True))
    return replace(plan, rows=rows, measured=tuple(map(str, measured.columns)), ratings=ratings)
