"""Expectile regression: all that a new estimator has to write."""

from dataclasses import dataclass, replace

import numpy as np

from subsampled_ols.fitting import Estimator, RowTerms, Sums, newton


@dataclass(frozen=True)
class Expectile(Estimator):
    """Least squares in which residuals above the fit have the weight tau, and others 1 - tau."""

    tau: float
    name = "Expectile"

    def terms(self, observed, predictor, estimate=None):
        error = observed.y - predictor
        curvature = observed.weight * np.where(error < 0, 1 - self.tau, self.tau)
        return RowTerms(curvature * error, curvature, observed.weight)

    def _sums(self, observed, predictor):
        residual, curvature, weight = self.terms(observed, predictor)
        loss = residual * (observed.y - predictor) / 2
        return Sums([loss, residual**2 / weight, observed.frequency], residual, [curvature])

    def solve(self, rows):
        t, totals, _ = newton(rows, self._sums, [rows.base.theta], 1e-6 * rows.base.scale)
        estimate, root = rows.estimate(t, totals.grams[0], totals.numbers[1] / totals.numbers[2])
        return replace(estimate, model_based=root.T @ root)
