"""Several responses or quantiles in one call. The data are simulated."""

import io
import json
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats.multitest import multipletests

from subsampled_ols import (
    DataError,
    FormulaError,
    FormulaWarning,
    InferenceWarning,
    OptionError,
    SubsampledMultiResults,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols._cli._main import main
from subsampled_ols.inference import max_t
from subsampled_ols.sources import _local

N = 12_000
FULL = {"method": "FULL"}


def simulated(seed=0, n=N):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": 50 + rng.normal(size=n), "t": rng.integers(2, size=n)})
    data["g"], data["f"] = rng.integers(60, size=n), rng.choice(list("abcdefgh"), n)
    shared = rng.normal(size=n) + 0.3 * rng.normal(size=60)[data.g]
    data["a"] = 1000 + data.x + shared
    data["b"] = 0.05 * data.t + 0.8 * shared + 0.5 * rng.normal(size=n)
    data["c"] = rng.normal(size=n) - shared
    data["gappy"] = data.b.where(rng.random(n) < 0.7)
    data["grade"] = np.array(["low", "mid", "top"])[np.digitize(shared, [-0.5, 1])]
    data["u"], data["v"] = 1 * (data.b > 0), 1 * (shared > 0.5)
    return data.assign(w=rng.uniform(0.5, 2, n))


DATA = simulated()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    DATA.to_parquet(found := tmp_path_factory.mktemp("several") / "a.parquet", row_group_size=100)
    return found


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + t + f", FULL),
        ("0 + x + t", FULL),
        ("x + t + I(2 * t)", FULL),
        ("x + t | g + f", {"weights": "w", "groups": "g"}),
        ("x | g", {"subset": "t == 1"}),
        ("x + t + f", {"r": 800, "weights": "w"}),
        ("x + t + f", {"r": 800, "cov_type": "population", "method": "ICNLEV"}),
        ("x + t", {"r": 800, "cov_type": "population", "replace": False, "weights": "w"}),
        ("x + t", {"r": 800, "scores": "sketch"}),
        ("x + t", {"r": 800, "residual_aware": True}),
        ("x + t", {"r": 800, "method": "UNIF"}),
    ],
)
@pytest.mark.filterwarnings("ignore::subsampled_ols.RankWarning")
def test_each_member_is_its_separate_fit(right, options, on_disk, path):
    data, responses = path if on_disk else DATA, ["a", "gappy", "b", "I(c > 0)", "center(c)"]
    many = smols(f"{' + '.join(responses)} ~ {right}", data, rng=1, **options)
    assert list(many) == responses
    for name, member in many.items():
        alone = smols(f"{name} ~ {right}", data, rng=1, **options)
        assert_allclose(member.summary_frame(), alone.summary_frame(), rtol=1e-7, atol=1e-9)
        assert str(member.summary()).count("\n") == str(alone.summary()).count("\n")
        assert (member.nobs, member.warnings) == (alone.nobs, alone.warnings)
        assert_allclose(member.rsquared, alone.rsquared, atol=1e-9)
        assert_allclose(member.predict(DATA[:5]), alone.predict(DATA[:5]), atol=1e-7)


def test_the_joint_test_is_hotellings():
    found = smols("a + b + c ~ x + t", DATA, **FULL).joint_test("t")
    table = MANOVA.from_formula("a + b + c ~ x + t", DATA).mv_test().results["t"]["stat"]
    trace = table.loc["Hotelling-Lawley trace", "Value"]
    assert_allclose(found.statistic * 3, trace * (N - 3))


def influences(fit, scores):
    """For every row of the data, with zeros where the fit has none."""
    bread = np.linalg.inv(-fit.model.hessian(fit.params, scale=1))
    found = pd.DataFrame(scores @ bread, fit.model.data.row_labels)
    return found.reindex(DATA.index, fill_value=0.0).to_numpy()


@pytest.mark.parametrize("clustered", [False, True])
def test_the_covariance_is_that_of_the_stacked_influences(clustered):
    data = DATA.assign(u=DATA.u.where(DATA.gappy.notna()))
    options = (
        {"groups": "g", "cov_kwds": {"use_correction": False}} if clustered else {"cov_type": "HC0"}
    )
    many = smglm("u + v ~ x + t", data, family="poisson", **FULL, **options)
    fits = [smf.glm(f"{y} ~ x + t", data, family=sm.families.Poisson()).fit() for y in "uv"]
    rows = np.hstack([influences(fit, fit.model.score_obs(fit.params)) for fit in fits])
    rows = pd.DataFrame(rows).groupby(DATA.g).sum().to_numpy() if clustered else rows
    assert_allclose(many.cov_params(), rows.T @ rows, rtol=1e-5)
    difference = np.array([0, 0, 1, 0, 0, -1])
    assert_allclose(many.t_test("u:t = v:t").sd, np.linalg.norm(rows @ difference), rtol=1e-5)


