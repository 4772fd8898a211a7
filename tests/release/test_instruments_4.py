"""Stored fits with instruments, errors over time and a GLM's effects, and a plan for them."""

import gzip
import json
import pickle

import pytest

from subsampled_ols import SamplePlan, smols
from tests.release.instruments_4 import FOLDER, FORMULA, population, record

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
STORED = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_whole(name):
    results = pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))
    assert record(results) == pytest.approx(STORED[name], rel=1e-7)
    assert "Regression Results" in str(results.summary())


def test_the_plan_is_fitted_and_extended():
    plan, known = SamplePlan.load(FOLDER / "plan.zip"), population().drop(columns="y")
    assert record(smols(FORMULA, plan, population=known)) == pytest.approx(STORED["planned"])
    assert plan.extend(20, known).rows["y"].count() == 100
