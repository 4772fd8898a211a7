"""The README's table of situations: python benchmarks/situations.py [--write]."""

import tempfile
from pathlib import Path

import pandas as pd
from _measure import FLIGHT_MODEL, flights_path, interleaved, markdown, report
from labelling import HOUSING, SATELLITE, real
from segments import write_lake

from subsampled_ols import SamplePlan, plan_sample, smols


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
    fits = {
        "exact": lambda seed=0: smols(FLIGHT_MODEL, flights, method="FULL"),
        "share": lambda seed=0: smols(FLIGHT_MODEL, lake, fraction=0.01, rng=seed),
        "plan": lambda seed=0: study(cells, seed),
    }
    seconds = {name: f"{taken:.2g} s" for name, taken in interleaved(fits, 5)[0].items()}
    lines = [
        [
            "**Data at hand**: 2.3 million flights",
            '`smols(f, df, method="FULL")`',
            seconds["exact"],
            f"The exact fit, {margin(fits['exact'], 'dep_delay')}",
        ],
        [
            "**Too large to read**: a billion rows of Parquet",
            '`smols(f, "lake/", fraction=0.01)`',
            seconds["share"],
            f"{margin(fits['share'], 'dep_delay')} from 1% of the rows",
        ],
        [
            "**Costly to measure**: 1,000 of 46,418 map cells",
            "`plan_sample(f, df, r=1000, proxy=...)`, measure, and fit",
            seconds["plan"],
            f"{margin(fits['plan'], 'lights')}, where random rows give "
            + margin(lambda seed: uniform(cells, seed), "lights"),
        ],
    ]
    header = ["Situation", "Call", "Time", "95% interval of one slope"]
    report("../README.md", "situations", markdown(header, lines))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(write_lake(Path(folder)))
