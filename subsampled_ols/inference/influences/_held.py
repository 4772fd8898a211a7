"""The influences of rows in memory. With B = (Σ w v ss')⁻¹,

V_sampling = B [ Σ k c / m² · u(e, g/k) · ss' ] B
V_data     = B [ Σ w        · u(e, g)   · ss' ] B
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Influence, SubsampleFit
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences import _base as base
from subsampled_ols.sampling import Labels


def intersection(ways: Sequence[Labels]) -> Array:
    """Codes for the combinations of some sampled rows' codes."""
    codes, *others = map(np.asarray, ways)
    for other in others:
        codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    return codes


class HeldInfluences(base.Influences):
    fit: SubsampleFit

    @property
    def draws(self) -> float:
        return int(self.fit.sample.draw.count.sum())

    def _squares(self, kind: str, rows: Influence) -> Array:
        count, rank = self.fit.sample.draw.count, len(self.fit.estimate.theta)
        return base.squared_error(kind, rows, count, self.draws, rank)

    def row_weights(self, kind: str) -> tuple[Array, Array]:
        """The factor of ss' for each row, in V_sampling and in V_data."""
        draw, rows = self.fit.sample.draw, self.fit.influence
        per_row = base.data_error(kind, rows, self.draws, len(self.fit.estimate.theta))
        return draw.variance_weight * self._squares(kind, rows), draw.weight * per_row

    def outer(self, kind: str, request: Request) -> Array:
        return weighted_gram(self.fit.influence.whitened, request.total(*self.row_weights(kind)))

    def parts(self, covariance: Covariance) -> tuple[Array, Array]:
        """With clusters, the data's part is what sampling does not explain."""
        if covariance.parts is not None:
            return covariance.parts
        weights = self.row_weights("HC1" if covariance.clusters else covariance.kind)
        sampling = weighted_gram(self.fit.influence.whitened, weights[0])
        if covariance.clusters:
            return sampling, covariance.total - sampling
        return sampling, weighted_gram(self.fit.influence.whitened, weights[1])

    def _adjusted(self, kind: str, rows: Influence) -> Array:
        size = np.sqrt(self._squares(kind, rows))
        return base.scaled(rows.whitened, np.copysign(size, rows.residual))

    def sampling_rows(self, kind: str) -> Array:
        """Each row's influence in V_sampling, adjusted as ``kind`` says."""
        return self._adjusted(kind, self.fit.influence)

    def further_rows(self) -> list[Array]:
        """Rows like ``sampling_rows``, for any error that those do not show."""
        return []

    def further_variance(self) -> Array:
        weight, k = self.fit.sample.draw.variance_weight, len(self.fit.estimate.theta)
        return sum((weighted_gram(rows, weight) for rows in self.further_rows()), np.zeros((k, k)))

    def _weighted(self) -> base.WeightedRows:
        fit = self.fit
        return base.weighted_rows(fit.influence.whitened, fit.sample.draw.weight, fit.terms)

    def by_label(
        self, ways: Sequence[Labels], groupings: Sequence[base.Grouping]
    ) -> list[base.ClusterProducts]:
        rows, loadings = self._weighted(), self.fit.coefficients[1]
        codes = (intersection([ways[k] for k in chosen]) for chosen in groupings)
        totals = (base.sums_and_shares(loadings, each, rows) for each in codes)
        return [base.products_of(each, self.fit.estimate.theta.size) for each in totals]

    def shares(self, way: Labels, loadings: Array) -> Array:
        totals = base.sums_and_shares(loadings, np.asarray(way), self._weighted())
        return totals[:, self.fit.estimate.theta.size :]

    def leave_out(self, way: Labels, influences: Array | None = None) -> tuple[Array, Array]:
        """``influences`` replaces the rows' own."""
        fit, rows, codes = self.fit, self._weighted(), np.asarray(way)
        rows = rows if influences is None else rows._replace(influences=influences)
        totals = base.sums_and_shares(fit.coefficients[1], codes, rows)
        steps, shares = np.hsplit(totals, [fit.estimate.theta.size])
        for clusters, stacked in base.of_equal_size(codes, rows.rooted):
            _, singular, vectors = np.linalg.svd(stacked, full_matrices=False)
            steps[clusters] = base.deletions(fit, steps[clusters], singular**2, vectors)
        return steps, shares

    def leave_out_segments(self) -> Array:
        steps = self.leave_out(self.segments())[0]
        return np.pad(steps, [(0, self.fit.sample.segments.read - len(steps)), (0, 0)])

    def segments(self) -> Array:
        return self.fit.sample.segments.labels[self.fit.sample.draw.position].values
