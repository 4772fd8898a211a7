"""Teach stargazer to read our results, without importing it."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from subsampled_ols.results import BaseResults


def _extract(results: "BaseResults") -> dict[str, object]:
    bounds, variance = results.conf_int(), getattr(results, "mse_resid", None)
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": bounds[0],
        "conf_int_high_values": bounds[1],
        "nobs": int(results.nobs),
        "r2": getattr(results, "rsquared", None),
        "r2_adj": getattr(results, "rsquared_adj", None),
        "resid_std_err": variance and variance**0.5,
        "f_statistic": results.fvalue,
        "f_p_value": results.f_pvalue,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
    }


def register_with_stargazer(kind: type) -> None:
    """Call it whenever ``__class__`` is read. stargazer looks that up in its registry, and
    offers no other hook to a package that may be imported before it."""
    registry = getattr(sys.modules.get("stargazer.stargazer"), "RESULTS_CLASSES", None)
    if registry is not None:
        registry.setdefault(kind, _extract)
