"""A sample that was drawn elsewhere."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, nearest, warn
from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.errors import DataError, DataWarning, InputTypeError
from subsampled_ols.formula import CONSTANT_ONLY, Design
from subsampled_ols.sampling import Draw, PlannedSample, Scheme
from subsampled_ols.sources import open_source, row_hashes, to_column

_SMALL_SHARE = 0.02  # of the population, below which it hardly matters whether rows can repeat


def _column(rows: pd.DataFrame, option: str, name: str) -> pd.Series:
    if not isinstance(name, Hashable):
        raise InputTypeError(
            f"{option} must be the name of a column. Add the values to the rows first."
        )
    if name not in rows:
        raise DataError(
            f"The rows have no column {name!r}. {nearest(str(name), list(map(str, rows.columns)))}"
        )
    return rows[name]


def _units(rows: pd.DataFrame, name: str) -> Array:
    column = to_column(_column(rows, "cluster", name), str(name))
    if missing := int(column.missing().sum()):
        raise DataError(f"The cluster {name!r} is missing in {counted(missing)}. Fill it in.")
    if not (units := pd.factorize(column.coded().values)[0]).any():
        raise DataError(
            f"All the rows have the same {name!r}, and one cluster says nothing of how clusters "
            "differ. Sample more of them, or check cluster=."
        )
    return units


def _probabilities(rows: pd.DataFrame, n: int, name: str | None, units: Array | None) -> Array:
    if name is None:
        return np.full(len(rows), len(rows) / n)
    given = pd.to_numeric(_column(rows, "probability", name), errors="coerce")
    chance = given.to_numpy(float, na_value=np.nan, copy=True)
    if not ((chance > 0) & (chance <= 1)).all():
        raise DataError(
            f"{name!r} must hold each row's chance of being in the sample: above 0, and at most 1. "
            "For sampling weights w, use 1 / w."
        )
    total, parts = (1 / chance).sum(), np.sqrt(1 - chance) / chance
    error = np.linalg.norm(parts if units is None else np.bincount(units, parts))
    if abs(total - n) > 5 * error + 0.1 * n:
        raise DataError(
            f"By {name!r} these rows stand for about {total:,.0f} rows, but n is {n:,}. Check n, "
            "and give each row's chance of being in the sample, not its chance in one draw."
        )
    return chance


def _check_repeats(rows: pd.DataFrame) -> None:
    pairs = pd.MultiIndex.from_arrays([pd.factorize(rows.index)[0], row_hashes(rows)])
    if repeats := int(pairs.duplicated().sum()):
        warn(
            f"An earlier row and its label come again in {counted(repeats)}. from_rows takes the "
            "rows to be distinct, so for a sample drawn with replacement its intervals are too "
            "narrow. Drop the repeats.",
            DataWarning,
        )


def supplied_sample(
    given: Data, n: int, probability: str | None, cluster: str | None
) -> PlannedSample:
    rows = given.copy() if isinstance(given, pd.DataFrame) else open_source(given).whole_frame()
    if not 1 < (r := len(rows)) <= n:
        raise DataError(
            f"The sample has {counted(r)}, and n is {n:,}. n counts the rows of the whole "
            "population, and a sample needs at least two."
        )
    units = None if cluster is None else _units(rows, cluster)
    chance = _probabilities(rows, n, probability, units)
    certain = chance == 1
    if chance.mean() > _SMALL_SHARE and rows.index.has_duplicates:
        _check_repeats(rows)
    rate = max(float((~certain).sum()), 1.0)
    draw = Draw(
        np.arange(r), np.ones(r, np.int64), chance, ~certain * chance / rate, certain, False, rate
    )
    return PlannedSample(
        design=Design(formula=None, response=None, response_shift=0.0, **CONSTANT_ONLY),
        n=n,
        dropped=0,
        r=r,
        response="y",
        method="UNIF" if probability is None else "supplied",
        scores="exact",
        scheme=Scheme("UNIF", "exact"),
        draw=draw,
        index=rows.index,
        rows=rows,
        x=np.ones((r, 1)),
        y=np.full(r, np.nan),
        new=np.ones(r, bool),
        expanded="",
        named_response=None,
        fingerprint="",
        aliased=np.zeros(1, bool),
        alias_null=np.zeros((1, 0)),
        chosen_as="plan" if units is None else "whole clusters",
        supplied=True,
        units=units,
        cluster=cluster,
    )
