"""What the summary says."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import counted
from subsampled_ols._helpers.types import Array, Terms
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import CorrectedFit, pays
from subsampled_ols.formula import columns_named
from subsampled_ols.inference import (
    CLUSTERED,
    Inference,
    measurements_saved,
    reports_chi2,
    shortfall_note,
)
from subsampled_ols.results._effects import summary_lines
from subsampled_ols.sampling import Subsample

if TYPE_CHECKING:
    from subsampled_ols.results._base import BaseResults
    from subsampled_ols.results._tables import Report

_MOST_DECIMALS, _MOST_DIGITS = 7, 10
_ABOUT = {
    "beta0": "Intervals and tests are about the true coefficients: they allow for both the noise "
    "in the data and the sampling of rows.",
    "ols": "Intervals and tests are about the full-data OLS estimate: they allow for the sampling "
    "of rows, not for the noise in the data.",
    "full": "Intervals and tests are about the estimate from all rows: they allow for the sampling "
    "of rows, not for the noise in the data.",
    "FULL": "Intervals and tests are about the true coefficients; every complete row was used.",
    "refined": "Every complete row was used, by way of a sample. Each estimate lies within the "
    "distance bound of the exact fit's. The standard errors come from the sample, and lie within "
    "a tenth of the exact ones.",
    "separated": "Separated rows were dropped too. Some effects or slopes can fit them exactly by "
    "running off to infinity, as in a level with no events, so they say nothing of the others.",
    "partialled": "The effects were absorbed from the predictors over the whole population. They "
    "stay in the residuals, so the data's part of the error is overstated, unless groups= "
    "names the absorbed factor.",
    "absorbed": "Intervals and tests are about the true slopes. Every complete row was used, "
    "except singletons: those that are alone in a level of an absorbed factor.",
}


@dataclass(frozen=True)
class SummaryParts:
    """What one kind of result adds to the summary."""

    name: str  # in the title
    long_name: str  # in the title of summary2
    measures: dict[str, str]  # lines that head the right-hand column
    caveats: Sequence[str] = ()  # notes on those measures
    remarks: Sequence[str] = ()  # any other notes
    narrower: str = "a larger r"  # what, besides FULL, would narrow the intervals


def formatted(values: Array, decimals: int) -> list[str]:
    """One format for a whole column: fixed point if that can show two digits of every number."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes):
        decimals = max(decimals, 1 - math.floor(math.log10(sizes.min())))
        if decimals > _MOST_DECIMALS or sizes.max() >= 10.0 ** min(7, _MOST_DIGITS - decimals):
            return [f"{value:.3e}" for value in values]
    return [f"{value:.{decimals}f}" for value in values]


def _coefficient_lines(table: pd.DataFrame) -> list[list[str]]:
    values, errors, statistics, pvalues, low, high = table.to_numpy().T
    bounds = formatted(np.append(low, high), 3)
    form = "e" if (np.abs(statistics[np.isfinite(statistics)]) >= 1e5).any() else "f"
    columns = [
        formatted(values, 4),
        formatted(errors, 3),
        [f"{value:.3{form}}" for value in statistics],
        [f"{value:.3f}" for value in pvalues],
        bounds[: len(low)],
        bounds[len(low) :],
    ]
    return list(map(list, zip(table.index, *columns, strict=True)))


def what_was_done(results: "BaseResults", response: str) -> list[tuple[str, str]]:
    sample = results._fit.sample
    mark, draw = " (est.)" * sample.partial, sample.segments
    lines = [
        ("Dep. Variable", response),
        ("Method", results.method),
        ("Target", results.target),
        (f"No. Observations{mark}", f"{results.nobs:,.0f}"),
        (f"Rows dropped{mark}", f"{results.n_dropped:,}"),
        *summary_lines(results._fit),
    ]
    if sample.partial:
        lines += [
            ("Fraction read", f"{draw.fraction:.3g}"),
            ("Complete rows read", f"{sample.n:,}"),
        ]
    if refinement := results._fit.refinement:
        bound = f"{math.ceil(refinement.bound * 1000) / 1000:.3f} std err"
        lines += [("Passes", str(refinement.passes)), ("Distance bound", bound)]
        return [*lines, ("Seed", str(sample.seed))]
    if not isinstance(sample, Subsample):
        return lines + [("Seed", str(draw.seed))] * sample.partial
    return [
        *lines,
        ("Sample size r", f"{sample.r:,}"),
        ("Distinct rows", f"{len(sample.y):,}"),
        ("Certain rows", f"{np.count_nonzero(sample.draw.certain):,}"),
        *([] if sample.units is None else [("Sampled clusters", f"{sample.units.max() + 1:,}")]),
        ("Seed", "" if sample.seed is None else str(sample.seed)),
    ]


