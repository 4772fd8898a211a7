"""Probabilities over the complete rows, kept by block or, if too many, recomputed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Protocol, TypeVar

import numpy as np

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, add_pieces, kernel
from subsampled_ols.errors import DataError
from subsampled_ols.formula import Rows, Values, changed
from subsampled_ols.sampling.scoring._scheme import Scheme
from subsampled_ols.sources import Block

T = TypeVar("T")

STORED_ROWS = 4_000_000  # up to here, scores are kept even for data that are not in memory
_TIE = 1e-9  # a level with two rows has h = 0.5 exactly; rounding must not decide its fate
_NONE = np.empty(0, np.intp)
_GROUP = 32


class Scoring(Protocol):
    layout: Layout
    sketched: bool

    def __call__(self, values: Values, block: Block, /) -> tuple[Array | None, Array | None]:
        """The scores and leverages of a block's complete rows; None where they are not needed."""


@dataclass(frozen=True)
class Mixture:
    """π = by_score · score + by_leverage · h."""

    by_score: float
    by_leverage: float


@dataclass
class RowScores:
    """The scores of one block's complete rows."""

    rows: Rows
    score: Array | None  # None if all are 1
    leverage: Array | None
    certain: Array  # ranks within the block
    sums: Array  # of scores and leverages (columns), over all rows and the certain ones (rows)
    unreachable: int  # rows of zeros, which have no score
    _edges: Array | None = field(default=None, repr=False)  # the mass before each group of rows

    def probability(self, mixture: Mixture, ranks: Array | slice = slice(None)) -> Array:
        if self.score is None:
            count = self.rows.count if isinstance(ranks, slice) else len(ranks)
            return np.full(count, mixture.by_score)
        out = mixture.by_score * self.score[ranks]
        if mixture.by_leverage and self.leverage is not None:
            out += mixture.by_leverage * self.leverage[ranks]
        return out

    def drawable(self, mixture: Mixture) -> Array:
        out = self.probability(mixture)
        out[self.certain] = 0.0
        return out

    def locate(self, mixture: Mixture, masses: Array) -> Array:
        """The rows at which the running sum of probabilities passes each mass."""
        if self.score is None:
            return np.minimum((masses / mixture.by_score).astype(np.intp), self.rows.count - 1)
        # Running sums are slow, so they are taken over groups of rows, and within those hit.
        if self._edges is None:
            sums = np.add.reduceat(self.drawable(mixture), np.arange(0, self.rows.count, _GROUP))
            self._edges = np.append(0.0, np.cumsum(sums))
        # Rounding must not push a draw onto a row that has no probability.
        edges, masses = self._edges, np.minimum(masses, np.nextafter(self._edges[-1], 0))
        groups = np.unique(edges.searchsorted(masses, side="right"))[:, None] - 1
        ranks = groups * _GROUP + np.arange(_GROUP)
        inside = self.probability(mixture, np.minimum(ranks, self.rows.count - 1))
        inside[(ranks >= self.rows.count) | np.isin(ranks, self.certain)] = 0.0
        inside, ends = inside.cumsum(axis=1), edges[groups + 1]
        running = np.where(inside < inside[:, -1:], np.minimum(edges[groups] + inside, ends), ends)
        return np.asarray(ranks.ravel()[running.ravel().searchsorted(masses, side="right")])


Summand = Callable[[RowScores, Values, Block], list[Array]]


def score_rows(
    scorer: Scoring, threshold: float | None, keep_leverage: bool, values: Values, block: Block
) -> RowScores:
    score, leverage = scorer(values, block)
    certain, sums = _NONE, np.zeros((2, 2))
    sums[0, 0] = values.rows.count if score is None else score.sum()
    if score is not None and leverage is not None:
        sums[0, 1] = leverage.sum()
        if threshold is not None and sums[0, 1] > threshold:
            certain = np.flatnonzero(leverage > threshold + _TIE)
            sums[1] = score[certain].sum(), leverage[certain].sum()
    unreachable = 0
    if score is not None and scorer.layout.design.constant is None and not score.all():
        unreachable = int(np.count_nonzero((score if leverage is None else score + leverage) == 0))
    kept = leverage if keep_leverage else None
    return RowScores(values.rows, score, kept, certain, sums, unreachable)


@dataclass(frozen=True)
class _Total:
    start: int
    count: int
    certain: int
    unreachable: int
    sums: Array


def _first_pass(
    scores_of: Callable[[Values, Block], RowScores], store: bool, values: Values, block: Block
) -> tuple[_Total, RowScores | None]:
    scores = scores_of(values, block)
    total = _Total(
        scores.rows.start, scores.rows.count, len(scores.certain), scores.unreachable, scores.sums
    )
    return total, scores if store else None


def _later_pass(
    scores_of: Callable[[Values, Block], RowScores],
    function: Callable[[RowScores, Block | None], T],
    summand: Summand | None,
    values: Values,
    block: Block,
) -> tuple[Array, T, list[Array]]:
    scores = scores_of(values, block)
    return scores.sums, function(scores, block), summand(scores, values, block) if summand else []


