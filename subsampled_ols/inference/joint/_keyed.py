"""Products of the influences of several fits, which keys tie to the same row or cluster."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.inference._covariances import groupings, over_ways
from subsampled_ols.inference._inference import Inference


class Keyed(NamedTuple):
    keys: Array
    rows: Array


def common_codes(labels: Sequence[Array]) -> list[Array]:
    """Codes from 0 up that mean the same label in every array."""
    codes = pd.factorize(np.concatenate(labels))[0]
    return np.split(codes, np.cumsum([len(each) for each in labels[:-1]], dtype=int))


def products(parts: Sequence[Keyed]) -> Array:
    """Each fit's rows are summed by key. A key that a fit lacks has no influence on it."""
    codes = common_codes([part.keys for part in parts])
    size = max(each.max(initial=-1) for each in codes) + 1
    sums = np.hstack([sum_by(k, part.rows, size) for k, part in zip(codes, parts, strict=True)])
    return np.asarray(sums.T @ sums)


def over_clusters(
    members: Sequence[Inference], sums: Callable[[Sequence[int]], Sequence[Keyed]], ways: int
) -> Array:
    """From each grouping's sums, with the part of the small-sample factor that tells them apart."""

    def corrected(member: Inference, part: Keyed) -> Keyed:
        if member.design.absorbed or member.design.instruments or not member.request.use_correction:
            return part
        count = len(np.unique(part.keys))
        return Keyed(part.keys, part.rows * (count / max(count - 1, 1)) ** 0.5)

    return over_ways(
        [products(list(map(corrected, members, sums(chosen)))) for chosen in groupings(ways)]
    )
