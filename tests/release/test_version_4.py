"""Version 4 of pickled results: refined fits, true ranks, and how the rows were chosen."""

import gzip
import json
import pickle

import pytest

from tests.release.version_4 import FOLDER, record

STORED = json.loads((FOLDER / "numbers.json").read_text())


def with_todays_advice(summary):
    """The cure for few clusters is not stored, and has changed."""
    if "as in pyfixest" not in " ".join(summary.split()):
        return summary
    old = "a wild cluster bootstrap, as in pyfixest, or dummies with cov_type='CR3'"
    return " ".join(summary.split()).replace(old, "cov_type='CR3' or res.wild_bootstrap(term)")


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_whole(name):
    found = record(pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes())))
    assert found["numbers"] == pytest.approx(STORED[name]["numbers"], rel=1e-7)
    wanted = with_todays_advice(STORED[name]["summary"])
    assert wanted == (
        " ".join(found["summary"].split()) if name == "redundant" else found["summary"]
    )
