"""From a fit and a request to an inference, by the table of the ways of choosing rows."""

from dataclasses import replace
from typing import Any, cast

from subsampled_ols._combinations import require_supported
from subsampled_ols._helpers.linalg import positive_part
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import RankWarning
from subsampled_ols.fitting import Fit, SubsampleFit
from subsampled_ols.inference._inference import Inference, Selection
from subsampled_ols.inference._instruments import InstrumentChecks, with_own_residuals
from subsampled_ols.inference._records import CLUSTERED, Covariance, Request, features_of, no_groups
from subsampled_ols.inference.doubts._rank import rank_notes
from subsampled_ols.inference.selections._all_rows import AllRows
from subsampled_ols.inference.selections._draw import Draw
from subsampled_ols.inference.selections._plan import Plan, WholeClusters
from subsampled_ols.inference.selections._proxy import Corrected, CorrectedClusters
from subsampled_ols.inference.selections._refined import Refined
from subsampled_ols.inference.selections._share import DrawnShare, Share

SELECTIONS: dict[tuple[str, ...], type[Selection]] = {
    ("FULL",): AllRows,
    ("refined",): Refined,
    ("sample",): Draw,
    ("share", "FULL"): Share,
    ("share", "sample"): DrawnShare,
    ("plan",): Plan,
    ("plan", "proxy"): Corrected,
    ("whole clusters",): WholeClusters,
    ("whole clusters", "proxy"): CorrectedClusters,
}


def selection_of(fit: Fit) -> Selection:
    return SELECTIONS[fit.selection](fit)


def warn_of_rank(fit: Fit) -> None:
    for note in rank_notes(selection_of(fit)):
        warn(note, RankWarning)


def infer(fit: Fit, request: Request) -> Inference:
    asked = features_of(request.kind, request.target, len(request.clusters))
    require_supported(fit.features | asked)
    if request.kind in CLUSTERED and not request.clusters:
        raise no_groups()
    if better := (selection := selection_of(fit)).better_fit(request, None):
        return infer(better, request)
    request = selection.prepared(request)
    covariance = selection.covariance(replace(request, kind=request.used_kind))
    if better := selection.better_fit(request, covariance):
        return infer(better, request)
    if fit.design.instruments and fit.sample.held:
        covariance = _with_structural_noise(selection, request, covariance)
    return inference_of(selection, request, covariance)


def _with_structural_noise(selection: Selection, request: Request, found: Covariance) -> Covariance:
    """For a plan with instruments. V_data changes as it does for the fit without a proxy."""

    def of_data(fit: Fit) -> Array:
        other = selection_of(fit)
        asked = other.prepared(replace(request, kind=request.used_kind))
        return other.influences.parts(other.covariance(asked))[1]

    plain = cast(SubsampleFit, selection.fit.uncorrected or selection.fit)
    sampling, data = selection.influences.parts(found)
    parts = sampling, positive_part(data + of_data(with_own_residuals(plain)) - of_data(plain))
    return replace(found, total=request.total(*parts), parts=parts)


def inference_of(
    selection: Selection, request: Request, covariance: Covariance, **known: Any
) -> Inference:
    """``known`` holds what a pickle kept of the checks of any instruments."""
    fit, plain = selection.fit, selection.fit.uncorrected
    checks = InstrumentChecks(fit, request, infer, **known) if fit.design.instruments else None
    return Inference(
        selection, request, covariance, infer(plain, request) if plain else None, checks
    )
