"""Lines of an analyst's notebook, to be run on our results and on statsmodels' alike."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.graphics import regressionplots
from statsmodels.sandbox.regression.predstd import wls_prediction_std
from statsmodels.stats import diagnostic, outliers_influence, sandwich_covariance
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.contrast import t_test_pairwise

from tests.support import mixed_frame

FORMULA, SMALLER, RIVAL = "y ~ x * g + z + C(flag, Sum)", "y ~ x + g", "y ~ x + k"

TOOLS = {
    "np": np,
    "patsy": patsy,
    "sm": sm,
    "sms": sm.stats,
    "anova_lm": anova_lm,
    "diagnostic": diagnostic,
    "influence": outliers_influence,
    "plots": regressionplots,
    "sandwich": sandwich_covariance,
    "t_test_pairwise": t_test_pairwise,
    "wls_prediction_std": wls_prediction_std,
}


def labelled_frame(n=120):
    frame = mixed_frame(n)
    frame["w"] = np.random.default_rng(1).uniform(0.5, 3, n)
    return frame.set_axis([f"row {j}" for j in range(n)])


def drawn(figure):
    """The points, lines and labels of a figure."""
    found = []
    for ax in figure.axes:
        found += [line.get_xydata() for line in ax.lines]
        found += [part.get_offsets() for part in ax.collections]
        found += [part.get_segments() for part in ax.collections if hasattr(part, "get_segments")]
        found += [[text.get_text() for text in ax.texts], ax.get_xlabel(), ax.get_ylabel()]
    plt.close("all")
    return found


def run(cell, **names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # statsmodels', about its own return types
        found = eval(cell, TOOLS | names)
    return drawn(found) if isinstance(found, plt.Figure) else found


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-6, atol=1e-10)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_names=False, rtol=1e-6, atol=1e-10)
    elif isinstance(expected, tuple | list | pd.Index):
        for ours, theirs in zip(found, expected, strict=True):
            assert_same(ours, theirs)
    elif hasattr(expected, "pvalue"):
        assert_same((found.statistic, found.pvalue), (expected.statistic, expected.pvalue))
    elif isinstance(expected, str | slice | None):
        assert found == expected
    else:
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-10)


# On a sample these are the exact values of the fit to all rows.
EXACT = [
    "res.ssr, res.ess, res.centered_tss, res.uncentered_tss, res.mse_model, res.mse_total",
    "res.eigenvals, res.condition_number, res.k_constant",
    "res.compare_f_test(small)",
    "res.compare_lr_test(small)",
    "res.compare_lr_test(plain(small), large_sample=True)",
    "res.compare_lm_test(plain(small)), res.compare_lm_test(plain(small), demean=False)",
    "anova_lm(small, res).ss_diff",
    "res.model.data.xnames, res.model.data.ynames, res.model.data.param_names",
    "[*spec(res).term_name_slices.items()]",
    "patsy.dmatrix(spec(res), data, return_type='dataframe')",
]

# On a sample these are estimates.
ESTIMATED = [
    "res.HC0_se, res.HC1_se, res.HC2_se, res.HC3_se",
    "res.cov_HC0, res.cov_HC1, res.cov_HC2, res.cov_HC3",
    "np.asarray(res.get_robustcov_results().pvalues)",
    "np.asarray(res.get_robustcov_results('HC3', use_t=False).conf_int())",
    "np.asarray(res.get_robustcov_results('cluster', groups=data.dropna().unit).pvalues)",
    "np.asarray(res.get_robustcov_results('cluster', groups=data.dropna().unit.to_numpy()).bse)",
    "res.get_prediction(data[:2], row_labels=['p', 'q']).summary_frame()",
    "res.wresid, res.resid_pearson, res.mse_resid",
    "res.t_test_pairwise('g').result_frame",
    "res.t_test_pairwise('g', ['hs', 'bonferroni'], 0.1, list('ABC')).result_frame",
    "t_test_pairwise(res, 'g').result_frame",
    "res.summary2(alpha=0.1).tables[1]",
    "anova_lm(small, res)",
    "sms.jarque_bera(res.resid), sms.omni_normtest(res.resid), sms.durbin_watson(res.resid)",
]

# A sample refuses these.
FULL_ONLY = [
    "res.model.exog",
    "res.model.endog",
    "res.model.wexog, res.model.wendog, res.model.weights, res.model.pinv_wexog",
    "res.model.df_resid, res.model.df_model, res.model.rank, res.model.k_constant",
    "res.model.predict(res.params, res.model.exog[:3]), res.model.loglike(res.params)",
    "res.model.data.orig_exog, res.model.data.orig_endog, res.model.data.row_labels",
    "res.model.data.frame, res.model.data.missing_row_idx",
    "res._results.predict(data[:3])",
    "res.normalized_cov_params",
    "[res.info_criteria(name, 1) for name in ('aic', 'bic', 'aicc', 'hqic')]",
    "anova_lm(res)",
    "anova_lm(res, typ=2)",
    "anova_lm(res, typ=3)",
    "anova_lm(res, typ=2, robust='hc3')",
    "sms.het_breuschpagan(res.resid, res.model.exog)",
    "sms.het_white(small.resid, small.model.exog)",
    "sms.het_goldfeldquandt(res.resid, res.model.exog)",
    "diagnostic.spec_white(rival.resid, rival.model.exog)",
    "diagnostic.linear_lm(rival.resid, rival.model.exog)",
    "sms.linear_reset(res, use_f=True)",
    "sms.linear_reset(res, power=2, test_type='princomp', cov_type='HC0')",
    "sms.linear_rainbow(res, order_by='z')",
    "sms.linear_harvey_collier(rival)",
    "sms.acorr_breusch_godfrey(res, nlags=2)",
    "sms.breaks_hansen(res)[0]",
    "sms.compare_j(small, rival), sms.compare_cox(small, rival)",
    "influence.reset_ramsey(res, 3)",
    "influence.variance_inflation_factor(res.model.exog, 4)",
    "influence.OLSInfluence(res).dfbetas",
    "influence.summary_table(res)[1]",
    "wls_prediction_std(res)",
    "wls_prediction_std(res, np.ones((2, 8)))",
    "sandwich.cov_hac(res, 2)",
    "sm.graphics.plot_fit(res, 'z')",
    "sm.graphics.plot_ccpr(res, 'x')",
    "sm.graphics.plot_ccpr_grid(rival)",
    "sm.graphics.plot_regress_exog(res, 'x')",
    "sm.graphics.plot_partregress_grid(rival)",
]

# statsmodels has these only without weights, and a sample refuses them.
UNWEIGHTED = [
    "res.get_influence().summary_frame()",
    "res.outlier_test('sidak', order=True)",
    "influence.outlier_test(res)",
    "sm.graphics.influence_plot(res)",
    "sm.graphics.plot_leverage_resid2(res)",
    "plots.plot_ceres_residuals(rival, 'x')",
    "rival.el_test(rival.params.to_numpy() + 0.01, np.arange(3))",
]


def spec(results):
    data = results.model.data
    return getattr(data, "model_spec", None) or data.design_info


def plain(results):
    """Some of statsmodels' methods fail on its own labelled results."""
    return results._results if type(results).__module__.startswith("statsmodels") else results


TOOLS |= {"spec": spec, "plain": plain}
