"""Plans that know their proxies, lists of proxies, and whole clusters. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from subsampled_ols import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    InputTypeError,
    OptionError,
    SamplePlan,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols._cli import main
from tests.support import assert_same_fit

MEASURED = ["y", "z", "event", "answer", "kind", "count"]


def simulated(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    x, z, noise, *slips = rng.standard_normal((6, n))
    y, query = x + 0.3 * z + noise, np.arange(n) // 100
    frame = pd.DataFrame({"x": x, "z": z, "y": y, "query": query, "years": rng.lognormal(0, 2, n)})
    kind = np.where(z > 0.5, "high", np.where(z > -0.5, "middle", "low"))
    return frame.assign(
        event=1.0 * (y > 0),
        answer=np.where(y > 0, "yes", "no"),
        kind=kind,
        count=rng.poisson(frame.years * np.exp(0.3 * x)),
        z_guess=z + 0.4 * slips[0],
        kind_guess=np.where(rng.random(n) < 0.9, kind, "low"),
        first=y + slips[1],
        second=10 - 3 * (y + slips[2]),
        chance=1 / (1 + np.exp(-2 * (y + 0.5 * slips[1]))),
        grade=np.digitize(y + slips[2], [-1, 0, 1]),
        word=np.where(y + 0.5 * slips[2] > 0, "Agree", "Disagree"),
    )


TRUTH = simulated()
RECORDS = TRUTH.drop(columns=MEASURED)
LOGIT = {"family": "binomial"}
STUDIES = {
    "predictor": ("first ~ x + z", {}, {"z": "z_guess"}),
    "both sides": ("y ~ x * z + I(z**2)", {}, {"y": "first", "z": ["z_guess", "kind_guess"]}),
    "levels": ("first ~ x + kind", {}, {"kind": "kind_guess"}),
    "levels from a list": ("first ~ x + kind", {}, {"kind": ["kind_guess", "z_guess"]}),
    "logit": ("event ~ x", LOGIT, {"event": "chance"}),
    "a score for a logit": ("event ~ x", LOGIT, {"event": ["grade"]}),
    "words": ("answer ~ x", LOGIT, {"answer": ["word", "chance"]}),
    "computed": ("I(y > 1) ~ 1", {}, {"y": ["first", "second"]}),
    "quantile": ("y ~ x", {"q": 0.75}, {"y": ["first", "second"]}),
    "counts": ("count ~ x", {"family": "poisson", "exposure": "years"}, {"count": "years"}),
}


def fit(formula, data, model, **options):
    function = smglm if "family" in model else smquantreg if "q" in model else smols
    return function(formula, data, **model, **options)


def measured(plan):
    return plan.with_columns(TRUTH.loc[plan.new_rows.index, MEASURED])


def uniform(r, seed, data=TRUTH):
    return SamplePlan.from_rows(data.sample(r, random_state=seed), n=len(data))


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_saves_extends_and_fits(name, tmp_path):
    formula, model, proxy = STUDIES[name]
    options = {"proxy": proxy, "rng": 1, **model}
    plan = measured(plan_sample(formula, RECORDS, r=400, **options))
    plan.save(tmp_path / "study.plan")
    RECORDS.to_parquet(path := tmp_path / "records.parquet", row_group_size=700)
    larger = measured(SamplePlan.load(tmp_path / "study.plan").extend(200, path))
    at_once = plan_sample(formula, RECORDS, r=600, **options)
    assert_allclose(larger.sample.expected, at_once.sample.expected, rtol=1e-6)
    assert (larger.formula, larger.proxy) == (formula, proxy)
    found = fit(formula, larger, model, proxy=proxy, population=path, target="full")
    assert_same_fit(
        found, fit(formula, larger, model, proxy=proxy, population=RECORDS, target="full")
    )
    assert ((found.params - fit(formula, TRUTH, model).params).abs() < 4 * found.bse).all()
    assert str(pickle.loads(pickle.dumps(found)).summary()) == str(found.summary())
    plan.to_sheet(tmp_path / "sheet.csv")
    assert set(proxy) <= set(pd.read_csv(tmp_path / "sheet.csv"))


def test_a_plan_seeks_the_rows_on_which_a_wrong_predictor_matters():
    formula, _, proxy = STUDIES["predictor"]
    plans = [
        plan_sample(formula, RECORDS, r=600, proxy=proxy, focus="z", rng=0),
        plan_sample("~ x + z_guess", RECORDS, r=600, focus="z_guess", rng=0),
        uniform(600, 0),
    ]
    options = {"proxy": proxy, "population": RECORDS, "target": "full"}
    plans[:2] = map(measured, plans[:2])
    knowing, blind, plain = (smols(formula, plan, **options).bse["z"] for plan in plans)
    assert knowing < 0.92 * plain < blind


def test_a_numeric_response_gets_the_papers_scores():
    knowing = plan_sample("y ~ x + years", RECORDS, r=300, proxy={"y": "first"}, rng=0)
    pd.testing.assert_frame_equal(
        knowing.sample, plan_sample("~ x + years", RECORDS, r=300, rng=0).sample
    )
    assert (
        "pass proxy={'y': 'first'}" in knowing.fit(TRUTH.y[knowing.rows.index]).summary().extra_txt
    )


def test_an_exposure_is_a_working_weight():
    model = STUDIES["counts"][1]
    plan = plan_sample("count ~ x", RECORDS, r=300, rng=0, method="RL", **model)
    x = np.column_stack([np.ones(len(TRUTH)), TRUTH.x]) * np.sqrt(TRUTH[["years"]].to_numpy())
    h = np.square(np.linalg.qr(x)[0]).sum(axis=1)
    drawn = plan.sample.query("expected < 1")
    ratios = drawn.expected / np.sqrt(h / (1 + h))[drawn.position]
    assert_allclose(ratios, ratios.mean())
    found = plan.fit(TRUTH["count"][plan.rows.index])
    assert_same_fit(found, smglm("count ~ x", measured(plan), **model))


def test_a_useless_proxy_that_is_sure_of_itself_costs_little():
    records = pd.DataFrame({"sure": np.random.default_rng(0).beta(0.1, 0.1, 20_000)})
    sample = plan_sample("y ~ 1", records, r=5000, proxy={"y": "sure"}, rng=0).sample
    assert sample.expected.max() > 1.5 * sample.expected.min()
    assert (sample.weight**2).sum() * 5000 / sample.weight.sum() ** 2 < 1.07


def test_results_do_not_depend_on_a_columns_origin_or_units():
    moved = TRUTH.assign(x=TRUTH.x + 3, z=2 * TRUTH.z - 1, z_guess=7 - TRUTH.z_guess / 5)
    proxy, found = {"y": "first", "z": "z_guess"}, []
    for data in (TRUTH, moved):
        results = smols("y ~ x + z", uniform(200, 0, data), proxy=proxy, population=data)
        found.append(results.get_prediction(data[:5]).summary_frame())
    assert_allclose(*found)


def test_a_list_beats_its_best_member_and_covers():
    full, errors, covered = smf.ols("y ~ x", TRUTH).fit().params, [], []
    for seed in range(60):
        plan, options = uniform(200, seed), {"population": RECORDS, "target": "full"}
        fits = [
            smols("y ~ x", plan, proxy={"y": guess}, **options)
            for guess in ("first", ["first", "second", "years", "query"])
        ]
        errors.append([each.bse**2 for each in fits])
        covered.append((fits[1].params - full).abs() < 1.96 * fits[1].bse)
    one, several = np.mean(errors, axis=0)
    assert (one > 1.25 * several).all()
    assert 0.89 < np.mean(covered) < 0.995


def test_a_list_of_noise_cannot_learn_the_measured_rows():
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((len(TRUTH), 150)))
    data = TRUTH.join(noise := noise.add_prefix("n"))
    plan = uniform(100, 0, data)
    found = smols("y ~ 1", plan, proxy={"y": noise.columns}, population=data)
    assert_allclose(found.bse, smols("y ~ 1", plan).bse, rtol=0.08)


def test_a_list_may_have_gaps():
    data = RECORDS.assign(
        first=RECORDS["first"].mask(RECORDS.x > 1), word=RECORDS.word.mask(RECORDS.x < 0)
    )
    proxy = {"y": ["first", "word"]}
    plan = measured(plan_sample("y ~ 1", data, r=300, proxy=proxy, rng=0))
    found = smols("y ~ 1", plan, proxy=proxy, population=data)
    assert found.nobs == len(data)
    assert found.bse.iloc[0] < 0.9 * smols("y ~ 1", plan).bse.iloc[0]


@pytest.mark.parametrize("formula", ["~ 1", "y ~ 1"])
@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_a_plan_for_a_mean_is_uniform(formula, form, tmp_path):
    data = RECORDS
    if form != "frame":
        getattr(RECORDS, f"to_{form}")(data := tmp_path / f"records.{form}", index=False)
    plan_sample(formula, data, r=200, rng=0).save(tmp_path / "mean.plan")
    plan = SamplePlan.load(tmp_path / "mean.plan").extend(100, data)
    assert plan.rows.index.equals(
        plan_sample("~ x", RECORDS, r=300, method="UNIF", rng=0).rows.index
    )
    y = TRUTH.y[plan.rows.index]
    found = plan.fit(y)
    assert_allclose([found.params.iloc[0], found.bse.iloc[0]], [y.mean(), y.sem()], rtol=0.04)
    assert not any(word in str(found.summary()) for word in ("R-squared", "nan", "Prob"))


def test_blank_lines_are_no_part_of_a_mean(tmp_path):
    (path := tmp_path / "records.csv").write_text(
        "a,b\n" + "".join(f"{k},{k % 7}\n,\n" for k in range(90))
    )
    plan = plan_sample("~ 1", path, r=60, rng=0)
    plan = plan.with_columns({"y": plan.rows.b.to_numpy() + np.sin(np.arange(60))})
    assert plan.rows.notna().all(axis=None)
    for guess in ("b", ["b"]):
        assert smols("y ~ 1", plan, proxy={"y": guess}, population=path).nobs == 90


def test_the_summary_sets_the_three_estimates_side_by_side():
    data = TRUTH.assign(label=1.0 * (TRUTH["first"] > 0))
    plan = uniform(300, 0, data)
    found = smols("event ~ 1", plan, proxy={"event": "label"}, population=data)
    alone, _, proxy, corrected = (float(cell.data) for cell in found.summary().tables[2][1][1:])
    expected = [plan.rows.event.mean(), data.label.mean(), found.params.iloc[0]]
    assert_allclose([alone, proxy, corrected], expected, atol=1e-4)
    assert f"about {(plan.rows.event == plan.rows.label).mean():.0%}" in found.summary().extra_txt


@pytest.mark.parametrize("response", ["event", "y"])
def test_a_proxy_that_made_no_mistake_is_not_taken_for_perfect(response):
    data = TRUTH.assign(guess=TRUTH[response])
    with pytest.warns(InferenceWarning, match="errs in only a few"):
        found = smols(
            f"{response} ~ 1",
            uniform(200, 0, data),
            proxy={response: "guess"},
            population=data,
            target="full",
        )
    assert found.bse.iloc[0] > 0.6 / 200
    assert "saved" not in found.summary().extra_txt
    with pytest.warns(InferenceWarning, match="rough guess"):
        assert found.sample_size("Intercept", margin=0.05) > 60


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("proxied", [False, True])
def test_a_stratified_rare_class_covers_or_warns(proxied):
    rng, n = np.random.default_rng(0), 5000
    y = rng.random(n) < 0.05
    data = pd.DataFrame({"y": 1.0 * y, "label": 1.0 * (rng.random(n) < np.where(y, 0.7, 0.02))})
    data["chance"] = 100 / data.groupby("label").y.transform("size")
    options, silent = {"proxy": {"y": "label"}, "population": data} if proxied else {}, []
    for seed in range(150):
        rows = data.groupby("label").sample(100, random_state=seed)
        plan = SamplePlan.from_rows(rows, n=n, probability="chance")
        found = smols("y ~ 1", plan, target="full", **options)
        low, high = found.conf_int().iloc[0]
        silent.append(not (low < y.mean() < high or found.warnings))
    assert np.mean(silent) < 0.08


def test_the_test_of_all_slopes_keeps_its_size():
    rng, rejected = np.random.default_rng(0), []
    records = pd.DataFrame({"g": rng.integers(16, size=5000)})
    for seed in range(150):
        plan = plan_sample("~ C(g)", records, r=400, rng=seed)
        rejected.append(plan.fit(rng.exponential(size=400)).f_pvalue < 0.05)
    assert np.mean(rejected) < 0.08


def clustered_data():
    shift = np.random.default_rng(2).standard_normal(40)[TRUTH["query"]]
    return TRUTH.assign(y=TRUTH.y + shift, first=TRUTH["first"] + shift)


def whole_clusters(data, count, seed):
    chosen = np.random.default_rng(seed).choice(40, count, replace=False)
    return SamplePlan.from_rows(data[data["query"].isin(chosen)], n=len(data), cluster="query")


def test_whole_clusters_get_the_jackknife(tmp_path):
    whole_clusters(clustered_data(), 16, 0).save(tmp_path / "clusters.plan")
    plan = SamplePlan.load(tmp_path / "clusters.plan")
    found, rows = smols("y ~ x", plan, target="full"), plan.rows
    steps = np.array(
        [
            smf.ols("y ~ x", rows[rows["query"] != k]).fit().params - found.params
            for k in set(rows["query"])
        ]
    )
    assert_allclose(found.cov_params(), (1 - 16 / 40) * 15 / 16 * steps.T @ steps)
    df = np.minimum(15, 3 * (steps**2).sum(axis=0) ** 2 / (steps**4).sum(axis=0))
    assert_allclose(found.conf_int()[1], found.params + stats.t.isf(0.025, df) * found.bse)
    assert_same_fit(pickle.loads(pickle.dumps(found)).fit(target="beta0"), smols("y ~ x", plan))
    usual = smf.ols("y ~ x", rows).fit(cov_type="cluster", cov_kwds={"groups": rows["query"]})
    assert_allclose(smols("y ~ x", plan, groups="query").bse, usual.bse, rtol=0.02)
    halved = found.sample_size("Intercept", margin=0.98 * found.bse["Intercept"])
    assert halved == pytest.approx(4000 * 6 / (6 + 9 / 4) * 1, rel=0.01)


@pytest.mark.parametrize("guess", ["first", ["first", "second"]])
def test_whole_clusters_cover_with_a_proxy(guess):
    data, covered, gains = clustered_data(), [], []
    for seed in range(80):
        plan = whole_clusters(data, 12, seed)
        found = smols("y ~ 1", plan, proxy={"y": guess}, population=data, target="full")
        covered.append(found.conf_int()[0].iloc[0] < data.y.mean() < found.conf_int()[1].iloc[0])
        gains.append(smols("y ~ 1", plan, target="full").bse.iloc[0] / found.bse.iloc[0])
    assert np.mean(covered) > 0.87
    assert np.median(gains) > 1.5


def test_groups_on_a_supplied_sample_ask_whether_clusters_were_drawn():
    with pytest.warns(InferenceWarning, match=r"much too small.*cluster="):
        smols("y ~ x", uniform(300, 0), groups="query", target="full")


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_a_perfect_proxy_gives_the_clustered_errors_of_all_rows():
    data = clustered_data()
    data["first"] = data.y + 1e-3 * data.z
    options = {"proxy": {"y": "first"}, "population": data}
    found = smols("y ~ x", uniform(600, 0, data), groups="query", **options)
    exact = smols("y ~ x", data, groups="query", cov_type="CR3")
    assert_allclose(found.bse, exact.bse, rtol=0.05)
    stored = pickle.loads(pickle.dumps(smols("y ~ x", uniform(600, 0, data), **options)))
    without_population = stored.fit(groups=uniform(600, 0, data).rows["query"])
    assert without_population.bse["Intercept"] == pytest.approx(exact.bse["Intercept"], rel=0.2)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x + z", {}, FormulaError, "no column 'z'.*proxy"),
        ("y ~ x + z", {"proxy": {"z": "z_guess"}}, OptionError, "no column 'y'.*proxy"),
        ("~ x + z", {"proxy": {"z": "z_guess"}}, OptionError, "whole formula"),
        ("y ~ x", {"proxy": {"y": "frist"}}, DataError, "not in the data.*'first'"),
        ("y ~ x", {"proxy": {"y": "first", "w": "x"}}, OptionError, "does not use"),
        ("y ~ x", {"proxy": {"y": []}}, InputTypeError, "list of such"),
        ("y ~ x", {"proxy": "first"}, InputTypeError, "must map"),
        ("y ~ x", {"proxy": {"y": "gappy"}}, DataError, "missing in"),
        ("y ~ x", {"q": 0.5, **LOGIT}, OptionError, "different models"),
        ("y ~ x", {"exposure": "years"}, OptionError, "family='poisson'"),
    ],
)
def test_mistakes_are_found_before_measuring(formula, options, error, message):
    with pytest.raises(error, match=message):
        plan_sample(formula, RECORDS.assign(gappy=RECORDS.x.mask(RECORDS.x > 2)), r=99, **options)


def test_a_proxy_that_cannot_guide_the_plan_is_left_out():
    with pytest.warns(DataWarning, match="without the proxy's help"):
        plan = plan_sample("y ~ x", RECORDS, r=99, proxy={"y": "first"}, family="poisson", rng=0)
    assert plan.rows.index.equals(plan_sample("~ x", RECORDS, r=99, rng=0).rows.index)


def test_a_plan_refuses_other_proxies_and_a_fit_to_them():
    formula, _, proxy = STUDIES["predictor"]
    plan = plan_sample(formula, RECORDS, r=200, proxy=proxy, rng=0)
    with pytest.raises(DataError, match="proxies differ"):
        plan.extend(50, RECORDS.assign(z_guess=RECORDS.second))
    with pytest.raises(OptionError, match="with_columns"):
        plan.fit(np.arange(200.0))


def test_the_command_line_runs_a_study(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RECORDS.to_csv("records.csv", index=False)
    model = ["--family", "binomial", "--proxy", "event=chance,word"]
    files = ["--save", "a.plan", "--sheet", "a.csv"]
    assert (
        main(["plan", "event ~ x", "records.csv", "-r", "400", "--seed", "1", *model, *files]) == 0
    )
    sheet = pd.read_csv("a.csv")
    sheet.assign(event=TRUTH.event[sheet.plan_row].to_numpy()).to_csv("a.csv", index=False)
    rows = whole_clusters(TRUTH, 20, 0).rows
    rows.to_csv("rows.csv", index=False)
    proxy = {"event": ["chance", "word"]}
    plans = {
        ("a.plan", "a.csv"): measured(
            plan_sample("event ~ x", RECORDS, r=400, rng=1, proxy=proxy, **LOGIT)
        ),
        ("rows.csv", "--n", "4000", "--cluster", "query"): whole_clusters(TRUTH, 20, 0),
    }
    for words, plan in plans.items():
        capsys.readouterr()
        assert main(["fit", "event ~ x", *words, *model, "--population", "records.csv"]) == 0
        expected = smglm("event ~ x", plan, proxy=proxy, population=RECORDS, **LOGIT)
        assert capsys.readouterr().out == f"{expected.summary()}\n"


@pytest.mark.parametrize("guess", ["spoilt", ["spoilt", "second"]])
def test_a_code_for_missing_in_the_proxy_covers_and_warns(guess):
    data = TRUTH.assign(spoilt=TRUTH["first"].mask(TRUTH.index == 5, -9999))
    with pytest.warns(InferenceWarning, match="codes such as -999"):
        found = smols("y ~ 1", uniform(300, 0, data), proxy={"y": guess}, population=data)
    assert found.conf_int()[0].iloc[0] < data.y.mean() < found.conf_int()[1].iloc[0]


def test_rows_on_which_the_formula_fails_for_the_proxy_can_still_be_drawn():
    with pytest.warns(DataWarning, match="without the proxy's help.*undefined"):
        plan = plan_sample("np.log(count) ~ 1", RECORDS, r=99, proxy={"count": ["first"]})
    assert "of 4,000 rows" in repr(plan)
    with pytest.raises(DataError, match="undefined"), pytest.warns(DataWarning):
        plan_sample("first ~ np.log(z)", RECORDS, r=99, proxy={"z": ["z_guess"]})
    with pytest.raises(FormulaError, match="fixed numbers"):
        plan_sample("first ~ center(z)", RECORDS, r=99, proxy={"z": "z_guess"})


def test_a_plans_subset_may_use_a_column_that_the_formula_lacks():
    plan = measured(plan_sample("y ~ x", RECORDS, r=300, subset="years > 1", rng=0))
    options = {"proxy": {"y": "first"}, "population": RECORDS}
    assert_same_fit(
        smols("y ~ x", plan, **options), smols("y ~ x", plan, subset="years > 1", **options)
    )


@pytest.mark.filterwarnings("ignore:The residuals are too skewed")
def test_a_forgotten_exposure_and_gaps_that_follow_the_proxy_warn():
    plan = plan_sample("count ~ x", RECORDS, r=300, rng=0, **STUDIES["counts"][1])
    with pytest.warns(InferenceWarning, match="made with an exposure"):
        smglm("count ~ x", measured(plan), family="poisson")
    plan = plan_sample("y ~ 1", RECORDS, r=300, proxy={"y": "first"}, rng=0)
    plan = plan.with_columns(TRUTH.y[plan.rows.index][plan.rows["first"] < 1])
    with pytest.warns(InferenceWarning, match="depends on 'first', so"):
        smols("y ~ 1", plan)


def test_a_probability_stands_in_for_a_comparison_with_one():
    options = {"proxy": {"event": "chance"}, "population": TRUTH}
    found, plain = (
        smols(f"{y} ~ 1", uniform(200, 0), **options) for y in ("I(event == 1)", "event")
    )
    assert_allclose([found.params, found.bse], [plain.params, plain.bse])
