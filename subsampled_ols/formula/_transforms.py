"""Stateful transforms of our own, and the names that every formula may use."""

from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._limits import MOST_DEGREE


class Center:
    """patsy's ``center``, learnt from block summaries so that no column has to be kept."""

    count = 0
    mean: Array | float = 0.0
    squares: Array | float = 0.0

    @staticmethod
    def summarise(x: Array, *args: object, **kwargs: object) -> tuple[int, Array, Array]:
        values = np.asarray(x, dtype=float)
        mean = values.mean(axis=0)
        return len(values), mean, ((values - mean) ** 2).sum(axis=0)

    def absorb(self, count: int, mean: Array, squares: Array) -> None:
        total, gap = self.count + count, mean - self.mean
        self.squares = self.squares + squares + gap**2 * (self.count * count / total)
        self.mean = self.mean + gap * (count / total)
        self.count = total

    def memorize_chunk(self, x: Array, *args: object, **kwargs: object) -> None:
        self.absorb(*self.summarise(x))

    def memorize_finish(self) -> None:
        """Nothing is left to do."""

    def transform(self, x: Array) -> Array:
        return x - self.mean


class Standardize(Center):
    def transform(
        self, x: Array, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> Array:
        x = x - self.mean if center else x
        return x / np.sqrt(self.squares / (self.count - ddof)) if rescale else x


class Polynomial:
    """R's ``poly``: orthonormal polynomials by their three-term recurrence, or raw powers."""

    def __init__(self) -> None:
        self._chunks: list[Array] = []
        self._degree = 0

    def memorize_chunk(self, x: Array, degree: int = 1, raw: bool = False) -> None:
        if degree != int(degree) or not 1 <= degree <= MOST_DEGREE:
            raise ValueError(
                f"the degree must be a whole number from 1 to the limit, {MOST_DEGREE}"
            )
        if not raw:
            self._chunks.append(np.asarray(x, dtype=float))
            self._degree = int(degree)

    def memorize_finish(self) -> None:
        if not self._chunks:
            return
        x, self._chunks = np.concatenate(self._chunks), []
        if len(np.unique(x)) <= self._degree:
            raise ValueError("the degree must be less than the number of distinct values")
        self.mean = x.mean()
        x -= self.mean
        self.centres, self.norms = np.zeros(self._degree), np.full(self._degree + 1, len(x) ** 0.5)
        before, current = np.zeros_like(x), np.full_like(x, 1 / self.norms[0])
        for k in range(self._degree):
            self.centres[k] = x @ current**2
            following = (x - self.centres[k]) * current - self.norms[k] * before
            self.norms[k + 1] = np.linalg.norm(following)
            before, current = current, following / self.norms[k + 1]

    def transform(self, x: Array, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        if raw:
            return np.column_stack([x**k for k in range(1, int(degree) + 1)])
        x = x - self.mean
        columns = [np.zeros_like(x), np.full_like(x, 1 / self.norms[0])]
        for k, centre in enumerate(self.centres):
            following = (x - centre) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(following / self.norms[k + 1])
        return np.column_stack(columns[2:])


BUILTINS: dict[str, Any] = {
    **_patsy.BUILTINS,
    **{name: getattr(np, name) for name in "log log2 log10 log1p exp sqrt abs sin cos".split()},  # noqa: SIM905
    "np": np,
    "pd": pd,
    "factor": _patsy.BUILTINS["C"],
    "Indicators": _patsy.Indicators,
    "center": _patsy.stateful(Center),
    "standardize": _patsy.stateful(Standardize),
    "scale": _patsy.stateful(Standardize),
    "poly": _patsy.stateful(Polynomial),
}
