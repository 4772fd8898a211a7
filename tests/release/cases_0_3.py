"""The calls whose results under release 0.3.0 are recorded in tests/fixtures/0.3.0.

The records were made once, by that release. Never make them again, and never change a case.
"""

import itertools

import numpy as np

from subsampled_ols import SamplePlan, plan_sample, smglm, smols
from tests.release import cases, cases_0_2

FOLDER = cases.FOLDER.parent / "0.3.0"
DATA = cases_0_2.simulated_data()
RECORDS = DATA.drop(columns=cases_0_2.MEASURED)
NEW = DATA.dropna().head(3)
MODELS = cases_0_2.MODELS | {
    "gaussian": (smglm, "cost ~ x + g", {"family": ("gaussian", "log")}),
    "inverse": (smglm, "cost ~ x + g", {"family": ("inverse_gaussian", "log")}),
    "tweedie": (smglm, "visits ~ x + g", {"family": "tweedie(1.5)"}),
    "negative": (smglm, "visits ~ x + h", {"family": "negative_binomial(0.5)"}),
    "quasi": (smglm, "visits ~ x + g", {"family": "poisson", "scale": "X2"}),
    "loglog": (smglm, "event ~ x + g", {"family": ("binomial", "loglog")}),
    "trials": (smglm, "cbind(event, visits) ~ x + g", {"family": "binomial"}),
    "counted": (smglm, "event ~ x + g", {"family": "binomial", "freq_weights": "visits"}),
}
ROWS = {
    "FULL": {"method": "FULL"},
    "auto": {"r": 900},
    "share": {"fraction": 0.3},
    "drawn_share": {"fraction": 0.5, "method": "ICNLEV", "r": 500},
}
ERRORS = {
    "plain": {},
    "weights": {"weights": "w"},
    "HC2": {"cov_type": "HC2"},
    "cluster": {"groups": "unit", "target": "beta0"},
    "two_way": {"groups": ["unit", "year"], "target": "beta0"},
    "CR3": {"groups": "unit", "cov_type": "CR3", "target": "beta0"},
}
EFFECTS = ["y ~ x + z | unit", "y ~ x + g | unit + year", "cost ~ x * z | unit + g^year + h"]


def fit_cases():
    found = {}
    for model, rows, errors in itertools.product(MODELS, ROWS, ERRORS):
        function, formula, options = MODELS[model]
        if model in ("ols", "logit", "median") or errors in ("plain", "cluster"):
            options = options | ROWS[rows] | ERRORS[errors]
            found[f"{model}-{rows}-{errors}"] = function, formula, options
    robust = {"HC1": {"cov_type": "HC1"}, "weighted_cluster": {"weights": "w", "groups": "year"}}
    for (number, formula), (errors, options) in itertools.product(
        enumerate(EFFECTS), (ERRORS | robust).items()
    ):
        if errors not in ("HC2", "CR3"):
            found[f"effects_{number}-{errors}"] = smols, formula, options
    found["ols-margin"] = smols, "y ~ x + z", {"margin": {"x": 0.06}}
    return found


def fit(name):
    function, formula, options = fit_cases()[name]
    return function(formula, DATA, rng=7, **options)


PLANS = {
    "response": ("y ~ x + g", {"proxy": {"y": "y_guess"}}),
    "predictor": ("y ~ x + z", {"proxy": {"y": ["y_guess", "g"], "z": "z_guess"}, "focus": "z"}),
    "logit": ("event ~ x + g", {"proxy": {"event": "event_guess"}, "family": "binomial"}),
    "tweedie": ("visits ~ x", {"family": "tweedie(1.5)", "exposure": "w"}),
    "quantile": ("y ~ x + g", {"proxy": {"y": "y_guess"}, "q": 0.7}),
}
STUDY_ERRORS = {
    "plain": {},
    "full": {"target": "full", "cov_type": "HC1"},
    "cluster": {"groups": "year"},
    "CR3": {"groups": "year", "cov_type": "CR3"},
}


def plan(name):
    if name == "clusters":
        rows = DATA[DATA.unit % 3 == 0].iloc[::3]
        return SamplePlan.from_rows(rows, n=len(DATA), cluster="unit")
    formula, options = PLANS[name]
    made = plan_sample(formula, RECORDS, r=300, rng=7, **options)
    return made.with_columns(DATA.loc[made.rows.index, cases_0_2.MEASURED])


def study_cases():
    parts = [*PLANS, "clusters"], cases_0_2.STUDIES, ["alone", "proxy"], STUDY_ERRORS
    names = map("-".join, itertools.product(*parts))
    return [name for name in names if name.endswith("plain") or name.startswith(("clu", "resp"))]


def study(made, name):
    _, model, form, errors = name.split("-")
    function, formula, options, proxy = cases_0_2.STUDIES[model]
    options = options | STUDY_ERRORS[errors]
    if form == "proxy":
        options |= {"proxy": proxy, "population": RECORDS}
    return function(formula, made, **options)


PICKLED_FITS = [
    *("effects_1-two_way", "effects_2-weights", "ols-share-CR3", "ols-drawn_share-cluster"),
    *("logit-share-plain", "median-share-two_way", "tweedie-auto-plain", "negative-FULL-cluster"),
    *("quasi-FULL-plain", "trials-auto-cluster", "counted-FULL-plain", "ols-margin"),
]
PICKLED_STUDIES = [
    *("response-ols-proxy-cluster", "predictor-predictor-proxy-plain", "logit-text-proxy-plain"),
    *("clusters-logit-proxy-plain", "clusters-ols-alone-CR3", "quantile-median-proxy-plain"),
]


def record(results):
    """What a user reads off a fit of any kind."""
    names = ("params", "bse", "bse_sampling", "bse_data", "pvalues", "fvalue", "f_pvalue")
    found = {name: getattr(results, name) for name in (*names, "nobs", "r", "df_resid")}
    found |= {"low": results.conf_int()[0], "mean": results.predict(NEW)}
    rows = None if results.method in ("FULL", "SEGMENTS") else cases.rows_of(results.sample)
    labels = [results.method, results.target, results.cov_type, rows, *results.params.index]
    numbers = {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}
    return {"labels": labels, **numbers}
