"""A name that we lack points to the nearest one that we have."""

from collections.abc import Mapping
from typing import Any

from subsampled_ols._helpers.messages import nearest
from subsampled_ols.interop._refusals import UnavailableError

# statsmodels' names that we lack, and those of R, pyfixest, linearmodels and scikit-learn.
_ADVICE = {
    "Use params.": "coef coef_ coefs coefficients intercept_",
    "Use bse.": "se std_errors stderr",
    "Use tvalues.": "tstat tstats zvalues",
    "Use pvalues.": "pvalue p_values",
    "Use conf_int().": "confint",
    "Use cov_params(), or fit(cov_type=...) to change the covariance.": "vcov cov",
    "Use summary_frame().": "tidy",
    "Use resid.": "residuals resids het_scale",
    "Use fittedvalues.": "fitted fitted_values",
    "Use wald_test_terms(), or statsmodels' anova_lm with method='FULL'.": "anova",
    "Use get_influence() with method='FULL'.": "hatvalues cooks_distance",
    "Use summary2() with method='FULL', or statsmodels.stats on resid.": "diagn",
    "Use get_prediction().": "get_distribution",
}

ONLY_LEAST_SQUARES = (
    "It is for least squares only, as are anova_lm and statsmodels' regression diagnostics. To "
    "test terms, use wald_test_terms() or wald_test()."
)

NOT_FOR_OTHERS = dict.fromkeys(["ssr", "anova", "diagn"], ONLY_LEAST_SQUARES)
INSTEAD = {name: advice for advice, names in _ADVICE.items() for name in names.split()}

# smf.ols returns a model, and smols a result, so notebooks look for these on the result.
OF_THE_MODEL = ("exog", "endog", "exog_names", "endog_names", "wexog", "wendog", "data", "formula")


def no_attribute(owner: object, name: str, advice: str) -> UnavailableError:
    return UnavailableError(f"{type(owner).__name__} has no attribute {name!r}. {advice}")


def missing_attribute(owner: object, name: str, instead: Mapping[str, str]) -> Any:
    """The body of a ``__getattr__``. ``instead`` holds advice on particular names."""
    if hasattr(type(owner), name) or name.startswith("_"):
        # Python drops a property's own AttributeError before it comes here, so raise that again.
        return object.__getattribute__(owner, name)
    names = [known for known in dir(type(owner)) if not known.startswith("_")]
    raise no_attribute(owner, name, instead.get(name) or nearest(name, names))
