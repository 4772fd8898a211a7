"""Find the rows that are alone in a level, or become so once other such rows are dropped."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from subsampled_ols._helpers.tally import Tally
from subsampled_ols._helpers.types import Array


def without_singletons(
    counts: Sequence[Array], pairs: Mapping[tuple[int, int], Tally]
) -> list[Array]:
    """The rows that each level keeps, from the counts of levels and of their pairs.

    It needs no rows. Each level holds the sum of its rows' codes in every other factor, so when
    one row is left, those sums are that row.
    """
    counts, partners = [each.astype(np.int64) for each in counts], {}
    for (i, j), tally in pairs.items():
        keys, rows = tally.totals()
        first, second = np.divmod(keys, len(counts[j]))
        partners[i, j] = np.bincount(first, second * rows[:, 0], len(counts[i])).astype(np.int64)
        partners[j, i] = np.bincount(second, first * rows[:, 0], len(counts[j])).astype(np.int64)
    factors = range(len(counts))
    changed = [[np.arange(len(each))] for each in counts]
    while any(changed):
        for i in filter(changed.__getitem__, factors):
            levels, changed[i] = np.concatenate(changed[i]), []
            if not len(alone := np.unique(levels[counts[i][levels] == 1])):
                continue
            codes = [alone if j == i else partners[i, j][alone] for j in factors]
            for j in factors:
                np.subtract.at(counts[j], codes[j], 1)
                changed[j].append(codes[j])
            for j, k in permutations(factors, 2):
                np.subtract.at(partners[j, k], codes[j], codes[k])
    return counts
