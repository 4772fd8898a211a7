"""A random G of the data's M segments. With f = G/M, and d the change in θ without one segment,

    V_sampling = (1 - f) (G - 1)/G Σ dd' + f V_within

V_within is that of any draw from the rows read, and V_data is f times what they would have alone.

The default ``cov_type`` for V_data is HC0 (HC1 with absorbed effects), or that of FULL if f is at
most 0.05, where the choice hardly matters. With ``groups=``, V_data is V_group - (1 - f) V_both,
where V_both clusters by group and segment together, and negative eigenvalues are set to 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import positive_part, variances
from subsampled_ols._helpers.types import Contrasts
from subsampled_ols.inference._covariances import (
    cluster_sum,
    degrees_of_freedom,
    groupings,
    spread_of,
)
from subsampled_ols.inference._inference import Inference, Selection, Severe, names_of
from subsampled_ols.inference._records import Covariance, Deletions, Request
from subsampled_ols.inference._sample_size import loadings_of, share_needed
from subsampled_ols.inference.doubts._skew import too_skewed
from subsampled_ols.inference.influences._streamed import StreamedInfluences
from subsampled_ols.inference.selections._all_rows import AllRows
from subsampled_ols.inference.selections._draw import Draw
from subsampled_ols.inference.selections._plan import FEWEST_EFFECTIVE
from subsampled_ols.sampling import segments_for

_SMALL_FRACTION = 0.05  # V_data is then too small a part of the error for its form to matter


class _Segments(Selection):
    """The stage that comes before the rows that were read are fitted, or drawn from."""

    cure_for_aliases = (
        "remove the redundant terms or, if that holds only in the rows read, read a larger fraction"
    )

    def _with_segments(self, request: Request, alone: Covariance) -> Covariance:
        """``alone`` is the fit's covariance if the rows read were all there are."""
        influences, fraction = self.influences, self.fit.sample.segments.fraction
        between, (within, data) = spread_of(request.steps), influences.parts(alone)
        if alone.replaced is not None:  # the segments' sums missed the large residuals, as HC3 did
            between = between + positive_part(alone.total - alone.replaced)
        sampling, data = (1 - fraction) * between + fraction * within, fraction * data
        if alone.clusters:
            # Two rows of one segment are read together with chance f, but any other two with f².
            ways = [*request.clusters, influences.segments()]
            both = [[*chosen, len(ways) - 1] for chosen in groupings(len(ways) - 1)]
            # Effects that are nested in the clusters must count alike in both sums.
            single = [[k] for k in range(len(ways) - 1) if self.fit.design.effects]
            found = influences.by_label(ways, both + single)
            nested = [effect for meat in found for effect in meat.nested]
            meats = [meat._replace(nested=nested) for meat in found[: len(both)]]
            across = alone.total - cluster_sum(influences, meats, request)
            data = positive_part(data + (1 - fraction) * across)
        parts = sampling, data
        return replace(alone, total=request.total(*parts), parts=parts, replaced=None)

    def size_needed(self, inference: Inference, term: Contrasts, variance: float) -> float:
        draw, loadings = self.fit.sample.segments, loadings_of(self.fit, term, "fraction")
        share = share_needed(inference, loadings, variance, draw.fraction)
        return segments_for(share, draw.total) / draw.total

    def unidentified(self, names: str) -> str:
        return (
            f"The rows that were fitted cannot identify {names}, so these coefficients are NaN. "
            "They lack a level, or its events. Read a larger fraction."
        )

    def _of_model(self, inference: Inference) -> Iterator[str]:
        """The segments' spread trusts no model, but it has doubts of its own."""
        fit, draw, loadings = self.fit, self.fit.sample.segments, self.fit.coefficients[1]
        deletions = cast(Deletions, inference.request.deletions)
        yield from map(Severe, draw.cautions)
        if fit.fits_exactly:
            yield Severe(
                "The model fits the rows that were read exactly, so the standard errors mean "
                "nothing. If the response is a rare event, they held no event. Read a larger "
                "fraction."
            )
            return
        # A level whose rows all have one response does not move when a segment is left out.
        usual = variances(loadings, StreamedInfluences(fit).outer("nonrobust", inference.request))
        if (still := np.square(deletions.steps @ loadings.T).sum(axis=0) < 1e-6 * usual).any():
            yield Severe(
                f"The rows behind {names_of(fit, still)} hold no event, or vary alike in all the "
                f"{draw.unit} that were read, so those standard errors may be far too small. Read "
                "a larger fraction."
            )
        if deletions.too_skewed:
            yield (
                "The residuals are too skewed for the rows read behind "
                f"{names_of(fit, deletions.too_skewed)}, so those intervals and joint tests may be "
                f"too narrow. Read a larger fraction{fit.estimator.cure_for_skew}."
            )
        df = degrees_of_freedom(deletions.steps, loadings)
        if (few := (df < FEWEST_EFFECTIVE) & ~still).any():
            yield (
                f"A few of the {draw.read:,} {draw.unit} that were read carry most of the error of "
                f"{names_of(fit, few)}. Others like them may have been missed, so every interval "
                "and joint test of this fit is doubtful. Read a larger fraction, or use a model "
                "that suits extreme values, such as a logarithm."
            )


class Share(_Segments, AllRows):
    """All the rows that were read are fitted."""

    def prepared(self, request: Request) -> Request:
        if request.deletions is not None:
            return request
        fit, steps = self.fit, self.influences.leave_out_segments()
        small = fit.sample.segments.fraction <= _SMALL_FRACTION
        robust = "HC1" if fit.design.effects else "HC0"  # which allows for the levels
        kind = fit.estimator.census_covariance if small else robust
        alone = self.influences.outer(kind, request)
        return replace(request, deletions=Deletions(steps, kind, alone, too_skewed(fit)))

    def covariance(self, request: Request) -> Covariance:
        known = cast(Deletions, request.deletions)
        if request.kind is None or request.kind == known.kind:
            return self._with_segments(
                request, Covariance(str(known.kind), np.asarray(known.alone))
            )
        return self._with_segments(request, self._named(request.kind, request))


class DrawnShare(_Segments, Draw):
    """A method draws from the rows that were read."""

    def prepared(self, request: Request) -> Request:
        deletions = request.deletions or Deletions(self.influences.leave_out_segments())
        return super().prepared(replace(request, deletions=deletions))

    def covariance(self, request: Request) -> Covariance:
        return self._with_segments(request, super().covariance(request))
