"""Reading a share of the data: its coverage (the default), or with --speed its time and memory.

Coverage is about the fit to all rows, on frames whose rows do not repeat. Beside it stands that of
the usual errors on the same rows, which take each row to have been drawn by itself.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from _hard import HARD, TAME
from _measure import FLIGHT_MODEL, flights_path, interleaved, markdown, report
from calibration import table

from subsampled_ols import DataError, smglm, smols, smquantreg

REPEATS = int(os.environ.get("REPEATS", 300))
SMALL = "delay ~ taxi_in + dep_delay"
MODELS = {
    "least squares": partial(smols, SMALL),
    "logit": partial(smglm, "I(delay > 15) ~ taxi_out + distance", family="binomial"),
    "median": partial(smquantreg, "delay ~ taxi_out + distance"),
    "ICNLEV": partial(smols, SMALL, method="ICNLEV"),
}
ORDERS = {"as stored": None, "by origin": "origin", "by the response": "delay"}


@cache
def flights(order):
    columns = ["delay", "taxi_in", "taxi_out", "dep_delay", "distance", "origin"]
    frame = pd.read_parquet(flights_path(), columns=columns)
    return frame.sort_values(ORDERS[order], kind="stable") if ORDERS[order] else frame


def case(name, order):
    if name in MODELS:
        return MODELS[name], flights(order)
    formula, frame = (HARD | TAME)[name]()
    return partial(smols, formula), frame


def study(name, order, count):
    warnings.simplefilter("ignore")
    fit, frame = case(name, order)
    truth = fit(frame, method="FULL").params
    fraction = count / min(len(frame) // 8, 12_800)
    hits, usual, rejected, warned = [], [], [], []
    for seed in range(REPEATS):
        try:
            res = fit(frame, fraction=fraction, target="full", rng=seed)
        except DataError:
            warned.append(True)
            hits.append(np.ones(len(truth), bool))
            rejected.append(False)
            continue
        bounds = res.conf_int().reindex(truth.index)
        hits.append(~((truth < bounds[0]) | (truth > bounds[1])).to_numpy())
        known = res.params.dropna().index.intersection(truth.index)
        rows = np.eye(len(res.params))[res.params.index.get_indexer(known)]
        rejected.append(res.f_test((rows, truth[known])).pvalue < 0.05)
        warned.append(bool(res.warnings))
        if res.method == "SEGMENTS" and seed < 100:
            alone = fit(frame.loc[res.sample.index], method="FULL")
            usual.append(((alone.params - truth).abs().le(1.96 * alone.bse)).mean())
    hits, quiet = np.array(hits), ~np.array(warned)
    shares = [
        np.mean(usual) if usual else np.nan,
        hits.mean(),
        1 - quiet.mean(),
        hits[quiet].mean() if quiet.sum() >= 30 else np.nan,
        (~hits & quiet[:, None]).mean(axis=0).max(),
        (np.array(rejected) & quiet).mean(),
    ]
    row = [name, order, count, *("" if np.isnan(k) else f"{100 * k:.1f}" for k in shares)]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def coverage():
    cells = [(name, order, count) for name in MODELS for order in ORDERS for count in (64, 256)]
    cells += [(name, "as stored", count) for name in HARD | TAME for count in (64, 256, 1024)]
    cells = [cell for cell in cells if os.environ.get("ONLY", "") in " ".join(map(str, cell))]
    os.environ["SMOLS_THREADS"] = "1"
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(study, *zip(*cells, strict=True)))
    header = ["Model", "Order", "Segments", "Usual errors cover", "Ours cover", "Warned"]
    header += ["Cover if no warning", "Worst silent misses", "Silent joint rejections"]
    table("segments", header, rows)


def write_lake(folder):
    pq.write_table(pq.read_table(flights_path()), folder / "one.parquet", row_group_size=122_880)
    (folder / "lake").mkdir()
    for number in range(420):
        os.link(folder / "one.parquet", folder / "lake" / f"part-{number}.parquet")
    return folder / "lake"


def write_data(folder):
    write_lake(folder)
    flights = pq.read_table(flights_path())
    text = flights.to_pandas(types_mapper=pd.ArrowDtype).to_csv(index=False).encode()
    with open(folder / "large.csv", "wb") as file:
        file.write(text)
        for _ in range(19):
            file.write(text.partition(b"\n")[2])


def peak_megabytes(formula, path, options):
    """Of a whole process that makes this one fit."""
    code = (
        f"from subsampled_ols import smols; smols({formula!r}, {str(path)!r}, **{options!r}).bse;"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    return int(done.stdout) * 1024 / 1e6


def speed():
    warnings.simplefilter("ignore")
    share, rows = {"fraction": 0.01, "rng": 1}, []
    more = {"groups": "origin"}, {"weights": "distance"}, {"method": "ICNLEV"}
    with tempfile.TemporaryDirectory() as folder:
        write_data(Path(folder))
        for name, others in (("lake", more), ("large.csv", ())):
            path = Path(folder, name)
            calls = [(FLIGHT_MODEL, {"method": "FULL"}), (FLIGHT_MODEL, share)]
            calls += [(FLIGHT_MODEL, share | options) for options in others]
            calls += [(FLIGHT_MODEL + " + carrier", share)] * bool(others)
            jobs = {
                k: partial(lambda f, o, p: smols(f, p, **o).bse, *c, path)
                for k, c in enumerate(calls)
            }
            seconds = interleaved(jobs, 3)[0]
            for k, (formula, options) in enumerate(calls):
                call = ", ".join(
                    f"{key}={value!r}" for key, value in options.items() if key != "rng"
                )
                call = f"`{call}`" + ", with carrier dummies" * (formula != FLIGHT_MODEL)
                memory = f"{peak_megabytes(formula, path, options):,.0f}"
                rows.append(
                    [name, call, f"{seconds[k]:.2f}", f"{seconds[0] / seconds[k]:.1f}", memory]
                )
    header = [
        "Data",
        "Call",
        "Seconds",
        "Times as fast as the plain FULL",
        "Peak MB of the process",
    ]
    report("benchmarks.md", "segments", markdown(header, rows))


if __name__ == "__main__":
    speed() if "--speed" in sys.argv else coverage()
