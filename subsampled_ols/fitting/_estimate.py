"""What an estimator supplies: coefficients, a bread, and each row's score.

A row's score is s u, for a vector s that is made from its predictors and a residual u. Its
influence on the coefficients is B s u, where B is the bread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.types import Array


@dataclass(frozen=True)
class Estimate:
    """A fit in working coordinates, of rank k. An estimator that needs more has a subclass.

    Covariances are those of θ, where β = root θ. The root is so chosen that θ has the bread I.
    """

    coefficients: Array  # (p,) β
    theta: Array  # (k,)
    root: Array  # (p, k)
    aliased: Array  # (p,) columns that depend on earlier ones in the full data
    alias_null: Array  # (p, aliased) directions on which the full data are silent
    sample_null: Array  # (p, any) directions on which only the sample is
    constant: Array | None  # (k,) θ of a column of ones, if the model spans it
    scale: float  # σ̂²
    spread: float  # mean square of y, about its mean if the model has a constant
    mean_weight: float = 1.0  # of the user's weights
    model_based: Array | None = None  # the covariance over the scale if the model holds, if not I
    cautions: Sequence[str] = ()  # warnings that stay with the estimate
    doubts: Sequence[str] = ()  # milder ones, which only the summary shows
    projection: Array | None = None  # s = projection'x, for x with any excluded instruments
    frequency: float | None = None  # the sum of the frequency weights, if there are any
    separation: str = ""  # why the directions in ``sample_null`` have no finite estimate

    @property
    def rank(self) -> int:
        """Of the full design."""
        return int(np.count_nonzero(~self.aliased))

    @property
    def score_root(self) -> Array:
        """The matrix M for which a row's influence on θ is M'x u."""
        return self.root if self.projection is None else self.projection @ self.root

    def lines(self) -> Array:
        """The coefficients of the linear functions of x that ``Estimator.terms`` needs."""
        return self.coefficients

    def overdispersion(self, cases: float) -> float:
        """How many times as much the response varies as the model assumes; 1 if by chance."""
        return 1.0


class RowTerms(NamedTuple):
    """Each row's part in the scores, Σ w u s, and in the inverse of the bread, Σ w v ss'."""

    residual: Array  # u
    curvature: Array | float  # v
    variance: Array | float  # of u if the model holds, over the scale
