"""The same cell on our results and on statsmodels'."""

import copy
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    DataWarning,
    FileError,
    InferenceWarning,
    MissingFileError,
    OptionError,
    RankWarning,
    SubsampledOLS,
    SubsampledOLSResults,
    plan_sample,
    smols,
)
from tests.interop import cells
from tests.interop.cells import assert_same, run
from tests.support import leverages, mixed_frame

DATA = cells.labelled_frame()
FORMULAS = {"res": cells.FORMULA, "small": cells.SMALLER, "rival": cells.RIVAL}


def notebook(fit):
    return {"data": DATA} | {name: fit(formula) for name, formula in FORMULAS.items()}


@pytest.fixture(scope="module")
def theirs():
    return notebook(lambda formula: smf.ols(formula, DATA).fit())


@pytest.fixture(scope="module")
def ours():
    return notebook(lambda formula: smols(formula, DATA))


@pytest.fixture(scope="module")
def sampled():
    return notebook(lambda formula: smols(formula, DATA, method="RL", r=100, rng=0))


@pytest.mark.parametrize("cell", cells.EXACT + cells.ESTIMATED + cells.FULL_ONLY + cells.UNWEIGHTED)
def test_full_equals_statsmodels(cell, ours, theirs):
    assert_same(run(cell, **ours), run(cell, **theirs))


@pytest.fixture(scope="module")
def weighted():
    rows = DATA.k > 1
    return [
        notebook(lambda formula: smols(formula, DATA, weights="w", subset=rows)),
        notebook(lambda formula: smf.wls(formula, DATA, rows, weights=DATA.w[rows]).fit()),
    ]


@pytest.mark.parametrize(
    "cell", [c for c in cells.EXACT + cells.ESTIMATED + cells.FULL_ONLY if "sm.graphics" not in c]
)
def test_a_weighted_subset_equals_statsmodels(cell, weighted):
    rows = {"data": DATA[DATA.k > 1]}
    assert_same(*(run(cell, **names | rows) for names in weighted))


def test_weighted_influence_is_that_of_the_scaled_rows(weighted):
    found, model = weighted[0]["res"].get_influence(), weighted[1]["res"].model
    hat = leverages(model.wexog)
    studentized = weighted[1]["res"].resid_pearson / np.sqrt(1 - hat)
    assert_same((found.hat_matrix_diag, found.resid_studentized), (hat, studentized))


@pytest.mark.parametrize("cell", cells.EXACT)
def test_a_sample_gives_the_value_of_all_rows(cell, sampled, theirs):
    assert_same(run(cell, **sampled), run(cell, **theirs))


@pytest.mark.parametrize("cell", cells.FULL_ONLY + cells.UNWEIGHTED)
def test_a_sample_refuses_and_names_full(cell, sampled):
    with pytest.raises(DataError, match="FULL"):
        run(cell, **sampled)
    cells.plt.close("all")


def test_a_sample_gives_its_own_estimates(sampled):
    res = sampled["res"]
    assert_same(res.HC1_se, res.fit(cov_type="HC1").bse)
    assert_same(res.resid_pearson, res.resid.to_numpy() / res.scale**0.5)
    assert_allclose(res.t_test_pairwise("g").result_frame["std err"]["b-a"], res.bse["g[T.b]"])
    summary = res.summary2()
    assert_allclose(summary.tables[1]["Std.Err."], res.bse)
    assert f"R-squared (est.): {res.rsquared:.3f}" in " ".join(str(summary).split())
    assert "AIC" not in str(summary)


@pytest.mark.parametrize(
    "arguments",
    [
        "column=1",
        "column=[1, 3]",
        "scale=2.0",
        "np.eye(8)[:2], other=np.eye(8)[3:6]",
        "np.eye(8)[:2], cov_p=res.cov_HC1",
    ],
)
def test_cov_params(arguments, ours, theirs):
    cell = f"np.asarray(plain(res).cov_params({arguments}))"
    assert_same(run(cell, **ours), run(cell, **theirs))


def test_the_second_summary(ours, theirs):
    found, expected = ours["res"].summary2(), theirs["res"].summary2()
    assert_same(found.tables[2], expected.tables[2])
    assert found.tables[0].drop(2).equals(expected.tables[0].drop(2))  # line 2 has the time
    assert str(ours["res"].summary(slim=True)) == str(ours["res"].summary())


