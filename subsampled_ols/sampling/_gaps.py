"""Whether the planned rows that went unmeasured differ from the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array

PLACE = "its place in the sheet"
_PERMUTATIONS = 399
_LEVEL = 0.01  # of each of two tests


class Gaps(NamedTuple):
    columns: Sequence[str] = ()  # those that predict the gaps best; none if chance explains them
    z: float = 0.0  # of the strongest single trend


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-9, lengths, np.inf)


def gaps_follow(gaps: Array, x: Array, probability: Array, names: Sequence[str]) -> Gaps:
    """One permutation test looks at all columns together. Another takes the strongest single trend
    in a column or in the distance from its middle. Ranks keep heavy tails from ruling either.
    """
    if gaps.all() or not gaps.any():
        return Gaps()
    ranks = pd.DataFrame(np.column_stack([x, np.log(probability).round(9)])).rank().to_numpy()
    ranks = ranks - ranks.mean(axis=0)
    trends = _standardised(np.hstack([ranks, np.abs(ranks)]))
    basis, singular, _ = np.linalg.svd(trends[:, : ranks.shape[1]], full_matrices=False)
    both = np.hstack([trends, basis[:, singular > 1e-8]])
    rng, count = np.random.default_rng(0), min(gaps.sum(), (~gaps).sum())
    chosen = [rng.choice(len(gaps), count, replace=False) for _ in range(_PERMUTATIONS)]
    squares = np.square([both[rows].sum(axis=0) for rows in [gaps, *chosen]])
    single, joint = np.hsplit(squares, [trends.shape[1]])
    statistics = np.array([single.max(axis=1), joint.sum(axis=1)])
    if (statistics >= statistics[:, :1] * (1 - 1e-9)).mean(axis=1).min() > _LEVEL:
        return Gaps()
    strength = single[0].reshape(2, -1).max(axis=0)
    labels = [*names, "the inclusion probability"]
    columns = [labels[j] for j in np.argsort(-strength) if strength[j] >= strength.max() / 2]
    return Gaps(columns, float(np.sqrt(strength.max() / gaps.var())))
