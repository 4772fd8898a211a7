"""A refined fit. Its estimate is that of all rows, but its bread and meat are a sample's."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Fit, Refinement, fit_exactly
from subsampled_ols.inference._inference import Inference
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
from subsampled_ols.sampling import Groups, Labels, cluster_codes

_SANDWICH_LEAKS = 4  # two breads and a meat, and the correction that was made for the errors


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
        codes = cluster_codes(Groups.open([way], rows.data).at(rows.data, positions))
        return effective(sum_by(codes, squares))

    def by_label(
        self, ways: Sequence[Labels], groupings: Sequence[Grouping]
    ) -> list[ClusterProducts]:
        """Less what the bread's noise adds on average."""
        inflation = 1 + cast(Refinement, self.fit.refinement).leak.mean()
        found = super().by_label(ways, groupings)
        return [each._replace(products=_of_exact_rank(each) / inflation) for each in found]


def _of_exact_rank(found: ClusterProducts) -> Array:
    """At the exact estimate the clusters' sums add up to 0, so G of them have the rank G - 1."""
    if found.clusters > len(found.products):
        return found.products
    values, vectors = np.linalg.eigh(found.products)
    values[: len(values) - found.clusters + 1] = 0.0
    return np.asarray(vectors * values @ vectors.T)


class Refined(AllRows):
    kind_of_influences = RefinedInfluences

    def second_covariance(self, inference: Inference, rows: Array) -> Array:
        """A joint test inverts the covariance, and the inverse of a noisy matrix is too large."""
        leak = cast(Refinement, self.fit.refinement).leak
        factor = 1 if inference.covariance.kind == "nonrobust" else _SANDWICH_LEAKS
        inflation = 1 + factor * leak.mean() * (len(rows) - 1) / len(leak)
        return np.asarray(inflation * rows @ inference.covariance.total @ rows.T)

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