@pytest.mark.parametrize("formula", ["y ~ x + z - 1", "y ~ g + x - 1", "y ~ 1", "I(y + 1e4) ~ z"])
def test_sums_of_squares_with_and_without_a_constant(formula):
    for weights in (None, DATA.w):
        found = smols(formula, DATA, weights=weights)
        expected = smf.wls(formula, DATA, weights=1 if weights is None else weights).fit()
        for cell in cells.EXACT[:2]:
            assert_same(run(cell, res=found), run(cell, res=expected))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(z, df=4) + C(k, Poly) + center(x):g",
        "y ~ 0 + g:flag + np.log(z) + C(h, Treatment('h2'))",
        "y ~ C(g, Helmert) * x + I({1: 2}[1] * z)",
    ],
)
def test_patsy_builds_new_rows_from_the_design_info(formula):
    found, expected = smols(formula, DATA.dropna()), smf.ols(formula, DATA.dropna()).fit()
    for cell in (
        "patsy.dmatrix(spec(res), data[:9])",
        "spec(res).describe()",
        "anova_lm(res, typ=2)",
    ):
        assert_same(run(cell, res=found, data=DATA), run(cell, res=expected, data=DATA))
    assert found.model.data.orig_exog.design_info.terms == cells.spec(expected).terms


def test_tools_use_the_covariance_of_the_fit():
    found, expected = smols(cells.FORMULA, DATA, cov_type="HC1"), smf.ols(cells.FORMULA, DATA)
    for cell in ("sm.graphics.plot_fit(res, 'x')", "anova_lm(res, typ=3)"):
        assert_same(run(cell, res=found), run(cell, res=expected.fit(cov_type="HC1")))
    assert_same(found.fit(cov_type="nonrobust")._results.bse, expected.fit().bse.to_numpy())


def test_tools_that_refit_never_sample():
    data = mixed_frame(30_000)
    found, expected = smols("y ~ x + z", data, method="FULL"), smf.ols("y ~ x + z", data).fit()
    assert found.model.fit().method != "FULL"
    assert_same(sm.stats.linear_reset(found), sm.stats.linear_reset(expected))
    assert found.model.__class__ is SubsampledOLS


def test_to_statsmodels_gives_its_own_result_with_our_covariance():
    found = smols("y ~ x + z", DATA, cov_type="HC1").to_statsmodels()
    assert type(found.model) is sm.OLS
    assert_same(found.bse, smf.ols("y ~ x + z", DATA).fit(cov_type="HC1").bse)
    with pytest.raises(DataError, match="method='FULL'"):
        smols("y ~ x + z", DATA, r=200, rng=0).to_statsmodels()


def test_a_result_also_stands_for_the_unfitted_model():
    found, expected = smols(cells.FORMULA, DATA), smf.ols(cells.FORMULA, DATA)
    cell = "mod.exog, mod.endog, mod.exog_names, mod.endog_names, mod.formula, mod.data.orig_exog"
    assert_same(run(cell, mod=found), run(cell, mod=expected))


def test_tables_of_results_build_no_matrix():
    from maketables import ETable
    from statsmodels.iolib.summary2 import summary_col

    res = smols(cells.FORMULA, DATA)
    ETable([res]).make(type="tex"), summary_col([res]), res.summary2(), res.t_test_pairwise("g")
    assert "model" not in vars(res.model._whole)


def test_arrays():
    x = sm.add_constant(DATA.dropna()[["x"]])
    found, expected = SubsampledOLS(DATA.dropna().y, x).fit(), sm.OLS(DATA.dropna().y, x).fit()
    for cell in ("res.outlier_test()", "sm.graphics.abline_plot(model_results=res)"):
        assert_same(run(cell, res=found), run(cell, res=expected))
    with pytest.raises(DataError, match="formula"):
        sm.stats.anova_lm(found)


def test_a_redundant_column():
    with pytest.warns(RankWarning):
        found = smols("y ~ x + I(2 * x) + z", DATA)
    expected = smf.ols("y ~ x + z", DATA).fit()
    assert found.condition_number == np.inf
    assert_same(found.ess, expected.ess)
    assert_same(found.HC3_se.dropna(), expected.HC3_se)
    assert_same(found.outlier_test(), expected.outlier_test())


def test_files_in_blocks(tmp_path, blocks, theirs):
    blocks(32)
    DATA.to_parquet(tmp_path / "data.parquet")
    found = smols(cells.FORMULA, tmp_path / "data.parquet")
    assert_same(found.model.data.orig_exog, theirs["res"].model.data.orig_exog)


