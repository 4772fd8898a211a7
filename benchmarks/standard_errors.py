"""Whether GLMs' and quantiles' errors hold: python benchmarks/standard_errors.py [part ...]."""

import itertools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _hard import public
from calibration import parallel, percent, run_parts, table
from scipy import special

from subsampled_ols import SubsampledGLM, plan_sample, smglm, smols, smquantreg

warnings.simplefilter("ignore")

REPEATS = 300
JUDGED = ["coverage", "warned", "silent"]


def judged(fits, truths):
    """The worst coefficient's coverage, the share that warned, and the worst silent misses."""
    found = [
        [bool(fit.warnings), *((fit.params - truth).abs() <= 1.96 * fit.bse)]
        for fit, truth in zip(fits, truths, strict=False)
    ]
    warned, covered = np.hsplit(np.array(found), [1])
    shares = covered.mean(axis=0).min(), warned.mean(), (~covered & ~warned).mean(axis=0).max()
    return " / ".join(map(percent, shares))


def family_data(rng, n=40_000):
    x, z = rng.standard_normal(n), rng.lognormal(0, 0.6, n)
    mean, trials = np.exp(0.3 * x + 0.2 * z - 1), rng.geometric(0.1, n)
    successes = rng.binomial(trials, special.expit(np.log(mean)))
    responses = {
        "level": mean + 0.3 * rng.standard_t(4, n),
        "linear": np.log(mean) + np.sqrt(z) * (rng.exponential(size=n) - 1),
        "claims": rng.gamma(rng.poisson(0.2 * mean) + 1e-300, 5),
        "visits": rng.negative_binomial(0.5, 0.5 / (0.5 + mean)),
        "amount": rng.wald(mean, 1),
        "k": rng.poisson(trials * mean) / trials,
    }
    return pd.DataFrame(
        {"x": x, "z": z, "s": successes, "f": trials - successes, "n": trials} | responses
    )


FAMILIES = {
    "Gaussian; skewed errors of uneven spread": ("linear", {"family": "gaussian"}),
    "Gaussian with the log link; t(4) errors": ("level", {"family": ("gaussian", "log")}),
    "Tweedie(1.5); 90% zeros": ("claims", {"family": "tweedie(1.5)"}),
    "Negative binomial(2)": ("visits", {"family": "negative_binomial(2)"}),
    "Inverse Gaussian with the log link": ("amount", {"family": ("inverse_gaussian", "log")}),
    "Successes and failures": ("s + f", {"family": "binomial"}),
    "Poisson with `var_weights`": ("k", {"family": "poisson", "var_weights": "n"}),
}


def family_line(name):
    (left, options), rng = FAMILIES[name], np.random.default_rng(0)
    model = SubsampledGLM.from_formula(formula := f"{left} ~ x + z", family_data(rng), **options)
    about_full = (model.fit(r=1500, target="full", rng=seed) for seed in range(REPEATS))
    fresh = (
        smglm(formula, family_data(rng), r=1500, rng=seed, **options) for seed in range(REPEATS)
    )
    truths = model.fit("FULL").params, np.array([-1, 0.3, 0.2])
    return [name, *map(judged, (about_full, fresh), map(itertools.repeat, truths))]


def families():
    header = ["model", "target full", "target beta0"]
    table("families", header, parallel(family_line, [(name,) for name in FAMILIES]), JUDGED)


LOGIT, GAMMA = {"family": "binomial"}, {"family": ("gamma", "log")}
# Each draws y, and perhaps weights, for an x that has no effect on its mean.
DEFAULTS = {
    "Sound: normal errors": (smols, {}, lambda rng, x: rng.standard_normal(len(x))),
    "Sound: lognormal errors": (smols, {}, lambda rng, x: rng.lognormal(0, 1.2, len(x))),
    "Sound: a logit": (smglm, LOGIT, lambda rng, x: rng.random(len(x)) < 0.1),
    "Sound: rare counts": (smglm, {"family": "poisson"}, lambda rng, x: rng.poisson(0.05, len(x))),
    "Sound: gamma": (smglm, GAMMA, lambda rng, x: rng.gamma(0.7, size=len(x))),
    "Skewed, with a spread that grows": (
        smols,
        {},
        lambda rng, x: np.exp(0.6 * x) * (rng.exponential(size=len(x)) - 1),
    ),
    "A logit with survey weights": (
        smglm,
        LOGIT | {"weights": "w"},
        lambda rng, x: rng.random(len(x)) < 0.3,
    ),
    "Overdispersed counts": (
        smglm,
        {"family": "poisson"},
        lambda rng, x: rng.geometric(0.4, len(x)) - 1,
    ),
}


