"""Effects, few clusters, instruments and time: python benchmarks/panels.py [part ...] [--write]."""

import itertools
import os
import warnings
from functools import cache

import numpy as np
import pandas as pd
from _hard import public
from _measure import flights_path
from calibration import parallel, percent, run_parts, table
from scipy.signal import lfilter

from subsampled_ols import SamplePlan, plan_sample, smglm, smols

warnings.simplefilter("ignore")
REPEATS = int(os.environ.get("REPEATS", "300"))
JUDGED = ["covered", "warned", "silent miss"]


def judged(fit, truth):
    """For each coefficient: its error, whether it is covered, and whether the fit warns."""
    low, high = fit.conf_int().loc[truth.index].to_numpy().T
    covered = (low <= truth) & (truth <= high)
    return [fit.params[truth.index] - truth, covered, np.full(len(truth), bool(fit.warnings))]


def figures(found):
    """Those of the coefficient that is covered least."""
    errors, covered, warned = np.array(found, float).transpose(1, 2, 0)
    worst = covered.mean(axis=1).argmin()
    shares = covered[worst], warned[worst], (1 - covered[worst]) * (1 - warned[worst])
    sizes = ", ".join(f"{size:.3g}" for size in np.sqrt(np.square(errors).mean(axis=1)))
    return [sizes, *(percent(np.mean(each)) for each in shares)]


def placebo_line(design, treated):
    """A false law in random states: of a cross-section, or from a random year of a panel."""
    rng, found = np.random.default_rng(treated), []
    if design == "census":
        data, formula = (
            public("wooldridge", "census2000"),
            "lweekinc ~ law + exper + expersq | educ",
        )
    else:
        data, formula = (
            public("causaldata", "castle").eval("state = sid"),
            "l_homicide ~ law | state + year",
        )
    states = data["state"].unique()
    for _ in range(REPEATS):
        law = data["state"].isin(rng.choice(states, treated, replace=False))
        law &= design == "census" or data["year"] >= rng.integers(2003, 2009)
        fit = smols(formula, data.assign(law=1.0 * law), groups="state")
        boot = fit.wild_bootstrap("law", reps=999, rng=rng)
        pvalues = fit.pvalues["law"], fit.fit(cov_type="CR3").pvalues["law"], boot.pvalue
        found.append([*(np.array(pvalues) < 0.05), bool(fit.warnings), bool(boot.warnings)])
    return [design, treated, *map(percent, np.mean(found, axis=0))]


def placebo():
    header = [
        "data",
        "treated states",
        "cluster",
        "CR3",
        "bootstrap",
        "cluster warns",
        "bootstrap warns",
    ]
    cases = list(itertools.product(["census", "castle"], [1, 2, 3, 5, 10, 25]))
    table("placebo-effects", header, parallel(placebo_line, cases))


@cache
def flights():
    columns = [
        "delay",
        "taxi_out",
        "taxi_in",
        "dep_delay",
        "carrier",
        "origin",
        "flight_num",
        "month",
    ]
    data = pd.read_parquet(flights_path(), columns=columns).dropna().reset_index(drop=True)
    data = data.astype({"carrier": "category", "origin": "category"})
    return data.assign(rare=1.0 * (data.delay > 180), left_late=1.0 * (data.dep_delay > 180))


@cache
def families():
    """Weeks worked by mothers. The proxy is simulated: the weeks, with an error of ten."""
    data = public("AER", "Fertility")
    noise = np.random.default_rng(0).normal(0, 10, len(data))
    return data.assign(
        more=1.0 * (data.morekids == "yes"),
        same=1.0 * (data.gender1 == data.gender2),
        guess=data.work + noise,
    )


FAMILY = "work ~ age + afam + hispanic + other | more ~ same"
SLOPES = "~ taxi_out + taxi_in | origin + flight_num"


