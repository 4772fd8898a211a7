"""Shuffled sheets, earlier labels, several raters and whole clusters. The data are simulated."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from subsampled_ols import (
    DataError,
    DataWarning,
    InferenceWarning,
    InputTypeError,
    OptionError,
    SamplePlan,
    plan_sample,
    smglm,
    smols,
)
from subsampled_ols._cli._main import main

N = 3000


def simulated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_t(5, N), "z": rng.normal(size=N)})
    data["query"] = [f"q{k}" for k in (150 * rng.random(N) ** 2).astype(int)]
    data["y"] = data.x + data.x**2 / 4 + data.z + rng.normal(size=N)
    data["guess"], data["id"] = data.y + rng.normal(size=N), [f"r{k}" for k in range(N)]
    return data.set_axis(7 * np.arange(N)[::-1])


DATA = simulated()
POOL = DATA.drop(columns="y")
EXACT = smols("y ~ x", DATA, method="FULL").params


def labelled(plan, rows=None):
    return plan.with_columns(DATA.y[plan.new_rows.index if rows is None else rows])


def reloaded(plan, tmp_path):
    plan.save(tmp_path / "plan")
    return SamplePlan.load(tmp_path / "plan")


def sheet_of(plan, tmp_path, *measure, **options):
    plan.to_sheet(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv", *measure, **options)
    return pd.read_csv(path)


# Sheets


@pytest.mark.filterwarnings("ignore:.*too skewed")
def test_a_shuffled_sheet_is_blind_seeded_and_read_back(tmp_path):
    plan = plan_sample("y ~ x", POOL, r=200, proxy={"y": "guess"}, rng=1)
    sheet = sheet_of(plan, tmp_path, shuffle=True, columns=["id"])
    assert list(sheet) == ["plan_row", "id", "y"]
    assert_array_equal(np.sort(sheet.plan_row), sheet_of(plan, tmp_path).plan_row)
    assert abs(np.corrcoef(sheet.plan_row, sheet.index)[0, 1]) < 0.25
    again = sheet_of(reloaded(plan, tmp_path), tmp_path, shuffle=True, columns="id")
    assert again.equals(sheet)
    assert not sheet_of(plan, tmp_path, shuffle=True, rng=5).plan_row.equals(sheet.plan_row)
    first = sheet[:120].assign(y=DATA.y.to_numpy()[sheet.plan_row[:120]])
    results = smols("y ~ x", plan.with_columns(first))
    assert_array_equal(np.sort(first.plan_row), results.sample.position)
    assert not [text for text in results.warnings if "sheet" in text]
    with pytest.raises(OptionError, match="no column 'idd'"):
        sheet_of(plan, tmp_path, columns=["idd"])


# Earlier labels


def earlier_plan(seed):
    return labelled(plan_sample("y ~ z", POOL, r=300, method="ICNLEV", focus="z", rng=seed))


def unfinished(seed):
    """A second study, of whose new rows only some were measured."""
    plan = plan_sample("y ~ x", POOL, r=400, measured=uniform(seed), rng=seed)
    return labelled(plan, plan.new_rows.sample(100, random_state=seed).index)


def uniform(seed):
    return SamplePlan.from_rows(DATA.sample(300, random_state=seed), n=N)


@pytest.mark.parametrize("earlier", [uniform, earlier_plan, unfinished])
def test_the_chances_are_how_often_rows_are_planned(earlier):
    weights = np.zeros(N)
    for seed in range(repeats := 60):
        sample = plan_sample("y ~ x", POOL, r=300, measured=earlier(seed), rng=seed).sample
        assert sample.new.sum() == 300
        weights[sample.position] += sample.weight
    for column in (DATA.x.abs(), DATA.z.abs()):
        means = pd.Series(weights / repeats).groupby(pd.qcut(column.to_numpy(), 4), observed=True)
        assert_allclose(means.mean(), 1, atol=0.04)


def test_a_uniform_sample_adds_its_chance_to_each_rows():
    plan = plan_sample("y ~ 1", POOL, r=200, measured=uniform(1), rng=1)
    assert plan.r == 500
    assert_allclose(plan.sample.expected, 500 / N, rtol=0.07)
    assert plan.rows.y.notna().equals(~plan.sample.new)
    assert_allclose(smols("y ~ 1", labelled(plan)).params, DATA.y[plan.rows.index].mean())
    assert_allclose(plan.fit(DATA.y[plan.new_rows.index]).params, DATA.y[plan.rows.index].mean())


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_rows_picked_by_their_response_bias_nothing_even_if_the_sheet_is_unfinished():
    picked, found = DATA.nlargest(300, "y")[["y"]], []
    for seed in range(100):
        plan = plan_sample("y ~ 1", POOL, r=300, measured=picked, rng=seed)
        results = smols("y ~ 1", labelled(plan, plan.new_rows.index[seed % 2 :: 2]), target="ols")
        found.append(((results.params - DATA.y.mean()) / results.bse).item())
    assert (results.sample.weight[picked.index] == 1).all()
    assert abs(np.mean(found)) < 0.3
    assert 0.8 < np.std(found) < 1.2
    assert "stand only for themselves" in " ".join(str(results.summary()).split())


def test_an_unfinished_extension_keeps_the_first_rows_weights():
    first = labelled(plan_sample("y ~ x", POOL, r=200, rng=1))
    larger = first.extend(400, POOL)
    found = smols("y ~ x", labelled(larger, larger.new_rows.index[::40])).sample.expected
    assert_allclose(found[first.rows.index], first.sample.expected, rtol=0.06)


@pytest.mark.parametrize("earlier", [uniform, earlier_plan, unfinished, lambda _: DATA[:99]])
@pytest.mark.filterwarnings("ignore:.*proxy lies far")
def test_such_a_plan_is_saved_and_extended(earlier, tmp_path):
    def plan(r):
        return plan_sample("y ~ x", POOL, r=r, proxy={"y": "guess"}, measured=earlier(1), rng=1)

    larger = reloaded(labelled(plan(50)), tmp_path).extend(30, POOL)
    assert_allclose(larger.sample.expected, plan(80).sample.expected)
    assert larger.rows.y.isna().equals(larger.sample.new)
    results = smols("y ~ x", labelled(larger), proxy=larger.proxy, population=POOL, target="ols")
    assert (np.abs(results.params - EXACT) < 4 * results.bse).all()
    assert results.sample_size("x", margin=results.bse["x"]) > larger.r


def test_earlier_rows_are_found_by_a_key_or_refused(tmp_path):
    old = DATA.sample(50, random_state=0)
    old[["id", "y"]].to_csv(tmp_path / "old.csv", index=False)
    plan = plan_sample("y ~ x", POOL, r=20, measured=tmp_path / "old.csv", key="id", rng=1)
    assert_allclose(plan.rows.y[old.index], old.y)
    pool = POOL.reset_index(drop=True)
    for given, words in [
        (old.reset_index(drop=True), "differ from the data's rows"),
        (old[["y"]].reset_index(drop=True), "cannot be found"),
        (old.rename(columns={"y": "label"}), "no values of 'y'"),
        (pd.concat([pool[:5]] * 2).assign(y=1), "twice"),
        (SamplePlan.from_rows(pool[9:99].assign(y=1), n=1000), "n=1,000"),
        (plan_sample("y ~ x", pool[::-1], r=20), "not the data that were planned on"),
    ]:
        with pytest.raises(DataError, match=words):
            plan_sample("y ~ x", pool, r=20, measured=given)


def test_a_sample_with_other_chances_stands_for_itself():
    rows = DATA[:100].assign(chance=np.linspace(0.03, 0.036, 100))
    given = SamplePlan.from_rows(rows, n=N, probability="chance")
    with pytest.warns(DataWarning, match="only for themselves"):
        assert plan_sample("y ~ x", POOL, r=20, measured=given).sample.certain.sum() == 100


# Raters

PLAN = plan_sample("y ~ 1", POOL, r=40, rng=1)
ROWS = PLAN.sample.position.to_numpy()


def long_sheet(values):
    """From a column for each rater, whose rows are the plan's first."""
    wide = pd.DataFrame(values).assign(plan_row=lambda table: ROWS[: len(table)])
    return wide.melt("plan_row", var_name="worker", value_name="y").dropna()


