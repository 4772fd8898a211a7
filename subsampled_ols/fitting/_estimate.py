"""Point estimates: weighted least squares on a sample, or ordinary least squares on all rows."""

from dataclasses import dataclass

import numpy as np

from subsampled_ols import _linalg
from subsampled_ols._linalg import Solution
from subsampled_ols._types import Array


@dataclass(frozen=True)
class Estimate:
    """A fit in working coordinates, of rank k. Covariances are those of θ, where β = root θ."""

    theta: Array  # (k,)
    root: Array  # (p, k)
    aliased: Array  # (p,) columns that depend on earlier ones in the full data
    alias_null: Array  # (p, aliased) directions on which the full data are silent
    sample_null: Array  # (p, any) directions on which only the sample is
    constant: Array | None  # (k,) θ of a column of ones, if the model spans it
    scale: float  # σ̂²
    spread: float  # mean square of y, about its mean if the model has a constant

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.root @ self.theta)

    @property
    def rank(self) -> int:
        """Of the full design."""
        return int(np.count_nonzero(~self.aliased))


@dataclass(frozen=True)
class Residuals:
    """For each sampled row."""

    whitened: Array  # root'x
    residual: Array  # e
    influence: Array  # g


def from_all_rows(solution: Solution, constant: Array | None, n: int) -> Estimate:
    """``solution`` has y and, if ``constant`` is None, a column of ones."""
    theta, rss = solution.rotated[:, 0], max(solution.leftover[0, 0], 0.0)
    ones: Array | None
    if constant is not None:
        ones = solution.upper @ constant
    else:
        ones = solution.rotated[:, 1] if solution.leftover[1, 1] < 1e-10 * n else None
    explained = theta if ones is None else theta - ones * (ones @ theta / (ones @ ones))
    return Estimate(
        theta,
        solution.root,
        ~solution.kept,
        solution.null,
        np.zeros((len(solution.kept), 0)),
        ones,
        rss / (n - solution.rank),
        float(rss + explained @ explained) / n,
    )


def factor_sample(
    x: Array, weight: Array, shift: Array, indicators: Array, constant: Array | None
) -> Solution:
    rooted = x * np.sqrt(weight)[:, None]
    shifted_by = np.abs(shift) * np.sqrt(weight.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        solution = _linalg.from_gram(rooted.T @ rooted, shifted_by, indicators)
    return solution or _linalg.from_triangle(_linalg.triangle(rooted), shifted_by, constant)


def residuals(x: Array, y: Array, weight: Array, root: Array, theta: Array) -> Residuals:
    whitened = x @ root
    influence = weight * np.einsum("ij,ij->i", whitened, whitened)
    return Residuals(whitened, y - whitened @ theta, np.minimum(influence, 1.0))


def weighted_least_squares(
    x: Array,
    y: Array,
    weight: Array,
    root: Array,
    null: Array,
    aliased: Array,
    alias_null: Array,
    zero_rows: bool,
) -> tuple[Estimate, Residuals]:
    """Minimise Σ w (y - x'β)², given a root of (X'WX)⁻¹ and whether the data have rows of zeros."""
    rows = residuals(x, y, weight, root, np.zeros(root.shape[1]))
    whitened = rows.whitened
    targets = np.array([y, np.ones_like(y)])
    solved = (targets * weight) @ whitened
    left = targets - solved @ whitened.T
    step = (left * weight) @ whitened  # one refinement recovers what Cholesky lost
    solved += step
    left -= step @ whitened.T
    squares = np.square(left) @ weight
    spans_ones = not zero_rows and squares[1] < 1e-10 * weight.sum()
    centred = y - np.average(y, weights=weight) if spans_ones else y
    freedom = weight @ (1 - rows.influence)
    estimate = Estimate(
        solved[0],
        root,
        aliased,
        alias_null,
        null,
        solved[1] if spans_ones else None,
        float(squares[0] / freedom) if freedom > 1e-9 * weight.sum() else np.nan,
        float(np.average(centred**2, weights=weight)),
    )
    return estimate, Residuals(whitened, left[0], rows.influence)