def plan_line(name, rows, proxied):
    if name == "family size":
        data, formula, r, guess, terms = families(), FAMILY, 2000, "guess", ["more"]
    else:
        data = flights().sample(100_000, random_state=0, ignore_index=True)
        formula, r, terms = f"{name} {SLOPES}", 500, ["taxi_out", "taxi_in"]
        guess = "dep_delay" if name == "delay" else "left_late"
    y, truth, found = formula.split()[0], smols(formula, data).params[terms], []
    known, proxy = data.drop(columns=y), {y: guess} if proxied else None
    for seed in range(REPEATS):
        if rows == "uniform":
            plan = SamplePlan.from_rows(data.sample(r, random_state=seed), n=len(data))
        else:
            plan = plan_sample(formula, known, r=r, rng=seed)
            plan = plan.with_columns(data.loc[plan.rows.index, [y]])
        found.append(
            judged(smols(formula, plan, population=known, proxy=proxy, target="full"), truth)
        )
    return [name, rows, "yes" if proxied else "no", *figures(found)]


def plans():
    cases = list(itertools.product(["delay"], ["uniform", "planned"], [False, True]))
    cases += itertools.product(["rare", "family size"], ["planned"], [False, True])
    header = ["response", "rows", "proxy", "root mean square errors", *JUDGED]
    table("plans-effects", header, parallel(plan_line, cases))


SHARES = {
    "delay ~ taxi_out + taxi_in | carrier + origin": 0.03,
    "delay ~ taxi_out + taxi_in | carrier + month": 0.03,
    "delay ~ taxi_out + taxi_in | month": 0.03,
    "delay ~ taxi_out + taxi_in | origin": 0.1,
    f"delay {SLOPES}": 0.03,
    "rare ~ taxi_out + taxi_in | carrier": 0.03,
    "taxi_in ~ taxi_out | carrier + origin": 0.03,
    FAMILY: 0.25,
    FAMILY + " ": 0.03,
}


def share_line(formula, fraction):
    data, poisson = families() if "work" in formula else flights(), formula.startswith("taxi_in")
    fit = (lambda *k, **m: smglm(*k, family="poisson", **m)) if poisson else smols
    truth = fit(formula, data).params
    truth = truth[["more"]] if "more" in truth else truth
    options = {"fraction": fraction, "target": "full"}
    found = [judged(fit(formula, data, rng=seed, **options), truth) for seed in range(REPEATS)]
    return ["Poisson: " * poisson + formula.strip(), fraction, *figures(found)]


def shares():
    header = ["model", "fraction", "root mean square errors", *JUDGED]
    table("shares-effects", header, parallel(share_line, list(SHARES.items())))


def weak_line(strength, errors):
    """Simulated, with errors whose correlation with the first stage's is 0.9."""
    rng, found, inside, n = np.random.default_rng(0), [], [], 500
    for _ in range(3 * REPEATS):
        z, v, e = (
            rng.normal(size=(3, n)) if errors == "normal" else rng.exponential(size=(3, n)) - 1
        )
        d = (strength / n) ** 0.5 * z + v
        fit = smols("y ~ 1 | d ~ z", {"y": d + 0.9 * v + 0.44 * e, "d": d, "z": z}, cov_type="HC1")
        found.append(judged(fit, pd.Series({"d": 1.0})))
        inside.append(any(low <= 1 <= high for low, high in fit.anderson_rubin()))
    return [strength, errors, *figures(found)[1:], percent(np.mean(inside))]


def weak():
    cases = list(itertools.product([0, 2, 10, 30], ["normal", "skewed"]))
    header = ["expected F less 1", "errors", *JUDGED, "Anderson-Rubin covered"]
    table("weak-instruments", header, parallel(weak_line, cases))


def time_line(kind, periods, rho):
    """Simulated, with skewed autoregressive shocks that a panel's 20 units share."""
    rng, found, units = np.random.default_rng(0), [], 20 if kind == "DK" else 1
    for _ in range(2 * REPEATS):
        shocks = sum(rng.exponential(size=(2, k, periods + 50)) - 1 for k in (1, units))
        x, y = lfilter([1], [1, -rho], shocks)[..., 50:].reshape(2, -1)
        data = {"x": x, "y": y, "t": np.arange(len(x)) % periods}
        fit = smols("y ~ x", data, cov_type=kind, cov_kwds={"time": "t"})
        found.append(judged(fit, pd.Series({"x": 0.0})))
    return [kind, periods, rho, *figures(found)[1:]]


def over_time():
    cases = list(itertools.product(["HAC", "DK"], [15, 60, 250, 2000], [0.5, 0.9]))
    table(
        "over-time", ["errors", "periods", "autocorrelation", *JUDGED], parallel(time_line, cases)
    )


if __name__ == "__main__":
    run_parts(placebo, weak, over_time, shares, plans)
