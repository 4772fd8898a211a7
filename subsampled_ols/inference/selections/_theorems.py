"""The paper's asymptotic covariances, which sum over all rows with the full fit's residuals.

Each theorem gives a row's factor of a a' in V_sampling, where a = (X'X)⁻¹x. The paper's ω is
1/(rπ); ours is c/m, which also covers certain rows and draws without replacement.
"""

from collections.abc import Callable
from functools import partial

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import build
from subsampled_ols.fitting import Influence, SubsampleFit, fit_sample
from subsampled_ols.formula import Values
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.sampling import Census, Draw, Mixture, RowScores
from subsampled_ols.sources import Block


def theorem_1(omega: Array, rows: Influence) -> Array:
    """Theorems 1 and 2, about the true coefficients: σ² Σ (1 + ω) aa'. The 1 is V_data."""
    return omega * rows.variance


def theorem_3(omega: Array, rows: Influence) -> Array:
    """Theorem 3, about the full-data estimate: Σ ω e² aa'. The paper misprints a further σ²."""
    return omega * rows.residual**2


def _pieces(
    rows: BlockFit,
    theorem: Callable[[Array, Influence], Array],
    mixture: Mixture,
    draw: Draw,
    scores: RowScores,
    values: Values,
    _: Block,
) -> list[Array]:
    omega = draw.variance_factor(scores.drawable(mixture))
    block = build(rows.layout, values)
    return rows.pieces(block, theorem(omega, rows.influence(block)))


def asymptotic(fit: SubsampleFit, request: Request) -> Covariance:
    sample, population = fit.sample, fit.sample.all_rows("cov_type='asymptotic'")
    full = fit_sample(Census.of(population), fit.estimator)
    rows = BlockFit(full, "cov_type='asymptotic'")
    # σ² can stand in for e² only if π does not depend on e.
    theorem = theorem_3 if request.target == "ols" or sample.scheme.residual_aware else theorem_1
    distribution = population.distribution(sample.scheme)
    pieces = distribution.total(partial(_pieces, rows, theorem, distribution.drawn, sample.draw))
    meats = rows.grams(pieces)[0], StreamedInfluences(full).outer("nonrobust", request)
    # They describe the full data's θ; the sample's is a linear function of that.
    change = (
        (fit.influence.whitened.T * (sample.draw.weight * fit.terms.curvature))
        @ sample.x
        @ full.estimate.root
    )
    sampling, data = (change @ part @ change.T for part in meats)
    return Covariance("asymptotic", request.total(sampling, data), (sampling, data))
