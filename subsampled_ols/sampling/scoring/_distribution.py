"""Probabilities over the complete rows, kept by block or, if too many, recomputed."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, add_pieces, kernel, screen_for
from subsampled_ols.errors import DataError
from subsampled_ols.formula import Rows, Values, changed
from subsampled_ols.sampling.scoring._scheme import Scheme
from subsampled_ols.sampling.scoring._scores import TIE, Scored, Scorer
from subsampled_ols.sources import Block

T = TypeVar("T")

STORED_ROWS = 4_000_000  # up to here, scores are kept even for data that are not in memory
_NONE = np.empty(0, np.intp)
_GROUP = 32
_LONG_GROUP = 256  # of rows whose scores are not kept; their sums take 16 MB for 256 million rows
_MOST_GROUPED = 1_024_000_000


class Scoring(Protocol):
    layout: Layout
    sketched: bool

    def __call__(self, values: Values, block: Block, /) -> Scored:
        """For a block's complete rows."""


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
    pieces: Sequence[Array] = ()  # as in ``Scored``
    _groups: Array | None = field(default=None, repr=False)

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
        return self._locate(mixture, masses, self.groups(), _GROUP)

    def groups(self) -> Array:
        """The scores and any leverages of the rows that are not certain, summed in groups."""
        if self._groups is None:
            parts = (part for part in (self.score, self.leverage) if part is not None)
            self._groups = np.array([_in_groups(part, self.certain) for part in parts])
        return self._groups

    def _locate(self, mixture: Mixture, masses: Array, sums: Array, size: int) -> Array:
        """Running sums are slow, so they are taken over groups of rows, and within those hit."""
        sums = [mixture.by_score, mixture.by_leverage][: len(sums)] @ sums
        edges = np.append(0.0, np.cumsum(sums))
        # Rounding must not push a draw onto a row that has no probability.
        masses = np.minimum(masses, np.nextafter(edges[-1], 0))
        groups = np.unique(edges.searchsorted(masses, side="right"))[:, None] - 1
        ranks = groups * size + np.arange(size)
        inside = self.probability(mixture, np.minimum(ranks, self.rows.count - 1))
        inside[ranks >= self.rows.count] = 0.0
        if len(self.certain):
            inside[np.isin(ranks, self.certain)] = 0.0
        inside, ends = inside.cumsum(axis=1), edges[groups + 1]
        if (np.abs(inside[:, -1:] - sums[groups]) > 1e-7 * sums[groups]).any():
            raise changed()
        running = np.where(inside < inside[:, -1:], np.minimum(edges[groups] + inside, ends), ends)
        return np.asarray(ranks.ravel()[running.ravel().searchsorted(masses, side="right")])


