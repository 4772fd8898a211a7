"""Version 3 of pickled results and plan files: shares of the data, studies and whole clusters."""

import json
import pickle

import pytest

from subsampled_ols import SamplePlan
from tests.release import absorbed_3, plans_3
from tests.release.version_3 import FOLDER, numbers

STORED = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_whole(name):
    results = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert numbers(results) == pytest.approx(STORED[name], rel=1e-7)
    assert "Regression Results" in str(results.summary())


def test_absorbed_effects_open_whole():
    results = pickle.loads((FOLDER / "absorbed.pickle").read_bytes())
    stored = json.loads((FOLDER / "absorbed.json").read_text())
    assert absorbed_3.numbers(results) == pytest.approx(stored, rel=1e-7)
    assert "Levels of g^year" in str(results.summary())


STUDIES = json.loads((plans_3.FOLDER / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_plan_opens_fits_and_extends(name):
    plan, stored = SamplePlan.load(plans_3.FOLDER / f"{name}.plan"), STUDIES[name]
    assert plans_3.added(name, plan) == stored["added"]
    pickled = pickle.loads((plans_3.FOLDER / f"{name}.pickle").read_bytes())
    for results in (plans_3.fit(name, plan), pickled):
        assert plans_3.numbers(results) == pytest.approx(stored["numbers"], rel=1e-6)
        assert "Regression Results" in str(results.summary())
