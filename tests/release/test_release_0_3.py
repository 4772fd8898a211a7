"""Today's code against what release 0.3.0 gave and stored, on simulated data."""

import functools
import gzip
import json
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import SamplePlan
from tests.release import cases_0_3 as cases

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
NEW_REMARK = "The response's two columns are read as numbers of successes and failures.\n"
RELEASED = json.loads(gzip.decompress((cases.FOLDER / "numbers.json.gz").read_bytes()))


def assert_as_released(results, released):
    found = cases.record(results)
    assert found.pop("labels") == released["labels"]
    for name, values in found.items():
        assert_allclose(values, released[name], rtol=1e-6, atol=1e-9, err_msg=name)


@functools.cache
def loaded(name):
    return SamplePlan.load(cases.FOLDER / f"{name}.plan")


@pytest.mark.parametrize("name", RELEASED["fits"])
def test_a_seed_gives_the_released_fit(name):
    assert_as_released(cases.fit(name), RELEASED["fits"][name])


@pytest.mark.parametrize("name", cases.PLANS)
def test_a_seed_gives_the_released_plan_which_extends(name):
    made, stored = cases.plan(name), loaded(name)
    pd.testing.assert_frame_equal(made.rows, stored.rows)
    pd.testing.assert_frame_equal(made.sample, stored.sample)
    assert stored.extend(25, cases.RECORDS).new_rows.index.tolist() == RELEASED["added"][name]


@pytest.mark.parametrize("name", RELEASED["studies"])
def test_a_released_plan_gives_the_released_study(name):
    assert_as_released(cases.study(loaded(name.split("-")[0]), name), RELEASED["studies"][name])


@pytest.mark.parametrize("name", RELEASED["pickles"])
def test_a_released_pickle_opens_whole(name):
    results = pickle.loads(gzip.decompress((cases.FOLDER / f"{name}.pickle.gz").read_bytes()))
    released = RELEASED["pickles"][name]
    for each in (results, pickle.loads(pickle.dumps(results))):
        assert_as_released(each, released)
        assert str(each.summary()).replace(NEW_REMARK, "") == released["summary"]
        if "HC1" in released:
            assert_as_released(each.fit(cov_type="HC1"), released["HC1"])
