"""Plans of version 4, from simulated data. Running this module made them; never run it again."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from subsampled_ols import SamplePlan, plan_sample, smols

FOLDER = Path(__file__).parents[1] / "fixtures" / "plans_4"


def simulated():
    rng, n = np.random.default_rng(6), 1500
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(80, size=n)})
    data["y"] = data.x + rng.normal(size=n)
    return data.assign(guess=data.y + rng.normal(size=n)).round(3)


def record(plan):
    results = smols("y ~ x", plan)
    larger = plan.extend(5, simulated().drop(columns="y")).sample
    numbers = [*results.params, *results.bse, *larger.position, *larger.expected]
    return {"numbers": numbers, "summary": str(results.summary())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pool = (data := simulated()).drop(columns="y")

    def planned(formula, r, **options):
        plan = plan_sample(formula, pool, r=r, rng=1, **options)
        return plan.with_columns(data.y[plan.new_rows.index[2:]])

    second = planned("y ~ 1", 30, measured=SamplePlan.from_rows(data[::50], n=len(data)))
    blank = plan_sample("y ~ x", pool, r=40, rng=1)
    rows = data.loc[blank.rows.index, ["y"]]
    plans = {
        "earlier": planned("y ~ x", 30, measured=second, proxy={"y": "guess"}),
        "picked": planned("y ~ x", 30, measured=data.nlargest(10, "y")),
        "clusters": planned("y ~ x", 12, cluster="g"),
        "raters": blank.with_columns([rows, rows[:20].round()], rater="who"),
    }
    FOLDER.mkdir()
    for name, plan in plans.items():
        plan.save(FOLDER / f"{name}.plan")
    stored = {name: record(plan) for name, plan in plans.items()}
    (FOLDER / "numbers.json").write_text(json.dumps(stored) + "\n")
