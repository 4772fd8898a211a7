"""Number the combinations of absorbed levels once, if the data are in memory and they are few.

Each later pass then needs one code for a row. The sums by level and by pair of levels follow from
the sums by cell.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from subsampled_ols._helpers.tally import combined
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._passes import DesignData
from subsampled_ols.formula import Absorbed, Effect, Values, evaluate
from subsampled_ols.sources import Block

_ROWS = 2**18
_FEWEST_ROWS = 8  # in the average cell


def _keys(effects: list[Effect], values: Values) -> Array:
    """Of the complete rows. Combining first saves a copy of each factor without its gaps."""
    keys = combined([values.raw[k.name].values for k in effects], [k.size for k in effects])
    return keys if values.keep is None else keys[values.keep]


def _seem_few(data: DesignData) -> bool:
    """By Chao's estimate of their number, from the cells that a few rows show once and twice."""
    effects, n = data.design.effects, data.source.n_rows
    positions = np.unique(np.random.default_rng(0).integers(n, size=int(8 * n**0.5)))
    values = evaluate(data.design.used, data.source.take(positions, data.rows.columns))
    if not values.rows.count:
        return False
    counts = np.unique(_keys(effects, values), return_counts=True)[1]
    once, twice = (np.count_nonzero(counts == k) for k in (1, 2))
    return bool(2 * _FEWEST_ROWS * (len(counts) + once**2 / (2 * twice + 1)) < n)


def _numbered(effects: list[Effect], values: Values, _: Block) -> tuple[Array, Array]:
    places, keys = pd.factorize(_keys(effects, values), size_hint=2**15)
    return keys, places.astype(np.int32)


def with_cells(data: DesignData) -> DesignData:
    effects = data.design.effects
    sizes = [effect.size for effect in effects]
    numerous = np.prod(sizes, dtype=float) >= 2.0**62
    if len(effects) < 2 or numerous or not (data.source.resident and _seem_few(data)):
        return data
    parts = list(data.rows.map(partial(_numbered, effects), "Effects", _ROWS))
    # In the order of their first rows, since data often go through them in that order again.
    places, keys = pd.factorize(np.concatenate([keys for keys, _ in parts]))
    if _FEWEST_ROWS * len(keys) > data.rows.total():
        return data
    tables = np.split(
        places.astype(np.int32), np.cumsum([len(keys) for keys, _ in parts[:-1]], dtype=int)
    )
    cells = np.concatenate([table.take(own) for table, (_, own) in zip(tables, parts, strict=True)])
    absorbed = Absorbed(effects, cells=list(np.unravel_index(keys, sizes)))
    return DesignData(replace(data.design, absorbed=absorbed), data.rows.in_cells(cells))
