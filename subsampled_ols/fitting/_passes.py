"""Covariances that need a pass over all rows: robust ones for FULL, and the paper's own."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from subsampled_ols._types import Array
from subsampled_ols.fitting._covariance import cluster_meat, meat, squared_error, sum_by_group
from subsampled_ols.fitting._groups import Groups
from subsampled_ols.formula._block import DesignBlock, Linear, add_pieces
from subsampled_ols.formula._build import build
from subsampled_ols.formula._evaluate import Values
from subsampled_ols.formula._layout import Layout
from subsampled_ols.sampling._distribution import Chunk, Distribution, Mixture
from subsampled_ols.sampling._draws import Draw, expected_counts
from subsampled_ols.sampling._population import Population
from subsampled_ols.sampling._scores import leverage_map, residual_map
from subsampled_ols.sources._base import Block


class _FullFit:
    """The full-data fit, applied to blocks."""

    def __init__(self, population: Population, *, dense: bool = False) -> None:
        exact, self.n = population.exact, population.data.n
        dense = dense or not exact.well_conditioned
        self.layout = Layout(population.data.design, response=True, dense=dense)
        self.root, self.rank = exact.root, exact.rank
        self.scale = max(exact.leftover[0, 0], 0.0) / (self.n - self.rank)
        self.whiten = Linear(self.layout, self.root)
        self.leverage = leverage_map(self.layout, self.root)
        self._residual = residual_map(self.layout, exact.coefficients)

    def residual(self, block: DesignBlock) -> Array:
        return block.times(self._residual)[:, 0]

    def pieces(self, block: DesignBlock, weights: Array) -> list[Array]:
        # Whitening first is what keeps the digits, but it would turn codes into columns.
        return block.gram(weights) if block.cells else [meat(block.times(self.whiten), weights)]

    def meat(self, pieces: list[Array]) -> Array:
        if not self.layout.coded:
            return pieces[0]
        p = len(self.root)
        return np.asarray(self.root.T @ self.layout.assemble(pieces)[:p, :p] @ self.root)


def _robust_pieces(fit: _FullFit, kind: str, block: DesignBlock) -> list[Array]:
    leverage = block.squares(fit.leverage)[0] if kind in ("HC2", "HC3") else np.empty(0)
    weights = squared_error(kind, fit.residual(block), leverage, 1, fit.scale, fit.n, fit.rank)
    return fit.pieces(block, weights)


def robust_meat(population: Population, kind: str) -> Array:
    fit = _FullFit(population)
    job = partial(_robust_pieces, fit, kind)
    return fit.meat(population.data.fold(fit.layout, job, add_pieces, "Covariance"))


def _cluster_sums(
    fit: _FullFit, groups: Groups, values: Values, source_block: Block
) -> tuple[list[Any], Array]:
    column = groups.of(values, source_block).coded()
    present, codes = np.unique(column.values, return_inverse=True)
    block = build(fit.layout, values)
    sums = sum_by_group(codes, block.times(fit.whiten) * fit.residual(block)[:, None])
    return [column.labels[code] for code in present.tolist()], sums


def clustered_meat(population: Population, groups: Groups) -> tuple[Array, int]:
    """The meat, and the number of clusters."""
    fit = _FullFit(population, dense=True)
    slots: dict[Any, int] = {}
    totals = np.zeros((0, fit.rank))
    job = partial(_cluster_sums, fit, groups)
    rows = population.data.rows
    for labels, sums in rows.map(job, "Clusters", fit.layout.block_rows, also=groups.columns):
        places = [slots.setdefault(label, len(slots)) for label in labels]
        if len(slots) > len(totals):
            totals = np.vstack([totals, np.zeros((len(slots), fit.rank))])
        totals[places] += sums
    return cluster_meat(totals[: len(slots)], fit.n), len(slots)


def _asymptotic_pieces(
    fit: _FullFit,
    chunk_of: Callable[[Values], Chunk],
    mixture: Mixture,
    rate: float,
    replace: bool,
    by_residual: bool,
    values: Values,
    _: Block,
) -> list[Array]:
    expected = expected_counts(chunk_of(values).drawable(mixture), rate, replace)
    correction = 1.0 if replace else 1.0 - expected
    omega = np.divide(correction, expected, out=np.zeros_like(expected), where=expected > 0)
    block = build(fit.layout, values)
    return fit.pieces(block, omega * (fit.residual(block) ** 2 if by_residual else fit.scale))


def asymptotic_meats(
    population: Population, distribution: Distribution, draw: Draw, by_residual: bool
) -> tuple[Array, Array]:
    """Theorems 1 to 3, for the full data's whitened rows: the sampling part and the data's."""
    fit = _FullFit(population)
    mixture, _ = distribution.for_drawing(distribution.mixture)
    job = partial(
        _asymptotic_pieces,
        fit,
        distribution.chunk_of,
        mixture,
        draw.rate,
        draw.replace,
        by_residual,
    )
    parts = population.data.rows.map(job, "Covariance", fit.layout.block_rows, add_pieces)
    return fit.meat(reduce(add_pieces, parts)), fit.scale * np.eye(fit.rank)
