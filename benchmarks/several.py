"""Several responses and functions of estimates: python benchmarks/several.py [part ...].

People gave `polite` and `grade`. The `model_*` and `judge_*` columns are model-labelled.
"""

import os
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import flights_path, markdown, report
from calibration import parallel, percent, run_parts, table
from labelling import real

from subsampled_ols import plan_sample, smglm, smols, smquantreg

REPEATS = int(os.environ.get("REPEATS", "1000"))
SHARE = Path(tempfile.gettempdir()) / "smols_several.parquet"
F1 = "2 * both / either"


@cache
def flights():
    data = pd.read_parquet(flights_path()).dropna(subset=["delay", "taxi_in", "taxi_out"])
    return data.assign(
        long=1 * (data.distance > 1000),
        late=1 * (data.delay > 15),
        left_late=1 * (data.dep_delay > 15),
        very_late=1 * (data.delay > 300),
        minutes=data.delay.clip(lower=0),
        kind=np.digitize(data.delay, [0, 15, 120]),
    ).reset_index(drop=True)


@cache
def judged():
    data = real("judges.csv").assign(judge=lambda table: table.judge_olz_gpt4o)
    return data.assign(y=1 * (data.grade >= 2), j=1 * (data.judge >= 2), top=1 * (data.grade == 3))


def lifts(many):
    return many.delta_method("long / Intercept")


def shares(many):
    return many.summary_frame().set_index("response").iloc[:, 1:]


def function(text, many):
    return many.delta_method(text)


ON_FLIGHTS = {
    "Lifts": ("late + minutes + very_late ~ long", lifts),
    "Ratio of means": ("taxi_in + taxi_out ~ 1", partial(function, "taxi_in / taxi_out")),
    "Ratio of skewed means": ("minutes + late ~ 1", partial(function, "minutes / late")),
    "F1": ("cbind(both=late * left_late, either=late + left_late) ~ 1", partial(function, F1)),
    "Class shares": ("C(kind) ~ 1", shares),
}
ON_LABELS = {
    "F1, relevance": (judged, "cbind(both=y * j, either=y + j) ~ 1", {"y": "j"}, F1),
    "F1, top grade": (
        judged,
        "cbind(both=top * (judge == 3), either=top + (judge == 3)) ~ 1",
        {"top": "top_guess"},
        F1,
    ),
    "F1, politeness": (
        partial(real, "politeness.csv"),
        "cbind(both=polite * model_label, either=polite + model_label) ~ 1",
        {"polite": "model_label"},
        F1,
    ),
    "Class shares": (judged, "C(grade) ~ 1", {"grade": "judge"}, None),
    "Ratio of shares": (judged, "C(grade) ~ 1", {"grade": "judge"}, "grade[3] / grade[2]"),
    "Difference of shares": (judged, "C(grade) ~ 1", {"grade": "judge"}, "grade[1] - grade[2]"),
    "Lift of hedging": (
        partial(real, "politeness.csv"),
        "cbind(polite) ~ hedge",
        {"polite": "model_label"},
        "hedge / Intercept",
    ),
}


def judge(fit, estimates, truth):
    """For each estimate, whether it is covered, and whether a warning concerns it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = estimates(many := fit()).reindex(truth.index)
    texts = [*many.warnings, *(str(each.message) for each in caught)]
    covered = (found.iloc[:, 4] <= truth) & (truth <= found.iloc[:, 5])
    general = [text for text in texts if not text.startswith("For ")]
    named = " ".join(text.partition(": ")[0] + "," for text in texts if text not in general)
    warned = [
        bool(general) or (f" {k}," in named if k in many else bool(named)) for k in truth.index
    ]
    return np.column_stack([covered, warned])


def line(label, found, names):
    covered, warned = np.moveaxis(np.array(found, bool), 2, 0)
    return [
        [label, name, *map(percent, (hit.mean(), flag.mean(), (~hit & ~flag).mean()))]
        for name, hit, flag in zip(names, covered.T, warned.T, strict=True)
    ]


def of_flights(name, way):
    (formula, estimates), data = ON_FLIGHTS[name], flights()
    truth = estimates(smols(formula, data, method="FULL"))["coef"]
    options = {"data": data, "r": 5000} if way == "sample" else {"data": SHARE, "fraction": 0.05}
    fits = (partial(smols, formula, target="ols", rng=k, **options) for k in range(REPEATS))
    return line(f"{name}, {way}", [judge(fit, estimates, truth) for fit in fits], truth.index)


def of_labels(name):
    source, formula, proxy, text = ON_LABELS[name]
    data, estimates = source(), partial(function, text) if text else shares
    data = data.assign(top_guess=1 * (data.judge == 3)) if "judge" in data else data
    truth, found = estimates(smols(formula, data, method="FULL"))["coef"], []
    for seed in range(REPEATS):
        plan = plan_sample(f"~{formula.partition('~')[2]}", data, r=300, rng=seed)
        pool = data.drop(columns=list(proxy))
        fit = partial(smols, formula, plan, proxy=proxy, population=pool, target="ols")
        found.append(judge(fit, estimates, truth))
    return line(f"{name}, 300 labels", found, truth.index)


def show(name, parts):
    header = ["Study", "Estimate", "Covered", "Warned", "Silent miss"]
    table(name, header, [row for part in parts for row in part])


def coverage():
    """A sample of 5,000 flights, and 5% of a file of them in their own order."""
    flights().to_parquet(SHARE, row_group_size=2000)
    show(
        "functions-flights",
        parallel(of_flights, [(name, way) for name in ON_FLIGHTS for way in ("sample", "share")]),
    )
    SHARE.unlink()


def labels():
    """300 labels, with a model's label as the proxy."""
    show("functions-labels", parallel(of_labels, zip(ON_LABELS)))


