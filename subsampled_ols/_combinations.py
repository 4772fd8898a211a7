"""What cannot be combined. Every such refusal, and the manual's table of them, comes from here.

A feature is named by a word: an estimator's name, a way of choosing rows, a covariance type, or an
option. A call lists the features that it asks for, before it reads any data.
"""

from collections.abc import Collection
from typing import NamedTuple

from subsampled_ols.errors import DataError, FormulaError, OptionError
from subsampled_ols.formula import split_formula


class Refusal(NamedTuple):
    """Any of the first features with any of the second. The message may name that ``{feature}``."""

    first: tuple[str, ...]
    second: tuple[str, ...]
    message: str
    error: type[Exception] = OptionError
    unless: tuple[str, ...] = ()
    only_with: tuple[str, ...] = ()  # a third group, if any of that is needed too


def _with_effects(features: tuple[str, ...], what: str, instead: str = "") -> Refusal:
    message = (
        f"Absorbed effects ('|') are not available for {what}. {instead}"
        "If the factors have at most some hundreds of levels, write them as terms in place of '|', "
        "as in '+ {dummies}'."
    )
    return Refusal(("effects",), features, message, FormulaError)


SERIAL = ("HAC", "hac-panel", "hac-groupsum", "DK")  # the covariances over time
_PLANS = ("plan", "whole clusters")
REFUSALS = [
    _with_effects(("Quantile",), "a quantile", "For the mean use smols. "),
    _with_effects(("nonlinear",), "this estimator", "Use smols or smglm. ")._replace(
        unless=("GLM",)
    ),
    _with_effects(("GLM",), "a GLM on a plan", "smols works there. ")._replace(only_with=_PLANS),
    _with_effects(
        ("sample",), "a sample", "Leave out method=, r= and the other options of sampling. "
    ),
    Refusal(
        ("instruments",),
        ("nonlinear",),
        "Instruments are for least squares. Use smols, which is valid for a yes-or-no response "
        "too, or add the first stage's residual to the model as a term.",
        FormulaError,
    ),
    Refusal(
        ("instruments",),
        ("sample",),
        "With the response at hand a fit with instruments is exact. Leave out method=, r= and the "
        "other options of sampling. fraction= and plans work.",
    ),
    Refusal(
        ("effects", "instruments"),
        ("target='full'",),
        "With absorbed effects or instruments the fit is exact, so target='ols' or 'full' has no "
        "error to describe. Leave target out.",
        unless=("share", *_PLANS),
    ),
    Refusal(
        ("instruments",),
        ("HC2", "HC3", "population", "asymptotic", "CR3"),
        "cov_type={feature!r} is not available with instruments, for which a row has no one "
        "leverage. Use cov_type='HC1', or 'cluster' with groups=.",
        unless=_PLANS,
    ),
    Refusal(
        ("sample", "share", *_PLANS),
        SERIAL,
        "cov_type={feature!r} needs every row and its neighbours in time, which a sample lacks. "
        "Fit with method='FULL', and without r=, fraction= or margin=.",
    ),
    Refusal(
        ("refined",),
        SERIAL,
        "cov_type={feature!r} needs the exact fit. Use method='FULL' in place of refine=True.",
    ),
    Refusal(
        ("effects",),
        ("HC2", "HC3", "population", "asymptotic"),
        "cov_type={feature!r} is not available with absorbed effects, whose leverages are not "
        "computed. Use cov_type='HC1', or write the factors as terms, as in '+ C(g)'.",
        unless=_PLANS,
    ),
    Refusal(
        _PLANS,
        ("refined",),
        "A plan cannot be refined, since that takes the response of every row, and a plan has only "
        "those that were measured. Leave refine out; proxy= and plan.extend narrow its intervals.",
    ),
    Refusal(
        ("refined",),
        ("share", "margin"),
        "refine=True reads all the rows, but fraction= and margin= read only some. Leave one of "
        "them out.",
    ),
    Refusal(
        ("refined",),
        ("target='full'",),
        "A refined fit is the full-data estimate itself, so target='ols' or 'full' has no error to "
        "describe. Leave target out.",
    ),
    Refusal(
        _PLANS,
        ("FULL", "sample", "share", "margin"),
        "A plan's rows are chosen already, so method=, r=, fraction= and the other options of "
        "sampling do not apply. Leave them out; plan_sample takes r= and a method.",
    ),
    Refusal(
        ("FULL",),
        ("target='full'",),
        "FULL is the full-data estimate itself, so target='ols' or 'full' has no error to "
        "describe. Use target='beta0', or a sampling method.",
        unless=("share",),
    ),
    Refusal(
        ("margin",),
        ("sample",),
        "margin= fits every row that it reads. Leave out r= and the sampling method, or give them "
        "a fraction= instead.",
    ),
    Refusal(
        ("population=",),
        ("data",),
        "proxy= and population= are for a plan. Pass a SamplePlan as data: make one with "
        "plan_sample, or with SamplePlan.from_rows for rows that are measured already.",
    ),
    Refusal(
        _PLANS,
        ("population", "asymptotic"),
        "cov_type={feature!r} needs the full data, which a plan does not hold. Leave it out or, "
        "if every row's response is known, fit again from the data.",
        DataError,
    ),
    Refusal(
        ("proxy",),
        ("nonrobust",),
        "cov_type='nonrobust' cannot allow for a proxy. Leave cov_type out.",
        unless=("whole clusters",),
    ),
    Refusal(
        ("Quantile",),
        ("residual_aware",),
        "residual_aware does not help a quantile, for which only a residual's sign counts. Leave "
        "it out.",
    ),
    Refusal(
        ("picked by residuals",),
        ("nonrobust",),
        "cov_type='nonrobust' is wrong if rows are picked by their residuals, as they are with "
        "residual_aware and by a GLM's method='auto'. Leave cov_type out.",
    ),
    Refusal(
        ("wild_bootstrap",),
        ("nonlinear", "instruments"),
        "wild_bootstrap is for least squares without instruments. For a GLM or a quantile with few "
        "clusters, use cov_type='CR3'.",
    ),
    Refusal(
        ("wild_bootstrap",),
        ("sample", "share", "refined", *_PLANS),
        "wild_bootstrap needs the exact fit to all rows. Fit with method='FULL' and without "
        "fraction=, margin= or refine=, or use cov_type='CR3'.",
    ),
    Refusal(
        ("CR3",),
        ("two-way",),
        "CR3 takes one grouping. For two-way clusters use cov_type='cluster'.",
    ),
]


def refusal_of(features: Collection[str | None]) -> Refusal | None:
    """The first that applies, if any does."""
    given = set(features)
    for refusal in REFUSALS:
        groups = filter(None, [refusal.first, refusal.second, refusal.only_with])
        if all(map(given.intersection, groups)) and given.isdisjoint(refusal.unless):
            return refusal
    return None


def require_supported(features: Collection[str | None], formula: str | None = None) -> None:
    """A formula adds the features "effects" and "instruments", if it has them."""
    _, effects, instrumented, _ = split_formula(formula if isinstance(formula, str) else "")
    own = {"effects": effects, "instruments": instrumented}
    if refusal := refusal_of([*features, *filter(own.get, own)]):
        feature = next(name for name in refusal.second if name in features)
        dummies = ":".join(f"C({code})" for code in (effects[0] if effects else ["g"]))
        raise refusal.error(refusal.message.format(feature=feature, dummies=dummies))
