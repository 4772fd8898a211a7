"""What cannot be combined. Every such refusal, and the manual's table of them, comes from here.

A feature is named by a word: an estimator's name, a way of choosing rows, a covariance type, or an
option. A call lists the features that it asks for, before it reads any data.
"""

from collections.abc import Collection
from typing import NamedTuple

from subsampled_ols.errors import DataError, FormulaError, OptionError
from subsampled_ols.formula import split_effects


class Refusal(NamedTuple):
    """Any of the first features with any of the second. The message may name that ``{feature}``."""

    first: tuple[str, ...]
    second: tuple[str, ...]
    message: str
    error: type[Exception] = OptionError
    unless: str = ""


def _with_effects(features: tuple[str, ...], what: str, instead: str = "") -> Refusal:
    message = (
        f"Absorbed effects ('|') are for the exact least squares fit, not for {what}. {instead}"
        "If the factors have at most some hundreds of levels, write them as terms in place of '|', "
        "as in '+ {dummies}'."
    )
    return Refusal(("effects",), features, message, FormulaError)


def _without_leverage(features: tuple[str, ...], nearest: str) -> Refusal:
    message = (
        "cov_type={feature!r} is not available with absorbed effects, whose leverages are not "
        f"computed. Use cov_type={nearest!r}, or write the factors as terms, as in '+ C(g)'."
    )
    return Refusal(("effects",), features, message)


_PLANS = ("plan", "whole clusters")
REFUSALS = [
    _with_effects(("Quantile",), "a quantile", "For the mean use smols. "),
    _with_effects(("nonlinear",), "this estimator", "Use smols or smglm. ")._replace(unless="GLM"),
    _with_effects(_PLANS, "a plan"),
    _with_effects(
        ("share", "margin"),
        "fraction= or margin=",
        "Leave that option out: the exact fit streams the data in little memory. ",
    ),
    _with_effects(
        ("sample",), "a sample", "Leave out method=, r= and the other options of sampling. "
    ),
    Refusal(
        ("effects",),
        ("target='full'",),
        "With absorbed effects the fit is exact, so target='ols' or 'full' has no error to "
        "describe. Leave target out.",
    ),
    _without_leverage(("HC2", "HC3", "population", "asymptotic"), "HC1"),
    _without_leverage(("CR3",), "cluster"),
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
        unless="share",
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
        unless="whole clusters",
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
        ("CR3",),
        ("two-way",),
        "CR3 takes one grouping. For two-way clusters use cov_type='cluster'.",
    ),
]


def refusal_of(features: Collection[str | None]) -> Refusal | None:
    """The first that applies, if any does."""
    given = set(features)
    for refusal in REFUSALS:
        if (
            given & set(refusal.first)
            and given & set(refusal.second)
            and refusal.unless not in given
        ):
            return refusal
    return None


def require_supported(features: Collection[str | None], formula: str | None = None) -> None:
    """A formula adds the feature "effects" if it absorbs any."""
    effects = split_effects(formula if isinstance(formula, str) else "")[1]
    if refusal := refusal_of([*features, *(["effects"] if effects else [])]):
        feature = next(name for name in refusal.second if name in features)
        dummies = ":".join(f"C({code})" for code in (effects[0] if effects else ["g"]))
        raise refusal.error(refusal.message.format(feature=feature, dummies=dummies))
