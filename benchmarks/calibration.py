"""Coverage of 95% intervals: python benchmarks/calibration.py [part ...] [--write]."""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
from _measure import FLIGHT_MODEL, STUDIES, flights_path, markdown
from threadpoolctl import threadpool_limits

from subsampled_ols import SubsampledOLS, smols
from subsampled_ols.datasets import make_regression
from subsampled_ols.simulation import simulate

METHODS = ["auto", "BLEV", "ALEV", "SLEV", "IC", "RL", "ICNLEV", "RLNLEV", "PLNLEV", "PL", "UNIF"]
KINDS = ["MN", "T3", "LN", "T1"]
ERRORS = ["normal", "t(3)", "heteroskedastic"]
DESIGNS, REPEATS = 4, 150
SCHEMES = list(itertools.product(["beta0", "ols"], [True, False]))


def parallel(function, cases):
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def run_parts(*parts):
    """Those named on the command line, or all."""
    wanted = set(sys.argv[1:]) - {"--write"}
    for part in parts:
        if not wanted or part.__name__ in wanted:
            part()


def percent(share):
    return f"{100 * share:.1f}"


def with_error(share, error):
    return f"{percent(share)} ± {percent(error)}"


def rate(flags):
    return with_error(np.mean(flags), np.std(flags) / len(flags) ** 0.5)


def table(name, header, rows, parts=()):
    """Print a study and, with --write, store it. ``parts`` names the figures in "a / b" cells."""
    found, columns = pd.DataFrame(list(rows), columns=header).astype(str), {}
    for title, cells in found.items():
        if not cells.str.contains(" / ").any():
            columns[title] = cells
            continue
        split = cells.str.split(" / ", expand=True)
        columns |= {f"{title}: {part}": split[k] for k, part in enumerate(parts)}
    print(f"\n{name}\n{markdown(header, found.to_numpy())}", flush=True)
    if "--write" in sys.argv:
        pd.DataFrame(columns).to_csv(STUDIES / f"{name}.csv", index=False)


def simulated(kind, errors, seed, n=5000, p=10):
    """A model with these errors, its true coefficients, and a function for fresh errors."""
    data = make_regression(kind, n, p, rng=seed)
    x, beta0 = data.drop(columns="y"), np.array(data.attrs["beta0"])
    spread = 0.5 + np.minimum(x["x1"].abs().to_numpy(), 5) / 2

    def noise(rng, rows):
        if errors == "t(3)":
            return rng.standard_t(3, len(rows))
        return rng.standard_normal(len(rows)) * (1 if errors == "normal" else spread[rows])

    y = x @ beta0 + noise(np.random.default_rng([seed, 1]), np.arange(n))
    return SubsampledOLS(y, x), beta0, noise


def coverage(model, beta0, noise, methods, sizes, target, **options):
    truth = {"beta0": beta0, "errors": noise} if target == "beta0" else {}
    with warnings.catch_warnings(action="ignore"):
        found = simulate(model, methods, sizes, target=target, **truth, **options)
    return found[found["quantity"] == "beta"]


def grid_cells(kind, errors, seed):
    study = simulated(kind, errors, seed)
    return pd.concat(
        coverage(
            *study, METHODS, [200, 1000], target, replace=replace, repeats=REPEATS, rng=seed
        ).assign(data=kind, errors=errors, replace=replace)
        for target, replace in SCHEMES
    )


def grid():
    runs = pd.concat(parallel(grid_cells, itertools.product(KINDS, ERRORS, range(DESIGNS))))
    keys = ["data", "errors", "method", "target", "replace", "r"]
    cells = (
        runs.groupby(keys, sort=False)
        .agg(
            coverage=("coverage", "mean"),
            error=("coverage_se", lambda errors: np.linalg.norm(errors) / len(errors)),
            warned=("warned", "mean"),
        )
        .reset_index()
    )
    if "--write" in sys.argv:
        cells.to_csv(STUDIES / "designs.csv", index=False, float_format="%.4f")
    print(cells.groupby(["method", "data"])["coverage"].agg(["min", "max"]))


