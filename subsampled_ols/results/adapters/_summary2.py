"""statsmodels' second summary, whose tables are frames."""

from collections.abc import Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from subsampled_ols._helpers.checks import check_share
from subsampled_ols.errors import DataError

if TYPE_CHECKING:
    from statsmodels.iolib.summary2 import Summary

    from subsampled_ols.results import BaseResults

_SUMMARISED = (
    *("model", "params", "bse", "tvalues", "pvalues", "conf_int", "use_t", "k_constant", "nobs"),
    *("df_model", "df_resid", "rsquared", "rsquared_adj", "scale", "fvalue", "f_pvalue"),
    *("llf", "aic", "bic", "llnull", "deviance", "pearson_chi2", "prsquared"),
)


def _residual_checks(results: Any) -> dict[str, str]:
    from statsmodels.stats.stattools import durbin_watson, jarque_bera, omni_normtest

    residuals = results.wresid.to_numpy()
    checks = dict(zip(("Omnibus", "Prob(Omnibus)"), omni_normtest(residuals), strict=True))
    statistic, pvalue, checks["Skew"], checks["Kurtosis"] = jarque_bera(residuals)
    checks["Durbin-Watson"] = durbin_watson(residuals)
    checks |= {"Jarque-Bera (JB)": statistic, "Prob(JB)": pvalue}
    shown = {f"{label}:": f"{value:.3f}" for label, value in checks.items()}
    if results._fit.design.absorbed:
        return shown
    return shown | {"Condition No.:": f"{results.condition_number:.0f}"}


def summary2(
    results: "BaseResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> "Summary":
    from statsmodels.iolib.summary2 import Summary

    notes = results.summary(xname=xname).extra_txt.split("\n")
    sampled, summary, shown = not results._fit.sample.exact, Summary(), SimpleNamespace()
    for name in _SUMMARISED:
        with suppress(DataError):  # as with the likelihood of a sample
            setattr(shown, name, getattr(results, name))
    title = title or f"Results: {'Subsampled ' * sampled}{results._summary_parts().long_name}"
    summary.add_base(shown, check_share("alpha", alpha), float_format, title, xname, yname)
    if sampled:
        estimates = r"^(.*R-squared.*|Scale):$"
        summary.tables[0] = summary.tables[0].replace(estimates, r"\1 (est.):", regex=True)
        notes.insert(0, f"The method was {results.method}, with r={results.r:,}.")
    elif results._fit.sample.population is not None and hasattr(type(results), "wresid"):
        summary.add_dict(_residual_checks(results))
    for note in notes:
        summary.add_text(note)
    return summary
