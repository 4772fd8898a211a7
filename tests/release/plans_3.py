"""Plan files of version 3, and pickles of their fits, from simulated data.

Running this module made them; never run it again.
"""

import json
import pickle
import warnings
from pathlib import Path

from subsampled_ols import SamplePlan, plan_sample, smglm, smols
from tests.release import cases_0_2

FOLDER = Path(__file__).parents[1] / "fixtures" / "plans_3"
DATA = cases_0_2.simulated_data()
RECORDS = DATA.drop(columns=cases_0_2.MEASURED)
COUNTS = {"family": "poisson", "exposure": "w"}
STUDIES = {
    "predictor": ("y ~ x + z", {"proxy": {"y": ["y_guess", "g"], "z": "z_guess"}}),
    "logit": ("event ~ x", {"proxy": {"event": "event_guess"}, "family": "binomial"}),
    "counts": ("visits ~ x", COUNTS),
    "mean": ("y ~ 1", {}),
    "clusters": ("y ~ x", {"proxy": {"y": "y_guess"}}),
}


def fit(name, plan):
    formula, options = STUDIES[name]
    return (smglm if "family" in options else smols)(formula, plan, population=RECORDS, **options)


def numbers(results):
    return [*results.params, *results.bse, *results.pvalues, *results.fit(target="full").bse]


def added(name, plan):
    return [] if name == "clusters" else plan.extend(20, RECORDS).new_rows.index.tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    stored = {}
    for name, (formula, options) in STUDIES.items():
        if name == "clusters":
            rows = DATA[DATA.unit.isin(DATA.unit.unique()[:12])].iloc[::3]
            plan = SamplePlan.from_rows(rows, n=len(DATA), cluster="unit")
        else:
            plan = plan_sample(formula, RECORDS, r=150, rng=3, **options)
            plan = plan.with_columns(DATA.loc[plan.rows.index, cases_0_2.MEASURED])
        plan.save(FOLDER / f"{name}.plan")
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(results := fit(name, plan)))
        stored[name] = {"numbers": numbers(results), "added": added(name, plan)}
    (FOLDER / "numbers.json").write_text(json.dumps(stored) + "\n")
