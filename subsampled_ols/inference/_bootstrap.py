"""The wild cluster bootstrap with the null imposed, from each cluster's sums alone.

With the hypothesis δ from the estimate, a replicate's t statistic is (n₀ + δ n₁) over the root of
d₀ + 2δ d₁ + δ² d₂. Those five numbers are kept, so the test can be inverted at no further cost
(Roodman, MacKinnon, Nielsen and Webb, 2019).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.fitting import Fit
from subsampled_ols.inference.influences._base import effective
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.sampling import Labels

_CHUNK_CELLS = 2**19
_FURTHEST = 1e4  # standard errors, beyond which an interval counts as unbounded


def _signs(clusters: int, reps: int, seed: int) -> Iterator[Array]:
    """Rademacher's. If all are taken, those that differ only in their overall sign count once."""
    step, rng = max(_CHUNK_CELLS // clusters, 1), np.random.default_rng(seed)
    every = 2**clusters <= reps
    for first in range(0, total := 2 ** (clusters - 1) if every else reps, step):
        numbers = np.arange(first, min(first + step, total))
        if every:
            yield 1.0 - 2.0 * (numbers[:, None] >> np.arange(clusters) & 1)
        else:
            yield 1.0 - 2.0 * rng.integers(2, size=(len(numbers), clusters), dtype=bool)


@dataclass(frozen=True)
class Replicates:
    """Distances are in units of the clustered standard error, without a small-sample factor."""

    terms: Array  # n₀, n₁, d₀, d₁ and d₂, with a column for each replicate
    error: float  # that unit
    clusters: int
    effective: float
    enumerated: bool
    approximate: bool  # whether the absorbed effects were kept as they are in every replicate

    @classmethod
    def of(cls, fit: Fit, way: Labels, loading: Array, reps: int, seed: int) -> Self:
        direction = loading / (length := np.linalg.norm(loading))
        sums, images, across = StreamedInfluences(fit).along(way, direction)
        if (clusters := len(sums)) < 2:
            raise _TooFewRowsError("All rows are in one cluster. The bootstrap needs more.")
        error = float(np.linalg.norm(sums @ direction)) or 1.0
        taken = across and across.between()
        # For the residuals and for a unit of δ: the clusters' sums, and what the effects take up.
        parts = [sums / error, images]
        through = [taken[0].T / error, taken[1].T] if taken else []
        found = []
        for signs in _signs(clusters, reps, seed):
            scores = [signs * (part @ direction) for part in parts]
            totals = [each.sum(axis=1) for each in scores]
            for each, part in zip(scores, parts, strict=True):
                each -= (signs @ part) @ images.T
            for each, matrix in zip(scores, through, strict=False):
                each -= signs @ matrix
            squares = (
                np.einsum("ij,ij->i", scores[i], scores[j]) for i, j in [(0, 0), (0, 1), (1, 1)]
            )
            found.append([*totals, *squares])
        few = float(effective((images @ direction)[:, None])[0])
        flags = 2**clusters <= reps, across is not None and taken is None
        return cls(np.hstack(found), error * float(length), clusters, few, *flags)

    def pvalue(self, distance: float) -> float:
        """For a hypothesis this far below the estimate, which is then the t statistic too."""
        n0, n1, d0, d1, d2 = self.terms
        squares = d0 + distance * (2 * d1 + distance * d2)
        # The signs that are all alike give the data's own statistic, whatever the rounding.
        slack = 1e-9 * squares + 1e-14 * (d0 + distance**2 * d2)
        beyond = np.count_nonzero(
            np.square(n0 + distance * n1) + 1e-20 >= distance**2 * (squares - slack)
        )
        return beyond / len(n0) if self.enumerated else (1 + beyond) / (1 + len(n0))

    def reach(self, alpha: float, sign: float) -> float:
        """The furthest distance with this sign that the test does not reject."""
        grid = np.append(0.0, np.geomspace(0.25, _FURTHEST, 90))
        last = max(k for k, distance in enumerate(grid) if self.pvalue(sign * distance) > alpha)
        if last == len(grid) - 1:
            return np.inf
        low, high = grid[last : last + 2]
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if self.pvalue(sign * middle) > alpha else (low, middle)
        return float(low)
