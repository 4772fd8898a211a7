import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import mixed_frame

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("SMOLS_DATA_DIR"):
        pytest.skip("needs the real data: set SMOLS_DATA_DIR (see docs/architecture.md)")
    return Path(os.environ["SMOLS_DATA_DIR"])


@pytest.fixture(scope="session")
def flights(data_dir):
    return pd.read_parquet(data_dir / "flights_2008.parquet")


@pytest.fixture
def frame():
    return mixed_frame()


@pytest.fixture
def base():
    """Twelve rows on which y ~ x gives (1, 2)."""
    x = np.arange(1.0, 13)
    y = 1 + 2 * x + np.tile([0.1, -0.1, -0.1, 0.1], 3)
    return pd.DataFrame({"x": x, "y": y, "g": list("aaaabbbbcccc")})


@pytest.fixture
def blocks(monkeypatch):
    """Call it to set the rows in a block, and the number of threads."""

    def use(rows, threads=2):
        monkeypatch.setenv("SMOLS_BLOCK_ROWS", str(rows))
        monkeypatch.setenv("SMOLS_THREADS", str(threads))

    return use