def _how_drawn(sample: Subsample, estimates: bool) -> str:
    scheme = sample.scheme
    options = {
        "sketched scores": sample.scores == "sketch",
        "exact scores": sample.scores == "exact" and scheme.method != "UNIF",
        f"leverage_mix={scheme.leverage_mix:g}": scheme.leverage_mix > 0,
        "a focus": scheme.focus is not None,
        "residual_aware": scheme.residual_aware,
    }
    used = ", ".join(name for name, applies in options.items() if applies)
    how = "with" if sample.draw.replace else "without"
    marked = " Values marked (est.) are estimates of their full-data values." if estimates else ""
    what = "Rows" if sample.units is None else "Whole clusters"
    return f"{what} were drawn {how} replacement{f' ({used})' if used else ''}.{marked}"


def _clusters_cost_little(inference: Inference, sample: Subsample) -> bool:
    """Their pass then takes no longer than the passes that score the rows."""
    request, clusters = inference.request, inference.covariance.clusters
    one_way = request.kind == "cluster" and len(request.clusters) == 1
    return one_way and sample.scheme.uses_leverage and 0 < (clusters or 0) < sample.r / 4


def cost_of_sampling(inference: Inference, *, as_fast: bool = True) -> list[str]:
    """``as_fast`` is False where the exact fit takes longer even if least squares' would not."""
    sample, estimator = inference.fit.sample, inference.fit.estimator
    if sample.partial or not isinstance(sample, Subsample):
        return []
    advice = "method='FULL' would be about as fast here, and its"
    if sample.at_hand and pays(sample.all_rows("The summary").data, estimator):
        advice = "refine=True would reach the exact estimate in a few cheap passes, and its"
    elif not (as_fast and sample.full_as_fast) or (
        inference.request.kind in CLUSTERED and not _clusters_cost_little(inference, sample)
    ):
        return []
    sampling, data = (variances(inference.fit.coefficients[1], part) for part in inference.parts)
    ratios = np.sqrt(1 + sampling[data > 0] / data[data > 0])
    if not len(ratios) or ratios.max() < 1.05:
        return []
    span = " to ".join(dict.fromkeys(f"{value:,.1f}" for value in (ratios.min(), ratios.max())))
    return [f"{advice} errors about the true coefficients would be {span} times smaller."]


def _on_proxy(fit: CorrectedFit, inference: Inference) -> list[str]:
    notes = list(fit.correction.agreement)
    if inference.selection.few_errors(
        inference, fit.coefficients[1]
    ).any():  # what it saved cannot be told
        return notes
    span = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in measurements_saved(fit)))
    saved = (
        f"The proxy saved about {span} measurements: without it the same precision would take "
        "that many more." + " The gain differs by coefficient." * (" to " in span)
    )
    return [*notes, saved]


def _with_and_without(
    inference: Inference, names: Sequence[str], shown: list[int], exponentiate: bool
) -> list[list[str]]:
    """The estimates from the measurements alone and the proxy alone, beside the corrected ones."""
    fit = inference.fit
    if (
        not isinstance(fit, CorrectedFit)
        or fit.correction.alone is None
        or not inference.uncorrected
    ):
        return []
    columns = {
        "measurements alone": fit.plain.coefficients[0],
        "std err": np.sqrt(inference.uncorrected.variances(fit.coefficients[1])),
        "proxy alone": fit.correction.alone,
        "corrected": fit.coefficients[0],
    }
    if exponentiate:
        with np.errstate(over="ignore"):
            errors = columns["std err"] * np.exp(fit.plain.coefficients[0])
            columns = {name: np.exp(values) for name, values in columns.items()} | {
                "std err": errors
            }
    lines = zip(names, *(formatted(values[shown], 4) for values in columns.values()), strict=True)
    return [["", *columns], *map(list, lines)]


