"""Rows that were chosen for measurement: one by one, or as whole clusters.

With d the change in θ without one of G clusters, and π that cluster's chance of being drawn,

    V_sampling = (G - 1)/G Σ (1 - π) dd'
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import positive_part, sum_by
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array, PerRow
from subsampled_ols.errors import (
    _TooFewRowsError,
)
from subsampled_ols.inference._covariances import (
    degrees_of_freedom,
    groupings,
    over_ways,
    spread_of,
)
from subsampled_ols.inference._inference import Inference, Severe, names_of
from subsampled_ols.inference._records import Covariance, Deletions, Request
from subsampled_ols.inference._sample_size import share_needed
from subsampled_ols.inference.influences._held import intersection
from subsampled_ols.inference.selections._draw import Draw

FEWEST_EFFECTIVE = 10  # clusters or segments
_SEVERE_GAPS = 4.5
_USE_BETA0 = "For cluster-robust inference on the true coefficients use target='beta0'."


class Plan(Draw):
    more_rows = "Measure more rows"
    more_events = "Measure more rows; with every row's response, use residual_aware=True or FULL."

    @property
    def clustering_note(self) -> str:  # type: ignore[override]
        if not self.fit.sample.supplied:
            return super().clustering_note
        return (
            "groups= does not affect target 'ols', whose standard errors take the rows to have "
            "been drawn one by one. If whole clusters were drawn they are much too small: make "
            f"the plan with SamplePlan.from_rows(..., cluster=...). {_USE_BETA0}"
        )

    def _of_draw(self, inference: Inference) -> Iterator[str]:
        yield from super()._of_draw(inference)
        if (gaps := self.fit.sample.gaps).columns and not self.fit.fits_exactly:
            yield (Severe if gaps.z > _SEVERE_GAPS else str)(
                f"Whether a planned row was measured depends on {listing(gaps.columns)}, so the "
                "gaps are not completely at random, and all estimates may be biased. Measure the "
                "missing rows."
            )


class WholeClusters(Plan):
    clustering_note = (
        "groups= does not affect target 'ols', whose standard errors allow for the sampled "
        f"clusters already. {_USE_BETA0}"
    )

    @property
    def _units(self) -> Array:
        return np.asarray(self.fit.sample.units)

    def prepared(self, request: Request) -> Request:
        """The steps of its deletions are √(1 - π) d."""
        if not self._units.any():
            raise _TooFewRowsError(
                "All the rows that this model uses are in one sampled cluster, which says nothing "
                "of how clusters differ. Measure more clusters."
            )
        roots = np.sqrt(self.fit.sample.draw.variance_weight)[:, None]
        steps = self.influences.leave_out(self._units, self.influences.sampling_rows("HC0") * roots)
        return replace(request, deletions=Deletions(steps[0]))

    def _within_clusters(self, ways: Sequence[PerRow]) -> Array:
        """Two rows of one sampled cluster are drawn together with chance π, but others with π²."""
        rows, weight = self.fit.influence, self.fit.sample.draw.variance_weight
        scaled = rows.whitened * (rows.residual * np.sqrt(weight))[:, None]
        sums = sum_by(intersection([self._units, *ways]), scaled)
        return sums.T @ sums * (len(sums) / (len(sums) - 1))

    def covariance(self, request: Request) -> Covariance:
        by_row = Draw.covariance(self, request)
        sampling = spread_of(request.steps) + self.influences.further_variance()
        pooled, data = self.influences.parts(by_row)
        if by_row.eventless or self.fit.fits_exactly:  # no cluster's absence moves such a level
            sampling = sampling + pooled
        if by_row.clusters:
            ways = (
                [request.clusters[k] for k in each] for each in groupings(len(request.clusters))
            )
            data = positive_part(by_row.total - over_ways(list(map(self._within_clusters, ways))))
        return replace(by_row, total=request.total(sampling, data), parts=(sampling, data))

    def _size(self, inference: Inference, loadings: Array, variance: float) -> int:
        sample = self.fit.sample
        rows = sample.n * share_needed(inference, loadings, variance, sample.r / sample.n)
        # For a plan that chose its own clusters, r counts those.
        return math.ceil(
            rows if sample.supplied else rows * (self._units.max() + 1) / len(sample.y)
        )

    def _of_draw(self, inference: Inference) -> Iterator[str]:
        yield from super()._of_draw(inference)
        fit, steps = self.fit, inference.request.steps
        few = degrees_of_freedom(steps, fit.coefficients[1]) < FEWEST_EFFECTIVE
        if few.any() and not fit.fits_exactly:
            yield (
                f"The error of {names_of(fit, few)} rests on only a few of the population's "
                f"clusters ({len(steps):,} were measured). Others may differ more, so every "
                "interval and joint test of this fit is doubtful. Measure more clusters."
            )