def test_the_matrix_is_built_on_demand_and_once():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=50_000), "g": rng.integers(60, size=50_000)})
    tracemalloc.start()
    res = smols("y ~ C(g)", data, method="FULL")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < res.model.exog.nbytes / 2
    assert res.model.exog is res.fit(cov_type="HC0").model.exog


def test_a_large_matrix_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=250_000), "g": rng.integers(300, size=250_000)})
    res = smols("y ~ C(g)", data, method="FULL")
    for ask in (lambda: res.model.exog, res.get_influence, lambda: sm.stats.anova_lm(res)):
        with pytest.raises(DataError, match=r"0\.60 GB.*limit is 0\.5 GB"):
            ask()
    assert_allclose(res.centered_tss, data.y.var() * (len(data) - 1))


def test_the_model_of_a_sample_can_still_fit_all_rows(sampled, theirs):
    model = sampled["res"].model
    assert not hasattr(model, "exog")
    assert model.fit("FULL").model == model
    assert_same(model.fit("FULL").model.exog, theirs["res"].model.exog)


def test_comparisons_that_mean_nothing(ours):
    with pytest.raises(OptionError, match="fewer coefficients"):
        ours["small"].compare_f_test(ours["res"])
    with pytest.warns(InferenceWarning, match="rows"):
        ours["res"].compare_f_test(smols("y ~ g", DATA))
    with pytest.warns(InferenceWarning, match="wald_test"):
        ours["res"].fit(cov_type="HC3").compare_lr_test(ours["small"])
    with pytest.raises(OptionError, match="clusters"):
        ours["res"].fit(groups="h").compare_lm_test(ours["small"])


def test_results_without_data(ours, sampled):
    full, sample = pickle.loads(pickle.dumps((ours["res"], sampled["res"])))
    planned = plan_sample("~ x + g", DATA.dropna(), r=80, rng=0)
    planned = planned.fit(DATA.y[planned.rows.index])
    assert_same(run(cells.EXACT[0], res=full), run(cells.EXACT[0], **ours))
    for res in (full, sample, planned):
        assert_allclose(res.t_test_pairwise("g").result_frame.coef["c-a"], res.params["g[T.c]"])
        assert_allclose(res.summary2().tables[1]["Coef."], res.params)
        for cell in ("res.model.exog", "res.get_influence()", "res.condition_number"):
            with pytest.raises(DataError, match="FULL"):
                run(cell, res=res)
    weighted = pickle.loads(pickle.dumps(smols(cells.FORMULA, DATA, weights="w")))
    assert "Weighted least squares" in str(weighted.summary2())
    with pytest.raises(DataError, match="FULL"):
        sample.compare_f_test(sampled["small"])


def test_save_and_load(sampled, tmp_path):
    res, path, stream = sampled["res"], tmp_path / "fit.pickle", io.BytesIO()
    res.save(path, remove_data=True)
    res.save(stream)
    stream.seek(0)
    for found in (res.load(str(path)), sm.load(path), res.load(stream), copy.deepcopy(res)):
        assert type(found) is SubsampledOLSResults
        assert_same(found.predict(DATA), res.predict(DATA))
    with pytest.raises(MissingFileError):
        res.load(tmp_path / "other")
    for content in (path.read_bytes()[:50], pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(FileError):
            res.load(path)


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        ("res.coef_", "Use params"),
        ("res.vcov", "cov_params"),
        ("res.rsquare", "Did you mean 'rsquared'"),
        ("res.model.fit_regularized", "penalised"),
        ("res.t_test_pairwise('x')", "'g'"),
        ("res.cov_params(column='w')", "params.index"),
    ],
)
def test_a_missing_name_points_to_the_nearest(cell, advice, ours):
    with pytest.raises((DataError, OptionError), match=advice):
        run(cell, **ours)
    assert not hasattr(ours["res"], "coef_")


def test_labels_in_another_order_warn():
    labels = DATA.index[:80]
    with pytest.warns(DataWarning, match="another order"):
        found = smols("y ~ x", DATA, subset=labels[::-1])
    assert found.resid.equals(smols("y ~ x", DATA, subset=labels).resid)


def test_coefficients_are_not_taken_for_a_new_row():
    found = smols("y ~ x", DATA)
    with pytest.raises(DataError, match="these are the coefficients"):
        found.predict(found.params)
    assert len(found.predict(pd.Series({"Intercept": 1.0, "x": 2.0}))) == 1
