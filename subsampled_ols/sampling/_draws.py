"""Draw rows, with replacement or by priority sampling.

The random numbers belong to draws or to rows, never to blocks, so a seed gives the same sample
however the data are cut up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.sampling.scoring._distribution import Distribution, Mixture, RowScores, Summand
from subsampled_ols.sources import Block, join

# Keeps our stream apart from default_rng(seed), with which the user may have made the data.
_STREAM = (0x5A4D_504C,)


@dataclass(frozen=True)
class Draw:
    """The distinct sampled rows, in the order of the data."""

    position: Array
    count: Array  # k
    expected: Array  # m
    probability: Array  # π among the rows that are not certain; 0 for those
    certain: Array
    replace: bool
    rate: float  # m = rate · π; without replacement, capped at 1

    @property
    def weight(self) -> Array:
        return np.asarray(self.count / self.expected)

    @property
    def correction(self) -> Array:
        """c: the share of its variance that a row keeps once it can be drawn only once."""
        return np.where(self.certain, 0.0, 1.0) if self.replace else 1.0 - self.expected

    @property
    def variance_weight(self) -> Array:
        """kc/m², a sampled row's factor in V_sampling."""
        return self.count * self.correction / self.expected**2

    def variance_factor(self, probability: Array) -> Array:
        """ω = c/m, for any rows of the data with these π; 0 for those that are never drawn."""
        expected = expected_counts(probability, self.rate, self.replace)
        correction = 1.0 if self.replace else 1.0 - expected
        return np.divide(correction, expected, out=np.zeros_like(expected), where=expected > 0)

    def columns(self) -> dict[str, Array]:
        """What users see of a draw."""
        names = ("position", "count", "expected", "weight", "certain")
        return {name: getattr(self, name) for name in names}

    def take(self, rows: Array) -> "Draw":
        names = ("position", "count", "expected", "probability", "certain")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


def expected_counts(probability: Array, rate: float, replace: bool) -> Array:
    if replace:
        return rate * probability
    return np.minimum(1.0, rate * probability) if np.isfinite(rate) else 1.0 * (probability > 0)


@dataclass(frozen=True)
class _Pick:
    position: Array
    probability: Array
    mark: Array  # a count or a priority; infinite for a certain row
    block: Block | None


def _pick(
    scores: RowScores, block: Block | None, mixture: Mixture, ranks: Array, mark: Array
) -> _Pick:
    probability = scores.probability(mixture, ranks)
    if len(scores.certain):
        ranks = np.append(ranks, scores.certain)
        order = np.argsort(ranks)
        ranks = ranks[order]
        probability = np.append(probability, np.zeros(len(scores.certain)))[order]
        mark = np.append(mark, np.full(len(scores.certain), np.inf))[order]
    position = scores.rows.positions(ranks)
    return _Pick(position, probability, mark, block and block.take(position - block.start))


def _gather(
    distribution: Distribution,
    picker: Callable[[RowScores, Block | None], _Pick],
    summand: Summand | None,
    *,
    few: bool = False,
) -> _Pick:
    picks = list(distribution.visit(picker, "Drawing", summand, few=few))
    blocks = [pick.block for pick in picks if pick.block is not None]
    return _Pick(
        np.concatenate([pick.position for pick in picks]),
        np.concatenate([pick.probability for pick in picks]),
        np.concatenate([pick.mark for pick in picks]),
        join(blocks) if blocks else None,
    )


def _pick_by_mass(
    mixture: Mixture, masses: dict[int, Array], scores: RowScores, block: Block | None
) -> _Pick:
    hits = scores.locate(mixture, masses[scores.rows.start])
    return _pick(scores, block, mixture, hits, np.ones(len(hits)))


def _uniform(seed: int, r: int) -> Array:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_STREAM)).random(r)


def draw_numbers(seed: int, r: int) -> Array:
    """Which of the seed's random numbers made each draw, in the order of the rows drawn."""
    return np.argsort(_uniform(seed, r))


