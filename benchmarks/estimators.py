"""GLMs and quantiles: python benchmarks/estimators.py [part ...] [--write]."""

import warnings

import numpy as np
import pandas as pd
import patsy
from _hard import MEDICAL, new_york, public
from _measure import LATENESS, flights_path
from calibration import parallel, percent, run_parts, table

from subsampled_ols import (
    SubsampledGLM,
    SubsampledQuantReg,
)

warnings.simplefilter("ignore")

REPEATS = 400


def flights():
    return (
        pd.read_parquet(
            flights_path(), columns=["delay", "taxi_in", "taxi_out", "crs_elapsed", "distance"]
        )
        .dropna()
        .sample(500_000, random_state=0)
    )


def glm(formula, family):
    return lambda data: SubsampledGLM.from_formula(formula, data, family=family)


def quantile(formula, q):
    return lambda data: SubsampledQuantReg.from_formula(formula, data, q=q)


def medical():
    return public("sampleSelection", "RandHIE")


def cancellations():
    return new_york()[["cancelled", "carrier", "origin", "hour"]].astype(
        {"carrier": "category", "origin": "category"}
    )


CASES = {
    "late": (glm(f"I(delay > 15) ~ {LATENESS}", "binomial"), flights),
    "very late": (glm(f"I(delay > 180) ~ {LATENESS}", "binomial"), flights),
    "delay, q = 0.5": (quantile(f"delay ~ {LATENESS}", 0.5), flights),
    "delay, q = 0.9": (quantile(f"delay ~ {LATENESS}", 0.9), flights),
    "cancellations, logit": (glm("cancelled ~ carrier + origin + hour", "binomial"), cancellations),
    "medical costs, Poisson": (glm(MEDICAL, "poisson"), medical),
    "positive costs, gamma with log link": (
        glm(MEDICAL, ("gamma", "log")),
        lambda: medical().query("meddol > 0"),
    ),
    "medical costs, q = 0.9": (quantile(MEDICAL, 0.9), medical),
}


def covers(fit, truth):
    """NaN for a coefficient that either fit reports as NaN, which warns."""
    return ((fit.params - truth).abs() < 1.96 * fit.bse).where((fit.params - truth).notna())


def coverage_cell(hits):
    shares = pd.DataFrame(hits).astype(float).mean()
    return f"{percent(shares.mean())} / {percent(shares.min())}"


def coverage_line(name):
    make, data = CASES[name][0], CASES[name][1]()
    model = make(data)
    truth = model.fit("FULL").params

    def cell(fit):
        found = [(covers(f, truth), bool(f.warnings)) for f in map(fit, range(REPEATS))]
        hits, warned = zip(*found, strict=True)
        return f"{coverage_cell(hits)} / {percent(np.mean(warned))}"

    def on_new_data(seed):
        return make(data.sample(len(data), replace=True, random_state=seed)).fit(rng=seed)

    about_full = cell(lambda seed: model.fit(target="full", rng=seed))
    return [name, f"{model.fit(rng=0).r:,}", about_full, cell(on_new_data)]


def coverage():
    header = ["model", "r", "target full", "target beta0"]
    table(
        "estimators",
        header,
        parallel(coverage_line, [(name,) for name in CASES]),
        ["mean", "worst", "warned"],
    )


def efficiency_line(name):
    data = flights()
    model = CASES[name][0](data)
    truth = model.fit("FULL").params
    right = (
        "(taxi_in + taxi_out + crs_elapsed + distance)**2 + I(taxi_in**2) + I(taxi_out**2) + "
        "I(crs_elapsed**2) + I(distance**2)"
    )
    root = np.linalg.qr(np.asarray(patsy.dmatrix(right, data)), mode="r")
    errors = [
        np.nanmean(
            [
                np.square(
                    root @ (model.fit(method, r=10_000, rng=seed).params - truth).to_numpy()
                ).sum()
                for seed in range(400)
            ]
        )
        for method in ("auto", "UNIF")
    ]
    return [name, f"{errors[0] / errors[1]:.3f}"]


def efficiency():
    lines = parallel(efficiency_line, [(name,) for name in list(CASES)[:4]])
    table("efficiency", ["model", "error of auto over that of UNIF"], lines)


if __name__ == "__main__":
    run_parts(efficiency, coverage)