METRICS = "delay + dep_delay + taxi_in + taxi_out + late + left_late + minutes + I(delay > 60)"
PLACEBOS = {
    "All of 20,000 flights": partial(smols, f"{METRICS} ~ treat", method="FULL", cov_type="HC1"),
    "A sample of 2,000": partial(smols, f"{METRICS} ~ treat", r=2000),
    "Treated by flight number": partial(
        smols, f"{METRICS} ~ by_number", method="FULL", groups="flight_num"
    ),
    "Three logits, sampled": partial(
        smglm, "late + left_late + I(delay > 60) ~ treat", family="binomial", r=2000
    ),
    "Five quantiles, sampled": partial(
        smquantreg, "jittered ~ treat", q=[0.1, 0.3, 0.5, 0.7, 0.9], r=2000
    ),
}


def of_placebo(name):
    found = []
    for seed in range(REPEATS):
        rng = np.random.default_rng(seed)
        data = flights().sample(20_000, random_state=rng)
        data["treat"] = rng.integers(2, size=len(data))
        data["by_number"] = rng.integers(2, size=10_000)[data.flight_num.astype(int)]
        data["jittered"] = data.delay + rng.random(len(data))
        many = PLACEBOS[name](data, rng=seed)
        term = many.params.index[-1]
        adjusted = [many.adjusted_pvalues(term, way).min() for way in ("holm", "max-t")]
        found.append([many.pvalues.loc[term].min(), *adjusted, many.joint_test(term).pvalue])
    return [name, *map(percent, (np.array(found, float) < 0.05).mean(axis=0))]


def placebo():
    """How often any test rejects at 5%, for a random treatment that does nothing."""
    columns = ["Rows", "Unadjusted", "Holm", "max-t", "Joint test"]
    table("max-t", columns, parallel(of_placebo, zip(PLACEBOS)))


def best(call):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def speed():
    """Twenty responses against one, and nine quantiles against one, on 2 million simulated rows."""
    rng, n, rows = np.random.default_rng(0), 2_000_000, []
    data = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(20)})
    right = " + ".join(data)
    responses = {f"y{k}": k * data.x0 + rng.standard_normal(n) for k in range(20)}
    data = data.assign(**responses, g=rng.integers(1000, size=n), w=rng.uniform(1, 2, n))
    data["f"] = pd.Categorical(rng.integers(30, size=n))
    cases = {
        "Exact": ("", {"method": "FULL"}),
        "Exact, absorbed effect": ("| g", {}),
        "Exact, weights and a factor": ("+ f", {"method": "FULL", "weights": "w"}),
        "Exact, HC1": ("", {"method": "FULL", "cov_type": "HC1"}),
        "Exact, clusters": ("", {"method": "FULL", "groups": "g"}),
        "Default sample": ("", {}),
    }
    for name, (more, options) in cases.items():
        formulas = (f"{left} ~ {right} {more}" for left in ("y1", " + ".join(responses)))
        rows.append([name, *(best(partial(smols, k, data, **options)) for k in formulas)])
    fit = partial(smquantreg, f"y1 ~ {right}", data, method="FULL")
    rows.append(
        ["Exact quantiles", *(best(partial(fit, q=q)) for q in (0.5, np.arange(1, 10) / 10))]
    )
    cells = [[name, f"{one:.2f}", f"{all_:.2f}", f"{all_ / one:.1f}"] for name, one, all_ in rows]
    report("benchmarks.md", "several", markdown(["Fit", "One (s)", "Several (s)", "Ratio"], cells))


if __name__ == "__main__":
    run_parts(coverage, labels, placebo, speed)
