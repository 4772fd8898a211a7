"""Every row, each with weight 1. There is no sampling error."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from subsampled_ols._helpers.types import Contrasts
from subsampled_ols.errors import (
    DataError,
    OptionError,
)
from subsampled_ols.inference._covariances import COVARIANCES
from subsampled_ols.inference._inference import Inference, Selection, Severe
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.doubts._classical import checked, measured
from subsampled_ols.inference.doubts._clusters import of_clusters
from subsampled_ols.inference.doubts._model import overdispersed, understated, without_residuals
from subsampled_ols.inference.influences._streamed import StreamedInfluences

_SAME_AS = {"population": "HC0", "asymptotic": "nonrobust"}  # with all rows at hand


class AllRows(Selection):
    kind_of_influences = StreamedInfluences

    def _named(self, kind: str, request: Request) -> Covariance:
        formula = _SAME_AS.get(kind, kind)
        return replace(COVARIANCES[formula](self.influences, formula, request), kind=kind)

    def covariance(self, request: Request) -> Covariance:
        found = self._named(request.kind or self.fit.estimator.census_covariance, request)
        return checked(self.fit, found) if found.kind == "nonrobust" else found

    def settled(self, inference: Inference) -> Covariance:
        covariance = inference.covariance
        if covariance.shortfall and self.fit.sample.population is not None:
            with suppress(DataError):  # the files may be gone by now
                return measured(self.influences, covariance, inference.request)
        return covariance

    def _of_model(self, inference: Inference) -> Iterator[str]:
        yield from overdispersed(inference)
        yield from without_residuals(inference)

    def doubts(self, inference: Inference) -> Iterator[str]:
        yield from map(Severe, self.fit.estimate.cautions)
        yield from self._of_model(inference)
        yield from of_clusters(inference)
        if periods := inference.covariance.periods:
            yield from [*map(Severe, periods.severe), *periods.doubts]

    def further_doubts(self, inference: Inference) -> Iterator[str]:
        yield from understated(inference)
        if self.fit.fits_exactly and self.fit.sample.exact:
            yield "The fit is exact, so the standard errors and tests are rounding noise."

    def size_needed(self, inference: Inference, term: Contrasts, variance: float) -> float:
        raise OptionError("sample_size works from a first sample, not FULL. Fit with r=...")
