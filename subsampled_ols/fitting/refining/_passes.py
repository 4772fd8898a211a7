"""The passes of a refinement. None of them costs more than a few products for each cell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, TypeVar, cast

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Linear, add_pieces, build
from subsampled_ols.fitting._iteration import Summand
from subsampled_ols.formula import Observed, Values
from subsampled_ols.sampling import random_directions
from subsampled_ols.sources import Block, within

T = TypeVar("T")
_STREAM = 0x5245_4649  # apart from the streams that draw rows and segments
_SPARE = 3.0  # times as many rows are noted as are wanted, since the scores' totals are guessed
_RUN_CELLS = 2**23


class Point(NamedTuple):
    beta: Array
    numbers: Array  # the loss, and Pearson's statistic
    gradient: Array  # Σ u x, which points downhill


def _gradient(
    layout: Layout, line: Linear, summand: Summand, values: Values, _: Block
) -> list[Array]:
    block = build(layout, values).deferred(grams=False)
    with np.errstate(all="ignore"):  # a trial step may give an impossible mean
        numbers, residual, _curvatures = summand(block.observed, block.times(line))
        swept = block.sweep(sums=numbers, gradients=[residual])
    return [swept.sums, swept.gradients[0][: layout.design.p]]


@dataclass(frozen=True)
class _Scoring:
    """It notes the rows that a draw may want: their positions, two scores and a random number."""

    layout: Layout
    line: Linear
    directions: Linear  # whose squares sum to about x'Bx
    summand: Summand
    rates: Array  # generous ones, by which the scores become chances
    seed: tuple[int, ...]

    def __call__(self, values: Values, source: Block) -> tuple[Array, Array, Array]:
        block = build(self.layout, values).deferred(grams=False)
        with np.errstate(all="ignore"):
            _, residual, (curvature, *_) = self.summand(block.observed, block.times(self.line))
            images = block.times(self.directions)
            size = sum(np.square(images[:, k]) for k in range(self.directions.dense.shape[1]))
            size = size / (1 + curvature * size)  # as if the row itself were in the sample
            wanted = [curvature * size, np.square(cast(Array, residual)) / block.frequency * size]
            scores = np.array(block.sweep(rows=wanted).rows)
        bits = np.random.PCG64(np.random.SeedSequence(self.seed))
        bits.advance(source.start)  # so that a row's number does not depend on its block
        positions = values.rows.positions()
        uniform = np.random.Generator(bits).random(source.size)[positions - source.start]
        noted = uniform < self.rates @ scores
        return scores.sum(axis=1), positions[noted], np.vstack([scores[:, noted], uniform[noted]])


def _gathered(
    layout: Layout, positions: Array, values: Values, source: Block
) -> tuple[Array, list[Array], Array]:
    """Those of the rows that are complete: their positions, runs of their x, and the rest."""
    wanted = within(positions, source.start, source.size)
    wanted = wanted[values.rows.are_complete(wanted)]
    ranks, block = wanted - values.rows.dropped.searchsorted(wanted), build(layout, values)
    runs = np.array_split(ranks, -(-len(ranks) * layout.width // _RUN_CELLS) or 1)
    rest = [np.broadcast_to(part, values.rows.count)[ranks] for part in block.observed]
    x = [block.dense_rows(run)[:, : layout.design.p] for run in runs if len(run)]
    return wanted + source.start, x, np.array(rest)


class Passes:
    """Over all the rows of these data, for an estimator with this ``step_sums``."""

    def __init__(self, data: DesignData, summand: Summand) -> None:
        self.data, self._summand, self.count = data, summand, 0
        self._layout = Layout(data.design, response=True)

    def _map(self, job: Callable[[Values, Block], T], label: str) -> Iterator[T]:
        self.count += 1
        return self.data.rows.map(job, label, self.data.light_block_rows(self._layout))

    def at(self, beta: Array) -> Point:
        job = partial(_gradient, self._layout, Linear(self._layout, beta), self._summand)
        return Point(beta, *reduce(add_pieces, self._map(job, "Refining")))

    def uniform(self, size: int, seed: int) -> tuple[Array, Array]:
        """The positions of some rows, complete or not, and their chances."""
        rows = self.data.source.n_rows
        rng = np.random.default_rng([seed, _STREAM])
        positions = np.sort(rng.choice(rows, min(size, rows), replace=False))
        return positions, np.full(len(positions), len(positions) / rows)

    def draw(
        self, beta: Array, root: Array, scale: float, size: int, seed: int
    ) -> tuple[Array, Array]:
        """The positions and chances of about so many rows: half by v·h, and half by u²·h.

        Each row is drawn on its own. ``scale`` is a guess at Σu²h / Σvh.
        """
        layout, generous = self._layout, _SPARE * size / 2 / len(root) / np.array([1, scale])
        rng = np.random.default_rng([seed, _STREAM, self.count])
        maps = Linear(layout, beta), Linear(layout, random_directions(root, rng))
        job = _Scoring(layout, *maps, self._summand, generous, (seed, _STREAM, self.count))
        totals, positions, noted = zip(*self._map(job, "Scores"), strict=True)
        *scores, uniform = np.hstack(noted)
        shares = np.array(scores) / np.maximum(sum(totals), np.finfo(float).tiny)[:, None]
        rate, mean = float(size), shares.mean(axis=0)
        limit = np.minimum(generous @ scores, 1.0)
        for _ in range(4):  # certain rows leave some of the size to the others
            chances = np.minimum(rate * mean, limit)
            rate *= min(size / max((chances / limit).sum(), 1.0), 2.0)
        return np.concatenate(positions)[uniform < chances], chances[uniform < chances]

    def gather(
        self, positions: Array, chances: Array
    ) -> tuple[list[Array], Observed, Array, Array]:
        """The complete ones of these rows: runs of x, the rest, their weights and positions."""
        layout = Layout(self.data.design, response=True, dense=True)
        self.count += 1
        size = self.data.light_block_rows(layout)
        found = self.data.rows.map(partial(_gathered, layout, positions), "Drawing", size)
        places, runs, rest = zip(*found, strict=True)
        weight = 1 / chances[positions.searchsorted(kept := np.concatenate(places))]
        return [x for each in runs for x in each], Observed(*np.hstack(rest)), weight, kept