def test_clusters_tie_together_responses_that_share_no_row():
    data = DATA.assign(early=DATA.a.where(DATA.t == 0), late=DATA.a.where(DATA.t == 1))
    plan = plan_sample("~ 1", data, r=6000, rng=1)
    for given, options in [(data, FULL), (plan, {})]:
        found = smols("early + late ~ 1", given, groups="g", **options).t_test("early = late")
        alone = smols("a ~ t", given, groups="g", **options)
        assert_allclose(found.sd, alone.bse["t"], rtol=0.05)


def test_two_quantiles_are_correlated_as_theory_says():
    many = smquantreg("b ~ t", DATA, q=[0.25, 0.6], **FULL)
    found = many.cov_params().loc[(0.25, "t"), (0.6, "t")] / many.bse.loc["t"].prod()
    assert_allclose(found, 0.25 * 0.4 / np.sqrt(0.25 * 0.75 * 0.6 * 0.4), atol=0.01)
    assert_allclose(many[0.6].bse, smquantreg("b ~ t", DATA, q=0.6, **FULL).bse)
    assert many.summary_frame().columns[0] == "q"


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("second", ["b", "few_gaps"])
def test_separate_draws_of_one_seed(replace, second):
    """Sorted rows make neighbours alike, so draws that miss each other by a row still agree."""
    data = DATA.assign(few_gaps=DATA.b.where(np.arange(N) % 3000 > 0)).sort_values("a")
    options = {"r": 400, "replace": replace, "target": "ols", "residual_aware": second == "b"}
    exact = smols(f"a + {second} ~ 1", data, **FULL).params.iloc[0] @ [1, -1]
    tests = (
        smols(f"a + {second} ~ 1", data, method="RL", rng=seed, **options).t_test([1, -1])
        for seed in range(120)
    )
    assert 0.82 < np.std([(k.effect - exact) / k.sd for k in tests]) < 1.18


def test_holm_is_statsmodels_and_max_t_is_no_larger():
    many = smols("a + b + c + gappy ~ x + t", DATA, **FULL)
    holm, raw = many.adjusted_pvalues("t"), many.pvalues.loc["t"]
    assert_allclose(holm, multipletests(raw, method="holm")[1])
    assert (raw <= (found := many.adjusted_pvalues("t", method="max-t"))).all()
    assert (found <= holm).all()
    both = many.adjusted_pvalues()
    assert_allclose(
        both.values.ravel(), multipletests(many.pvalues[1:].values.ravel(), method="holm")[1]
    )