def notes_on(inference: Inference, own: SummaryParts, warnings: Sequence[str]) -> list[str]:
    sample = inference.fit.sample
    notes = [_ABOUT["absorbed" if sample.design.absorbed else "FULL"]]
    if sample.design.absorbed and sample.design.absorbed.separated:
        notes.append(_ABOUT["separated"])
    if inference.fit.refinement:
        notes = ["Intervals and tests are about the true coefficients.", _ABOUT["refined"]]
    if isinstance(sample, Subsample):
        estimates = any(name.endswith("(est.)") for name in own.measures)
        notes = [_ABOUT[inference.target], _how_drawn(sample, estimates)]
    if sample.partial:
        draw = sample.segments
        read = (
            f"{draw.read:,} of the {draw.total:,} {draw.unit} were read, at random. The errors "
            "allow for rows that are stored together being alike. Values marked (est.) are "
            "estimates of their full-data values."
        )
        drawn = [_how_drawn(sample, False)] if isinstance(sample, Subsample) else []
        notes = [_ABOUT[inference.target], read, *drawn]
    if sample.design.partialled:
        notes.append(_ABOUT["partialled"])
    if periods := inference.covariance.periods:
        notes.append(periods.spacing)
    notes += [*sample.remarks, *own.caveats]
    if inference.covariance.shortfall and inference.covariance.kind == "population":
        notes.append(
            f"{shortfall_note(inference)}. The covariance therefore uses every row's residual. "
            f"For narrower intervals use {own.narrower} or method='FULL'."
        )
    if isinstance(inference.fit, CorrectedFit):
        notes += _on_proxy(inference.fit, inference)
    notes += own.remarks
    if inference.clustering_ignored:
        notes.append(inference.selection.clustering_note)
    if isinstance(sample, Subsample) and sample.unmeasured:
        notes.append(
            f"The measurement of {counted(sample.unmeasured, 'planned row')} is missing and was "
            "treated as missing at random. If the reason relates to the response, the estimates "
            "are biased."
        )
    return notes + [f"Warning: {warning}" for warning in warnings]


def summarise(
    results: "BaseResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    exponentiate: bool,
    terms: Terms | None,
) -> "Report":
    from subsampled_ols.results._tables import Report, Table

    inference, shown = results._inference, columns_named(results._fit.design, terms)
    coefficients = results.summary_frame(alpha, exponentiate=exponentiate, terms=terms)
    if xname is not None:
        if len(xname) != len(coefficients):
            raise OptionError(f"xname has {len(xname)} names; give {len(coefficients)}.")
        coefficients.index = list(map(str, xname))
    sampled, covariance = not inference.fit.sample.exact, inference.covariance
    partial = inference.fit.sample.partial
    response, own = yname or inference.fit.sample.response, results._summary_parts()
    chi2 = reports_chi2(inference)
    test = "chi2" if chi2 else "F-statistic"
    of_slopes = [
        (
            f"Wald {test}" if chi2 else test,
            f"{results.fvalue * (results.df_model if chi2 else 1):.4g}",
        ),
        (f"Prob ({test})", f"{results.f_pvalue:.3g}"),
    ]
    right = [
        *own.measures.items(),
        *(of_slopes if results.df_model else []),
        ("Df Residuals" + " (est.)" * partial, f"{results.df_resid:,.0f}"),
        ("Df Model", f"{results.df_model:,.0f}"),
        ("Covariance Type", "segments, " * partial + covariance.kind),
    ]
    if covariance.clusters is not None:
        right.append(("Clusters", f"{covariance.clusters:,}"))
    if periods := covariance.periods:
        right += [("Periods", f"{periods.number:,}"), ("Lags", f"{periods.maxlags:,}")]
        right += [("Units", f"{periods.units:,}")] * (periods.units > 1)
    pairs = zip_longest(what_was_done(results, response), right, fillvalue=("", ""))
    header = [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs]
    body = _coefficient_lines(coefficients)
    if exponentiate:
        coefficients = coefficients.rename(columns={"coef": results._ratio_name()})
        remark = "The table shows exp(coef) and its interval. The tests are of whether it is 1."
        own = replace(own, remarks=[*own.remarks, remark])
    title = title or f"{'Subsampled ' if sampled else ''}{own.name} Regression Results"
    tables = [
        Table(header, [0, 2], headed=False, title=title),
        Table([["", *coefficients.columns], *body], [0], headed=True),
    ]
    if compared := _with_and_without(inference, list(coefficients.index), shown, exponentiate):
        tables.append(Table(compared, [0], headed=True))
    return Report(tables, notes_on(inference, own, results.warnings))
