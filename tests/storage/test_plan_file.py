import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import DataWarning, FileError, FormulaError, SamplePlan, plan_sample
from tests.support import assert_same_sample

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.plan"


def edit_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["plan.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"plan.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_round_trip(frame, path):
    frame["day"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(frame.k % 3, "D")
    frame["band"] = pd.cut(frame.z, [0, 50, 100])
    frame = frame.astype({"g": "category", "unit": "Int64"}).set_index(
        ["h", frame.index.rename("row")]
    )
    knots = np.array([49.0, 51.0])  # noqa: F841
    plan = plan_sample(
        "~ center(x) + bs(z, knots=knots) + C(day) + C(g, Sum) + flag + band", frame, r=300, rng=0
    )
    plan.save(path)
    loaded, y = SamplePlan.load(path), np.arange(300.0)
    pd.testing.assert_frame_equal(loaded.rows, plan.rows)
    assert_same_sample(loaded.fit(y), plan.fit(y))
    assert_allclose(loaded.fit(y).predict(frame), plan.fit(y).predict(frame))
    pd.testing.assert_frame_equal(loaded.extend(20, frame).sample, plan.extend(20, frame).sample)


def test_awkward_columns_are_kept(frame, path):
    plan = plan_sample("~ x", frame.assign(mixed=[1, "a", 2.5] * 1000, odd=Path("a")), r=50, rng=0)
    with pytest.warns(DataWarning, match="'odd'"):
        plan.save(path)
    rows = SamplePlan.load(path).rows
    assert rows.mixed.tolist() == plan.rows.mixed.tolist()
    assert (rows.odd == "a").all()


def test_the_callers_functions_need_trust(frame, path):
    def squash(values):
        return np.tanh(values)

    plan, y = plan_sample("~ squash(x)", frame, r=50, rng=0), np.arange(50.0)
    plan.save(path)
    loaded = SamplePlan.load(path)
    assert_same_sample(loaded.fit(y), plan.fit(y))
    with pytest.raises(FormulaError, match="trust=True"):
        loaded.fit(y).predict(frame)
    with pytest.raises(FormulaError, match="trust=True"):
        loaded.extend(5, frame)
    trusted = SamplePlan.load(path, trust=True)
    assert_allclose(trusted.fit(y).predict(frame), plan.fit(y).predict(frame))
    assert trusted.extend(5, frame).r == 55


@pytest.mark.parametrize(
    "code", ["I(x + len(open({!r}, 'w').name))", "np.save({!r}, x)", "x.to_csv({!r})"]
)
def test_no_code_from_the_file_runs(frame, path, tmp_path, code):
    code = code.format(str(tmp_path / "trace.npy"))

    def plant(manifest):
        manifest["plan"]["design"]["factors"][0].update(code=code, trusted=True)
        manifest["plan"]["expanded"] = f"~ {code}"

    plan_sample("~ x", frame, r=50, rng=0).save(path)
    edit_manifest(path, plant)
    plan = SamplePlan.load(path)
    results = plan.fit(np.arange(50.0))
    assert "Intercept" in str(results.summary())
    for action in (lambda: results.predict(frame), lambda: plan.extend(5, frame)):
        with pytest.raises(FormulaError, match="not run"):
            action()
    assert list(tmp_path.iterdir()) == [path]


def test_damage_is_an_error_or_harmless(frame, path):
    plan, y = plan_sample("~ x + g", frame, r=50, rng=0), np.arange(50.0)
    plan.save(path)
    content, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(content), size=100):
        for damaged in (
            content[:place],
            content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                loaded = SamplePlan.load(path)
            except FileError:
                refused += 1
            else:
                assert_same_sample(loaded.fit(y), plan.fit(y))
    assert refused > 150


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(version=99), "newer"),
        (lambda m: m["plan"]["facts"].update(r=7), "damaged"),
    ],
)
def test_files_that_cannot_be_used(frame, path, change, message):
    plan_sample("~ x", frame, r=50).save(path)
    edit_manifest(path, change)
    with pytest.raises(FileError, match=message):
        SamplePlan.load(path)


def test_a_failed_save_keeps_the_old_file(frame, path, monkeypatch):
    plan = plan_sample("~ x", frame, r=50)
    plan.save(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(FileError, match="No space"):
        plan.extend(5, frame).save(path)
    assert SamplePlan.load(path).r == 50
    assert list(path.parent.iterdir()) == [path]


def version_1_data():
    """Simulated without random numbers, so that it is the same under every NumPy."""
    k = np.arange(400)
    return pd.DataFrame(
        {"x": k * 37 % 101 / 8, "z": 100.0 + k * k % 23, "g": np.array(list("abc"))[k % 3]}
    )


def test_a_version_1_file_opens_whole():
    plan, data = SamplePlan.load(FIXTURES / "plan_v1.zip"), version_1_data()
    pd.testing.assert_frame_equal(plan.rows, data.loc[plan.rows.index], check_dtype=False)
    truth = 1 + 2 * data.x - data.z + 3 * (data.g == "b")
    measured = truth[plan.rows.index] + 1e-6 * np.cos(np.arange(plan.r))
    assert_allclose(plan.fit(measured).predict(data), truth)
    assert set(plan.rows.index) < set(plan.extend(10, data).rows.index)
