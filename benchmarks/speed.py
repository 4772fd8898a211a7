"""Time, memory and accuracy beside the peers: python benchmarks/speed.py [work ...] [--write]."""

import itertools
import sys
import warnings
from functools import partial

import _peers as peers
import numpy as np
import pandas as pd
from _measure import (
    FLIGHT_COLUMNS,
    FLIGHT_MODEL,
    LATENESS,
    apart,
    at_its_best,
    flights_path,
    markdown,
    report,
)

from subsampled_ols import SubsampledOLS, datasets, smglm, smquantreg

REPEATS = 5
BLAS = ("statsmodels", "glum", "pyqreg")


def ours(formula, frame, *methods):
    return {f"smols {m}": partial(peers.ours, formula, frame, method=m, rng=1) for m in methods}


def narrow_peers(formula, frame, response, terms):
    import polars as pl

    used = list(dict.fromkeys([response, *itertools.chain(*terms.values())]))
    rows = frame[used].dropna()
    columns = [np.prod([rows[name] for name in term], axis=0) for term in terms.values()]
    x = np.column_stack([np.ones(len(rows)), *columns])
    return {
        "statsmodels": partial(peers.statsmodels, formula, frame),
        "pyfixest": partial(peers.pyfixest, formula, frame),
        "fereg": partial(peers.pyfixest, formula, frame, "fereg"),
        "polars-ols": partial(peers.polars_ols, response, terms, pl.from_pandas(frame[used])),
        "DuckDB": partial(peers.duckdb, response, terms, frame),
        "NumPy, matrix ready": partial(
            peers.numpy, rows[response].to_numpy(), x, ["Intercept", *terms]
        ),
        "read the columns": partial(peers.read_once, [frame[name].to_numpy() for name in used]),
    }


def flights(rows):
    frame = pd.read_parquet(flights_path())[:rows]
    terms = {name: (name,) for name in FLIGHT_COLUMNS}
    terms |= {f"{a}:{b}": (a, b) for a, b in itertools.combinations(FLIGHT_COLUMNS, 2)}
    terms |= {f"{name}**2": (name, name) for name in FLIGHT_COLUMNS}
    jobs = ours(FLIGHT_MODEL, frame, "FULL", "ICNLEV", "UNIF")
    jobs["smols ICNLEV, no kernel"] = partial(peers.without_kernel, jobs["smols ICNLEV"])
    return jobs | narrow_peers(FLIGHT_MODEL, frame, "delay", terms)


def songs(rows):
    frame = datasets.make_songs(rows or 515_345, rng=0)
    frame["year"] = np.log(frame["year"])
    formula = "year ~ " + " + ".join(frame.columns[1:])
    terms = {name: (name,) for name in frame.columns[1:]}
    return ours(formula, frame, "FULL", "ICNLEV") | narrow_peers(formula, frame, "year", terms)


def wide(rows):
    frame = datasets.make_regression("T3", rows or 500_000, 500, rng=0)
    y, x = frame.pop("y").to_numpy(), np.ascontiguousarray(frame)

    def fit(method, **options):
        results = SubsampledOLS(y, x).fit(method, **options)
        return results.params, results.bse

    return {
        "smols FULL": partial(fit, "FULL"),
        "smols RL": partial(fit, "RL", r=10_000, rng=1),
        "NumPy, matrix ready": partial(peers.numpy, y, x, list(frame.columns)),
        "NumPy X.T @ X alone": lambda: peers.read_once([x.T @ x]),
        "read the columns": partial(peers.read_once, [x]),
    }


def _lateness(rows):
    """The frame, and for the peers its design as a ready, scaled matrix with the delays."""
    frame = pd.read_parquet(flights_path())[:rows]
    columns = ["taxi_in", "taxi_out", "crs_elapsed", "distance"]
    complete = frame[["delay", *columns]].dropna().astype(float)
    pairs = itertools.combinations_with_replacement(columns, 2)
    x = np.column_stack([complete[columns], *(complete[a] * complete[b] for a, b in pairs)])
    return frame, (x - x.mean(axis=0)) / x.std(axis=0), complete["delay"].to_numpy()


def _iterative(function, formula, frame, **options):
    def fit(**sampling):
        results = function(formula, frame, **options, **sampling)
        return results.params, results.bse

    return {"smols FULL": partial(fit, method="FULL"), "smols auto": partial(fit, r=10_000, rng=1)}


def logit(rows):
    from glum import GeneralizedLinearRegressor

    frame, x, delay = _lateness(rows)
    late = 1.0 * (delay > 15)

    def peer():
        GeneralizedLinearRegressor(family="binomial", alpha=0).fit(x, late)

    return _iterative(smglm, f"I(delay > 15) ~ {LATENESS}", frame, family="binomial") | {
        "glum": peer
    }


def quantile(rows):
    from pyqreg import QuantReg

    frame, x, delay = _lateness(rows)
    x = np.asfortranarray(np.column_stack([np.ones(len(x)), x]))

    def peer():
        QuantReg(delay, x).fit(0.9)

    return _iterative(smquantreg, f"delay ~ {LATENESS}", frame, q=0.9) | {"pyqreg": peer}


# For each work, the peer against which speed is stated.
WORKS = {
    flights: "statsmodels",
    songs: "statsmodels",
    wide: "NumPy X.T @ X alone",
    logit: "glum",
    quantile: "pyqreg",
}


def error(found, exact):
    """Root mean square of the coefficients' errors, each in the exact fit's standard errors."""
    if found is None:
        return ""
    params, best, bse = (part.rename(peers.common_name) for part in (found[0], *exact))
    gaps = ((params - best) / bse)[params.index].to_numpy()
    return f"{np.sqrt(np.mean(gaps**2)):.2g}"


def in_this_process(work, name):
    with warnings.catch_warnings(action="ignore"):
        work(20_000)[name]()  # loads the libraries
    at_its_best(work(None)[name], REPEATS)


def run(work):
    """A peer may be quicker with one BLAS thread than with its default."""
    found = {
        name: apart(__file__, work.__name__, name, threads=("", "1") if name in BLAS else ("",))
        for name in work(20_000)
    }
    seconds, memory, results = ({name: k[part] for name, k in found.items()} for part in range(3))
    baseline = WORKS[work]
    exact = results.get("NumPy, matrix ready") or results.get("smols FULL")
    rows = [
        [
            name,
            f"{taken:.3f}",
            f"{seconds[baseline] / taken:.1f}×",
            f"{memory[name]:,.0f}",
            error(results[name], exact),
        ]
        for name, taken in seconds.items()
    ]
    header = ["", "seconds", f"speed against {baseline}", "extra MB", "error in exact SEs"]
    report("benchmarks.md", work.__name__, markdown(header, rows))


if __name__ == "__main__":
    by_name = {work.__name__: work for work in WORKS}
    names = [word for word in sys.argv[1:] if word != "--write"] or [*by_name]
    if names[0] == "--apart":
        in_this_process(by_name[names[1]], names[2])
    else:
        for name in names:
            run(by_name[name])
