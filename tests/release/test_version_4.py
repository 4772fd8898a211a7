"""Version 4 of pickled results: refined fits, true ranks, and how the rows were chosen."""

import gzip
import json
import pickle
import re

import pytest

from tests.release.version_4 import FOLDER, record

STORED = json.loads((FOLDER / "numbers.json").read_text())


def without_advice(summary):
    """The cure for few clusters is today's, and not part of what was stored."""
    return re.sub(
        r"(?i)use (a wild|cov_type='CR3' or).*?('CR3'|\(term\))\.", "", " ".join(summary.split())
    )


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_whole(name):
    found = record(pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes())))
    assert found["numbers"] == pytest.approx(STORED[name]["numbers"], rel=1e-7)
    assert without_advice(found["summary"]) == without_advice(STORED[name]["summary"])
