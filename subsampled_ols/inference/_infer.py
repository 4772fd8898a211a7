"""From a fit and a question to a covariance, by the table of covariance types."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from subsampled_ols._helpers.messages import warn
from subsampled_ols.errors import InferenceWarning, OptionError
from subsampled_ols.fitting import CorrectedFit, Fit, SubsampleFit
from subsampled_ols.inference._diagnostics import too_skewed
from subsampled_ols.inference._records import CLUSTERED, Covariance, Inference, Question
from subsampled_ols.inference.covariances._all_rows import classical, robust
from subsampled_ols.inference.covariances._classical import checked
from subsampled_ols.inference.covariances._clusters import (
    clustered,
    clustering_note,
    jackknife_of_census,
    jackknife_of_subsample,
)
from subsampled_ols.inference.covariances._population_form import (
    checked_sandwich,
    population_form,
    population_meat,
)
from subsampled_ols.inference.covariances._proxy import with_proxy
from subsampled_ols.inference.covariances._sandwich import sandwich, with_eventless_rows
from subsampled_ols.inference.covariances._segments import leave_out_segments, with_segments
from subsampled_ols.inference.covariances._theorems import asymptotic
from subsampled_ols.inference.covariances._units import leave_out_units, with_units
from subsampled_ols.sampling import DrawnSample, Scheme


class _Formulas(NamedTuple):
    on_census: Callable[[Fit, Question], Covariance]
    on_subsample: Callable[[SubsampleFit, Question], Covariance]


_HC = ("HC0", "HC1", "HC2", "HC3")

COVARIANCES: dict[str | None, _Formulas] = {
    None: _Formulas(classical, checked_sandwich),
    **dict.fromkeys(_HC, _Formulas(robust, checked_sandwich)),
    "nonrobust": _Formulas(classical, sandwich),
    "population": _Formulas(robust, population_form),
    "asymptotic": _Formulas(classical, asymptotic),
    "cluster": _Formulas(clustered, clustered),
    "CR3": _Formulas(jackknife_of_census, jackknife_of_subsample),
}


def wants_population_meat(scheme: Scheme, kind: str | None) -> bool:
    """UNIF and PL are chosen for their speed, so they make no further pass unless asked to."""
    return kind == "population" or (scheme.uses_leverage and kind in (None, *_HC))


def full_has_no_ols_target() -> OptionError:
    return OptionError(
        "FULL is the full-data estimate itself, so target='ols' or 'full' has no error to "
        "describe. Use target='beta0', or a sampling method."
    )


def require_absorbable(kind: str | None, target: str | None) -> None:
    if target == "ols":
        raise OptionError(
            "With absorbed effects the fit is exact, so target='ols' or 'full' has no error to "
            "describe. Leave target out."
        )
    if kind in ("HC2", "HC3", "CR3", "population", "asymptotic"):
        nearest = "cluster" if kind == "CR3" else "HC1"
        raise OptionError(
            f"cov_type={kind!r} is not available with absorbed effects, whose leverages are not "
            f"computed. Use cov_type={nearest!r}, or write the factors as terms, as in '+ C(g)'."
        )


def infer(fit: Fit, question: Question) -> Inference:
    if fit.design.absorbed:
        require_absorbable(question.kind, question.target)
    if not fit.sample.partial:
        return _on_rows_read(fit, question)
    deletions = question.deletions or replace(leave_out_segments(fit), too_skewed=too_skewed(fit))
    question = replace(question, deletions=deletions)
    if deletions.alone is None:
        inference = _on_rows_read(fit, question)
        question, alone = inference.question, inference.covariance
    elif (kind := _effective_kind(fit, question)) in (None, deletions.kind):
        alone = Covariance(str(deletions.kind), deletions.alone)
    else:
        alone = COVARIANCES[kind].on_census(fit, question)
    return Inference(fit, question, with_segments(fit, question, deletions.steps, alone))


def _effective_kind(fit: Fit, question: Question) -> str | None:
    if question.kind in CLUSTERED and question.target == "ols":
        question.require_clusters()
        warn(clustering_note(fit.sample), InferenceWarning)
        return None
    return question.kind


def _on_rows_read(fit: Fit, question: Question) -> Inference:
    if not isinstance(fit, SubsampleFit):
        if question.target == "ols":
            raise full_has_no_ols_target()
        asked = replace(question, kind=question.kind or fit.estimator.census_covariance)
        covariance = COVARIANCES[asked.kind].on_census(fit, asked)
        if covariance.kind == "nonrobust" and fit.sample.exact:
            covariance = checked(fit, covariance)
        return Inference(fit, question, covariance)
    kind = _effective_kind(fit, question)
    readable = kind == "population" or isinstance(fit.sample, DrawnSample)
    if question.meat is None and readable and wants_population_meat(fit.sample.scheme, kind):
        question = replace(question, meat=population_meat(fit))
    covariance = COVARIANCES[kind].on_subsample(fit, replace(question, kind=kind))
    if fit.estimator.residuals_can_vanish():
        covariance = with_eventless_rows(fit, question, covariance)
    if (units := fit.sample.units) is not None:
        question = replace(question, deletions=(deletions := leave_out_units(fit, units)))
        covariance = with_units(fit, question, units, deletions.steps, covariance)
    elif isinstance(fit, CorrectedFit):
        covariance = with_proxy(fit, question, covariance)
    return Inference(fit, question, covariance)
