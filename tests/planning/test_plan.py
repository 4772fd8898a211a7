import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import DataError, OptionError, RankWarning, plan_sample
from subsampled_ols.datasets import make_regression
from tests.support import mixed_frame

RIGHT = "~ x + z + C(g)"


@pytest.fixture
def frame():
    frame = mixed_frame().dropna(subset="y")
    return frame.assign(tag="t" + frame.index.astype(str)).set_axis(frame.index * 3 + 7)


@pytest.fixture
def plan(frame):
    return plan_sample(RIGHT, frame.drop(columns="y"), r=200, rng=0)


def test_the_fit_equals_statsmodels(frame, plan):
    rows = frame.loc[plan.rows.index]
    pd.testing.assert_frame_equal(plan.rows, rows.drop(columns="y"))
    expected = smf.wls("y" + RIGHT, rows, weights=plan.sample.weight).fit(cov_type="HC3")
    shuffled = rows.sample(frac=1, random_state=0)
    for found in (
        plan.fit(rows.y.to_numpy()),
        plan.fit(shuffled.y),
        plan.fit(shuffled),
        plan.fit(shuffled[["tag", "y"]].reset_index(drop=True), key="tag"),
        plan.fit(shuffled.set_index("tag").y, key="tag"),
        plan.fit(shuffled[["g", "tag", "y"]], key=["g", "tag"]),
    ):
        assert_allclose(found.params, expected.params)
        assert_allclose(found.bse, expected.bse)
    assert (found.fit(target="ols").bse < found.bse).all()
    assert_allclose(found.predict(rows), expected.fittedvalues)
    clustered = expected.model.fit(cov_type="cluster", cov_kwds={"groups": rows.unit})
    assert_allclose(plan.fit(rows.y, groups="unit").bse, clustered.bse)


def test_certain_rows_count_towards_r():
    plan = plan_sample("y ~ .", make_regression("T1", rng=0), r=100, rng=0)
    assert plan.sample.certain.any()
    assert plan.rows.index.nunique() == plan.r == 100


def test_bad_measurements(frame, plan):
    y = frame.y[plan.rows.index]
    for bad, message in [
        (pd.concat([y, y[:1]]), "duplicate keys"),
        (y.reset_index(drop=True), "unknown keys"),
        (y.iloc[1:], "missing for 1 planned row"),
        (y.mask(y == y.max()), "missing for 1 planned row"),
        (y.to_numpy()[1:], "200 rows were planned"),
        (y.astype(object).mask(y == y.max(), "lost"), "'lost'"),
        (y.mask(y == y.max(), np.inf), "infinite"),
        (pd.DataFrame({"a": y, "b": y}), "which of"),
    ]:
        with pytest.raises(DataError, match=message):
            plan.fit(bad)


def test_a_round_trip_through_csv(frame, plan, tmp_path):
    plan.rows.to_csv(tmp_path / "sheet.csv")
    sheet, y = pd.read_csv(tmp_path / "sheet.csv"), frame.y[plan.rows.index]
    with pytest.raises(DataError, match="which of"):
        plan.fit(sheet, key="tag")
    assert_allclose(plan.fit(sheet.assign(y=y.to_numpy()), key="tag").params, plan.fit(y).params)


def test_a_duplicate_index_needs_a_key(frame):
    plan = plan_sample(RIGHT, frame.set_axis([0] * len(frame)), r=100, rng=0)
    with pytest.raises(DataError, match="unique key="):
        plan.fit(plan.rows.y)
    assert plan.fit(plan.rows[["tag", "y"]], key="tag").r == 100


def test_missing_at_random_is_said_and_covers():
    data = make_regression("T3", 600, 3, rng=0)
    full, rng, hits = smf.ols("y ~ x1 + x2 + x3", data).fit().params, np.random.default_rng(0), []
    for _ in range(200):
        plan = plan_sample("y ~ .", data, r=500, rng=rng)
        results = plan.fit(plan.rows.y[rng.random(500) < 0.5], missing="drop", target="ols")
        hits.append(np.abs(results.params - full) < 1.96 * results.bse)
    assert 0.92 < np.mean(hits) < 0.98
    assert "missing at random" in " ".join(str(results.summary()).split())


def test_extend_keeps_every_row(frame, plan):
    larger = plan.extend(50, frame)
    assert (plan.r, larger.r, len(larger.new_rows)) == (200, 250, 50)
    assert larger.rows.index.difference(larger.new_rows.index).equals(plan.rows.index)
    direct = plan_sample(RIGHT, frame, r=250, rng=0)
    pd.testing.assert_frame_equal(
        larger.sample.drop(columns="new"), direct.sample.drop(columns="new")
    )


def test_extend_ignores_columns_added_since(frame):
    plan = plan_sample("~ .", frame[["x", "g"]], r=100, rng=0)
    assert plan.extend(10, frame).fit(np.arange(110)).params.size == 4


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f[:-1],
        lambda f: f[::-1],
        lambda f: f.drop(columns="z"),
        lambda f: f.reset_index(drop=True),
        lambda f: f.assign(z=f.z.mask(f.z == f.z.median(), 50.0) + 1e-9 * (f.index == f.index[9])),
        lambda f: f.replace({"g": {"a": "aa"}}),
    ],
)
def test_extend_refuses_other_data(frame, plan, change):
    with pytest.raises(DataError, match="not the data that were planned on"):
        plan.extend(10, change(frame))


def test_a_missed_level_is_reported_before_measuring(frame):
    frame.loc[frame.index[5], "g"] = "rare"
    with pytest.warns(RankWarning, match="rare"):
        plan_sample(RIGHT, frame, r=50, method="UNIF", rng=0)


def test_bad_plans(frame):
    for options in ({"r": 3}, {"r": 10**6}, {"r": 100, "method": "FULL"}):
        with pytest.raises(OptionError):
            plan_sample(RIGHT, frame, **options)
    with pytest.raises(OptionError, match="with_columns"):
        plan_sample("np.log(y) ~ x", frame, r=100).fit(np.ones(100))
