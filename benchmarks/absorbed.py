"""Clusters, effects and instruments beside the peers: python benchmarks/absorbed.py [part ...]."""

import importlib
import json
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
    apart,
    at_its_best,
    flights_path,
    interleaved,
    markdown,
    report,
    resident_megabytes,
)
from calibration import run_parts

from subsampled_ols import smglm, smols

warnings.simplefilter("ignore")

SLOPES = "delay ~ taxi_in + taxi_out + dep_delay"
EFFECTS = "carrier + origin + dest + flight_num"
FLIGHTS = f"{SLOPES} | {EFFECTS}"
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


def ours(formula, data, family=None, **options):
    fit = partial(smglm, family=family) if family else smols
    found = fit(formula, data, method="FULL", **options)
    return found.params, found.bse


def as_fixest(package, formula, data, family=None, groups=None, **options):
    """With the options that pyfixest's docs give for large data."""
    peer = importlib.import_module(package)
    fits = {
        None: peer.feols,
        "poisson": peer.fepois,
        "binomial": partial(peer.feglm, family="logit"),
    }
    options |= {"copy_data": False, "store_data": False, "lean": True}
    found = fits[family](formula, data, vcov={"CRV1": groups} if groups else "iid", **options)
    return found.coef(), found.se()


def pyfixest(formula, data, **options):
    """With the faster of its solvers. Only the simple panel suits its default."""
    solver = "MapDemeaner" if data.attrs.get("kind") == "simple" else "LsmrDemeaner"
    demeaner = getattr(importlib.import_module("pyfixest"), solver)()
    return as_fixest("pyfixest", formula, data, demeaner=demeaner, **options)


def linearmodels(formula, data, groups):
    from linearmodels.iv import IV2SLS

    rows = data[["delay", "taxi_in", "dep_delay", "taxi_out", groups]].dropna()
    clusters = pd.factorize(rows[groups])[0]
    found = IV2SLS.from_formula(formula, rows).fit(
        cov_type="clustered", clusters=clusters, debiased=True
    )
    return found.params, found.std_errors


def hdfe_stream(formula, folder, family=None, groups=None):
    import hdfe_stream

    fit = hdfe_stream.fepois_stream if family else hdfe_stream.feols_stream
    with tempfile.TemporaryDirectory() as work:
        fit(formula, f"{folder}/*.parquet", workdir=work, vcov={"CRV1": groups})


CONTENDERS = {
    "ours": ours,
    "fereg": partial(as_fixest, "fereg"),
    "pyfixest": pyfixest,
    "linearmodels": linearmodels,
    "hdfe-stream": hdfe_stream,
}
COUNTS = f"~ taxi_out + distance + crs_elapsed | {EFFECTS}"
OF_FLIGHTS = {
    "Flights, least squares": (FLIGHTS, {}),
    "Flights, Poisson": (f"taxi_in {COUNTS}", {"family": "poisson"}),
    "Flights, logit": (f"late {COUNTS}", {"family": "binomial"}),
    "Flights, one instrument": (f"delay ~ taxi_in | {EFFECTS} | dep_delay ~ taxi_out", {}),
    "Flights, weighted": (FLIGHTS, {"weights": "distance"}),
    "No effects": ("delay ~ 1 + taxi_in + [dep_delay ~ taxi_out]", {}),
}
PANELS = {
    f"{kind.capitalize()} panel, {n:,} rows": (kind, n)
    for n in (10**6, 10**7)
    for kind in ("simple", "difficult", "few movers")[: 3 if n == 10**6 else 2]
}


def job(case, contender, *, small):
    if case in PANELS:
        kind, n = PANELS[case]
        (data := panel(kind, 10_000 if small else n)).attrs["kind"] = kind
        return partial(CONTENDERS[contender], PANEL, data)
    data, (formula, options) = pd.read_parquet(flights_path()), OF_FLIGHTS[case]
    data = data[:: 50 if small else 1].assign(late=lambda k: 1.0 * (k.delay > 15) + 0 * k.delay)
    return partial(CONTENDERS[contender], formula, data, groups="origin", **options)


def line(case, contenders):
    found = {name: apart(__file__, case, name) for name in contenders}
    params, errors = found["ours"][2]
    for name, (_, _, (their_params, their_errors)) in list(found.items())[1:]:
        gaps = (
            ((params - their_params) / errors).abs().max(),
            (errors / their_errors - 1).abs().max(),
        )
        print(
            f"{case}, {name}: coefficients differ by {gaps[0]:.0e} errors, errors by {gaps[1]:.0e}"
        )
    cells = [f"{seconds:.2f} s, {megabytes:,.0f} MB" for seconds, megabytes, _ in found.values()]
    print(cells, flush=True)
    return [case, *cells]


def effects():
    """pyfixest is left out where it is slowest, and for instruments, where its LSMR fails."""
    contenders, lines = ["ours", "fereg", "pyfixest"], []
    for case in [*list(OF_FLIGHTS)[:-1], *PANELS]:
        without = "instrument" in case or "10,000,000" in case
        lines.append([*line(case, contenders[: 3 - without]), ""][:4])
    report("benchmarks.md", "absorbed", markdown(["", *contenders], lines))


def instruments():
    contenders = ["ours", "linearmodels"]
    report(
        "benchmarks.md",
        "instruments",
        markdown(["", *contenders], [line("No effects", contenders)]),
    )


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
    fitted = smols(FLIGHTS, flights, groups="origin")
    further = {
        "The same, with CR3": partial(ours, FLIGHTS, flights, groups="origin", cov_type="CR3"),
        "The same, only `wild_bootstrap`": lambda: fitted.wild_bootstrap(
            "taxi_in", rng=0
        ).conf_int(),
        "The same, with HAC over 20 rows": partial(
            ours, FLIGHTS, flights, cov_type="HAC", cov_kwds={"maxlags": 20}
        ),
    }
    for name, taken in interleaved(further, 3)[0].items():
        lines.append([name, times[0], f"{1000 * taken:,.0f}", f"{taken / seconds[0]:.1f}"])
    header = ["fit", "unclustered, ms", "clustered, ms", "ratio"]
    report("benchmarks.md", "clusters", markdown(header, lines))


def from_files(case, copies, contenders):
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder) / "0.parquet"
        pd.read_parquet(flights_path()).to_parquet(first, row_group_size=122_880)
        for number in range(1, copies):
            (Path(folder) / f"{number}.parquet").hardlink_to(first)
        found = [apart(__file__, case, name, folder) for name in contenders]
    cells = [f"{seconds:.1f} s, {megabytes:,.0f} MB" for seconds, megabytes, _ in found]
    return [f"{case}, {copies} copies", *cells, ""][:3]


def parquet():
    both, cases = ["ours", "hdfe-stream"], ["Flights, least squares", "Flights, Poisson"]
    lines = [from_files(cases[0], 4, both), *(from_files(case, 42, both[:1]) for case in cases)]
    report("benchmarks.md", "absorbed-parquet", markdown(["", *both], lines))


def in_this_process(case, contender, folder=None):
    if folder is None:
        job(case, contender, small=True)()  # loads the libraries
        return at_its_best(job(case, contender, small=False), 7)
    (formula, options), start = OF_FLIGHTS[case], time.perf_counter()
    CONTENDERS[contender](formula, folder, groups="origin", **options)
    return print(json.dumps([time.perf_counter() - start, resident_megabytes("VmHWM"), None]))


if __name__ == "__main__":
    if "--apart" in sys.argv:
        in_this_process(*sys.argv[2:])
    else:
        run_parts(clusters, effects, instruments, parquet)
