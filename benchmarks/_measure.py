"""Timing, peak memory and reporting, shared by the benchmarks. Memory needs Linux."""

import ctypes
import gc
import json
import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
STUDIES = DOCS / "studies"
FLIGHT_COLUMNS = ["taxi_in", "taxi_out", "dep_delay", "crs_elapsed"]
FLIGHT_MODEL = f"delay ~ ({' + '.join(FLIGHT_COLUMNS)})**2 + " + " + ".join(
    f"I({name}**2)" for name in FLIGHT_COLUMNS
)
LATENESS = "quadratic(taxi_in, taxi_out, crs_elapsed, distance)"


def flights_path():
    folder = os.environ.get("SMOLS_DATA_DIR")
    if not folder:
        sys.exit("Set SMOLS_DATA_DIR to the folder that holds flights_2008.parquet.")
    return Path(folder) / "flights_2008.parquet"


def interleaved(jobs, repeats):
    """The median seconds of each job, and its last result. A first round warms them up."""
    times, results = {name: [] for name in jobs}, {}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            gc.collect()
            time.sleep(0.3)  # lets the previous job's threads stop spinning
            start = time.perf_counter()
            results[name] = job()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(found[1:]) for name, found in times.items()}, results


def resident_megabytes(field):
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6


def extra_megabytes(job):
    """Peak resident memory during a job, beyond what was held before it."""
    import pyarrow

    gc.collect()
    pyarrow.default_memory_pool().release_unused()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_megabytes("VmRSS")
    job()
    return resident_megabytes("VmHWM") - before


def at_its_best(job, repeats):
    """In the process that ``apart`` started: print the least time, the memory and the result."""
    times, found = [], []

    def timed():
        start = time.perf_counter()
        found[:] = [job()]
        times.append(time.perf_counter() - start)

    megabytes = extra_megabytes(timed)
    while len(times) < repeats and sum(times) < 20:
        gc.collect()
        timed()
    result = found[0] and [part.to_dict() for part in found[0]]
    print(json.dumps([min(times), megabytes, result]))


def apart(script, *arguments, threads=("",)):
    """A contender's least seconds, extra megabytes, and coefficients with their errors.

    It runs in a process of its own, with the BLAS kernels that suit the processor, once for each
    number of BLAS ``threads``.
    """
    import pandas as pd

    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    runs = []
    for count in threads:
        own = environment | ({"OPENBLAS_NUM_THREADS": count} if count else {})
        command = [sys.executable, script, "--apart", *map(str, arguments)]
        text = subprocess.run(
            command, env=own, stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        runs.append(json.loads(text.splitlines()[-1]))
    seconds, megabytes, result = min(runs, key=lambda run: run[0])
    return seconds, megabytes, result and [pd.Series(part) for part in result]


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def report(page, name, text):
    """Print a table and, with --write, put it between its markers in a page of the docs."""
    print(f"\n{name}\n{text}", flush=True)
    if "--write" in sys.argv:
        before, rest = (DOCS / page).read_text().split(f"<!-- {name} -->")
        after = rest.split("<!-- end -->", 1)[1]
        (DOCS / page).write_text(f"{before}<!-- {name} -->\n{text}\n<!-- end -->{after}")