def test_ratings_are_averaged_kept_and_compared(tmp_path):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.integers(3, size=(40, 1)) + rng.integers(2, size=(40, 3)))
    wide = wide.where(rng.random((40, 3)) < [1, 0.6, 0.4])
    sheet = long_sheet(wide).assign(comment=lambda table: table.index.astype(str) + "!")
    plan = reloaded(PLAN.with_columns(sheet.sample(frac=1), rater="worker"), tmp_path)
    assert_allclose(plan.rows.y, wide.mean(axis=1))
    assert len(plan.ratings) == len(plan.extend(5, POOL).ratings) == wide.count().sum()
    assert_allclose(plan.ratings.y.groupby(level=0).mean()[plan.rows.index], plan.rows.y)
    in_turn = PLAN
    for _, part in sheet.groupby("worker"):
        in_turn = in_turn.with_columns(part, rater="worker")
    separate = [part.drop(columns="worker") for _, part in sheet.groupby("worker")]
    for other in (in_turn, PLAN.with_columns(separate, rater="worker")):
        assert_allclose(other.rows.y, plan.rows.y)

    units = [row.dropna().to_numpy() for _, row in wide.iterrows() if row.count() > 1]
    values, pairs = np.concatenate(units), [list(itertools.permutations(k, 2)) for k in units]
    observed = sum(
        np.square(np.diff(k)).sum() / (len(u) - 1) for k, u in zip(pairs, units, strict=True)
    )
    alpha = 1 - observed * (len(values) - 1) / np.square(values - values[:, None]).sum()
    share = np.mean(np.diff(np.concatenate(pairs)) == 0)
    text = " ".join(str(smols("y ~ 1", plan).summary()).split())
    assert (
        f"{share:.0%} of the pairs of raters agree, and Krippendorff's alpha is {alpha:.2f}" in text
    )


