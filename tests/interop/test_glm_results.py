"""What analysts do after fitting a GLM or a quantile, beside statsmodels. Data are simulated."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from subsampled_ols import (
    DataError,
    InferenceWarning,
    OptionError,
    SubsampledQuantReg,
    plots,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols._cli import main
from tests.fitting.test_glm_families import simulated

DATA = simulated().assign(years=lambda data: data.w)
NEW = DATA[:7]
ROWS = np.array([[1, 0, 1, 0.5], [1, 1, 0, -0.5]])
GLM_CELLS = {
    "arrays": lambda r: [r.model.exog, r.model.endog, r.model.weights, r.normalized_cov_params],
    "influence": lambda r: [
        (k := r.get_influence()).cooks_distance[0],
        k.dfbetas,
        k.resid_studentized,
    ],
    "score test": lambda r: list(
        r.score_test(exog_extra=DATA[["w"]].to_numpy(), return_object=False)
    ),
    "distribution": lambda r: [r.get_distribution().cdf(1)],
    "from arrays": lambda r: [r.predict(ROWS, transform=False), r.model.predict(r.params, ROWS)],
    "criteria": lambda r: [
        r.info_criteria("qaic", 1.5),
        r.info_criteria("bic", dk_params=1),
        r.llf_scaled(2.0),
    ],
    "residuals": lambda r: [r.null, r.resid_anscombe_unscaled, r.resid_working],
    "average": lambda r: [r.get_prediction(NEW, which="mean", average=True).summary_frame()],
    "linear": lambda r: [r.get_prediction(NEW, which="linear").summary_frame()],
    "constrained": lambda r: [r.model.fit_constrained("x = 0.3").params],
}
DISCRETE_CELLS = {
    "likelihood": lambda r: [r.llr, r.llr_pvalue, r.prsquared, r.mle_retvals["converged"]],
    "median": lambda r: [r.get_margeff("median", "eydx").summary_frame()],
    "zero": lambda r: [r.get_margeff("zero").summary_frame()],
    "fixed": lambda r: [r.get_margeff("mean", atexog={3: 0.5}).summary_frame()],
    "variance": lambda r: [r.predict(NEW, which="var")],
}


def assert_same(cell, ours, theirs):
    for found, expected in zip(cell(ours), cell(theirs), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", GLM_CELLS)
@pytest.mark.parametrize(
    ("left", "family"), [("event", sm.families.Binomial()), ("k", sm.families.Poisson())]
)
def test_a_cell_for_smf_glm(name, left, family):
    theirs = smf.glm(f"{left} ~ x + g", DATA, family=family).fit(tol=1e-12)
    assert_same(GLM_CELLS[name], smglm(f"{left} ~ x + g", DATA, family=family), theirs)


@pytest.mark.parametrize("name", DISCRETE_CELLS)
@pytest.mark.parametrize(
    ("left", "family", "model"), [("event", "binomial", smf.logit), ("k", "poisson", smf.poisson)]
)
def test_a_cell_for_smf_logit_and_poisson(name, left, family, model):
    ours = smglm(f"{left} ~ x + g", DATA, family=family, disp=0)
    assert_same(DISCRETE_CELLS[name], ours, model(f"{left} ~ x + g", DATA).fit(disp=0))


def test_the_tools_of_a_logit():
    def cell(r):
        margins = r.get_margeff(count=True, dummy=True).summary_frame()
        return [r.pred_table(0.4), r.resid_dev, r.resid_generalized, margins]

    formula = "event ~ x + n + I(w > 1)"
    assert_same(cell, smglm(formula, DATA, family="binomial"), smf.logit(formula, DATA).fit(disp=0))


def test_the_tools_of_a_rate():
    def cell(r):
        checks, new = r.get_diagnostic(), {"exog": NEW, "exposure": NEW.years.to_numpy()}
        predictions = [
            r.get_prediction(**new, which="prob", y_values=[0, 1], average=True).summary_frame(),
            r.get_prediction(**new, which="mean").summary_frame(),
            r.predict(**new, which="prob", y_values=[0, 2]),
        ]
        tests = checks.test_dispersion().statistic, checks.test_poisson_zeroinflation().pvalue
        return [*tests, *predictions, r.predict_prob(), r.resid]

    theirs = smf.poisson("k ~ x", DATA, exposure=DATA.years.to_numpy()).fit(disp=0)
    assert_same(cell, smglm("k ~ x", DATA, family="poisson", exposure="years"), theirs)


def test_a_sample_refuses_the_tools_of_all_rows():
    found = smglm("event ~ x", DATA, family="binomial", r=200, rng=0)
    for tool in (found.get_influence, found.score_test, lambda: found.model.exog):
        with pytest.raises(DataError, match="FULL"):
            tool()
    assert "FULL' would be about as fast" in found.summary().extra_txt


def test_a_quantile_is_chosen_at_the_fit():
    expected = smquantreg("normal ~ x", DATA, q=0.8)
    median = smquantreg("normal ~ x", DATA, max_iter=5000)
    arrays = SubsampledQuantReg(median.model.endog, median.model.exog)
    for found in (median.fit(q=0.8), median.model.fit(q=0.8), arrays.fit(q=0.8)):
        assert_allclose([*found.params, *found.bse], [*expected.params, *expected.bse])


@pytest.mark.parametrize("right", ["g", "0 + g", "C(g, Treatment('c'))"])
def test_a_level_is_set_against_the_base_level(right):
    found = smglm(f"k ~ {right} + x", DATA, family="poisson")
    base, others = ("c", "ab") if "Treatment" in right else ("a", "bc")
    margins = found.get_margeff(dummy=True)
    for j, level in enumerate(others):

        def effect(params, level=level):
            info = patsy.dmatrix(f"{right} + x", DATA).design_info
            rows = [patsy.dmatrix(info, DATA.assign(g=k)) for k in (level, base)]
            return np.mean(np.exp(rows[0] @ params) - np.exp(rows[1] @ params))

        gradient = approx_fprime(found.params.to_numpy(), effect, centered=True)
        assert margins.margeff[j] == pytest.approx(effect(found.params.to_numpy()))
        assert margins.margeff_se[j] ** 2 == pytest.approx(gradient @ found.cov_params() @ gradient)


@pytest.mark.parametrize("right", ["x + I(x**2)", "x * g", "bs(x, df=3)"])
def test_margins_of_squares_and_interactions_warn(right):
    with pytest.warns(InferenceWarning, match="'x'.*avg_slopes"):
        smglm(f"k ~ {right}", DATA, family="poisson").get_margeff()


def test_ratios_and_chosen_terms(tmp_path, capsys):
    found = smglm("k ~ x + g", DATA, family="poisson")
    table = found.summary_frame(exponentiate=True, terms=["x", "g"])
    names = ["x", "g[T.b]", "g[T.c]"]
    assert_allclose(
        table.iloc[:, [0, 4, 5]], np.exp(found.summary_frame().loc[names].iloc[:, [0, 4, 5]])
    )
    text = str(found.summary(exponentiate=True, terms="g"))
    assert "rate ratio" in text
    assert "Intercept" not in text
    DATA.to_csv(path := tmp_path / "data.csv")
    flags = ["--family", "poisson", "--exponentiate", "--terms", "x", "--terms", "g"]
    assert main(["k ~ x + g", str(path), *flags, "--format", "csv"]) == 0
    assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0), table)
    with pytest.raises(OptionError, match="no ratio"):
        smglm("event ~ x", DATA, family=("binomial", "probit")).summary(exponentiate=True)
    with pytest.raises(OptionError, match="no column 'h'"):
        found.summary(terms=["h"])


@pytest.mark.parametrize("unit", [1, 1e3, 1e9])
def test_a_column_has_one_number_format(unit):
    found = smols("normal ~ big + g", DATA.assign(big=DATA.x * unit))
    for column in list(zip(*found.summary().tables[1].data[1:], strict=True))[1:]:
        assert len({("e" in cell, len(cell.split(".")[1])) for cell in column}) == 1
    assert float(found.summary().tables[1].data[-1][1]) == pytest.approx(
        found.params["big"], rel=0.05
    )


@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_term_in_small_units_stays_visible(exponentiate):
    found = smglm("k ~ big + g", DATA.assign(big=DATA.x * 1e4), family="poisson")
    ax = plots.plot_coefficients(found, exponentiate=exponentiate)
    ax.figure.canvas.draw()
    estimate = found.summary_frame(exponentiate=exponentiate).coef
    assert_allclose(ax.containers[0][0].get_xdata().astype(float), estimate[1:])
    point, null = ax.transData.transform([(estimate["big"], 0), (1.0 * exponentiate, 0)])[:, 0]
    assert point - null > 15
    plt.close(ax.figure)


def test_robust_errors_of_rows_without_residuals_get_a_warning():
    table = pd.DataFrame({"x": [0, 1], "s": [30, 60], "f": [70, 40]})
    for kind in ("HC0", "HC1"):
        with pytest.warns(InferenceWarning, match="have no residuals"):
            smglm("s + f ~ x", table, family="binomial", cov_type=kind)
    counts = pd.DataFrame({"g": list("aaabbbc"), "s": [30, 35, 28, 50, 44, 58, 9]})
    (note,) = smglm("s ~ g", counts, family="poisson", cov_type="HC0").warnings
    assert "behind 'g[T.c]' have no residuals" in note
    assert not smglm("s ~ g", counts[:-1], family="poisson", cov_type="HC0").warnings


def test_an_average_prediction_counts_the_cases():
    table = pd.DataFrame({"x": [0, 1, 2], "s": [30, 6, 5], "f": [700, 40, 2]})
    found = smglm("s + f ~ x", table, family="binomial")
    assert_allclose(found.get_prediction(average=True).predicted, 41 / 783)
    assert_allclose(found.conf_int(exponentiate=True), np.exp(found.conf_int()))
    with pytest.warns(InferenceWarning, match="counts once"):
        found.get_prediction(table, average=True)
    with pytest.raises(OptionError, match="as exog="):
        smglm("s ~ x", table, family="poisson", cov_type="HC0").predict_prob(table)
