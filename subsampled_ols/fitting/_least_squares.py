"""Least squares: the paper's weighted estimator on a sample, and the ordinary one on all rows."""

import numpy as np

from subsampled_ols._helpers.linalg import tall_product
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Linear
from subsampled_ols.fitting._estimator import Bread, Estimate, Estimator, RowTerms
from subsampled_ols.fitting._fit import weighted_leverage
from subsampled_ols.formula import Observed
from subsampled_ols.sampling import Census, Distribution, Subsample, residual_map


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


class LeastSquares(Estimator):
    name = "OLS"
    full_target = "ols"

    def residual_line(self, layout: Layout, estimate: Estimate) -> Linear:
        return residual_map(layout, estimate.coefficients)

    def found_while_scoring(self, distribution: Distribution) -> bool:
        return not distribution.scorer.sketched

    def has_exact_tests(self) -> bool:
        return True

    def residuals_can_vanish(self) -> bool:
        return True

    def cure_for_skew(self) -> str:
        return ", or a model that suits the response, such as a logarithm, smglm or smquantreg"

    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        residual = observed.y - predictor
        if isinstance(observed.weight, np.ndarray):
            residual *= observed.weight
        return RowTerms(residual, observed.weight, observed.weight)

    def on_census(self, census: Census) -> Estimate:
        """The factored matrix has y and, unless the design is known to span one, a constant."""
        solution, n = census.all_rows("FULL").exact, census.n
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

    def on_subsample(self, sample: Subsample) -> tuple[Estimate, Array]:
        """The paper's sampling estimator, (X'WX)⁻¹X'Wy."""
        y, weight = sample.y, sample.draw.weight * sample.prior
        bread = Bread.of(sample, weight)
        whitened, targets = tall_product(sample.x, bread.root), np.array([y, np.ones_like(y)])
        solved = (targets * weight) @ whitened
        left = targets - solved @ whitened.T
        step = (left * weight) @ whitened  # one refinement recovers what Cholesky lost
        solved += step
        squares = np.square(left - step @ whitened.T)
        spans_ones = not sample.unreachable and squares[1] @ weight < 1e-10 * weight.sum()
        centred = y - np.average(y, weights=weight) if spans_ones else y
        kept = 1 - weighted_leverage(whitened, weight)
        variance = _variance_by_row if sample.scheme.residual_aware else _pooled_variance
        estimate = Estimate(
            bread.root @ solved[0],
            solved[0],
            **vars(bread),
            constant=solved[1] if spans_ones else None,
            scale=variance(squares[0] * sample.prior, sample.draw.weight, kept),
            spread=float(centred**2 @ weight / sample.draw.weight.sum()),
            mean_weight=float(weight.sum() / sample.draw.weight.sum()),
        )
        return estimate, whitened
