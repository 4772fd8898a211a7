"""Plan files of version 4, as they were first stored."""

import json

import pytest

from subsampled_ols import SamplePlan
from tests.release.plans_4 import FOLDER, record

STORED = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_plan_opens_whole(name):
    found = record(SamplePlan.load(FOLDER / f"{name}.plan"))
    assert found["numbers"] == pytest.approx(STORED[name]["numbers"], rel=1e-7)
    assert found["summary"] == STORED[name]["summary"]
