"""Rows that were drawn one by one, with known probabilities."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import variances, weighted_gram
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array, Contrasts
from subsampled_ols.errors import (
    InferenceWarning,
)
from subsampled_ols.fitting import SubsampleFit, one_error
from subsampled_ols.inference._covariances import (
    COVARIANCES,
)
from subsampled_ols.inference._inference import Inference, Selection, Severe, names_of
from subsampled_ols.inference._records import ROBUST, Covariance, Request
from subsampled_ols.inference._sample_size import draws_needed, loadings_of
from subsampled_ols.inference.doubts._clusters import of_clusters
from subsampled_ols.inference.doubts._hidden import hidden_effects
from subsampled_ols.inference.doubts._model import SEVERE_SHORTFALL, overdispersed
from subsampled_ols.inference.doubts._skew import (
    ROWS_PER_SQUARED_SKEWNESS,
    effective_rows,
    skewed_data,
    skewness,
    stray_labels,
    thin_tail,
)
from subsampled_ols.inference.influences._held import HeldInfluences
from subsampled_ols.inference.selections._eventless import with_eventless_rows
from subsampled_ols.inference.selections._population_form import (
    checked_sandwich,
    population_form,
    population_meat,
    wants_population_meat,
)
from subsampled_ols.inference.selections._theorems import asymptotic

_FEWEST_ROWS_PER_COLUMN = 10
_FEWEST_EFFECTIVE_ROWS = 10
_FEWEST_LEFT_OUT = 20
_FEWEST_ANSWERS = 4  # of the rarer kind
_HEAVY_KURTOSIS = 30
_SOUND_DF = 12  # times q^1.5: a noisy sandwich inflates χ² by about q²/df, and its spread is √2q


def shortfall_note(inference: Inference) -> str:
    covariance = inference.covariance
    which = (
        names_of(inference.fit, covariance.understated)
        if covariance.understated
        else "some contrasts"
    )
    return (
        f"The sample missed large residuals that the full data hold, so HC3's errors are too "
        f"small for {which}"
    )


class Draw(Selection):
    fit: SubsampleFit
    influences: HeldInfluences
    kind_of_influences = HeldInfluences
    more_rows = "Use a larger r"
    more_events = "Use residual_aware=True, a larger r or method='FULL'."
    severe_skewness = 5.0

    def prepared(self, request: Request) -> Request:
        sample, kind = self.fit.sample, request.used_kind
        readable = sample.at_hand or kind == "population"
        if request.meat is None and readable and wants_population_meat(sample.scheme, kind):
            return replace(request, meat=population_meat(self.influences))
        return request

    def covariance(self, request: Request) -> Covariance:
        if request.kind == "population":
            found = population_form(request)
        elif request.kind == "asymptotic":
            found = asymptotic(self.fit, request)
        elif request.kind is None or request.kind in ROBUST:
            found = checked_sandwich(self.influences, request)
        else:
            found = COVARIANCES[request.kind](self.influences, request.kind, request)
        if self.fit.estimator.linear:
            found = with_eventless_rows(self.influences, request, found)
        if self.fit.sample.unasked and request.target == "beta0":
            found = replace(found, hidden=hidden_effects(self.influences, request, found))
        return found

    def by_row(self, request: Request) -> Array:
        return self.influences.outer("HC3", request)

    def second_covariance(self, inference: Inference, rows: Array) -> Array | None:
        """Where few rows carry an unchecked HC3, it is too small in some direction by chance.

        Its degrees of freedom are a Wishart matrix's of the same noise: q(q + 1)/2Σh², where h is a
        row's leverage in the pooled covariance.
        """
        request, q = inference.request, len(rows)
        if request.kind or request.meat or request.deletions:
            return None
        roots = np.sqrt(request.total(*self.influences.row_weights("nonrobust")))
        shares = self.fit.influence.whitened @ rows.T * roots[:, None]
        pooled = shares.T @ shares
        noise = 2 * np.square(variances(shares, np.linalg.pinv(pooled, hermitian=True))).sum()
        return pooled if q * (q + 1) < noise * _SOUND_DF * q**1.5 else None

    def _size(self, inference: Inference, loadings: Array, variance: float) -> int:
        return max(draws_needed(self.influences, inference, row, variance) for row in loadings)

    def size_needed(self, inference: Inference, term: Contrasts, variance: float) -> float:
        fit, sample, loadings = self.fit, self.fit.sample, loadings_of(self.fit, term, "r")
        r = self._size(inference, loadings, variance)
        if self.few_errors(inference, loadings).any():
            # In a smaller sample one error weighs more, and it must not use up the variance alone.
            enough = sample.r * np.sqrt(_FEWEST_ANSWERS * one_error(fit, loadings).max() / variance)
            r = max(r, min(math.ceil(enough), sample.r))
            warn(
                "This sample holds too few events, or errors of the proxy, to tell how often they "
                "occur, so that size is a rough guess. Ask again when more rows are measured.",
                InferenceWarning,
            )
        if r < (fewest := min(_FEWEST_ROWS_PER_COLUMN * fit.estimate.rank, fit.sample.n)):
            warn(
                f"r = {r:,} is too small for the approximation behind it, so such a sample may "
                f"well miss that precision. Use r = {fewest:,} or more.",
                InferenceWarning,
            )
        return r

    def unidentified(self, names: str) -> str:
        if self.fit.estimate.separation:
            return super().unidentified(names)
        if self.fit.sample.measured:
            return (
                f"The measured rows cannot identify {names}, so these coefficients are NaN. The "
                "sample missed a rare level or value that the population has, or the columns are "
                "redundant. Extend the plan, merge the level or drop the term."
            )
        cure = "Raise r or leverage_mix, or use method='auto' or 'FULL'"
        if self.fit.sample.population is None or not self.fit.response_varies:
            cure = "Take more rows, or choose them with method='auto' and a larger leverage_mix"
        return (
            f"The sample cannot identify {names}, though the full data can: it missed a rare level "
            f"or value. These coefficients are NaN. {cure}."
        )

    @property
    def _yes_or_no(self) -> bool:
        return len(np.unique(self.fit.sample.y)) == 2

    def few_errors(self, inference: Inference, loadings: Array) -> Array:
        if self.fit.fits_exactly or not self._yes_or_no:
            return super().few_errors(inference, loadings)
        enough = _FEWEST_ANSWERS * one_error(self.fit, loadings)
        return variances(loadings, inference.parts[0]) < enough

    def _on_few_errors(self, names: str) -> str:
        return (
            "The rarer answer occurs in only a few of the sampled rows that weigh most in "
            f"{names}, so those intervals may be too narrow. {self.more_events}"
        )

    def _skewness(self) -> float:
        return skewness(self.fit, self.fit.influence.residual)

    def _from_sample_alone(self, inference: Inference) -> Iterator[str]:
        """These signs rest on the design and the pooled residuals, not on the luck of the draw."""
        fit, sample, draw, skew = self.fit, self.fit.sample, self.fit.sample.draw, self._skewness()
        weights = inference.request.total(draw.variance_weight, draw.weight)
        effective, kurtosis = effective_rows(fit, weights * fit.terms.variance)
        few = effective < ROWS_PER_SQUARED_SKEWNESS * skew**2
        if stray := stray_labels(fit):
            yield Severe(stray)
        elif few.any():
            at_hand = sample.at_hand and not inference.covariance.clusters
            checked = ", or method='auto' or cov_type='population'"
            cure = checked if at_hand else fit.estimator.cure_for_skew
            yield (Severe if abs(skew) > self.severe_skewness else str)(
                f"The residuals are too skewed (skewness {skew:.1f}) for the rows behind "
                f"{names_of(fit, few)}, so those intervals and joint tests may be much too narrow. "
                f"{self.more_rows}{cure}."
            )
        heavy = (effective < _FEWEST_EFFECTIVE_ROWS) & (kurtosis > _HEAVY_KURTOSIS) & ~few
        if heavy.any() and not sample.scheme.uses_leverage:
            yield (
                f"The variance of {names_of(fit, heavy)} rests on rare, far-out rows, which "
                f"{sample.method} does not seek, so those intervals may be too narrow. Choose "
                "the rows with method='auto'."
            )
        if (rare := self.few_errors(inference, fit.coefficients[1])).any():
            yield self._on_few_errors(names_of(fit, rare))

    def _of_draw(self, inference: Inference) -> Iterator[str]:
        fit, covariance = self.fit, inference.covariance
        if fit.fits_exactly:
            judged = (
                "come from the rows that were not drawn"
                if covariance.kind == "population"
                else "and tests mean nothing"
            )
            yield Severe(
                f"The model fits the sampled rows exactly, so the standard errors {judged}. If the "
                f"response is a rare event, the sample held no event. {self.more_events}"
            )
            return
        if covariance.eventless:
            yield Severe(
                f"The sampled rows behind {names_of(fit, covariance.eventless)} hold no event, or "
                "no variation, so their standard errors had to come from other rows. "
                f"{self.more_events}"
            )
        if covariance.shortfall and covariance.kind != "population":
            yield (Severe if covariance.shortfall > SEVERE_SHORTFALL else str)(
                f"{shortfall_note(inference)}. Use cov_type='population', or leave cov_type out."
            )
        checked = inference.request.meat is not None and not covariance.clusters
        if not checked and covariance.kind != "asymptotic":
            yield from self._from_sample_alone(inference)

    def _of_model(self, inference: Inference) -> Iterator[str]:
        return overdispersed(inference)

    def doubts(self, inference: Inference) -> Iterator[str]:
        yield from self._of_draw(inference)
        yield from map(Severe, self.fit.estimate.cautions)
        yield from self._of_model(inference)
        yield from of_clusters(inference)

    def further_doubts(self, inference: Inference) -> Iterator[str]:
        fit, sample, rank = self.fit, self.fit.sample, self.fit.estimate.rank
        if inference.request.target == "ols" and 0 < sample.n - len(sample.y) < _FEWEST_LEFT_OUT:
            yield (
                "Only a few rows were left out, and the error rests on them alone, so the "
                "intervals are doubtful. Use all rows."
            )
        if (measured := sample.r - sample.unmeasured) < _FEWEST_ROWS_PER_COLUMN * rank:
            yield (
                f"r = {measured:,} is small for {rank:,} coefficients, so all intervals are "
                f"doubtful. Take {min(20 * rank, sample.n):,} rows or more."
            )
        lone = (fit.influence.leverage > 1 - 1e-6) & (sample.draw.expected < 1)
        if lone.any():
            loadings = fit.coefficients[1]
            own = weighted_gram(fit.influence.whitened[lone], sample.draw.weight[lone])
            resting = variances(loadings, own) > 0.5 * np.square(loadings).sum(axis=1)
            if resting.any():
                yield (
                    f"A single sampled row decides {names_of(fit, resting)}, so those intervals "
                    "are doubtful. Take more rows, or choose them with method='auto' and a larger "
                    "leverage_mix."
                )
        if hidden := inference.covariance.hidden:
            yield (
                f"This sample cannot tell {names_of(fit, hidden)} from 0, but all the rows can. Do "
                "not conclude that there is no effect: use method='FULL', or refine=True."
            )
        if not sample.partial:
            yield from skewed_data(fit, inference)
        yield from thin_tail(fit)