@pytest.mark.parametrize("correlation", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("least", [1e-9, 0.01, 0.2])
def test_max_t_against_an_integral(correlation, least):
    """Given their common part, equally correlated statistics are independent."""
    count, z = 6, stats.norm.isf(least / 2)
    covariance = correlation + (1 - correlation) * np.eye(count)
    common = np.linspace(-12, 12, 200_001)
    centre, spread = correlation**0.5 * common, max(1 - correlation, 1e-12) ** 0.5
    one = stats.norm.sf(z, centre, spread) + stats.norm.cdf(-z, centre, spread)
    chance = np.average(1 - (1 - one) ** count, weights=stats.norm.pdf(common))
    assert_allclose(max_t(np.array([least, *[0.9] * 5]), 4 * covariance)[0], chance, rtol=0.01)


def test_simultaneous_intervals_agree_with_max_t():
    many = smols("a + b + c ~ t", DATA, cov_type="HC1", **FULL)
    level = many.adjusted_pvalues("t", "max-t").min()
    assert_allclose(many.simultaneous_conf_int("t", level).abs().min().min(), 0, atol=4e-4)


def test_classes():
    many = smols("C(grade) ~ t", DATA, **FULL)
    shares = DATA.grade[DATA.t == 0].value_counts(normalize=True).sort_index()
    assert_allclose(many.params.loc["Intercept"], shares)
    assert list(many) == ["grade[low]", "grade[mid]", "grade[top]"]
    assert many["mid"] is many["grade[mid]"] is many["C(grade)[mid]"]
    pearson = stats.chi2_contingency(pd.crosstab(DATA.grade, DATA.t))
    assert_allclose(many.joint_test("t").pvalue, pearson.pvalue, rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*is NaN although")
def test_a_row_without_a_class_is_left_out():
    many = smols("C(pd.cut(b, [-1, 0, 1])) ~ 1", DATA, **FULL)
    assert (many.nobs == DATA.b.between(-1, 1).sum()).all()
    assert_allclose(pickle.loads(pickle.dumps(many)).params.sum(axis=1), 1)


def test_functions_across_responses():
    data = DATA.astype({"u": bool, "v": bool})
    many = smols("cbind(both=u * v, either=u + v) ~ 1", data, cov_type="HC0", **FULL)
    both, either = DATA.u * DATA.v, DATA.u + DATA.v
    f1 = 2 * both.mean() / either.mean()
    error = ((2 * both - f1 * either) / either.mean()).std(ddof=0) / N**0.5
    ways = ["2 * both / either", "2 * both:Intercept / either:Intercept"]
    found = many.delta_method([*ways, lambda params: 2 * params["both"] / params["either"]])
    assert_allclose(found.iloc[:, :2], [[f1, error]] * 3, rtol=1e-6)


def test_an_expression_in_the_terms_applies_to_each_fit():
    many = smols("a + u ~ t", DATA, **FULL)
    found = many.delta_method("t / Intercept")
    assert_allclose(found.loc["u"], many["u"].delta_method("t / Intercept").iloc[0])
    with pytest.raises(OptionError, match="'a:t'"):
        many.delta_method("s / Intercept")


@pytest.mark.parametrize(
    ("left", "labels"),
    [
        ("(a + (b)) + `c`", ["a", "b", "c"]),
        (
            "cbind(a * b, np.abs(c), (a > 1050) & (b > 0),)",
            ["a * b", "np.abs(c)", "(a > 1050) & (b > 0)"],
        ),
        ("cbind(`per one`=a / 2, b == 0 + b) + c", ["per one", "b == 0 + b", "c"]),
        ("cbind(a)", ["a"]),
    ],
)
def test_ways_to_write_the_left_side(left, labels):
    assert list(smols(f"{left} ~ t", DATA, **FULL).params) == labels


def test_a_dot_stands_for_no_response():
    many = smols("a + np.abs(b) ~ .", DATA[["a", "b", "x", "t"]], **FULL)
    assert list(many.params.index) == ["Intercept", "x", "t"]


def test_a_binomials_two_columns_stay_one_response():
    with pytest.warns(FormulaWarning, match=r"cbind\(u\) \+ cbind\(v\)"):
        assert smglm("u + v ~ t", DATA, family="binomial", **FULL).params.ndim == 1
    many = smglm("cbind(u) + cbind(v, 1 - v) ~ t", DATA, family="binomial", **FULL)
    assert_allclose(many.params.iloc[:, 1], smglm("v ~ t", DATA, family="binomial", **FULL).params)
    assert many.cov_params().iloc[1, 3] > 0


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("a + a ~ t", {}, FormulaError, "twice"),
        ("a + t ~ t", {}, FormulaError, "both sides"),
        ("a + b - c ~ t", {}, FormulaError, "no arithmetic"),
        ("cbind(a, , b) ~ t", {}, FormulaError, "lacks an argument"),
        ("a + grade ~ t", {}, DataError, r"For grade: .*C\(grade\)"),
        ("a + gappy ~ t", {"missing": "raise"}, DataError, "For gappy: .*missing"),
        ("a + I(b / t) ~ x", {}, DataError, "infinite"),
    ],
)
def test_mistakes(formula, options, error, words, path):
    threads = threading.active_count()
    for data in (DATA, path):
        with pytest.raises(error, match=words):
            smols(formula, data, **options)
    for thread in threading.enumerate()[threads:]:
        thread.join(5)
    assert threading.active_count() <= threads


@pytest.mark.parametrize("q", [[], [0.5, 0.5], [0.5, 1]])
def test_bad_quantiles(q):
    with pytest.raises(OptionError, match="q"):
        smquantreg("a ~ t", DATA, q=q)


def test_a_level_that_one_response_lacks_is_reported():
    data = DATA.assign(b=DATA.b.where(DATA.f != "a"))
    with pytest.warns(InferenceWarning, match="reference level"):
        many = smols("a + b ~ f", data, **FULL)
    assert np.isnan(many.params.loc["f[T.b]", "b"])
    assert many.adjusted_pvalues("f", "max-t").isna().sum().sum() == 1
    assert "reference level" in " ".join(str(many.summary()).split())


