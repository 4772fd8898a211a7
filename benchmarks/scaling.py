"""Growth in n and p: python benchmarks/scaling.py [rows | columns | files] [--write]."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from _measure import FLIGHT_MODEL, flights_path, interleaved, markdown, report, resident_megabytes

from subsampled_ols import SubsampledOLS, smols
from subsampled_ols.datasets import make_regression

METHODS = ["FULL", "ICNLEV", "UNIF"]


def rows():
    frame, lines = pd.read_parquet(flights_path()).select_dtypes("float"), []
    for n in (100_000, 1_000_000, 10_000_000):
        part = frame.take(np.arange(n) % len(frame))
        jobs = {m: partial(smols, FLIGHT_MODEL, part, method=m) for m in METHODS}
        lines.append(
            [f"{n:,}", *(f"{seconds:.3f}" for seconds in interleaved(jobs, 5)[0].values())]
        )
    report("benchmarks.md", "rows", markdown(["n", *METHODS], lines))


def columns():
    options = {
        "FULL": {"method": "FULL"},
        "RL, exact scores": {"method": "RL", "scores": "exact"},
        "RL, sketch": {"method": "RL", "scores": "sketch"},
        "UNIF": {"method": "UNIF"},
    }

    def fit(y, x, chosen):
        return SubsampledOLS(y, x).fit(**chosen).bse

    lines = []
    for p in (10, 25, 50, 100, 200, 400):
        frame = make_regression("T3", 500_000, p, rng=0)
        y, x = frame.pop("y").to_numpy(), np.ascontiguousarray(frame)
        jobs = {name: partial(fit, y, x, chosen) for name, chosen in options.items()}
        lines.append([p, *(f"{seconds:.3f}" for seconds in interleaved(jobs, 5)[0].values())])
    report("benchmarks.md", "columns", markdown(["p", *options], lines))


def repeat_file(path, n):
    """The real file, all columns, over and over in one Parquet file."""
    table = pq.read_table(flights_path())
    with pq.ParquetWriter(path, table.schema) as writer:
        for done in range(0, n, table.num_rows):
            writer.write_table(table[: n - done])


def fit_file(path, method):
    start = time.perf_counter()
    str(smols(FLIGHT_MODEL, path, method=method, rng=1, progress=False).summary())
    print(json.dumps([time.perf_counter() - start, resident_megabytes("VmHWM")]))


def files():
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        paths = {n: Path(folder) / f"{n}.parquet" for n in (10_000_000, 100_000_000)}
        for n, path in paths.items():
            repeat_file(path, n)
        for method in METHODS:
            commands = [
                [sys.executable, __file__, "--fit", path, method] for path in paths.values()
            ]
            runs = [[json.loads(subprocess.check_output(c)) for c in commands] for _ in range(3)]
            small, large = np.median(runs, axis=0)
            cells = [
                f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in (small, large)
            ]
            lines.append([method, *cells, *(f"{ratio:.2f}×" for ratio in large / small)])
    header = ["method", "10 million rows", "100 million rows", "growth in time", "in memory"]
    report("benchmarks.md", "files", markdown(header, lines))


if __name__ == "__main__":
    wanted = set(sys.argv[1:]) - {"--write"}
    if "--fit" in wanted:
        fit_file(*sys.argv[2:])
    for part in (rows, columns, files):
        if not wanted or part.__name__ in wanted:
            part()
