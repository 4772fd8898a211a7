"""A sheet is written whole or not at all."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from subsampled_ols import FileError, plan_sample

WRITER = """
import resource, signal, sys
from subsampled_ols import FileError, datasets, plan_sample

plan = plan_sample("~ x1", datasets.make_regression("MN", p=2, rng=0), r=1000, rng=0)
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    plan.to_sheet(sys.argv[1], "z")
except FileError as error:
    print(error)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs a limit on the size of files")
@pytest.mark.parametrize(
    ("name", "handler"), [("a.csv", "SIG_DFL"), ("a.csv", "SIG_IGN"), ("a.xlsx", "SIG_IGN")]
)
def test_a_write_that_is_killed_or_fails_leaves_no_sheet(tmp_path, name, handler):
    command = [sys.executable, "-B", "-c", WRITER, tmp_path / name, handler]
    done = subprocess.run(command, capture_output=True, text=True)
    if handler == "SIG_DFL":
        assert done.returncode == -signal.SIGXFSZ
        assert not (tmp_path / name).exists()
    else:
        assert "Cannot write" in done.stdout
        assert "Traceback" not in done.stderr
        assert not list(tmp_path.iterdir())


def test_a_file_system_without_links_still_never_overwrites(base, tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    plan = plan_sample("~ x", base, r=8, rng=0, method="UNIF")
    plan.to_sheet(path := tmp_path / "a.csv", "z")
    with pytest.raises(FileError, match="never written over"):
        plan.to_sheet(path, "other")
    assert list(pd.read_csv(path)) == ["plan_row", "x", "y", "g", "z"]
    assert list(tmp_path.iterdir()) == [path]