def test_every_fit_meets_the_margin_in_the_same_share(path):
    many = smols("u + c ~ t", path, margin={"t": 0.075}, rng=1)
    assert smols("u ~ t", path, margin={"t": 0.075}, rng=1).fraction < many.fraction < 1
    assert (many.conf_int().xs("t", level="term").diff(axis=1)[1] <= 0.15).all()


@pytest.mark.parametrize(
    ("function", "options"), [(smols, {"groups": "g"}), (smglm, {"family": "poisson"})]
)
def test_passes_over_a_file_are_shared(function, options, path, monkeypatch):
    passes, original = [], _local.LocalSource.map
    monkeypatch.setattr(_local.LocalSource, "map", lambda *a: passes.append(1) or original(*a))
    function("u ~ x + f", path, **FULL, **options)
    one = len(passes)
    function("u + v + I(u * v) + I(u + v) + I(2 * v) + I(1 - u) ~ x + f", path, **FULL, **options)
    assert len(passes) - one < 2.5 * one


def test_a_plan_for_several_with_a_proxy_for_one(tmp_path):
    data = DATA.assign(guess=DATA.grade.where(DATA.w < 1.5, "mid"))
    pool, proxy = data.drop(columns="grade"), {"grade": "guess"}
    plan = plan_sample("cbind(C(grade), b * t) ~ 1", pool, r=300, proxy=proxy, rng=1)
    plan.save(tmp_path / "plan")
    plan = type(plan).load(tmp_path / "plan").extend(20, pool)
    plan = plan.with_columns(data.loc[plan.rows.index, ["grade"]])
    many = smols("C(grade) + b ~ 1", plan, proxy=proxy, population=pool)
    alone = smols("I(grade == 'top') ~ 1", plan, proxy=proxy, population=pool)
    assert_allclose(many["top"].summary_frame(), alone.summary_frame())
    assert_allclose(many["b"].summary_frame(), smols("b ~ 1", plan).summary_frame())
    with pytest.raises(ValueError, match="'c'"):
        smols("C(grade) + b ~ 1", plan, proxy=proxy | {"c": "x"}, population=pool)


def test_summaries_keep_text_as_text():
    data = DATA.rename(columns={"a": "<b>$a_1%"})
    many = smols("`<b>$a_1%` + gappy ~ t", data, **FULL)
    summary = many.summary(alpha=0.1)
    assert "&lt;b&gt;" in summary.as_html()
    assert r"\$a\_1\%" in summary.as_latex()
    assert f"({many.bse.loc['t', 'gappy']:.4f})" in str(summary)
    assert f"{many.nobs['gappy']:,.0f}" in str(summary)
    tidy = many.summary_frame(terms="t").set_index("response")
    assert_allclose(tidy.iloc[1, 1:].astype(float), many["gappy"].summary_frame().loc["t"])


def test_a_pickle_keeps_the_joint_covariance_without_the_data():
    many = smols("a + gappy ~ t", DATA, cov_type="HC1", **FULL)
    many.save(stored := io.BytesIO())
    loaded = SubsampledMultiResults.load(io.BytesIO(stored.getvalue()))
    assert len(stored.getvalue()) < 20_000
    assert_allclose(loaded.equality_test("t").pvalue, many.equality_test("t").pvalue)
    assert str(loaded.summary()) == str(many.summary())


def test_the_command_line(path, capsys):
    assert main(["cbind(`=a`=a, b) ~ t", str(path), "--method", "FULL", "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table.coef[2:], smf.ols("b ~ t", DATA).fit().params)
    assert not table.response[0].startswith("=")
    assert main(["b ~ t", str(path), "-q", "0.2,0.8", "--format", "json"]) == 0
    assert [row["q"] for row in json.loads(capsys.readouterr().out)] == [0.2, 0.2, 0.8, 0.8]


def test_plots():
    from matplotlib.figure import Figure

    from subsampled_ols import plots

    many = smols("a + b ~ t", DATA, **FULL)
    ax = plots.plot_forest(many, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_xdata().astype(float), many.params.loc["t"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    many = smquantreg("b ~ t + x", DATA, q=[0.9, 0.1, 0.5], **FULL)
    ax = plots.plot_quantiles(many, "t", ax=Figure().subplots())
    together, alone = (band.get_paths()[0].vertices[:, 1].max() for band in ax.collections)
    assert together > alone == many.conf_int().xs("t", level="term")[1].max()
    with pytest.raises(OptionError, match="Name one"):
        plots.plot_quantiles(many)
