"""refine=True beside the exact fit and other packages, on wide designs. Pass --write to record."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import patsy
from _measure import flights_path, markdown, report
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression, Ridge

from subsampled_ols import datasets, smglm, smols

SEEDS = 3
TOLERANCES = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8]
PATIENCE = 20  # seconds, after which a solver's tighter tolerances are not tried
SPLINES = (
    "(bs(np.log1p(taxi_out), df=6) + bs(np.log(distance), df=6) + bs(crs_dep_time, df=6))"
    " * C(day_of_week) + taxi_in * taxi_out"
)


def simulated(n, p, logit):
    data = datasets.make_regression("T3", n=n, p=p, rng=0)
    x, rng = data.iloc[:, 1:].to_numpy(), np.random.default_rng(1)
    y = 1.0 * (x @ rng.normal(size=p) / (2 * p**0.5) > rng.logistic(size=n)) if logit else data.y
    return x, np.asarray(y)


def flights(_n, _p, _logit):
    data = pd.read_parquet(flights_path()).dropna(subset=["delay", "taxi_in", "taxi_out"])[::3]
    return np.asfortranarray(patsy.dmatrix(SPLINES, data)[:, 1:]), 1.0 * (
        data.delay > 15
    ).to_numpy()


def timed(job):
    time.sleep(0.3)  # lets the previous job's threads stop spinning
    start = time.perf_counter()
    found = job()
    return time.perf_counter() - start, found


def peers(logit):
    glum = partial(GeneralizedLinearRegressor, family="binomial" if logit else "normal", alpha=0)
    if logit:
        plain = partial(LogisticRegression, C=np.inf, max_iter=300)
        solvers = ["lbfgs", "newton-cholesky"]
    else:
        plain, solvers = partial(Ridge, alpha=0, copy_X=True), ["sparse_cg", "cholesky"]
    return {
        "glum": [lambda tol: glum(solver="irls-ls", gradient_tol=tol)],
        "scikit-learn": [lambda tol, k=k: plain(solver=k, tol=tol) for k in solvers],
    }


def at_equal_accuracy(make, x, y, exact):
    """The time at the loosest tolerance that comes within 0.1 standard errors."""
    for tolerance in TOLERANCES:
        seconds, model = timed(partial(make(tolerance).fit, x, y))
        found = np.append(model.intercept_, model.coef_)
        if (np.abs(found - exact.params) / exact.bse).max() <= 0.1:
            return seconds
        if seconds > PATIENCE:
            break
    return np.inf


def line(name, source, n, p, logit):
    x, y = source(n, p, logit)
    data = pd.DataFrame(x, copy=False).add_prefix("x").assign(y=y)
    fit = partial(smglm, family="binomial") if logit else smols
    exact_time, exact = timed(partial(fit, "y ~ .", data, method="FULL", cov_type="HC0"))
    runs = [timed(partial(fit, "y ~ .", data, refine=True, rng=seed)) for seed in range(SEEDS)]
    ratios = np.array([found.bse / exact.bse for _, found in runs])
    distance = max(((found.params - exact.params) / exact.bse).abs().max() for _, found in runs)
    others = [
        min(at_equal_accuracy(make, x, y, exact) for make in solvers)
        for solvers in peers(logit).values()
    ]
    seconds = [np.median([seconds for seconds, _ in runs]), exact_time, *others]
    shown = [f"{value:.1f} s" if value < np.inf else "Not reached" for value in seconds]
    accuracy = f"{distance:.3f}", f"{ratios.min():.2f} to {ratios.max():.2f}"
    print(found := [f"{name}, {len(x):,} × {x.shape[1]:,}", *shown, *accuracy], flush=True)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [
        ("Logit, simulated", simulated, 300_000, 400, True),
        ("Least squares, simulated", simulated, 500_000, 500, False),
        ("Least squares, simulated", simulated, 200_000, 1500, False),
        ("Logit, flights with splines", flights, None, None, True),
    ]
    header = [
        "Model",
        "Refined",
        "FULL with HC0",
        "glum",
        "scikit-learn",
        "Distance",
        "Errors over exact",
    ]
    report("benchmarks.md", "refining", markdown(header, [line(*case) for case in cases]))
