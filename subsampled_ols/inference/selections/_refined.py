"""A refined fit. Its estimate is that of all rows, but its bread and meat are a sample's."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Fit, Refinement, fit_exactly
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences._base import ClusterProducts, Grouping, effective
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.inference.influences._cluster_sums import (
    ClusterCodes,
    ClusterSums,
    sum_by_cluster,
)
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.inference.selections._all_rows import AllRows
from subsampled_ols.sampling import Groups, Labels


def meat_for(kind: str | None) -> str:
    """The kind of meat that a refinement must work out for this covariance type."""
    return str(kind) if kind in ("HC2", "HC3") else "HC0"


class RefinedInfluences(StreamedInfluences):
    """The sums by label are still those of all rows, since they cost no more than a gradient."""

    def outer(self, kind: str, request: Request) -> Array:
        fit = self.fit
        if kind == "nonrobust":
            return super().outer(kind, request)
        meat = cast(Refinement, fit.refinement).meat
        return meat * (fit.cases / (fit.cases - fit.parameters) if kind == "HC1" else 1.0)

    @property
    def _sampled(self) -> tuple[Array, Array] | None:
        return cast(Refinement, self.fit.refinement).rows

    def _summed(
        self, rows: BlockFit, codes: ClusterCodes, groupings: Sequence[Grouping]
    ) -> list[ClusterSums]:
        """The sample gives the clusters' shares, which would cost as much as the exact fit."""
        if self._sampled is None:
            return super()._summed(rows, codes, groupings)
        return sum_by_cluster(rows, codes, groupings, np.empty(0))

    def _effective(self, rows: BlockFit, way: Labels, sums: ClusterSums) -> Array:
        if self._sampled is None:
            return super()._effective(rows, way, sums)
        (positions, rooted), loadings = self._sampled, self.fit.coefficients[1]
        squares = np.square(rooted @ (self.fit.estimate.root @ loadings.T))
        return effective(sum_by(Groups.open([way], rows.data).codes(rows.data, positions), squares))

    def by_label(
        self, ways: Sequence[Labels], groupings: Sequence[Grouping]
    ) -> list[ClusterProducts]:
        """Less what the bread's noise adds on average."""
        inflation = 1 + cast(Refinement, self.fit.refinement).leak.mean()
        found = super().by_label(ways, groupings)
        return [each._replace(products=each.products / inflation) for each in found]


class Refined(AllRows):
    kind_of_influences = RefinedInfluences

    def better_fit(self, request: Request, covariance: Covariance | None) -> Fit | None:
        fit, refinement = self.fit, cast(Refinement, self.fit.refinement)
        if request.kind == "cluster":
            enough = covariance is None or refinement.allows(fit.estimate.root, covariance.total)
        else:
            enough = request.kind != "CR3" and meat_for(request.kind) == refinement.kind
        if enough:
            return None
        population = fit.sample.all_rows(f"cov_type={request.kind!r} for a refined fit")
        why = f"a sample's curvature is not precise enough for cov_type={request.kind!r} here"
        return fit_exactly(population, fit.estimator, why, fit.estimate.coefficients)
