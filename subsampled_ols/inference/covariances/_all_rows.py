"""Covariances of a fit to all rows. The robust ones take a pass."""

from functools import partial
from typing import Any

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Linear, Quadratic, Submatrix, Whitening, add_pieces
from subsampled_ols.fitting import Fit, Influence, RowTerms
from subsampled_ols.inference._records import Covariance, Question
from subsampled_ols.inference.covariances._sandwich import data_error
from subsampled_ols.sampling import leverage_map


class BlockFit(Whitening):
    """A fit, applied to blocks of all rows."""

    def __init__(self, fit: Fit, purpose: str, *, dense: bool = False, exact: bool = True) -> None:
        """Without ``exact`` the design is taken to be well conditioned, which saves a pass."""
        population, self.estimate = fit.sample.all_rows(purpose), fit.estimate
        self.data, self._estimator = population.data, fit.estimator
        careful = exact and not population.exact.well_conditioned
        super().__init__(fit.design, fit.estimate.root, careful=careful, dense=dense)
        self._predictor = Linear(self.layout, fit.estimate.lines())
        self.residual = fit.estimator.residual_line(self.layout, fit.estimate)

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
        weight = self._estimator.leverage_weight(terms) if leverage else 0.0
        none = isinstance(weight, float) and not weight
        h = np.zeros(()) if none else block.squares(self._leverage)[0] * weight
        return Influence.of(np.empty(0), terms, h, self.estimate.scale, block.frequency)


def classical(fit: Fit, question: Question) -> Covariance:
    """What the covariance is if the model holds in every detail."""
    estimate = fit.estimate
    unscaled = np.eye(len(estimate.theta)) if estimate.model_based is None else estimate.model_based
    return Covariance(question.kind or "nonrobust", estimate.scale * unscaled)


def _robust_pieces(rows: BlockFit, kind: str, n: float, rank: int, block: Submatrix) -> list[Array]:
    influence = rows.influence(block := block.deferred(), leverage=kind in ("HC2", "HC3"))
    return rows.pieces(block, data_error(kind, influence, n, rank))


def robust(fit: Fit, question: Question) -> Covariance:
    """With all rows at hand the population form is HC0."""
    kind = question.kind or "HC3"
    rows = BlockFit(
        fit,
        f"{kind} for a fit to all the rows read"
        if fit.sample.partial
        else f"{kind} for a FULL fit",
    )
    formula = "HC0" if kind == "population" else kind
    job = partial(_robust_pieces, rows, formula, fit.cases, fit.parameters)
    return Covariance(
        kind, rows.grams(rows.data.fold(rows.layout, job, add_pieces, "Covariance"))[0]
    )
