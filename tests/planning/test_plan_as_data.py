"""Any formula on a plan, and proxies. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    DataWarning,
    FileError,
    FormulaError,
    InferenceWarning,
    OptionError,
    RankWarning,
    SamplePlan,
    plan_sample,
    smglm,
    smols,
)
from tests.support import assert_same_fit, assert_same_sample, mixed_frame


@pytest.fixture
def truth():
    frame, rng = mixed_frame(20_000).dropna(), np.random.default_rng(1)
    frame["w"] = frame.z / 3 + rng.standard_normal(len(frame))
    frame["label"] = np.where(frame.y > -24, "high", "low")
    return frame.assign(
        guess=frame.y + 0.3 * rng.standard_normal(len(frame)), w_guess=frame.w.round()
    )


@pytest.fixture
def records(truth):
    return truth.drop(columns=["y", "w", "label"])


def measured(truth, formula="~ x + center(z) + g", **options):
    plan = plan_sample(
        formula, truth.drop(columns=["y", "w", "label"]), **{"r": 400, "rng": 0} | options
    )
    return plan.with_columns(truth.loc[plan.rows.index[::-1], ["y", "w", "label"]])


@pytest.mark.parametrize("formula", ["y ~ x + w", "np.abs(w) ~ label * k", "y ~ h + I(w**2)"])
def test_any_formula_is_weighted_by_the_plan(truth, formula):
    plan = measured(truth)
    expected = smf.wls(formula, plan.rows, weights=plan.sample.weight).fit(cov_type="HC0")
    found = smols(formula, plan, cov_type="HC0")
    assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    assert found.nobs == len(truth)
    clustered = expected.model.fit(cov_type="cluster", cov_kwds={"groups": plan.rows.unit})
    assert_allclose(smols(formula, plan, groups="unit").bse, clustered.bse)


def test_the_plans_own_formula_gives_plan_fit(truth):
    plan = measured(truth)
    assert_same_sample(smols("y ~ x + center(z) + g", plan), plan.fit(plan.rows.y))


def test_measurements_survive_save_load_and_extend(truth, records, tmp_path):
    plan = measured(truth)
    plan.save(tmp_path / "plan")
    larger = SamplePlan.load(tmp_path / "plan").extend(50, records)
    pd.testing.assert_frame_equal(larger.rows.loc[plan.rows.index], plan.rows)
    assert "50 planned rows is missing" in " ".join(str(smols("y ~ x", larger).summary()).split())
    with pytest.raises(DataError, match="missing for 50 planned rows"):
        smols("y ~ x", larger, missing="raise")
    whole = larger.with_columns(truth.loc[larger.new_rows.index, ["y", "w", "label"]])
    assert_same_sample(
        smols("y ~ w + label", whole), smols("y ~ w + label", measured(truth, r=450))
    )


def test_transforms_mean_what_they_do_on_all_rows(truth, records):
    plan = measured(truth)
    reused = smols("y ~ I(center( z )**2)", plan)
    fixed = smols(f"y ~ I((z - {truth.z.mean()})**2)", plan)
    assert_allclose(reused.params, fixed.params)
    learnt = smols("y ~ center(k)", plan, population=records)
    assert_allclose(learnt.params, smols(f"y ~ I(k - {truth.k.mean()})", plan).params)
    assert len(smols("y ~ poly(w, 2, raw=True)", plan).params) == 3
    for formula, options in [("y ~ bs(k, df=4)", {}), ("y ~ center(w)", {"population": records})]:
        with pytest.raises(FormulaError, match="learns from the data"):
            smols(formula, plan, **options)


def test_a_level_that_only_the_population_has(truth):
    truth.loc[truth.index[0], "h"] = "rare"
    with pytest.warns(RankWarning, match=r"h\[T.rare\]"):
        found = smols("y ~ h", measured(truth), population=truth.drop(columns="y"))
    assert found.params.isna().sum() == 1
    with pytest.warns(RankWarning):
        plan = measured(truth, "~ h", method="UNIF")
    with pytest.warns(RankWarning, match="rare"):
        smols("y ~ x + C(h)", plan)


def test_rows_drawn_elsewhere(truth, tmp_path):
    chance = np.where(truth.flag, 0.06, 0.02)
    rows = truth.assign(chance=chance)[np.random.default_rng(0).random(len(truth)) < chance]
    SamplePlan.from_rows(rows, n=len(truth), probability="chance").save(tmp_path / "plan")
    found = smols("y ~ x + g", SamplePlan.load(tmp_path / "plan"), cov_type="HC0")
    expected = smf.wls("y ~ x + g", rows, weights=1 / rows.chance).fit(cov_type="HC0")
    assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    assert "supplied" in str(pickle.loads(pickle.dumps(found)).summary())
    uniform = smols(
        "y ~ x", SamplePlan.from_rows(rows, n=2 * len(rows)), target="full", cov_type="HC0"
    )
    assert_allclose(uniform.bse, smf.ols("y ~ x", rows).fit(cov_type="HC0").bse * 0.5**0.5)
    with pytest.raises(DataError, match="stand for about"):
        SamplePlan.from_rows(
            rows.assign(chance=rows.chance / 500), n=len(truth), probability="chance"
        )


def test_a_weighted_plan(truth, records, tmp_path):
    for weights in ("k", records.k.to_numpy()):
        plan = measured(truth, "~ x", weights=weights)
        plan.save(tmp_path / "plan")
        plan = SamplePlan.load(tmp_path / "plan")
        expected = smf.wls("y ~ x", plan.rows, weights=plan.sample.weight * plan.rows.k).fit()
        assert_allclose(plan.fit(plan.rows.y).params, expected.params)
        assert_allclose(smols("y ~ x", plan).params, expected.params)
        assert plan.extend(9, records, weights=records.k).r == 409


def test_the_correction_equals_the_dense_formula(truth, records):
    """Here every fit without one row is made afresh."""
    flipped = smf.ols("y ~ x + w", truth).fit().resid * np.sign(truth.x)  # no single λ suits it
    flipped = flipped.clip(*flipped.quantile([0.01, 0.99]))  # far values would add to the error
    plan, proxy = measured(truth, r=100), {"y": "flipped", "w": "w_guess"}
    records = records.assign(flipped=flipped)
    found = smols("y ~ x + w", plan, proxy=proxy, population=records, cov_type="HC0")
    w, m = plan.sample.weight.to_numpy(), plan.sample.expected.to_numpy()
    formulas = "y ~ x + w", "flipped ~ x + w_guess"
    ours, theirs = fits = [
        smf.wls(formula, plan.rows.join(records.flipped), weights=w).fit() for formula in formulas
    ]
    roots = [np.linalg.cholesky(f.normalized_cov_params) for f in fits]
    rows = [f.model.exog @ root for f, root in zip(fits, roots, strict=True)]
    a, b = (
        z * (f.resid * np.sqrt(1 - m) / m).to_numpy()[:, None]
        for z, f in zip(rows, fits, strict=True)
    )
    natural = (rows[1].T * w) @ rows[0]

    def matrix(a, b, penalty):
        single = natural * (a * (b @ natural)).sum() / np.square(b @ natural).sum()
        return single + np.linalg.solve(b.T @ b + penalty * np.eye(3), b.T @ (a - b @ single))

    def left_out(penalty):
        others = ~np.eye(100, dtype=bool)
        return np.array([a[i] - b[i] @ matrix(a[k], b[k], penalty) for i, k in enumerate(others)])

    penalties = np.append(1e30, np.square(b).sum() / 3 * np.logspace(4, -6, 31))
    losses = np.array([np.square(left_out(penalty)).sum() for penalty in penalties])
    best = penalties[np.argmax(losses <= 1.02 * losses.min())]
    gap = np.linalg.solve(roots[1], smf.ols(formulas[1], records).fit().params - theirs.params)
    assert best < 1e30
    assert_allclose(found.params, ours.params + roots[0] @ (gap @ matrix(a, b, best)))
    assert_allclose(found.bse_sampling**2, np.square(left_out(best) @ roots[0].T).sum(axis=0))
    assert_allclose(found.bse_data**2, m / (1 - m) @ np.square(a @ roots[0].T))
    stored = pickle.loads(pickle.dumps(found))
    assert str(stored.summary()) == str(found.summary())
    assert "The proxy saved about" in str(found.summary())
    assert_allclose(stored.fit(target="ols").bse, found.bse_sampling)
    plain = smols("y ~ x + z", plan)
    found = smols("y ~ x + z", plan, proxy={"y": "guess"}, population=records)
    assert found.sample_size("x", margin=0.05) < plain.sample_size("x", margin=0.05) / 3


@pytest.mark.parametrize(
    ("formula", "proxy", "least"),
    [
        ("y ~ x + z", {"y": "guess"}, 5),
        ("y ~ x + w", {"y": "guess", "w": "w_guess"}, 2),
        ("y ~ x + z", {"y": "unit"}, 0.93),
        ("y ~ x + z", {"y": "one"}, 0.999),
    ],
)
@pytest.mark.filterwarnings("ignore:In some rows the proxy lies far")
def test_a_proxy_gains_and_covers(truth, formula, proxy, least):
    truth = truth[:6000].assign(one=1.0)
    full, errors, covered = smf.ols(formula, truth).fit().params, [], []
    for seed in range(80):
        plan = SamplePlan.from_rows(truth.sample(300, random_state=seed), n=len(truth))
        fits = (
            smols(formula, plan),
            smols(formula, plan, proxy=proxy, population=truth, target="full"),
        )
        errors.append([np.square(fit.params - full) for fit in fits])
        covered.append((fits[1].params - full).abs() < 1.96 * fits[1].bse)
    plain, helped = np.mean(errors, axis=0)
    assert np.mean(plain / helped) > least
    assert 0.9 < np.mean(covered) < 0.99


def test_mistakes_with_a_proxy(truth, records):
    plan = measured(truth)
    for options, message in [
        ({"population": records.assign(guess=records.guess.mask(records.k == 1))}, "is missing in"),
        ({"population": records[1:]}, "not the data that were planned on"),
        ({"population": records[::-1]}, "not the data that were planned on"),
        ({"population": records.assign(k=records.k[::-1].to_numpy())}, "not the table"),
        ({"proxy": {"y": "gues"}}, "neither the plan nor the population.*'guess'"),
        ({"proxy": {"yy": "guess"}}, "does not use"),
        ({"population": None}, "needs population="),
        ({"r": 100}, "chosen already"),
    ]:
        with pytest.raises((DataError, OptionError), match=message):
            smols("y ~ x + k", plan, **{"proxy": {"y": "guess"}, "population": records} | options)


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_rows_that_the_plan_left_out_stay_out_of_the_population(truth, tmp_path):
    truth.loc[truth.x > 1, "z"] = np.nan
    truth["y"] = truth["guess"] = truth.y + truth.x**2
    truth.drop(columns=["y", "w", "label"]).to_parquet(tmp_path / "a.parquet")
    found = smols("y ~ x", measured(truth), proxy={"y": "guess"}, population=tmp_path / "a.parquet")
    assert_allclose(found.params, smf.ols("y ~ x", truth.dropna()).fit().params)


def test_a_sheet_keeps_text_as_text_and_reads_back(truth, records, tmp_path):
    records["note"] = np.resize(["=1+1", "-x", "a\r\nb", "é"], len(records))
    plan, path = plan_sample("y ~ x", records, r=60, rng=0), tmp_path / "sheet.csv"
    plan.to_sheet(path, "label")
    with pytest.raises(FileError, match="never written over"):
        plan.to_sheet(path)
    sheet = pd.read_csv(path)
    assert set(sheet.note) == {"'=1+1", "'-x", "a\r\nb", "é"}
    sheet[["y", "label"]] = truth.loc[plan.rows.index, ["y", "label"]].reset_index(drop=True)
    sheet.sample(frac=1, random_state=0).round(4).to_csv(path, index=False, sep=";", decimal=",")
    filled = plan.with_columns(path)
    assert_allclose(filled.rows.y, truth.y[plan.rows.index], atol=1e-4)
    pd.testing.assert_frame_equal(filled.rows[plan.rows.columns], plan.rows)
    sheet.rename(columns=str.upper).to_csv(path, index=False)
    assert_allclose(
        smols("y ~ label", plan.with_columns(path)).params,
        smols("y ~ label", filled).params,
        atol=1e-4,
    )
    sheet.assign(plan_row=sheet.plan_row[::-1].to_numpy()).to_csv(path, index=False)
    with pytest.raises(DataError, match="disagree"):
        plan.with_columns(path)


def test_a_dict_is_matched_by_its_key_and_placeholders_are_filled(truth, records):
    plan = plan_sample("~ x", records.assign(id=records.index, y=0, label=""), r=50, rng=0)
    sheet = truth.assign(id=truth.index).loc[plan.rows.index[::-1], ["id", "y", "label"]]
    for given, key in [(sheet.to_dict("list"), "id"), (sheet, None)]:
        found = plan.with_columns(given, key).rows[["y", "label"]]
        pd.testing.assert_frame_equal(found, sheet[::-1][["y", "label"]], check_dtype=False)


def test_a_plans_subset_bounds_its_population(truth, records):
    plan = measured(truth, "~ x", subset="(k > 4) & (g != 'a')")
    mean = truth.query("k > 4 and g != 'a'").k.mean()
    assert_allclose(
        smols("y ~ g + center(k)", plan, population=records).params,
        smols(f"y ~ g + I(k - {mean})", plan).params,
    )


def test_supplied_rows_are_checked(truth):
    rows = truth.sample(300, random_state=0)
    gaps = SamplePlan.from_rows(rows.assign(w=rows.w.mask(rows.x > 0.5)), n=len(truth))
    with pytest.warns(InferenceWarning, match="depends on 'x'"):
        assert smols("y ~ x + w", gaps).nobs == len(truth)
    with pytest.raises(DataError, match="not the table"):
        smols(
            "y ~ x",
            SamplePlan.from_rows(rows, n=len(truth)),
            proxy={"y": "guess"},
            population=truth.assign(guess=truth.guess + 0.2),
        )


def test_proxies_that_are_too_good_or_unusable(truth, records):
    plan, options = measured(truth), {"proxy": {"label": "label_guess"}}
    perfect = records.assign(label_guess=truth.label)
    with pytest.warns(InferenceWarning, match="errs in only a few"):
        smglm("label ~ x", plan, family="binomial", population=perfect, **options)
    with pytest.warns(InferenceWarning, match="proxy was not used"):
        found = smglm(
            "label ~ x",
            plan,
            family="binomial",
            population=records.assign(label_guess=0),
            **options,
        )
    assert_same_fit(found, smglm("label ~ x", plan, family="binomial"))
    assert not smols(
        "y ~ x", plan, groups="unit", proxy={"y": "guess"}, population=records
    ).warnings


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_two_probabilities_cannot_stand_in_a_comparison(dtype):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(3000), "chance": rng.random(3000)})
    labels = pd.Series(np.where(rng.random(3000) < data.chance, "yes", "no"), name="label")
    plan = plan_sample("~ x", data, r=300, rng=0)
    labels = pd.DataFrame({"label": labels, "other": labels.sample(frac=1, random_state=0).array})
    plan = plan.with_columns(labels.astype(dtype).loc[plan.rows.index])
    options = {"proxy": {"label": "chance", "other": "chance"}, "population": data}
    both = "I((label == 'yes') & (other == 'yes')) ~ x"
    with pytest.warns(InferenceWarning, match="store the measurement as 0 and 1"):
        found = smols(both, plan, **options)
    assert found.params.equals(smols(both, plan).params)


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_proxy_that_seldom_errs_in_one_level_covers_or_warns(noise):
    rng, n = np.random.default_rng(5), 10_000
    frame = pd.DataFrame({"g": rng.choice(list("abc"), n), "y": 1.0 * (rng.random(n) < 0.4)})
    label = frame.y.mask(rng.random(n) < np.where(frame.g == "c", 0.02, 0.4), 0.0)
    records = frame[["g"]].assign(guess=(label - rng.uniform(0, noise, n)).abs())
    means, named, silent = frame.groupby("g").y.mean().to_numpy(), [], []
    for seed in range(150):
        plan = plan_sample("~ g", records, r=450, rng=seed)
        plan = plan.with_columns(frame.y[plan.rows.index])
        fit = smols("y ~ 0 + g", plan, target="full", proxy={"y": "guess"}, population=records)
        named.append([repr(name) in "".join(fit.warnings) for name in fit.params.index])
        silent.append(((fit.params - means).abs() > 1.96 * fit.bse) & ~np.array(named[-1]))
    assert np.mean(silent, axis=0).max() <= 0.12  # 0.3 for c, were it not named
    assert np.mean(named, axis=0)[:2].max() < 0.05 < np.mean(named, axis=0)[2] - 0.15


def test_doubts_about_the_population_stay_with_the_result(truth, records):
    rows = truth[truth.z > 52].sample(500, random_state=0)
    plan = SamplePlan.from_rows(rows, n=len(truth))
    with pytest.warns(InferenceWarning, match="corrected estimates are doubtful"):
        fit = smols("y ~ x", plan, proxy={"y": "guess"}, population=records)
    assert "doubtful" in pickle.loads(pickle.dumps(fit)).warnings[0]


def test_rows_that_only_the_plan_had_to_drop_are_reported(truth):
    plan = measured(truth.assign(x=truth.x.where(truth.z < 50)), "~ x")
    assert not smols("y ~ x + z", plan).warnings
    with pytest.warns(InferenceWarning, match="does not use 'x'"):
        smols("y ~ z", plan)


@pytest.mark.parametrize("formula", ["y ~ x + center(z)", "y ~ x + bs(z, df=4)"])
def test_the_proxys_model_learns_from_the_plans_subset(formula, truth, records):
    plan = measured(truth, "~ x", subset="z > 50")
    options = {"proxy": {"y": "guess"}, "population": records}
    assert_same_fit(
        smols(formula, plan, **options), smols(formula, plan, subset="z > 50", **options)
    )


def test_a_sample_drawn_with_replacement_warns(truth):
    with pytest.warns(DataWarning, match="with replacement"):
        SamplePlan.from_rows(truth[:1000].sample(500, replace=True, random_state=0), n=1000)
