"""Hypothesis tests, returned as statsmodels' own result types. Slow to import."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from subsampled_ols._messages import choice, warn
from subsampled_ols._types import Array
from subsampled_ols.errors import InferenceWarning, OptionError, RankWarning
from subsampled_ols.fitting._fit import Fit, variances
from subsampled_ols.formula._contrasts import constraint, spell
from subsampled_ols.results._wald import Reference, check_share, quadratic_form, ratio, wald

_RELATIONS = {"two-sided": "!=", "larger": ">", "smaller": "<"}


class Contrast(ContrastResults):  # type: ignore[misc]
    """statsmodels' result, which here also knows its hypothesis and its side."""

    hypothesis = ""
    alternative = "two-sided"

    def conf_int(self, alpha: float = 0.05) -> Array:
        alpha = check_share("alpha", alpha)
        if self.alternative == "two-sided":
            return np.asarray(super().conf_int(alpha))
        margin = self.dist.isf(alpha, *self.dist_args) * np.ravel(self.sd)
        far = np.full(len(margin), np.inf)
        if self.alternative == "larger":
            return np.column_stack([self.effect - margin, far])
        return np.column_stack([-far, self.effect + margin])

    def __str__(self) -> str:
        return f"{self.hypothesis}\n{super().__str__()}"


def _statement(fit: Fit, rows: Array, values: Array, relation: str) -> str:
    names = fit.evidence.design.names
    shown = [
        f"{spell(row, names)} {relation} {q:g}" for row, q in zip(rows[:5], values, strict=False)
    ]
    return ", ".join(shown) + (f", and {len(rows) - 5:,} more" if len(rows) > 5 else "")


def _null(fit: Fit, rows: Array, values: Array) -> str:
    about = "true coefficients" if fit.target == "beta0" else "full-data OLS estimate"
    return f"H0, about the {about}: {_statement(fit, rows, values, '=')}"


def identified_functions(fit: Fit, rows: Array) -> tuple[Array, Array]:
    effect, loadings = fit.evidence.functions(rows)
    if np.isnan(effect).any():
        warn(
            "The contrast involves coefficients that are not identified, so its result is NaN. "
            "See the notes under summary().",
            RankWarning,
        )
    return effect, loadings


def _covariance_of(rows: Array, cov_p: Any) -> Array:
    matrix = np.asarray(cov_p, dtype=float)
    if matrix.shape != (rows.shape[1],) * 2:
        raise OptionError(f"cov_p has shape {matrix.shape}; give a row and a column a coefficient.")
    used = rows.any(axis=0)
    return np.asarray(matrix[np.ix_(used, used)])


def t_test(fit: Fit, given: Any, cov_p: Any, use_t: bool | None, alternative: str) -> Contrast:
    alternative = choice("alternative", alternative, list(_RELATIONS))
    rows, values = constraint(fit.evidence.design, given)
    effect, loadings = identified_functions(fit, rows)
    if cov_p is None:
        error = np.sqrt(variances(loadings, fit.covariance.total))
    else:
        error = np.sqrt(variances(rows[:, rows.any(axis=0)], _covariance_of(rows, cov_p)))
    if len(rows) == 1:
        error = error.reshape(1, 1)  # statsmodels' shapes
    statistic = ratio(effect - values, error)
    reference = Reference.of(fit)
    reference = reference if use_t is None else replace(reference, use_t=use_t)
    how = {"t": statistic} if reference.use_t else {"statistic": statistic, "distribution": "norm"}
    result = Contrast(effect=effect, sd=error, df_denom=reference.df, **how)
    result.hypothesis, result.alternative = _null(fit, rows, values), alternative
    if alternative != "two-sided":
        side = 1 if alternative == "larger" else -1
        result.pvalue = np.squeeze(reference.upper_tail(side * statistic))
        result.hypothesis += f"\nH1: {_statement(fit, rows, values, _RELATIONS[alternative])}"
    return result


def wald_test(
    fit: Fit,
    given: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> Contrast:
    rows, values = constraint(fit.evidence.design, given)
    effect, loadings = identified_functions(fit, rows)
    gaps, statistic = effect - values, np.nan
    df = asked = len(rows)
    if invcov is not None:
        statistic = float(gaps @ np.asarray(invcov) @ gaps)
    elif cov_p is not None:
        used = rows[:, rows.any(axis=0)]
        statistic, df = quadratic_form(gaps, used @ _covariance_of(rows, cov_p) @ used.T)
    elif np.isfinite(gaps).all():
        statistic, asked, df = wald(loadings, gaps, fit.covariance.total)
    if df < asked:
        warn(
            f"The covariance supports only {df} of the {asked} constraints, as with too few "
            "clusters, so the test is unreliable. Test fewer at once.",
            InferenceWarning,
        )
    df = df_constraints or df
    value = statistic if scalar else np.array([[statistic]])
    reference = Reference.of(fit)
    if reference.use_t if use_f is None else use_f:
        result = Contrast(F=value / df, df_denom=reference.df, df_num=float(df))
    else:
        result = Contrast(statistic=value, df_denom=float(df), distribution="chi2")
    result.hypothesis = _null(fit, rows, values)
    return result


def wald_test_terms(
    fit: Fit,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]],
    combine_terms: Sequence[str],
    scalar: bool,
) -> WaldTestResults:
    design, aliased = fit.evidence.design, fit.evidence.estimate.aliased
    spans = {name: np.arange(*span) for name, span in design.terms.items() if span[1] > span[0]}
    columns = [(name, span) for name, span in spans.items() if len(span) > 1 or not skip_single]
    for part in combine_terms:
        matching = [span for name, span in spans.items() if part in name]
        if not matching:
            raise OptionError(f"No term has {part!r} in its name. The terms are {list(spans)}.")
        columns.append((part, np.concatenate(matching)))
    identity = np.eye(design.p)
    # A term is tested on the columns that it keeps, so the degrees of freedom follow the rank.
    tests = [
        (k, identity[span if aliased[span].all() else span[~aliased[span]]]) for k, span in columns
    ]
    use_f = Reference.of(fit).use_t
    lines = []
    for _, given in [*tests, *extra_constraints]:
        test = wald_test(fit, given, scalar=scalar)
        degrees = [int(test.df_num), test.df_denom] if use_f else [int(test.df_denom)]
        lines.append([test.statistic, float(test.pvalue), *degrees])
    table = pd.DataFrame(
        lines,
        index=[name for name, _ in [*tests, *extra_constraints]],
        columns=["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_f],
    )
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
