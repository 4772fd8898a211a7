"""The design matrix in one piece and in the user's units, for other packages' sake."""

from dataclasses import replace
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.design import DesignData, observed_rows
from subsampled_ols.formula import (
    Design,
    Factor,
    Observed,
    Values,
    columns_of,
    evaluate,
    excluded_rows,
    extra_name,
    require_finite,
)
from subsampled_ols.interop._refusals import require_room
from subsampled_ols.sources import SCAN_ROWS, Block, open_source

_BLOCK_CELLS = 2**22


def _unshifted(design: Design) -> Design:
    return replace(design, shift=np.zeros(design.p), response_shift=0.0)


def _on_block(design: Design, values: Values, _: Block) -> tuple[Array, Array, Observed]:
    return values.rows.positions(), *observed_rows(design, values)


def own_rows(data: DesignData) -> tuple[Array, Array, Observed]:
    """The positions of the complete rows, X, and the rest of what is known of them."""
    n, p = data.n, data.design.p
    positions, x, rest = (
        np.empty(n, np.intp),
        np.empty((n, p)),
        np.empty((len(Observed._fields), n)),
    )
    job, first = partial(_on_block, _unshifted(data.design)), 0
    for places, rows, observed in data.rows.map(job, "Building", max(_BLOCK_CELLS // p, 1)):
        span = slice(first, first := first + len(places))
        positions[span], x[span], rest[:, span] = places, rows, np.broadcast_arrays(*observed)
    return positions, x, Observed(*rest)


def _exposure(values: Values, _: Block) -> Array:
    return values.factors[extra_name("exposure")].floats()


def own_exposure(data: DesignData) -> Array:
    return np.concatenate(list(data.rows.map(_exposure, "Reading")))


def rows_in_memory(data: DesignData, what: str) -> tuple[Array, Observed]:
    require_room(what, data.n, data.design.p, "Use at='mean', or fit a uniform subset of the rows.")
    return own_rows(data)[1:]


def _in_subset(subset: Factor, block: Block) -> Array:
    excluded, positions = excluded_rows([subset], block), block.start + np.arange(block.size)
    return positions if excluded is None else positions[~excluded]


def given_rows(data: DesignData) -> Array:
    """The positions of the rows in ``subset``, complete or not."""
    if (subset := data.design.extras.get("subset")) is None:
        return np.arange(data.source.n_rows)
    job = partial(_in_subset, subset)
    return np.concatenate(list(data.source.map(job, data.rows.columns, SCAN_ROWS, "Reading")))


def on_table(factors: list[Factor], data: Data) -> tuple[int, Values]:
    """The number of rows in a table, and the factors' values on all of them at once."""
    source = open_source(data)
    columns = columns_of(factors) or list(source.names[:1])
    source.prepare(columns)
    return source.n_rows, evaluate(factors, source.head(source.n_rows, columns))


def design_rows(design: Design, data: Data) -> Array:
    """X for every row of a table, NaN where an input is missing."""
    size, values = on_table(list(design.factors.values()), data)
    require_finite(values.counts)
    x = np.full((size, design.p), np.nan)
    if values.rows.count:
        terms = replace(_unshifted(design), response=None, extras={})
        x[values.rows.positions()] = observed_rows(terms, values)[0]
    return x