def _in_groups(values: Array, without: Array) -> Array:
    whole = len(values) // _GROUP * _GROUP
    sums = values[:whole].reshape(-1, _GROUP) @ np.ones(_GROUP)
    sums = np.append(sums, values[whole:].sum()) if whole < len(values) else sums
    for group in np.unique(without // _GROUP).tolist():  # subtracting would lose the others' digits
        ranks = np.arange(group * _GROUP, min((group + 1) * _GROUP, len(values)))
        sums[group] = values[np.setdiff1d(ranks, without)].sum()
    return sums


Summand = Callable[[RowScores, Values, Block], list[Array]]


def score_rows(
    scorer: Scoring, threshold: float | None, keep_leverage: bool, values: Values, block: Block
) -> RowScores:
    score, leverage, pieces = scorer(values, block)
    certain, sums = _NONE, np.zeros((2, 2))
    sums[0, 0] = values.rows.count if score is None else score.sum()
    if score is not None and leverage is not None:
        sums[0, 1] = leverage.sum()
        if threshold is not None and sums[0, 1] > threshold:
            certain = np.flatnonzero(leverage > threshold + TIE)
            sums[1] = score[certain].sum(), leverage[certain].sum()
    unreachable = 0
    if score is not None and scorer.layout.design.constant is None and not score.all():
        unreachable = int(np.count_nonzero((score if leverage is None else score + leverage) == 0))
    kept = leverage if keep_leverage else None
    return RowScores(values.rows, score, kept, certain, sums, unreachable, pieces)


@dataclass(frozen=True)
class _Total:
    start: int
    count: int
    certain: Array
    unreachable: int
    sums: Array
    groups: Array | None  # the scores and any leverages of the other rows, summed in long groups


def _long_groups(scores: RowScores) -> Array | None:
    if scores.score is None:
        return None
    groups = scores.groups()
    return np.add.reduceat(groups, np.arange(0, groups.shape[1], _LONG_GROUP // _GROUP), axis=1)


def _first_pass(
    scores_of: Callable[[Values, Block], RowScores],
    store: bool,
    group: bool,
    values: Values,
    block: Block,
) -> tuple[_Total, RowScores | None, Sequence[Array]]:
    scores = scores_of(values, block)
    pieces, scores.pieces = scores.pieces, ()
    rows, groups = scores.rows, _long_groups(scores) if group else None
    total = _Total(rows.start, rows.count, scores.certain, scores.unreachable, scores.sums, groups)
    return total, scores if store else None, pieces


class _Rescored(RowScores):
    """A block known by its groups' sums. Only the rows that a draw hits are scored again."""

    def __init__(self, total: _Total, rows: Rows, scores_at: Callable[[Array], RowScores]) -> None:
        super().__init__(rows, None, None, total.certain, total.sums, total.unreachable)
        self._groups, self._scores_at = total.groups, scores_at
        self._ranks, self._found = _NONE, np.empty(0)  # of the last rows that were scored

    def probability(self, mixture: Mixture, ranks: Array | slice = slice(None)) -> Array:
        if not np.isin(ranks := np.asarray(ranks), self._ranks).all():
            self._ranks = np.sort(ranks, axis=None)
            self._found = self._scores_at(self._ranks).probability(mixture)
        return self._found[self._ranks.searchsorted(ranks)]

    def locate(self, mixture: Mixture, masses: Array) -> Array:
        return self._locate(mixture, masses, self.groups(), _LONG_GROUP)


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
        group = not (store or source.remote) and source.n_rows <= _MOST_GROUPED
        job = partial(_first_pass, self.scores_of, store, group)
        totals, self._stored = [], []
        summed: list[Array] = []
        uniform = scheme.method == "UNIF" and not scheme.uses_leverage and type(scorer) is Scorer
        screen = screen_for(Layout(data.design, response=True), gram=False) if uniform else None
        for total, scores, pieces in data.rows.map(job, "Scores", self._block_rows, screen=screen):
            totals.append(total)
            self._stored += [scores] if scores is not None else []
            summed = add_pieces(summed, list(pieces)) if summed else list(pieces)
        self.residual_sums = summed or None  # as in ``Scored.pieces``
        self._grouped = {total.start: total for total in totals if total.groups is not None}
        self.n = data.n
        self.starts = np.array([total.start for total in totals])
        self.ranks = np.cumsum([0, *(total.count for total in totals)])  # complete rows before each
        self.n_certain = sum(len(total.certain) for total in totals)
        self.n_unreachable = sum(total.unreachable for total in totals)
        self._sums = np.array([total.sums for total in totals])
        self._score_sum, self.leverage_sum = self._sums[:, 0].sum(axis=0)
        if not 0 < self._score_sum < np.inf:
            raise DataError(
                f"The {scheme.method} scores sum to {self._score_sum}, so they give no "
                "probabilities. Check for columns that are all zero or enormous, and the focus."
            )
        self.mixture = self.mixed(scheme.leverage_mix)
        self._shared_sum: list[Array] | None = None
        self.last_draw: dict[tuple[int, bool, int], Any] = {}  # several quantiles want the same

    def for_response(self, data: DesignData, scorer: Scoring, total: list[Array] | None) -> Self:
        """For another response on the same rows, with its ``shared_total`` if that is known."""
        other = copy.copy(self)
        other.data, other.scorer, other.residual_sums, other._shared_sum = data, scorer, None, total
        other.scores_of = partial(score_rows, scorer, *self.scores_of.args[1:])
        return other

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

    def visit(
        self,
        function: Callable[[RowScores, Block | None], T],
        label: str,
        summand: Summand | None = None,
        *,
        few: bool = False,
    ) -> Iterator[T]:
        """A function of each block's scores, and of the block if that had to be read again.

        With ``few`` it may only locate masses, and ask for the probabilities of some rows. A pass
        over files also adds up the ``summand``, and keeps that for ``shared_total``.
        """
        if self._shared_sum is not None or self.data.source.resident:
            summand = None
        if self._stored and summand is None:
            yield from ordered_map(lambda scores: function(scores, None), self._stored)
            return
        if few and self._grouped and summand is None:
            yield from self.data.rows.map(
                partial(self._rescored, function), label, self._block_rows
            )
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

    def _rescored(
        self, function: Callable[[RowScores, Block | None], T], values: Values, block: Block
    ) -> T:
        def scores_at(ranks: Array) -> RowScores:
            rows = block.take(values.rows.positions(ranks) - block.start)
            return self.scores_of(self.data.values(rows), rows)

        total = self._grouped.get(values.rows.start)
        if total is None or total.count != values.rows.count:
            raise changed()
        return function(_Rescored(total, values.rows, scores_at), block)

    def total(self, summand: Summand) -> list[Array]:
        """A sum over all rows that needs their scores, in a pass of its own."""
        stored = {scores.rows.start: scores for scores in self._stored}
        scores_of = (lambda values, _: stored[values.rows.start]) if stored else self.scores_of
        job = partial(_summed, scores_of, summand)
        return reduce(
            add_pieces, self.data.rows.map(job, "Covariance", self._block_rows, add_pieces)
        )

    def shared_total(self, summand: Summand) -> list[Array]:
        """The one sum that every sample needs. It is computed once."""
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
