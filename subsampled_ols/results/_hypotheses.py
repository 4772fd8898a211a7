"""Tests of linear hypotheses. Their results are statsmodels' classes, so this is slow to import."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import choice, warn
from subsampled_ols._helpers.types import Array, Contrasts
from subsampled_ols.errors import InferenceWarning, OptionError, RankWarning
from subsampled_ols.formula import constraint, spell
from subsampled_ols.inference import Estimates, Inference, Reference, quadratic_form, ratio, wald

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

    def _one_sided(self, alpha: float) -> list[str]:
        """The headings of the p-value and the bounds, in place of the two-sided ones."""
        letter = "t" if self.distribution == "t" else "z"
        if self.alternative == "larger":
            return [f"P>{letter}", f"[{alpha:g}", "1]"]
        return [f"P<{letter}", "[0", f"{1 - alpha:g}]"]

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> SimpleTable:
        if self.alternative == "two-sided":
            return super().summary(xname, alpha, title)
        table = super().summary(xname, alpha, title or "One-Sided Test for Constraints")
        for cell, heading in zip(table[0][-3:], self._one_sided(alpha), strict=True):
            cell.data = heading
        return table

    def summary_frame(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        frame = super().summary_frame(xname, alpha)
        if self.alternative == "two-sided":
            return frame
        return frame.rename(columns={frame.columns[3]: self._one_sided(alpha)[0]})

    def __str__(self) -> str:
        return f"{self.hypothesis}\n{super().__str__()}"


def _statement(inference: Estimates, rows: Array, values: Array, relation: str) -> str:
    names = inference.design.names
    shown = [
        f"{spell(row, names)} {relation} {q:g}" for row, q in zip(rows[:5], values, strict=False)
    ]
    return ", ".join(shown) + (f", and {len(rows) - 5:,} more" if len(rows) > 5 else "")


def _null(inference: Estimates, rows: Array, values: Array) -> str:
    about = {
        "beta0": "true coefficients",
        "ols": "full-data OLS estimate",
        "full": "full-data estimate",
    }[inference.target]
    return f"H0, about the {about}: {_statement(inference, rows, values, '=')}"


def _identified(inference: Estimates, rows: Array) -> tuple[Array, Array]:
    effect, loadings = inference.functions(rows)
    if np.isnan(effect).any():
        warn(
            "The contrast involves coefficients that are not identified, so its result is NaN. "
            "See the notes under summary().",
            RankWarning,
        )
    return effect, loadings


def _covariance_of(rows: Array, cov_p: ArrayLike) -> Array:
    matrix = np.asarray(cov_p, dtype=float)
    if matrix.shape != (rows.shape[1],) * 2:
        raise OptionError(f"cov_p has shape {matrix.shape}; give a row and a column a coefficient.")
    used = rows.any(axis=0)
    return np.asarray(matrix[np.ix_(used, used)])


def t_test(
    inference: Estimates,
    r_matrix: Contrasts,
    cov_p: ArrayLike | None,
    use_t: bool | None,
    alternative: str,
) -> Contrast:
    alternative = choice("alternative", alternative, list(_RELATIONS))
    rows, values = constraint(inference.design, r_matrix)
    effect, loadings = _identified(inference, rows)
    if cov_p is None:
        error = np.sqrt(inference.variances(loadings))
    else:
        error = np.sqrt(variances(rows[:, rows.any(axis=0)], _covariance_of(rows, cov_p)))
    if len(rows) == 1:
        error = error.reshape(1, 1)  # statsmodels' shapes
    statistic = ratio(effect - values, error)
    reference = inference.reference(loadings)
    reference = reference if use_t is None else replace(reference, use_t=use_t)
    how = {"t": statistic} if reference.use_t else {"statistic": statistic, "distribution": "norm"}
    result = Contrast(effect=effect, sd=error, df_denom=reference.df, **how)
    result.hypothesis, result.alternative = _null(inference, rows, values), alternative
    if alternative != "two-sided":
        side = 1 if alternative == "larger" else -1
        result.pvalue = np.squeeze(reference.upper_tail(side * statistic))
        result.hypothesis += f"\nH1: {_statement(inference, rows, values, _RELATIONS[alternative])}"
    return result


def wald_test(
    inference: Estimates,
    r_matrix: Contrasts,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> Contrast:
    rows, values = constraint(inference.design, r_matrix)
    effect, loadings = _identified(inference, rows)
    gaps, statistic = effect - values, np.nan
    df = asked = len(rows)
    if invcov is not None:
        statistic = float(gaps @ np.asarray(invcov) @ gaps)
    elif cov_p is not None:
        used = rows[:, rows.any(axis=0)]
        statistic, df = quadratic_form(gaps, used @ _covariance_of(rows, cov_p) @ used.T)
    elif np.isfinite(gaps).all():
        statistic, asked, df = wald(loadings, gaps, inference)
    if df < asked:
        warn(
            f"The covariance supports only {df} of the {asked} constraints, as with too few "
            "clusters, so the test is unreliable. Test fewer at once.",
            InferenceWarning,
        )
    df = df_constraints or df
    value = statistic if scalar else np.array([[statistic]])
    reference = inference.reference(loadings).joint
    if reference.use_t if use_f is None else use_f:
        f, denominator = reference.f_statistic(statistic, df)
        result = Contrast(
            F=f if scalar else np.array([[f]]), df_denom=denominator, df_num=float(df)
        )
    else:
        result = Contrast(statistic=value, df_denom=float(df), distribution="chi2")
    result.hypothesis = _null(inference, rows, values)
    return result


def wald_test_terms(
    inference: Inference,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Contrasts]] | None,
    combine_terms: Sequence[str] | None,
    scalar: bool,
) -> WaldTestResults:
    design, aliased = inference.fit.design, inference.fit.estimate.aliased
    spans = {name: np.arange(*span) for name, span in design.terms.items() if span[1] > span[0]}
    columns = [(name, span) for name, span in spans.items() if len(span) > 1 or not skip_single]
    for part in combine_terms or ():
        matching = [span for name, span in spans.items() if part in name]
        if not matching:
            raise OptionError(f"No term has {part!r} in its name. The terms are {list(spans)}.")
        columns.append((part, np.concatenate(matching)))
    identity = np.eye(design.p)
    # A term is tested on the columns that it keeps, so the degrees of freedom follow the rank.
    tests: list[tuple[str, Contrasts]] = [
        (k, identity[span if aliased[span].all() else span[~aliased[span]]]) for k, span in columns
    ]
    tests += extra_constraints or []
    use_f = Reference.of(inference).use_t
    lines = []
    for _, r_matrix in tests:
        test = wald_test(inference, r_matrix, scalar=scalar)
        degrees = [int(test.df_num), test.df_denom] if use_f else [int(test.df_denom)]
        lines.append([test.statistic, float(test.pvalue), *degrees])
    table = pd.DataFrame(
        lines,
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_f],
    )
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
