"""Least squares: the paper's weighted estimator on a sample, and the ordinary one on all rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from subsampled_ols._helpers.linalg import (
    Solution,
    from_gram,
    from_triangle,
    tall_product,
    triangle,
    weighted_gram,
)
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.fitting._estimate import Estimate
from subsampled_ols.fitting._two_stage import Stages
from subsampled_ols.sampling import Census, Subsample

_FEWEST_SINGLE = 800  # columns


@dataclass(frozen=True)
class Bread:
    """A root of (Σ w v xx')⁻¹ over a sample, and the directions that it leaves out."""

    root: Array
    aliased: Array
    alias_null: Array
    sample_null: Array
    solution: Solution

    @classmethod
    def of(cls, sample: Subsample, weight: Array) -> Self:
        p, solution = sample.design.p, _factor(sample, weight, slice(None))
        aliased, alias_null = np.zeros(p, bool), np.zeros((p, 0))
        if solution.rank < p:
            aliased, alias_null = sample.aliases()
            if aliased.any():
                solution = _factor(sample, weight, ~aliased)
        root, null = np.zeros((p, solution.rank)), np.zeros((p, solution.null.shape[1]))
        root[~aliased], null[~aliased] = solution.root, solution.null
        if not 0 < solution.rank < len(weight):
            raise DataError(
                f"The sample has {len(weight):,} distinct rows of rank {solution.rank}, which "
                "leaves nothing to estimate the error from. Raise r, or use replace=False."
            )
        return cls(root, aliased, alias_null, null, solution)

    def suits_single(self) -> bool:
        """Whether the columns are nearly unrelated, and far from the limits of single precision."""
        squares = np.square(self.solution.upper).sum(axis=0)
        inflation = np.square(self.solution.root).sum(axis=1) * squares
        return bool(inflation.max() < 100 and 1e-20 < squares.min() <= squares.max() < 1e30)


def _factor(sample: Subsample, weight: Array, columns: Array | slice) -> Solution:
    design, x = sample.design, sample.x[:, columns]
    shifted_by = np.abs(design.shift[columns]) * np.sqrt(weight.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        solution = from_gram(weighted_gram(x, weight), shifted_by, design.indicators[columns])
    constant = None if design.constant is None else design.constant[columns]
    return solution or from_triangle(triangle(x * np.sqrt(weight)[:, None]), shifted_by, constant)


def weighted_leverage(whitened: Array, weight: Array) -> Array:
    return np.minimum(weight * np.einsum("ij,ij->i", whitened, whitened), 1.0)


def _pooled_variance(squares: Array, weight: Array, kept: Array) -> float:
    """σ̂² = Σ w e² / Σ w(1 - g)."""
    freedom = weight @ kept
    return float(squares @ weight / freedom) if freedom > 1e-9 * weight.sum() else np.nan


def _variance_by_row(squares: Array, weight: Array, kept: Array) -> float:
    """σ̂² = Σ [w e²/(1 - g)] / Σ w, which holds also where g and e are related."""
    usable = kept > 1e-6
    if not usable.any():
        return np.nan
    return float(np.average(squares[usable] / kept[usable], weights=weight[usable]))


def of_census(census: Census) -> Estimate:
    """The factored matrix has y and, unless the design is known to span one, a constant."""
    if census.design.instruments:
        return Stages(census.all_rows("FULL")).estimate()
    solution, n = census.all_rows("FULL").least_squares(), census.n
    theta, rss = solution.rotated[:, 0], max(solution.leftover[0, 0], 0.0)
    ones: Array | None
    if census.design.constant is not None:
        ones = solution.upper @ census.design.constant
    else:
        ones = solution.rotated[:, 1]
        ones = ones if solution.leftover[1, 1] < 1e-10 * (ones @ ones) else None
    explained = theta if ones is None else theta - ones * (ones @ theta / (ones @ ones))
    nulls = ~solution.kept, solution.null, np.zeros((len(solution.kept), 0))
    scale = rss / max(n - solution.rank - census.design.absorbed_rank, 1)
    spread = float(rss + explained @ explained) / n
    return Estimate(
        solution.coefficients,
        theta,
        solution.root,
        *nulls,
        ones,
        scale,
        spread,
        1.0 if ones is None else float(ones @ ones) / n,
    )


def of_subsample(sample: Subsample, *, for_errors: bool = False) -> tuple[Estimate, Array]:
    """The paper's sampling estimator, (X'WX)⁻¹X'Wy, and the rows times its root.

    If those rows serve only ``for_errors``, single precision halves the time of a very wide fit.
    It costs the errors nothing before their seventh digit, and the estimate nothing at all.
    """
    y, weight = sample.y, sample.draw.weight * sample.prior
    bread = Bread.of(sample, weight)
    single = for_errors and sample.design.p >= _FEWEST_SINGLE and bread.suits_single()
    whitened = tall_product(sample.x, bread.root, np.float32 if single else np.float64)
    basis, change = (sample.x, bread.root) if single else (whitened, np.eye(whitened.shape[1]))
    targets = np.array([y, np.ones_like(y)])
    solved = (targets * weight) @ basis @ change
    left = targets - solved @ change.T @ basis.T
    step = (left * weight) @ basis @ change  # one refinement recovers what Cholesky lost
    solved += step
    squares = np.square(left - step @ change.T @ basis.T)
    spans_ones = not sample.unreachable and squares[1] @ weight < 1e-10 * weight.sum()
    centred = y - np.average(y, weights=weight) if spans_ones else y
    kept = 1 - weighted_leverage(whitened, weight)
    variance = _variance_by_row if sample.scheme.residual_aware else _pooled_variance
    estimate = Estimate(
        bread.root @ solved[0],
        solved[0],
        bread.root,
        bread.aliased,
        bread.alias_null,
        bread.sample_null,
        constant=solved[1] if spans_ones else None,
        scale=variance(squares[0] * sample.prior, sample.draw.weight, kept),
        spread=float(centred**2 @ weight / sample.draw.weight.sum()),
        mean_weight=float(weight.sum() / sample.draw.weight.sum()),
    )
    return estimate, whitened
