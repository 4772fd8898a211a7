"""Whether the designs of real labelling studies cover: python benchmarks/studies.py [part ...].

People gave `polite` and `grade`. The `model_*` and `judge_*` columns are model-labelled.
"""

import os
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import parallel, percent, run_parts, table
from labelling import real
from several import flights, judged

from subsampled_ols import SamplePlan, plan_sample, smglm, smols

warnings.simplefilter("ignore")
REPEATS = int(os.environ.get("REPEATS", "300"))
# The right side, and the columns of the response, its proxy and the clusters.
PROBLEMS = {
    "Mean grade": ("judges", "1", "grade", "judge", "query"),
    "Top grade (9%)": ("judges", "1", "top", "top_guess", "query"),
    "Politeness": ("politeness", "hedge", "polite", "model_probability", None),
    "Log price": ("housing", "income + lights", "price", "predicted_lights", None),
    "Minutes late (skewed)": ("flights", "distance", "minutes", "dep_delay", "flight_num"),
    "Two hours late (2%)": ("flights", "1", "two_hours", "left_two_hours", "flight_num"),
}


@cache
def problem(name):
    source, right, y, guess, cluster = PROBLEMS[name]
    if source == "judges":
        data = judged().assign(top_guess=lambda rows: 1 * (rows.judge == 3))
    elif source == "flights":
        data = flights().sample(40_000, random_state=0).sort_index()
        data["two_hours"], data["left_two_hours"] = (
            1 * (data.delay > 120),
            1 * (data.dep_delay > 120),
        )
    else:
        data = real("politeness.csv" if source == "politeness" else "housing.parquet")
    known = data[[name for name in right.split(" + ") if name != "1"]]
    data = known.assign(y=data[y], guess=data[guess], group=data[cluster] if cluster else 0)
    formula = f"y ~ {right}"
    return data, data.drop(columns="y"), formula, smols(formula, data, method="FULL").params


def first_part(plan, data, count):
    """The plan, once the first rows of its shuffled sheet have been measured."""
    with tempfile.TemporaryDirectory() as folder:
        plan.to_sheet(path := Path(folder) / "a.csv", new_only=True, shuffle=True, columns=[])
        sheet = pd.read_csv(path)[:count]
    return plan.with_columns(sheet.assign(y=data.y.to_numpy()[sheet.plan_row]))


def planned(design, name, seed):
    data, pool, formula, _ = problem(name)
    rng, options, count = np.random.default_rng(seed), {"r": 200, "proxy": {"y": "guess"}}, None
    if "uniform" in design:
        options["measured"] = SamplePlan.from_rows(data.sample(200, random_state=rng), n=len(data))
    elif "planned" in design:
        options["measured"] = first_part(
            plan_sample("y ~ guess", pool, r=200, rng=seed), data, None
        )
    elif "picked" in design:
        options["measured"] = data.sample(2000, random_state=rng).nlargest(200, "y")
    elif "clusters" in design:
        options |= {"cluster": "group", "r": 12 if data.group.nunique() < 40 else 60}
    if "half" in design:
        options["r"], count = 2 * options["r"], None if "clusters" in design else 200
    plan = plan_sample(formula, pool, rng=seed, **options)
    if "raters" in design:  # simulated: each errs by as much as the responses vary
        rows = data.loc[plan.rows.index, ["y"]]
        sheets = [rows.sample(frac=share, random_state=rng) for share in (1, 0.5, 0.2)]
        noisy = [sheet + rng.normal(0, data.y.std(), sheet.shape) for sheet in sheets]
        return plan.with_columns(noisy, rater="who")
    return first_part(plan, data, plan.r // 2 if "half" in design and not count else count)


DESIGNS = [
    "200 new",
    "First half of 400",
    "200 uniform and 200 new",
    "200 planned and 200 new",
    "200 picked and 200 new",
    "200 uniform, and half of 400 new",
    "200 by three raters",
    "Whole clusters",
    "First half of twice the clusters",
]


def repeated(design, name):
    """For the fits without and with the proxy: the error, its coverage and any warning."""
    (_, pool, formula, truth), found = problem(name), []
    for seed in range(REPEATS):
        plan = planned(design, name, seed)
        for given in ({}, {"proxy": plan.proxy, "population": pool}):
            results = smols(formula, plan, target="ols", **given)
            low, high = results.conf_int().iloc[-1]
            error = results.params.iloc[-1] - truth.iloc[-1]
            found.append([error**2, low <= truth.iloc[-1] <= high, bool(results.warnings)])
    return np.array(found, float).reshape(REPEATS, 2, 3).T


def designs():
    """The last coefficient's squared error, over that of 200 new labels, and its coverage."""
    cases = [(d, k) for k in PROBLEMS for d in DESIGNS if PROBLEMS[k][-1] or "clusters" not in d]
    found, rows = dict(zip(cases, parallel(repeated, cases), strict=True)), []
    for (design, name), (squares, covered, warned) in found.items():
        ratios = squares.mean(axis=1) / found[DESIGNS[0], name][0].mean(axis=1)
        shares = (covered, warned, (1 - covered) * (1 - warned))
        cells = [" / ".join(map(percent, each.mean(axis=1))) for each in shares]
        rows.append([name, design, " / ".join(f"{ratio:.2f}" for ratio in ratios), *cells])
    header = ["Response", "Design", "Squared error", "Covered", "Warned", "Silent miss"]
    table("labelling-designs", header, rows, ["alone", "with the proxy"])


def of_bounded(name, r):
    (data, pool, formula, truth), found = problem(name), []
    for seed in range(REPEATS):
        plan = first_part(plan_sample(formula, pool, r=r, rng=seed), data, None)
        given = {"proxy": {"y": "guess"}, "population": pool, "target": "ols"}
        if smols(formula, plan, **given).conf_int().iloc[0, 0] < 0:
            results = smglm(formula, plan, family="binomial", **given)
            low, high = results.get_prediction(plan.rows[:1]).summary_frame().iloc[0, -2:]
            found.append([low <= truth.iloc[0] <= high, bool(results.warnings)])
    covered, warned = np.array(found, float).reshape(-1, 2).T
    shares = (covered, warned, (1 - covered) * (1 - warned))
    return [name, r, len(found), *(percent(each.mean()) for each in shares)]


def bounded():
    """The logit that the summary advises, in the samples whose interval for a share is below 0."""
    cases = [("Top grade (9%)", 40), ("Two hours late (2%)", 100), ("Two hours late (2%)", 200)]
    header = ["Response", "Labels", "Advised", "Covered", "Warned", "Silent miss"]
    table("bounded-shares", header, parallel(of_bounded, cases))


if __name__ == "__main__":
    run_parts(designs, bounded)
