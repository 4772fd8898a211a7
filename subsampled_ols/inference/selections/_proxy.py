"""A plan whose fit a proxy has corrected. V_sampling shrinks, and V_data stays.

With ``groups=``, each cluster's sum of scores is itself corrected by the proxy's sum over all of
that cluster's rows, and adjusted for leverage as in CR3. Without the population, as in a pickle,
V_data is the clustered total of θ̃ less its V_sampling, plus √(2/G) of what the proxy saved.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import positive_part, variances, weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import (
    DataError,
)
from subsampled_ols.fitting import CorrectedFit, one_error
from subsampled_ols.inference._covariances import (
    groupings,
    over_ways,
    sandwich,
)
from subsampled_ols.inference._inference import Inference, Severe
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.doubts._skew import skewness
from subsampled_ols.inference.influences._cluster_sums import scores_by_label
from subsampled_ols.inference.influences._held import HeldInfluences, intersection
from subsampled_ols.inference.selections._plan import Plan, WholeClusters
from subsampled_ols.sampling import PlannedSample
from subsampled_ols.sources import to_column

_FEWEST_ERRORS = 2  # a proxy's, with the half that is added


class CorrectedInfluences(HeldInfluences):
    """In V_sampling, each row's influence is less the part that the proxy explains."""

    fit: CorrectedFit

    def sampling_rows(self, kind: str) -> Array:
        return super().sampling_rows(kind) - self._adjusted(kind, self.fit.correction.control)

    def further_rows(self) -> list[Array]:
        """The sample may have missed a proxy's rare errors, or its far values.

        A quantile has Bahadur's remainder too, which fades only as the root of the sample size.
        Those of the two fits need not cancel, and an error without this part is erratic.
        """
        correction, q = self.fit.correction, self.fit.estimator.quantile
        control, found = correction.control, [correction.unseen]
        if q is not None:
            rows, columns = control.whitened.shape
            share = math.sqrt(columns / (rows * q * (1 - q)))
            found.append(control.whitened * (control.residual * share**0.5)[:, None])
        if correction.far_out is not None and (total := self.fit.sample.draw.variance_weight.sum()):
            found.append(np.broadcast_to(correction.far_out / total**0.5, control.whitened.shape))
        return [rows for rows in found if rows is not None]


class Corrected(Plan):
    fit: CorrectedFit
    kind_of_influences = CorrectedInfluences
    severe_skewness = np.inf

    def covariance(self, request: Request) -> Covariance:
        return self._corrected(request, super().covariance(request))

    def by_row(self, request: Request) -> Array:
        return self._corrected(request, sandwich(self.influences, "HC3", request)).total

    def _corrected(self, request: Request, plain: Covariance) -> Covariance:
        if plain.eventless or self.fit.fits_exactly:  # the pooled variance must stay in
            return plain
        rows = self.influences.sampling_rows("HC3" if plain.clusters else plain.kind)
        left = weighted_gram(rows, self.fit.sample.draw.variance_weight)
        before, data = self.influences.parts(plain)
        if plain.clusters and (total := self._by_corrected_clusters(request)) is not None:
            data = total - left
        elif plain.clusters:  # as the plain total less its V_sampling, it has the noise of both
            noise = np.sqrt(2 / np.nanmin(np.asarray(plain.effective_clusters)))
            data = data + min(noise, 1.0) * positive_part(before - left)
        parts = left + self.influences.further_variance(), positive_part(data)
        return replace(plain, total=request.total(*parts), parts=parts)

    def _by_corrected_clusters(self, request: Request) -> Array | None:
        """The clustered covariance, from sums that the proxy has corrected in each cluster.

        None unless the population is at hand, and has the clusters.
        """
        sample, model = cast(PlannedSample, self.fit.sample), self.fit.correction.model
        names = [name for name in request.groups if isinstance(name, str)]
        if model is None or len(names) < len(request.clusters):
            return None
        scores = self.influences.sampling_rows("HC0") * sample.draw.weight[:, None]
        labels = [to_column(sample.rows[name], name).objects() for name in names]

        def of(chosen: list[int]) -> Array:
            places, sums = scores_by_label(model.fit, [names[k] for k in chosen])
            own = labels[chosen[0]] if len(chosen) == 1 else zip(*labels, strict=True)
            place = np.array([places[label] for label in own])
            codes, sums = intersection([request.clusters[k] for k in chosen]), sums @ model.matrix
            # Each cluster's known sum goes with its sampled rows, so its leverage counts for both.
            known = sums[place] / np.bincount(codes)[codes, None]
            sums[place] = self.influences.leave_out(codes, scores + known)[0][codes]
            return sums.T @ sums

        with suppress(DataError, KeyError):  # the population lacks the column, or some labels
            return over_ways(list(map(of, groupings(len(names)))))
        return None

    def second_covariance(self, inference: Inference, rows: Array) -> None:
        """The pooled covariance knows nothing of the proxy."""

    def few_errors(self, inference: Inference, loadings: Array) -> Array:
        correction = self.fit.correction
        if correction.unseen is None or self.fit.fits_exactly:
            return super().few_errors(inference, loadings)
        enough = _FEWEST_ERRORS * one_error(self.fit, loadings, correction.chances)
        return variances(loadings, inference.parts[0]) < enough

    def _on_few_errors(self, names: str) -> str:
        return Severe(
            f"The proxy errs in only a few of the measured rows that weigh most in {names}. The "
            "standard errors allow for errors that were missed, but those intervals may still be "
            "too narrow. Measure more rows."
        )

    def _skewness(self) -> float:
        residual, correction = self.fit.influence.residual, self.fit.correction
        if correction.unseen is not None and self._yes_or_no:
            return 0.0  # its errors are counted instead
        if (other := correction.control.residual).any():
            residual = residual - other * (other @ residual) / (other @ other)
        return skewness(self.fit, residual)


class CorrectedClusters(WholeClusters, Corrected):
    """The variance of whole clusters, from corrected influences."""


def measurements_saved(fit: CorrectedFit) -> tuple[float, float]:
    """How many more measurements would give the same precision without the proxy.

    These are the least and the most over the coefficients. V_sampling is taken as A/r - D.
    """
    sample, draw, loadings = fit.sample, fit.sample.draw, fit.coefficients[1]

    def total(rows: Array, weight: Array) -> Array:
        return np.square(sample.by_unit(rows @ loadings.T * np.sqrt(weight)[:, None])).sum(axis=0)

    corrected = CorrectedInfluences(fit)
    plain, left = HeldInfluences(fit).sampling_rows("HC0"), corrected.sampling_rows("HC0")
    finite = total(plain, draw.weight * ~draw.certain)
    further = variances(loadings, corrected.further_variance())
    before, after = (total(rows, draw.variance_weight) + finite for rows in (plain, left))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = before / (after + further)
    measured = len(draw.count)
    saved = np.clip(measured * (ratios[np.isfinite(ratios)] - 1), 0, fit.sample.n - measured)
    return (float(saved.min()), float(saved.max())) if len(saved) else (0.0, 0.0)