def with_replacement(
    distribution: Distribution, r: int, seed: int, *, summand: Summand | None = None
) -> tuple[Draw, Block | None]:
    """r independent draws, and their rows if the draw had to read them anyway."""
    mixture, shares = distribution.for_drawing(distribution.mixture)
    edges = np.append(0.0, np.cumsum(shares))
    uniform = np.sort(_uniform(seed, r)) * edges[-1]
    cuts = np.searchsorted(uniform, edges)
    masses = {
        start: uniform[cuts[k] : cuts[k + 1]] - edges[k]
        for k, start in enumerate(distribution.starts.tolist())
    }
    pick = _gather(distribution, partial(_pick_by_mass, mixture, masses), summand, few=True)
    first = np.flatnonzero(np.diff(pick.position, prepend=-1))
    count = np.diff(first, append=len(pick.position))
    return _finish(pick, first, count, float(r), replace=True)


def _pick_by_priority(
    mixture: Mixture,
    seed: int,
    ranks: dict[int, int],
    floor: float,
    scores: RowScores,
    block: Block | None,
) -> _Pick:
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=_STREAM))
    bits.advance(ranks[scores.rows.start])  # the i-th complete row gets the stream's i-th number
    priority = scores.drawable(mixture)
    priority /= 1.0 - np.random.Generator(bits).random(scores.rows.count)
    hits = np.flatnonzero(priority > floor)
    return _pick(scores, block, mixture, hits, priority[hits])


def by_priority(
    distribution: Distribution,
    r: int,
    seed: int,
    mixture: Mixture | None = None,
    *,
    summand: Summand | None = None,
    skipped: Array | None = None,
) -> tuple[Draw, Block | None]:
    """The r rows of highest priority π/u, besides the certain ones.

    Rows at the ``skipped`` positions are passed over, and others take the place of certain ones.
    """
    mixture, _ = distribution.for_drawing(mixture or distribution.mixture)
    ranks = dict(zip(distribution.starts.tolist(), distribution.ranks.tolist(), strict=False))
    # Only rows above a floor are gathered. It lets 1.5 r through unless π is very uneven.
    floor = 1 / (1.5 * r + 50) if r < distribution.n - distribution.n_certain else 0.0
    step = 2.0
    while True:
        picker = partial(_pick_by_priority, mixture, seed, ranks, floor)
        pick = _gather(distribution, picker, summand)
        wanted, order = r + distribution.n_certain, np.argsort(-pick.mark, kind="stable")
        if skipped is not None:
            order = order[~np.isin(pick.position[order], skipped)]
        if len(order) > wanted or floor == 0:
            break
        floor, step = floor / step, step * step
    rate = 1 / pick.mark[order[wanted]] if len(order) > wanted else np.inf
    chosen = np.sort(order[:wanted])
    return _finish(pick, chosen, np.ones(len(chosen), np.int64), float(rate), replace=False)


def _pick_at(mixture: Mixture, positions: Array, scores: RowScores, _: Block | None) -> _Pick:
    ranks = np.flatnonzero(np.isin(scores.rows.positions(), positions))
    ranks = np.setdiff1d(ranks, scores.certain)
    return _pick(scores, None, mixture, ranks, np.ones(len(ranks)))


def as_if_drawn(distribution: Distribution, positions: Array, rate: float) -> Draw:
    """The complete ones among these rows, with their chances in a priority sample of this rate."""
    pick = _gather(distribution, partial(_pick_at, distribution.drawn, positions), None)
    chosen = np.flatnonzero(np.isin(pick.position, positions))
    return _finish(pick, chosen, np.ones(len(chosen), np.int64), rate, replace=False)[0]


def priorities(probability: Array, seed: int) -> Array:
    """π/u, with the seed's i-th number for the i-th unit."""
    return probability / (1.0 - _uniform(seed, len(probability)))


def _finish(
    pick: _Pick, chosen: Array, count: Array, rate: float, *, replace: bool
) -> tuple[Draw, Block | None]:
    probability, certain = pick.probability[chosen], np.isinf(pick.mark[chosen])
    expected = np.where(certain, 1.0, expected_counts(probability, rate, replace))
    draw = Draw(pick.position[chosen], count, expected, probability, certain, replace, rate)
    return draw, pick.block and pick.block.take(chosen)
