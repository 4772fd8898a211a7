"""The calls whose results under release 0.2.0 are recorded in tests/fixtures/0.2.0.

The records were made once, by that release. Never make them again, and never change a case.
"""

import itertools

import numpy as np
import pandas as pd

from subsampled_ols import SamplePlan, plan_sample, smglm, smols, smquantreg
from tests.release import cases

FOLDER = cases.FOLDER.parent / "0.2.0"
RIGHT = " ~ x + z + g"
RESPONSES = {"binomial": "event", "poisson": "visits", "gamma": "cost"}
LINKS = {
    "binomial": ["logit", "probit", "cloglog", "log", "identity"],
    "poisson": ["log", "identity", "sqrt"],
    "gamma": ["inverse", "log", "identity"],
}
MODELS = {
    "ols": (smols, "y" + RIGHT, {}),
    "logit": (smglm, "event" + RIGHT, {"family": "binomial"}),
    "poisson": (smglm, "visits" + RIGHT, {"family": "poisson"}),
    "gamma": (smglm, "cost" + RIGHT, {"family": ("gamma", "log")}),
    "median": (smquantreg, "y" + RIGHT, {}),
    "tail": (smquantreg, "cost ~ x + h", {"q": 0.9}),
}
SAMPLES = {
    "FULL": {"method": "FULL"},
    "auto": {"r": 900},
    "UNIF": {"method": "UNIF", "r": 900},
    "ICNLEV": {"method": "ICNLEV", "r": 900, "replace": False},
}
VARIATIONS = {
    "plain": {},
    "weights": {"weights": "w"},
    "subset": {"subset": "z > -1"},
    "HC1": {"cov_type": "HC1", "use_t": True},
    "population": {"cov_type": "population"},
    "cluster": {"groups": "unit", "target": "beta0"},
    "two-way": {"groups": ["unit", "year"], "target": "beta0"},
    "CR3": {"groups": "unit", "cov_type": "CR3", "target": "beta0"},
}
MEASURED = ["y", "event", "visits", "cost", "answer", "z"]


def simulated_data():
    return pd.read_parquet(FOLDER / "simulated.parquet")


def fit_cases():
    found = {}
    for model, sample, variation in itertools.product(MODELS, SAMPLES, VARIATIONS):
        function, formula, options = MODELS[model]
        options = options | SAMPLES[sample] | VARIATIONS[variation]
        found[f"{model}-{sample}-{variation}"] = function, formula, options
    for sample, options in SAMPLES.items():
        for family, links in LINKS.items():
            for link in links:
                chosen = options | {"family": (family, link)}
                found[f"{family}-{link}-{sample}"] = smglm, RESPONSES[family] + " ~ x + g", chosen
        counts = options | {"family": "poisson"}
        found[f"offset-{sample}"] = smglm, "visits" + RIGHT, counts | {"offset": "z / 10"}
        found[f"exposure-{sample}"] = smglm, "visits" + RIGHT, counts | {"exposure": "w"}
        found[f"text-{sample}"] = smglm, "answer ~ center(x) * h", options | {"family": "binomial"}
    for method in cases.METHODS:
        found[f"default-{method}"] = smols, "cost ~ x * z + h", {"method": method, "r": 400}
    return found


def fit(name, data):
    function, formula, options = fit_cases()[name]
    return function(formula, data, rng=7, **options)


PLANS = {
    "auto": ("~ x + g", {}),
    "focus": ("~ x + z_guess + g", {"focus": "z_guess"}),
    "weights": ("~ x + g", {"weights": "w", "subset": "x > -1.5"}),
    "stateful": ("~ bs(x, df=4) + C(g, Sum)", {"method": "ICNLEV"}),
}
STUDIES = {
    "ols": (smols, "y ~ x + g", {}, {"y": "y_guess"}),
    "predictor": (smols, "y" + RIGHT, {}, {"y": "y_guess", "z": "z_guess"}),
    "clusters": (smols, "y ~ x", {"groups": "unit", "target": "beta0"}, {"y": "y_guess"}),
    "logit": (smglm, "event ~ x + g", {"family": "binomial"}, {"event": "event_guess"}),
    "text": (smglm, "answer ~ x", {"family": "binomial"}, {"answer": "answer_guess"}),
    "median": (smquantreg, "y ~ x + g", {}, {"y": "y_guess"}),
}


def plan(name, data):
    """A plan that holds its measurements. A few of them were never made."""
    if name == "supplied":
        chance = np.where(data.g == "a", 0.05, 0.15)
        drawn = (np.arange(len(data)) * 0.6180339887 % 1) < chance
        rows = data.assign(chance=chance)[drawn]
        return SamplePlan.from_rows(rows, n=len(data), probability="chance")
    formula, options = PLANS[name]
    made = plan_sample(formula, data.drop(columns=MEASURED), r=400, rng=7, **options)
    return made.with_columns(data.loc[made.rows.index, MEASURED])


def study_cases():
    return list(itertools.product([*PLANS, "supplied"], STUDIES, ["alone", "proxy"]))


def study(made, name, form, data):
    function, formula, options, proxy = STUDIES[name]
    if form == "proxy":
        options = options | {"proxy": proxy, "population": data.drop(columns=MEASURED)}
    return function(formula, made, **options)


PICKLED_FITS = [
    *("ols-auto-weights", "ols-FULL-two-way", "ols-FULL-CR3", "ols-UNIF-subset"),
    *("gamma-FULL-weights", "gamma-inverse-auto", "binomial-probit-FULL", "offset-auto"),
    *("exposure-FULL", "text-auto", "tail-ICNLEV-cluster", "median-FULL-weights"),
]
PICKLED_STUDIES = [("focus", "predictor"), ("supplied", "text"), ("weights", "median")]


def record(results, new):
    """What a user reads off a fit of any kind."""
    prediction = results.get_prediction(new)
    names = ("params", "bse", "bse_sampling", "pvalues", "fvalue", "nobs", "r")
    found = {name: getattr(results, name) for name in names}
    found |= {"mean": prediction.predicted_mean, "mean_se": prediction.se_mean}
    rows = None if results.method == "FULL" else cases.rows_of(results.sample)
    labels = [results.method, results.target, results.cov_type, rows, *results.params.index]
    numbers = {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}
    return {"labels": labels, **numbers}
