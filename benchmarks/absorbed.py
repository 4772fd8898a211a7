"""Clusters and absorbed effects beside pyfixest: python benchmarks/absorbed.py [part ...]."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import (
    FLIGHT_MODEL,
    extra_megabytes,
    flights_path,
    interleaved,
    markdown,
    report,
    resident_megabytes,
)
from calibration import run_parts

from subsampled_ols import smols

warnings.simplefilter("ignore")

SLOPES = "delay ~ taxi_in + taxi_out + dep_delay"
FLIGHTS = f"{SLOPES} | carrier + origin + dest + flight_num"
PANEL = f"y ~ {' + '.join(f'x{k}' for k in range(10))} | person + year + firm"


def panel(kind, n):
    """Simulated people over ten years, with a firm for every 23 of them."""
    rng, people, firms = np.random.default_rng(0), n // 10, n // 230
    person, year = np.divmod(np.arange(n), 10)
    firm = np.arange(n) % firms if kind == "difficult" else rng.integers(firms, size=n)
    if kind == "few movers":  # 5% of the people move once, and the rows are in no order
        moved = (rng.random(people) < 0.05)[person] & (year >= 5)
        firm = rng.integers(firms, size=(people, 2))[person, 1 * moved]
    codes = {"person": person, "year": year, "firm": firm}
    columns = {f"x{k}": rng.standard_normal(n) for k in range(10)}
    effects = sum(rng.standard_normal(each.max() + 1)[each] for each in codes.values())
    data = pd.DataFrame(columns | codes | {"y": columns["x0"] + effects + rng.standard_normal(n)})
    return data.sample(frac=1, random_state=0, ignore_index=True) if kind == "few movers" else data


def ours(formula, data, **options):
    found = smols(formula, data, method="FULL", **options)
    return found.params, found.bse


def pyfixest(formula, data, solver="MapDemeaner", vcov="iid"):
    """With the options that its docs give for large data."""
    import pyfixest as pf

    lean = {"copy_data": False, "store_data": False, "lean": True}
    found = pf.feols(formula, data, vcov=vcov, demeaner=getattr(pf, solver)(), **lean)
    return found.coef(), found.se()


def measured(job):
    """Seconds, extra megabytes and the result, from one run."""
    found = []

    def timed():
        start = time.perf_counter()
        found.extend([job(), time.perf_counter() - start])

    megabytes = extra_megabytes(timed)
    return found[1], megabytes, found[0]


def line(name, formula, data, solvers, repeats=3):
    jobs = {"ours": partial(ours, formula, data)}
    jobs |= {solver: partial(pyfixest, formula, data, solver) for solver in solvers}
    runs = [{key: measured(job) for key, job in jobs.items()} for _ in range(repeats)]
    seconds = {key: np.median([run[key][0] for run in runs]) for key in jobs}
    best, found = min(solvers, key=seconds.get), {key: runs[0][key][2] for key in jobs}
    memory = [f"{np.median([run[key][1] for run in runs]):,.0f}" for key in ("ours", best)]
    (params, errors), (their_params, their_errors) = found["ours"], found[best]
    gaps = ((params - their_params) / errors).abs().max(), (errors / their_errors - 1).abs().max()
    print(f"{name}: coefficients differ by {gaps[0]:.0e} errors, and errors by {gaps[1]:.0e}")
    times = [f"{seconds[key]:.2f}" if key in seconds else "" for key in ("ours", *SOLVERS)]
    ratio = f"{seconds[best] / seconds['ours']:.1f}"
    return [name, *times, ratio, *memory]


SOLVERS = ["MapDemeaner", "LsmrDemeaner"]


def effects():
    line("Warm-up", PANEL, panel("simple", 10_000), SOLVERS, 1)
    lines = [line("Flights, four effects", FLIGHTS, pd.read_parquet(flights_path()), SOLVERS)]
    for n in (10**6, 10**7):
        for kind in ("simple", "difficult", "few movers"):
            solvers = SOLVERS if kind == "simple" else SOLVERS[1:]
            name, repeats = f"{kind.capitalize()}, {n:,}", 3 if n == 10**6 else 1
            lines.append(line(name, PANEL, panel(kind, n), solvers, repeats))
            print(lines[-1], flush=True)
    header = ["data", "ours, s", "pyfixest, s", "its LSMR, s", "ratio", "ours, MB", "its MB"]
    report("benchmarks.md", "absorbed", markdown(header, lines))


def clusters():
    flights, dummies = pd.read_parquet(flights_path()), f"{SLOPES} + C(carrier) + C(origin)"
    rows = np.arange(len(flights))
    flights = flights.assign(some=rows * 7919 % 10_000, many=rows * 7919 % 100_000, w=1 + rows % 3)
    cases = {
        "The flight model, by origin": (FLIGHT_MODEL, "origin", {}),
        "The same, with weights": (FLIGHT_MODEL, "origin", {"weights": "w"}),
        "The same, by origin and dest": (FLIGHT_MODEL, ["origin", "dest"], {}),
        "The same, by 10,000 made-up clusters": (FLIGHT_MODEL, "some", {}),
        "The same, by 100,000": (FLIGHT_MODEL, "many", {}),
        "Three slopes, with carrier and origin dummies, by origin": (dummies, "origin", {}),
        "Three slopes and four absorbed effects, by origin": (FLIGHTS, "origin", {}),
    }
    lines = []
    for name, (formula, groups, options) in cases.items():
        plain = partial(ours, formula, flights, **options)
        seconds = interleaved({0: plain, 1: partial(plain, groups=groups)}, 5)[0]
        times = [f"{1000 * seconds[key]:,.0f}" for key in (0, 1)]
        lines.append([name, *times, f"{seconds[1] / seconds[0]:.1f}"])
    header = ["fit", "unclustered, ms", "clustered, ms", "ratio"]
    report("benchmarks.md", "clusters", markdown(header, lines))


def parquet():
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder) / "0.parquet"
        pd.read_parquet(flights_path()).to_parquet(first, row_group_size=122_880)
        for number in range(1, 42):
            (Path(folder) / f"{number}.parquet").hardlink_to(first)
        command = [sys.executable, __file__, "--fit", folder]
        found = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    header = ["errors", "rows", "seconds", "peak MB of the process"]
    lines = [each.split(";") for each in found.splitlines()]
    report("benchmarks.md", "absorbed-parquet", markdown(header, lines))


def fit_folder(folder):
    for name, groups in {"classical": None, "by origin": "origin"}.items():
        start, found = time.perf_counter(), smols(FLIGHTS, folder, groups=groups)
        seconds, peak = time.perf_counter() - start, resident_megabytes("VmHWM")
        print(f"{name};{found.nobs:,.0f};{seconds:.1f};{peak:,.0f}")


if __name__ == "__main__":
    if "--fit" in sys.argv:
        fit_folder(sys.argv[-1])
    else:
        run_parts(clusters, effects, parquet)
