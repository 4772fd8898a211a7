"""A fit, applied to blocks of all its rows."""

from typing import Any

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Linear, Quadratic, Submatrix, Whitening
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Fit, Influence, RowTerms, leverage_weight
from subsampled_ols.inference.influences._base import WeightedRows, of_equal_size, weighted_rows
from subsampled_ols.sampling import leverage_map, residual_map

_MOST_CELLS = 50_000_000  # in the H of all clusters, which CR3 holds for a FULL fit


class BlockFit(Whitening):
    """A fit, applied to blocks of all rows."""

    def __init__(self, fit: Fit, purpose: str, *, dense: bool = False, exact: bool = True) -> None:
        """Without ``exact`` the design is taken to be well conditioned, which saves a pass."""
        population, self.estimate = fit.sample.all_rows(purpose), fit.estimate
        self.data, self._estimator = population.data, fit.estimator
        careful = exact and not fit.refinement and not population.least_squares().well_conditioned
        super().__init__(fit.scored_design, fit.estimate.score_root, careful=careful, dense=dense)
        self._predictor = Linear(self.layout, fit.estimate.lines())
        # For least squares, the linear function of a row that gives its residual.
        self.coefficients = np.pad(fit.estimate.coefficients, (0, len(self.root) - fit.design.p))
        linear = fit.estimator.linear
        self.residual = residual_map(self.layout, self.coefficients) if linear else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"data": None}  # Dask's workers need only the fit

    @cached_property
    def _leverage(self) -> Quadratic:
        return leverage_map(self.layout, self.root)

    def terms(self, block: Submatrix) -> RowTerms:
        return self._estimator.terms(block.observed, block.times(self._predictor), self.estimate)

    def influence(self, block: Submatrix, *, leverage: bool = False) -> Influence:
        """Without the rows themselves, and with a leverage of 0 unless it is asked for."""
        terms = self.terms(block)
        weight = leverage_weight(self._estimator, terms) if leverage else 0.0
        none = isinstance(weight, float) and not weight
        h = np.zeros(()) if none else block.squares(self._leverage)[0] * weight
        return Influence.of(np.empty(0), terms, h, self.estimate.scale, block.frequency)

    def weighted(self, block: Submatrix) -> WeightedRows:
        return weighted_rows(block.times(self.linear), 1.0, self.terms(block))


def curvatures(codes: Array, rows: WeightedRows) -> Array:
    """For each cluster, its sum and then H, flattened."""
    k = rows.rooted.shape[1]
    require_room(codes.max() + 1, k)
    out = np.empty((codes.max() + 1, k * k))
    for clusters, stacked in of_equal_size(codes, rows.rooted):
        out[clusters] = (stacked.transpose(0, 2, 1) @ stacked).reshape(len(clusters), -1)
    return np.hstack([sum_by(codes, rows.influences), out])


def require_room(clusters: int, k: int) -> None:
    if clusters * k * k > _MOST_CELLS:
        raise OptionError(
            f"CR3 on all rows holds a matrix for each cluster, so with {k:,} coefficients it "
            f"allows at most {_MOST_CELLS // k**2:,} clusters, and there are more. With so many "
            "use cov_type='cluster', or fit a sample."
        )