@cache
def flight_study():
    """The truth is the full fit; fresh errors are its residuals with random signs."""
    frame = pd.read_parquet(flights_path())
    model = SubsampledOLS.from_formula(FLIGHT_MODEL, frame)
    full = model.fit("FULL")
    residuals = full.resid.reindex(frame.index).to_numpy()
    return model, full.params, lambda rng, rows: residuals[rows] * rng.choice([-1, 1], len(rows))


def flight_line(method):
    repeats = 1000 if method in ("auto", "RLNLEV", "ICNLEV") else 300
    found = [
        coverage(
            *flight_study(), method, 10_000, target, replace=replace, repeats=repeats, rng=0
        ).iloc[0]
        for target, replace in SCHEMES
    ]
    shares = [(f.coverage, f.coverage_se, f.worst_coverage) for f in found]
    cells = [" / ".join(map(percent, each)) for each in shares]
    return [method, repeats, *cells, percent(np.mean([f.warned for f in found]))]


def flights():
    schemes = [f"{t}, {'with' if replace else 'without'} replacement" for t, replace in SCHEMES]
    lines = parallel(flight_line, [(method,) for method in METHODS])
    table("flights", ["method", "repeats", *schemes, "warned"], lines, ["mean", "error", "worst"])


def growing_line(kind, n):
    p = round(n**0.4)
    study = simulated(kind, "normal", 0, n, p)
    found = coverage(*study, ["IC", "RL", "PL"], 20 * p, "beta0", repeats=200, rng=0)
    return [kind, f"{n:,}", p, *map(with_error, found["coverage"], found["coverage_se"])]


def growing():
    lines = parallel(growing_line, itertools.product(["MN", "T3"], [2000, 20_000, 200_000]))
    table("growing", ["data", "n", "p", "IC", "RL", "PL"], lines)


def joint_line(kind):
    """The null is true of beta0, or of the full fit, and each repeat has new data."""
    rejected = []
    for seed in range(1000):
        model, beta0, _ = simulated(kind, "normal", seed)
        truths = {"auto": beta0, "ICNLEV": model.fit("FULL").params.to_numpy()}
        tests = [
            model.fit(m, r=500, rng=seed).wald_test((np.eye(10)[:3], truths[m][:3])) for m in truths
        ]
        full = model.fit("FULL").f_test((np.eye(10)[:3], beta0[:3]))
        rejected.append([test.pvalue < 0.05 for test in (*tests, full)])
    return [kind, *map(rate, np.transpose(rejected))]


def joint():
    lines = parallel(joint_line, [(kind,) for kind in KINDS])
    table("joint", ["data", "auto (beta0)", "ICNLEV (ols)", "FULL"], lines)


def cluster_line(method, replace):
    rng, unit, hits = np.random.default_rng(0), np.arange(20_000) // 100, []
    options = {} if method == "FULL" else {"r": 2000, "replace": replace}
    for _ in range(1000):
        x, y = rng.standard_normal((2, 200))[:, unit] + rng.standard_normal((2, len(unit)))
        plain = smols("y ~ x", {"x": x, "y": y}, method=method, cov_type="HC3", rng=rng, **options)
        hits.append([fit.pvalues["x"] > 0.05 for fit in (plain.fit(groups=unit), plain)])
    return [method, "" if method == "FULL" else replace, *map(rate, np.transpose(hits))]


def clusters():
    lines = parallel(cluster_line, [("auto", True), ("auto", False), ("FULL", True)])
    table("clusters", ["method", "replace", "cluster", "HC3"], lines)


def covariance_line(kind, r):
    study = simulated(kind, "normal", 0)
    found = [
        coverage(*study, "ICNLEV", r, "ols", cov_type=cov_type, repeats=200, rng=0).iloc[0]
        for cov_type in ("HC3", "HC2", "HC0", "nonrobust", "asymptotic")
    ]
    return [kind, r, *(with_error(line.coverage, line.coverage_se) for line in found)]


def covariances():
    lines = parallel(covariance_line, itertools.product(["MN", "LN", "T1"], [100, 1000]))
    table("covariances", ["data", "r", "HC3", "HC2", "HC0", "nonrobust", "asymptotic"], lines)


if __name__ == "__main__":
    run_parts(covariances, joint, clusters, growing, flights, grid)
