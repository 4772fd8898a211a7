"""The covariance of a sample of whole clusters, which is that of a share of a file's segments.

With d the change in θ without one of the G clusters, and π that cluster's chance of being drawn,

    V_sampling = (G - 1)/G Σ (1 - π) dd'
"""

from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import positive_part, sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.fitting import SubsampleFit
from subsampled_ols.inference._records import Covariance, Deletions, Question
from subsampled_ols.inference.covariances._clusters import (
    intersection,
    over_ways,
    subsample_deletions,
)
from subsampled_ols.inference.covariances._proxy import further_variance
from subsampled_ols.inference.covariances._sandwich import parts_of, sampling_rows


def leave_out_units(fit: SubsampleFit, units: Array) -> Deletions:
    """Its steps are √(1 - π) d."""
    if not units.any():
        raise _TooFewRowsError(
            "All the rows that this model uses are in one sampled cluster, which says nothing of "
            "how clusters differ. Measure more clusters."
        )
    scores = sampling_rows(fit, "HC0") * np.sqrt(fit.sample.draw.variance_weight)[:, None]
    return Deletions(subsample_deletions(fit, units, scores)[0])


def _clustered_data(fit: SubsampleFit, question: Question, units: Array, total: Array) -> Array:
    """Two rows of one sampled cluster are drawn together with chance π, but any others with π²."""
    scale = fit.influence.residual * np.sqrt(fit.sample.draw.variance_weight)

    def of(chosen: list[int]) -> Array:
        cells = intersection([units, *(question.clusters[k] for k in chosen)])
        sums = sum_by(cells, fit.influence.whitened * scale[:, None])
        return sums.T @ sums * (len(sums) / (len(sums) - 1))

    return positive_part(total - over_ways(of, len(question.clusters)))


def with_units(
    fit: SubsampleFit, question: Question, units: Array, steps: Array, by_row: Covariance
) -> Covariance:
    """``by_row`` is the covariance that the rows would have had they been drawn one by one."""
    sampling = steps.T @ steps * (1 - 1 / len(steps)) + further_variance(fit)
    pooled, data = parts_of(fit, by_row)
    if by_row.eventless or fit.fits_exactly:  # leaving a cluster out does not move such a level
        sampling = sampling + pooled
    if by_row.clusters:
        data = _clustered_data(fit, question, units, by_row.total)
    return replace(by_row, total=question.total(sampling, data), parts=(sampling, data))
