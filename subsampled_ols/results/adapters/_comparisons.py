"""statsmodels' comparisons of nested fits and of a factor's levels, run on our results."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.messages import nearest, warn
from subsampled_ols.errors import InferenceWarning, InputTypeError, OptionError
from subsampled_ols.interop import design_info

if TYPE_CHECKING:
    from subsampled_ols.results import BaseResults


def _nested(
    results: "BaseResults", restricted: Any, what: str, *, classical: bool
) -> tuple[Any, Any]:
    """The two fits to all rows, once it is plausible that one is nested in the other.

    The restricted one may be ours or statsmodels'.
    """
    if not hasattr(restricted, "df_resid"):
        raise InputTypeError(f"{what} takes the smaller model's results. Fit that first.")
    full = results._on_all_rows(what)
    small = restricted._on_all_rows(what) if hasattr(restricted, "_twin") else restricted
    if small.nobs != full.nobs:
        warn(
            f"The fits have {full.nobs:,.0f} and {small.nobs:,.0f} rows, so {what} means "
            "nothing. Drop the incomplete rows and any singletons before both fits, or use "
            "wald_test.",
            InferenceWarning,
        )
    elif small.df_resid <= full.df_resid:
        raise OptionError(
            f"The restricted model must have fewer coefficients. Call larger.{what}(smaller)."
        )
    robust = {full.cov_type, small.cov_type} != {"nonrobust"}
    if classical and (robust or results._inference.covariance.clusters):
        warn(
            f"{what} assumes independent errors of one variance, and ignores cov_type. For a "
            "robust test of the added terms use wald_test.",
            InferenceWarning,
        )
    return full, small


def compare_classically(
    results: "BaseResults", restricted: object, test: str, measure: str
) -> tuple[float, float, float]:
    """A test that needs one measure of each fit. It is not shown their covariance types, since
    we have warned of those already."""
    from statsmodels.regression.linear_model import RegressionResults

    plain = [
        SimpleNamespace(df_resid=fit.df_resid, **{measure: getattr(fit, measure)})
        for fit in _nested(results, restricted, test, classical=True)
    ]
    return getattr(RegressionResults, test)(*plain)


def compare_lm_test(
    results: "BaseResults", restricted: object, demean: bool, use_lr: bool
) -> tuple[float, float, float]:
    if results._inference.covariance.clusters:
        raise OptionError("compare_lm_test does not allow for clusters. Use wald_test.")
    full, small = _nested(results, restricted, "compare_lm_test", classical=False)
    small = small._twin.results("compare_lm_test") if hasattr(small, "_twin") else small
    small = getattr(small, "_results", small)  # statsmodels' test needs plain arrays
    return full._twin.results("compare_lm_test").compare_lm_test(small, demean, use_lr)


def t_test_pairwise(
    results: "BaseResults",
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: list[str] | None,
) -> Any:
    from statsmodels.stats import contrast

    design = results._fit.design
    factors = [k for k in design.terms if k in design.factors and design.factors[k].levels]
    if term_name not in factors:
        advice = nearest(str(term_name), factors) if factors else "Use t_test."
        raise OptionError(f"The model has no categorical term {term_name!r}. {advice}")
    # In place of the model, which a pickled or planned result lacks.
    info = design_info(design)
    model = SimpleNamespace(data=SimpleNamespace(design_info=info, model_spec=info))
    stand_in = SimpleNamespace(model=model, params=results.params, t_test=results.t_test)
    alpha = check_share("alpha", alpha)
    return contrast.t_test_pairwise(stand_in, term_name, method, alpha, factor_labels)