def default_cell(name, n):
    (function, options, response), rng, found = DEFAULTS[name], np.random.default_rng(0), []
    for _ in range(REPEATS):
        x, z, w = rng.standard_normal(n), rng.lognormal(size=n), rng.lognormal(-0.5, 1, n)
        fit = function("y ~ x + z", {"x": x, "z": z, "w": w, "y": response(rng, x)}, **options)
        found.append(
            [
                (covered := abs(fit.tvalues["x"]) < 1.96),
                bool(fit.warnings),
                not (covered or fit.warnings),
            ]
        )
    return " / ".join(map(percent, np.mean(found, axis=0)))


def defaults():
    cells = np.reshape(parallel(default_cell, itertools.product(DEFAULTS, [300, 3000])), (-1, 2))
    lines = [[name, *line] for name, line in zip(DEFAULTS, cells, strict=True)]
    table("classical", ["data", "n = 300", "n = 3,000"], lines, JUDGED)


def quantile_data(name, n=50_000):
    if name == "Weeks worked":
        return public("AER", "Fertility2").rename(columns={"age": "x", "work": "y"})[["x", "y"]]
    if name == "Engel's households":
        return sm.datasets.engel.load_pandas().data.set_axis(["x", "y"], axis=1)
    rng = np.random.default_rng(0)
    x, noise, chance = rng.lognormal(0, 0.6, n), rng.standard_normal(n), rng.random(n)
    responses = {
        "45% zeros": (chance > 0.45) * np.exp(noise + 0.1 * x),
        "30% at 40 hours": np.where(chance < 0.3, 40, 36 + 2 * x + 10 * noise),
        "Normal": x + noise,
        "Lognormal, growing": x * np.exp(0.5 * noise),
        "t(2)": x + rng.standard_t(2, n),
    }
    return pd.DataFrame({"x": x, "y": responses[name]})


def quantile_line(name, q):
    data = quantile_data(name)
    truth, seeds = smquantreg("y ~ x", data, q=q, method="FULL").params, range(REPEATS)
    size = min(300, len(data))
    full = [
        smquantreg("y ~ x", data.sample(size, replace=True, random_state=k), q=q) for k in seeds
    ]
    runs = [full]
    if len(data) > size:
        runs.append(smquantreg("y ~ x", data, q=q, r=size, target="full", rng=k) for k in seeds)
        plans = (plan_sample("y ~ x", data, r=size, rng=k) for k in seeds)
        runs.append(smquantreg("y ~ x", plan, q=q, target="full") for plan in plans)
    errors, gaps = np.array([[fit.bse["x"], fit.params["x"] - truth["x"]] for fit in full]).T
    cells = [judged(fits, itertools.repeat(truth)) for fits in runs]
    return [
        name,
        q,
        *cells,
        *[""] * (3 - len(cells)),
        f"{np.sqrt(errors @ errors / (gaps @ gaps)):.2f}",
    ]


def quantiles():
    cases = [("Weeks worked", 0.5), ("45% zeros", 0.55), ("30% at 40 hours", 0.75)]
    cases += [("Normal", 0.05), ("Normal", 0.5), ("Lognormal, growing", 0.9), ("t(2)", 0.1)]
    cases += [("Engel's households", 0.05)]
    header = ["data", "q", "FULL", "sample", "plan", "FULL's error over the true one"]
    table("quantile-errors", header, parallel(quantile_line, cases), JUDGED)


if __name__ == "__main__":
    run_parts(families, defaults, quantiles)
