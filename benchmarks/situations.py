"""The README's table of situations: python benchmarks/situations.py [--write]."""

import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from _measure import FLIGHT_MODEL, flights_path, interleaved, markdown, report
from labelling import HOUSING, SATELLITE, real
from refining import simulated
from segments import write_lake

from subsampled_ols import SamplePlan, plan_sample, smglm, smols


def study(cells, seed):
    known = cells.drop(columns=list(SATELLITE))
    plan = plan_sample(HOUSING, known, r=1000, proxy=SATELLITE, focus="lights", rng=seed)
    plan = plan.with_columns(cells.loc[plan.rows.index, list(SATELLITE)])
    return smols(HOUSING, plan, proxy=SATELLITE, population=known)


def uniform(cells, seed):
    return smols(HOUSING, SamplePlan.from_rows(cells.sample(1000, random_state=seed), n=len(cells)))


def margin(fit, name):
    """The median half-width of the 95% interval, over five seeds."""
    bounds = pd.DataFrame([fit(seed).conf_int().loc[name] for seed in range(5)])
    return f"±{(bounds[1] - bounds[0]).median() / 2:.2g}"


def main(lake):
    flights, cells = pd.read_parquet(flights_path()), real("housing.parquet")
    x, y = simulated(300_000, 400, logit=True)
    wide = partial(smglm, "y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y), family="binomial")
    fits = {
        "refined": lambda: wide(refine=True, rng=0),
        "wide": lambda: wide(method="FULL", cov_type="HC0"),
        "share": lambda seed=0: smols(FLIGHT_MODEL, lake, fraction=0.01, rng=seed),
        "plan": lambda seed=0: study(cells, seed),
        "exact": lambda: smols(FLIGHT_MODEL, flights, method="FULL"),
    }
    seconds = {name: f"{taken:.2g} s" for name, taken in interleaved(fits, 5)[0].items()}
    random = margin(lambda seed: uniform(cells, seed), "lights")
    lines = [
        [
            "**A wide model**: a logit on 300,000 simulated rows of 400 columns",
            "`refine=True`",
            f"The exact estimate in {seconds['refined']}, where FULL takes {seconds['wide']}",
        ],
        [
            "**Too large to read**: a billion rows of Parquet, which are one real file linked 420 "
            "times and held in the system's cache",
            "`fraction=0.01`",
            f"A slope to {margin(fits['share'], 'dep_delay')} in {seconds['share']}",
        ],
        [
            "**A costly response**: 1,000 of 46,418 real map cells are measured",
            "`plan_sample`, `proxy=`",
            f"A slope to {margin(fits['plan'], 'lights')}, where random rows give {random}",
        ],
        [
            "**Narrow data at hand**: 2.3 million real flights and 15 columns",
            '`method="FULL"`',
            f"The exact fit in {seconds['exact']}",
        ],
    ]
    header = ["Situation", "Use", "What you get on two cores"]
    report("../README.md", "situations", markdown(header, lines))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(write_lake(Path(folder)))