@pytest.mark.filterwarnings("ignore:Whether a planned row")
def test_text_needs_a_rule_and_ties_are_not_broken(tmp_path):
    votes = {
        "a": ["yes", "no", "no"] * 10,
        "b": ["Yes ", "yes", "no"] * 10,
        "c": ["no", None, "no"] * 10,
    }
    sheet = long_sheet(votes)
    with pytest.raises(DataError, match="rule='majority'"):
        PLAN.with_columns(sheet, rater="worker")
    scored = PLAN.with_columns(sheet, rater="worker", rule={"yes": 1, "no": 0})
    assert_allclose(scored.rows.y[:3], [2 / 3, 1 / 2, 0])
    with pytest.warns(DataWarning, match="tied on 'y' in 10 rows"):
        plan = reloaded(PLAN.with_columns(sheet, rater="worker", rule="majority"), tmp_path)
    assert plan.rows.y[:3].fillna("").tolist() == ["yes", "", "no"]
    with pytest.warns(InferenceWarning, match="tied"):
        smols("I(y == 'yes') ~ 1", plan)
    deciding = long_sheet({"d": [None, "no", None] * 10})
    for settled in (plan.with_columns(deciding, rater="worker"), plan.with_columns(deciding)):
        assert_allclose(smols("C(y) ~ 1", settled).params, [[2 / 3, 1 / 3]])


def test_a_measurement_without_a_rater_is_one_more_rating():
    first = PLAN.with_columns({"y": np.ones(40)})
    plan = first.with_columns(long_sheet({"b": [0, 4]}), rater="worker")
    assert plan.rows.y[:3].tolist() == [0.5, 2.5, 1]
    with pytest.warns(DataWarning, match="replace"):
        assert plan.with_columns(long_sheet({"b": [3]}), rater="worker").rows.y.iloc[0] == 2


def test_mistakes_with_raters():
    sheet = long_sheet({"a": [1, 2], "b": [1, 3]})
    for given, options, words in [
        (sheet, {}, "duplicate keys.*rater="),
        (sheet, {"rater": "wroker"}, "'worker'"),
        (sheet.assign(worker="a"), {"rater": "worker"}, "Rater 'a' has duplicate keys"),
        (sheet.assign(worker=["a", "a", None, "b"]), {"rater": "worker"}, "empty in 1 row"),
        (sheet.assign(y=["1", "2", "about 1", "3"]), {"rater": "WORKER"}, "but for 'about 1'"),
        (sheet.assign(y=np.inf), {"rater": "worker"}, "infinite"),
        (sheet.assign(y="maybe"), {"rater": "worker", "rule": {"yes": 1}}, "'maybe'"),
    ]:
        with pytest.raises(DataError, match=words):
            PLAN.with_columns(given, **options)


# Whole clusters


def test_clusters_are_drawn_whole_as_often_as_their_chances_say():
    sizes, weights, found = DATA["query"].value_counts(), 0, []
    for seed in range(150):
        plan = labelled(plan_sample("y ~ x", POOL, r=40, cluster="query", rng=seed))
        counts = plan.rows["query"].value_counts()
        assert len(counts) == 40
        assert counts.equals(sizes[counts.index])
        weights += plan.sample.weight.reindex(DATA.index, fill_value=0) / 150
        results = smols("y ~ x", plan, target="ols")
        found.append(EXACT.between(*results.conf_int().to_numpy().T))
    large = DATA["query"].map(sizes) > 20
    assert_allclose([weights[large].mean(), weights[~large].mean()], 1, atol=0.03)
    assert counts.mean() > 1.3 * sizes.mean()
    assert np.mean(found) > 0.9


