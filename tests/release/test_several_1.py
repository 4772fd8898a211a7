"""Pickles of several fits, as they were first stored."""

import gzip
import json
import pickle

import pytest

from tests.release.several_1 import FOLDER, record

STORED = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_whole(name):
    found = record(pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes())))
    assert found["numbers"] == pytest.approx(STORED[name]["numbers"], rel=1e-7)
    assert found["summary"] == STORED[name]["summary"]
    assert found["labels"] == STORED[name]["labels"]
