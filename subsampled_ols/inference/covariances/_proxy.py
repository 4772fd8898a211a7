"""The covariance of a fit that a proxy has corrected. V_sampling shrinks, and V_data stays."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import positive_part, weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.fitting import CorrectedFit, SubsampleFit
from subsampled_ols.inference._records import Covariance, Question
from subsampled_ols.inference.covariances._cluster_sums import scores_by_label
from subsampled_ols.inference.covariances._clusters import (
    intersection,
    over_ways,
    subsample_deletions,
)
from subsampled_ols.inference.covariances._sandwich import parts_of, sampling_rows
from subsampled_ols.sampling import PlannedSample
from subsampled_ols.sources import to_column


def further_rows(fit: SubsampleFit) -> list[Array]:
    """Rows like ``sampling_rows``, for the error that a proxy's residuals do not show.

    The two fits' remainders need not cancel. With a very close proxy much of them does, but then
    so few rows tell the fits apart that an error without this part is erratic. And the sample may
    have missed a proxy's rare errors, or its far values.
    """
    if not isinstance(fit, CorrectedFit):
        return []
    control, unseen = fit.correction.control, fit.correction.unseen
    share = fit.estimator.remainder(*control.whitened.shape)
    remainder = control.whitened * (control.residual * share**0.5)[:, None]
    found = [remainder] if unseen is None else [remainder, unseen]
    if (far_out := fit.correction.far_out) is not None and (
        total := fit.sample.draw.variance_weight.sum()
    ):
        found.append(np.broadcast_to(far_out / np.sqrt(total), remainder.shape))
    return found


def further_variance(fit: SubsampleFit) -> Array:
    weight, k = fit.sample.draw.variance_weight, len(fit.estimate.theta)
    return sum((weighted_gram(rows, weight) for rows in further_rows(fit)), np.zeros((k, k)))


def _corrected_clusters(fit: CorrectedFit, question: Question) -> Array | None:
    """The clustered covariance, from sums of scores that the proxy has corrected in each cluster.

    None unless the population is at hand, and has the clusters.
    """
    sample, model = fit.sample, fit.correction.model
    names = [name for name in question.groups if isinstance(name, str)]
    if (
        model is None
        or not isinstance(sample, PlannedSample)
        or len(names) < len(question.clusters)
    ):
        return None
    scores = sampling_rows(fit, "HC0") * sample.draw.weight[:, None]
    labels = [to_column(sample.rows[name], name).objects() for name in names]

    def of(chosen: list[int]) -> Array:
        places, sums = scores_by_label(model.fit, [names[k] for k in chosen])
        own = labels[chosen[0]] if len(chosen) == 1 else zip(*labels, strict=True)
        place = np.array([places[label] for label in own])
        codes, sums = intersection([question.clusters[k] for k in chosen]), sums @ model.matrix
        # Each cluster's known sum goes with its sampled rows, so that its leverage counts for both.
        known = sums[place] / np.bincount(codes)[codes, None]
        sums[place] = subsample_deletions(fit, codes, scores + known)[0][codes]
        return sums.T @ sums

    with suppress(DataError, KeyError):  # the population lacks the column, or some of its labels
        return over_ways(of, len(names))
    return None


def _clustered_data(fit: CorrectedFit, question: Question, plain: Covariance, rows: Array) -> Array:
    """V_data. Taken as the plain fit's total less its V_sampling, it has the noise of both."""
    weight = fit.sample.draw.variance_weight
    if (total := _corrected_clusters(fit, question)) is not None:
        return total - weighted_gram(rows, weight)
    sampling, data = parts_of(fit, plain)
    noise = np.sqrt(2 / np.nanmin(plain.effective_clusters))  # type: ignore[arg-type]
    return data + min(noise, 1.0) * positive_part(sampling - weighted_gram(rows, weight))


def with_proxy(fit: CorrectedFit, question: Question, plain: Covariance) -> Covariance:
    if plain.kind == "nonrobust":
        raise OptionError("cov_type='nonrobust' cannot allow for a proxy. Leave cov_type out.")
    if plain.eventless or fit.fits_exactly:  # the pooled variance must stay in
        return plain
    rows = sampling_rows(fit, "HC3" if plain.clusters else plain.kind)
    sampling = weighted_gram(rows, fit.sample.draw.variance_weight) + further_variance(fit)
    data = positive_part(
        _clustered_data(fit, question, plain, rows) if plain.clusters else parts_of(fit, plain)[1]
    )
    return replace(plain, total=question.total(sampling, data), parts=(sampling, data))