def test_a_plan_of_clusters_is_saved_extended_and_read_from_any_source(tmp_path, blocks):
    def plan(data, r):
        return plan_sample("y ~ x", data, r=r, cluster="query", proxy={"y": "guess"}, rng=1)

    larger = reloaded(labelled(plan(POOL, 20)), tmp_path).extend(15, POOL)
    assert larger.new_rows["query"].nunique() == 15
    POOL.to_parquet(tmp_path / "pool.parquet", row_group_size=170)
    blocks(300)
    assert_allclose(
        larger.sample.iloc[:, :3], plan(tmp_path / "pool.parquet", 35).sample.iloc[:, :3]
    )
    order = sheet_of(larger, tmp_path, shuffle=True)["query"]
    assert (order != order.shift()).sum() == 35
    full = labelled(larger)
    results = smols("y ~ x", full, proxy=larger.proxy, population=POOL, target="ols")
    assert (results.bse < smols("y ~ x", full, target="ols").bse).all()
    assert 35 < results.sample_size("x", margin=1.5 * results.bse["x"]) < 150
    with pytest.raises(OptionError, match="r counts clusters"):
        plan(POOL, 400)


# Advice


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_the_call_that_bounds_a_share_works_with_a_proxy():
    data = DATA.assign(y=1 * (DATA.y > 5.5), guess=1 * (DATA.guess > 5.5))
    given = {"proxy": {"y": "guess"}, "population": data.drop(columns="y")}
    advised = 0
    for seed in range(12):
        plan = plan_sample("y ~ 1", data, r=100, rng=seed)
        results = smols("y ~ 1", plan, **given)
        text = "".join(str(results.summary()).split())
        named = re.search(r"smglm\('y~1',plan,family='binomial',proxy=.*get_prediction", text)
        assert bool(named) == (results.conf_int().iloc[0, 0] < 0)
        if named:
            bounded = smglm("y ~ 1", plan, family="binomial", **given)
            ends = bounded.get_prediction(plan.rows[:1]).summary_frame().iloc[0, -2:]
            advised += 0 < ends.iloc[0] < data.y.mean() < ends.iloc[1] < 1
    assert advised >= 2


def test_a_slip_names_the_nearest_thing(tmp_path):
    for call, words in [
        (lambda: plan_sample("y ~ x", POOL, r=9, strata="query"), r"C\(g\).*cluster="),
        (lambda: plan_sample("y ~ x", POOL, r=9, mesured=DATA), "'measured'"),
        (lambda: PLAN.to_sheet(tmp_path / "a.csv", hide="guess"), "columns="),
        (lambda: PLAN.with_columns(DATA, annotator="a"), "rater="),
        (lambda: SamplePlan.from_rows(DATA, n=N, strata="query"), "probability="),
    ]:
        with pytest.raises(InputTypeError, match=words):
            call()


def test_a_study_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    POOL.to_csv("pool.csv", index=False)
    DATA.sample(80, random_state=0)[["id", "y"]].to_csv("old.csv", index=False)

    def run(text):
        assert main([*text.split()]) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    def fill(name, to, noise):
        sheet = pd.read_csv(name)
        sheet.assign(y=DATA.y.to_numpy()[sheet.plan_row] + noise).to_csv(to, index=False)
        return sheet

    old = f"--measured old.csv --key id --n {N}"
    run(f"plan y~x pool.csv -r 60 {old} --shuffle --columns id --save 1.plan --sheet 1.csv")
    assert fill("1.csv", "a.csv", 1).shape == fill("1.csv", "b.csv", -1).shape == (60, 3)
    old = "--measured 1.plan a.csv b.csv --rater who"
    assert "120 in all by 2 raters" in " ".join(
        run("fit y~x 1.plan a.csv b.csv --rater who").split()
    )
    run(f"plan y~z pool.csv -r 9 {old} --save 2.plan --sheet 2.csv")
    last = SamplePlan.load("2.plan")
    assert (last.r, len(last.ratings)) == (149, 120)
    assert_allclose(last.rows.y.dropna(), DATA.y.to_numpy()[last.sample.position[~last.sample.new]])
    run("plan y~x pool.csv -r 20 --cluster query --save 3.plan --sheet 3.csv")
    run("extend 3.plan pool.csv --more 5 --shuffle --save 4.plan --sheet 4.csv")
    assert pd.read_csv("4.csv")["query"].nunique() == 5
