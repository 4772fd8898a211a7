"""Growth in n and p, and files.

python benchmarks/scaling.py [rows | columns | decodes] [--write]
"""

import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import _peers as peers
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from _measure import (
    FLIGHT_COLUMNS,
    FLIGHT_MODEL,
    flights_path,
    interleaved,
    markdown,
    report,
    resident_megabytes,
)
from pyarrow import csv

from subsampled_ols import SubsampledOLS, smols
from subsampled_ols.datasets import make_regression

METHODS = ["FULL", "ICNLEV", "UNIF"]
LARGE = 100_000_000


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


@cache
def scratch():
    """A folder that lasts until the script ends."""
    return tempfile.TemporaryDirectory()


@cache
def repeated(n):
    """The real file, all columns, over and over in one Parquet file."""
    table, path = pq.read_table(flights_path()), Path(scratch().name) / f"{n}.parquet"
    with pq.ParquetWriter(path, table.schema) as writer:
        for done in range(0, n, table.num_rows):
            writer.write_table(table[: n - done])
    return path


def fit_files(method, *paths):
    return smols(FLIGHT_MODEL, list(paths), method=method, rng=1, progress=False)


def peak_megabytes(method, path):
    return float(subprocess.check_output([sys.executable, __file__, "--fit", method, path]))


def decodes():
    table, text = pq.read_table(flights_path())[:LARGE], Path(scratch().name) / "flights.csv"
    csv.write_csv(table, text)
    works = {
        "100 million Parquet rows": (repeated(LARGE), peers.decode_parquet),
        "The flights as CSV": (text, peers.read_csv),
    }
    lines, methods = [], METHODS[:2]
    for name, (path, read) in works.items():
        jobs = {"Arrow": partial(read, path, ["delay", *FLIGHT_COLUMNS])}
        seconds = interleaved(jobs | {m: partial(fit_files, m, path) for m in methods}, 3)[0]
        unit = seconds.pop("Arrow")
        cells = [
            f"{taken:.2f} s, {taken / unit:.1f} decodes, {peak_megabytes(method, path):.0f} MB"
            for method, taken in seconds.items()
        ]
        lines.append([name, f"{unit:.2f} s", *cells])
    report("benchmarks.md", "decodes", markdown(["data", "one decode", *methods], lines))


if __name__ == "__main__":
    wanted = set(sys.argv[1:]) - {"--write"}
    if "--fit" in wanted:
        fit_files(*sys.argv[2:])
        print(resident_megabytes("VmHWM"))
    for part in (rows, columns, decodes):
        if not wanted or part.__name__ in wanted:
            part()
