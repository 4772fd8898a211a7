"""Version 3 of pickled results, which holds fits to a share of the data."""

import json
import pickle

import pytest

from tests.release.version_3 import FOLDER, numbers

STORED = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_whole(name):
    results = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert numbers(results) == pytest.approx(STORED[name], rel=1e-7)
    assert "Regression Results" in str(results.summary())
