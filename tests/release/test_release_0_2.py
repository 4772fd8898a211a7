"""Today's code against what release 0.2.0 gave and stored, on simulated data."""

import functools
import gzip
import json
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import subsampled_ols
from subsampled_ols import DataError, SamplePlan
from tests.release import cases_0_2 as cases

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")

RELEASED = json.loads(gzip.decompress((cases.FOLDER / "numbers.json.gz").read_bytes()))
# Release 0.3.0 corrected the fits with a proxy, quantiles' errors in thin tails and one joint test.
LATER = cases.FOLDER.parent / "0.3.0" / "numbers.json.gz"
CORRECTED = json.loads(gzip.decompress(LATER.read_bytes()))["corrected"]
DATA = cases.simulated_data()
NEW = DATA.dropna().head(3)


def assert_as_released(results, released):
    found = cases.record(results, NEW)
    assert found.pop("labels") == released["labels"]
    for name, values in found.items():
        assert_allclose(values, released[name], rtol=1e-6, atol=1e-9, err_msg=name)


def unpickled(name):
    return pickle.loads(gzip.decompress((cases.FOLDER / f"{name}.pickle.gz").read_bytes()))


@functools.cache
def loaded(name):
    return SamplePlan.load(cases.FOLDER / f"{name}.plan")


@pytest.mark.parametrize("name", RELEASED["fits"])
def test_a_seed_gives_the_released_fit(name):
    assert_as_released(cases.fit(name, DATA), CORRECTED.get(name, RELEASED["fits"][name]))


@pytest.mark.parametrize("name", [*cases.PLANS, "supplied"])
def test_a_seed_gives_the_released_plan(name):
    made, stored = cases.plan(name, DATA), loaded(name)
    pd.testing.assert_frame_equal(made.rows, stored.rows)
    pd.testing.assert_frame_equal(made.sample, stored.sample)


@pytest.mark.parametrize("name", cases.PLANS)
def test_a_released_plan_extends(name):
    larger = loaded(name).extend(25, DATA.drop(columns=cases.MEASURED))
    assert larger.new_rows.index.tolist() == RELEASED["added"][name]
    assert larger.rows.y[loaded(name).rows.index].equals(loaded(name).rows.y)


@pytest.mark.parametrize("name", RELEASED["studies"])
def test_a_released_plan_gives_the_released_study(name):
    plan, study, form = name.split("-")
    found = cases.study(loaded(plan), study, form, DATA)
    assert_as_released(found, CORRECTED.get(name, RELEASED["studies"][name]))


@pytest.mark.parametrize("name", RELEASED["pickles"])
def test_a_released_pickle_opens_whole(name):
    results = unpickled(name)
    assert_as_released(results, RELEASED["pickles"][name])
    assert_as_released(pickle.loads(pickle.dumps(results)), RELEASED["pickles"][name])
    assert "Regression Results" in str(results.summary())


def test_pickled_parts_of_results_open():
    parts, released = unpickled("parts"), RELEASED["parts"]
    assert str(parts["summary"]) == released["summary"]
    assert str(parts["t_test"]) == released["t_test"]
    assert_allclose(parts["margins"].summary_frame(), released["margins"])
    assert_allclose(parts["means"].summary_frame(), released["means"])
    assert parts["model"].endog_names == "event"
    assert isinstance(parts["refusal"], DataError)
    assert all(f is getattr(subsampled_ols, f.__name__) for f in parts["functions"])
