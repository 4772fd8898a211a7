"""Sizes of statsmodels' tests on sampled fits: python benchmarks/sizes.py [--write]."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.stats.api as sms
from calibration import parallel, percent, table
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.diagnostic import linear_lm

from subsampled_ols import smols

ROWS, REPEATS = 20_000, 1000
SCHEMES = [("auto", 2000), ("auto", 300), ("UNIF", 300), ("ICNLEV", 300)]


def pvalues(method, r, seed):
    """Fresh simulated data, in which z and g have no effect and the errors are normal."""
    rng = np.random.default_rng([seed, r])
    data = pd.DataFrame({"x": rng.standard_t(5, ROWS), "z": rng.lognormal(0, 0.7, ROWS)})
    data["g"] = pd.Categorical.from_codes(rng.choice(3, ROWS, p=[0.5, 0.3, 0.2]), list("abc"))
    data["y"] = 1 + 2 * data.x + rng.standard_normal(ROWS)
    options = {"method": method, "r": r, "target": "beta0", "rng": rng}
    small, res = (smols(formula, data, **options) for formula in ("y ~ x", "y ~ x + z + g"))
    resid, x = res.resid, np.column_stack([np.ones(ROWS), data.x, data.z])
    return {
        "`compare_f_test`": res.compare_f_test(small)[1],
        "`compare_lr_test`": res.compare_lr_test(small)[1],
        "`compare_lm_test`": res.compare_lm_test(small)[1],
        "`anova_lm(small, large)`": anova_lm(small, res).iloc[1, -1],
        "`t_test_pairwise`, any pair": res.t_test_pairwise("g").result_frame["pvalue-hs"].min(),
        **{
            f"`get_robustcov_results`, {kind}": res.get_robustcov_results(kind).pvalues["z"]
            for kind in ("HC0", "HC1", "HC2", "HC3")
        },
        "`jarque_bera(resid)`": sms.jarque_bera(resid)[1],
        "`omni_normtest(resid)`": sms.omni_normtest(resid)[1],
        "`acorr_ljungbox(resid)`": sms.acorr_ljungbox(resid, [5]).lb_pvalue.iloc[0],
        "`het_breuschpagan(resid, X)`, refused": sms.het_breuschpagan(resid, x)[1],
        "`het_white(resid, X)`, refused": sms.het_white(resid, x)[1],
        "`linear_lm(resid, X)`, refused": linear_lm(resid, x)[1],
    }


def rejections(method, r):
    with warnings.catch_warnings(action="ignore"):
        return (pd.DataFrame([pvalues(method, r, seed) for seed in range(REPEATS)]) < 0.05).mean()


if __name__ == "__main__":
    found = pd.concat(parallel(rejections, SCHEMES), axis=1)
    header = ["Test", *(f"{method}, r = {r:,}" for method, r in SCHEMES)]
    lines = [[name, *map(percent, shares)] for name, shares in found.iterrows()]
    table("test-sizes", header, lines)