def _summed(
    scores_of: Callable[[Values, Block], RowScores], summand: Summand, values: Values, block: Block
) -> list[Array]:
    return summand(scores_of(values, block), values, block)


class Distribution:
    def __init__(self, data: DesignData, scorer: Scoring, scheme: Scheme) -> None:
        self.data, self.scorer = data, scorer
        source = data.source
        store = not source.remote and (source.resident or source.n_rows <= STORED_ROWS)
        keep_leverage = scheme.leverage_mix > 0 or scorer.sketched
        self.scores_of = partial(score_rows, scorer, scheme.certain_leverage, keep_leverage)
        # For a sketch the kernel writes out no block of the design, so blocks can be longer.
        light = (
            scorer.sketched and source.resident and not scorer.layout.coded and kernel() == "native"
        )
        self._block_rows = min(scorer.layout.block_rows * (4 if light else 1), 2**18)
        job = partial(_first_pass, self.scores_of, store)
        found = list(data.rows.map(job, "Scores", self._block_rows))
        self._stored = [scores for _, scores in found if scores is not None]
        totals = [total for total, _ in found]
        self.n = data.n
        self.starts = np.array([total.start for total in totals])
        self.ranks = np.cumsum([0, *(total.count for total in totals)])  # complete rows before each
        self.n_certain = sum(total.certain for total in totals)
        self.n_unreachable = sum(total.unreachable for total in totals)
        self._sums = np.array([total.sums for total in totals])
        self._score_sum, self.leverage_sum = self._sums[:, 0].sum(axis=0)
        if not 0 < self._score_sum < np.inf:
            raise DataError(
                f"The {scheme.method} scores sum to {self._score_sum}, so they give no "
                "probabilities. Check for columns that are all zero or enormous, and the focus."
            )
        self.mixture = self.mixed(scheme.leverage_mix)
        self._shared: Summand | None = None
        self._shared_sum: list[Array] | None = None

    def mixed(self, share: float) -> Mixture:
        """π with this share of it proportional to leverage."""
        return Mixture((1 - share) / self._score_sum, share / self.leverage_sum if share else 0.0)

    def for_drawing(self, mixture: Mixture) -> tuple[Mixture, Array]:
        """π renormalised over the rows that are not certain, and each block's share of it."""
        masses = (self._sums[:, 0] - self._sums[:, 1]) @ [mixture.by_score, mixture.by_leverage]
        total = masses.sum()
        if not total > 0:
            raise DataError(
                "Only certain rows have any probability, so nothing is left to draw. Use "
                "method='FULL', or raise certain_leverage."
            )
        return Mixture(mixture.by_score / total, mixture.by_leverage / total), masses / total

    @property
    def drawn(self) -> Mixture:
        """The π with which rows are drawn."""
        return self.for_drawing(self.mixture)[0]

    def visit(self, function: Callable[[RowScores, Block | None], T], label: str) -> Iterator[T]:
        """A function of each block's scores, and of the block if that had to be read again."""
        waiting = self._shared_sum is None and not self.data.source.resident
        summand = self._shared if waiting else None
        if self._stored and summand is None:
            yield from ordered_map(lambda scores: function(scores, None), self._stored)
            return
        job, total = partial(_later_pass, self.scores_of, function, summand), None
        found = self.data.rows.map(job, label, self._block_rows)
        for number, (sums, result, pieces) in enumerate(found):
            if number >= len(self._sums) or not np.allclose(sums, self._sums[number], 1e-7, 0):
                raise changed()
            total = pieces if total is None else add_pieces(total, pieces)
            yield result
        if summand is not None:
            self._shared_sum = total

    def total(self, summand: Summand) -> list[Array]:
        """A sum over all rows that needs their scores, in a pass of its own."""
        stored = {scores.rows.start: scores for scores in self._stored}
        scores_of = (lambda values, _: stored[values.rows.start]) if stored else self.scores_of
        job = partial(_summed, scores_of, summand)
        return reduce(
            add_pieces, self.data.rows.map(job, "Covariance", self._block_rows, add_pieces)
        )

    def share(self, summand: Summand) -> None:
        """Name the one sum that every sample will need, so that the draw's pass can compute it."""
        self._shared = summand

    def shared_total(self, summand: Summand) -> list[Array]:
        if self._shared_sum is None:
            self._shared_sum = self.total(summand)
        return self._shared_sum

    def probabilities(self) -> tuple[Array, Array]:
        """The positions of the complete rows, and π before certain rows are set aside."""
        parts = self.visit(partial(_listed, self.mixture), "Probabilities")
        positions, values = zip(*parts, strict=True)
        return np.concatenate(positions), np.concatenate(values)


def _listed(mixture: Mixture, scores: RowScores, _: Block | None) -> tuple[Array, Array]:
    return scores.rows.positions(), scores.probability(mixture)
