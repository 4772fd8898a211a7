"""Pickles of version 3, from simulated data. Running this module made them; never run it again."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from subsampled_ols import smglm, smols, smquantreg

FOLDER = Path(__file__).parents[1] / "fixtures" / "version_3"
NEW = pd.DataFrame({"x": [-1.0, 2.0], "g": ["a", "b"]})


def numbers(results):
    other = results if results.target == "beta0" else results.fit(target="beta0")
    found = [*results.params, *results.bse, *results.pvalues, *other.bse, *results.predict(NEW)]
    return [*found, results.f_pvalue, results.nobs, results.fraction, len(results.warnings)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(3), 4000
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("ab?"), n)})
    data = data.assign(y=data.x + rng.normal(size=n), firm=rng.integers(40, size=n))
    share = {"fraction": 0.2, "rng": 1}
    fits = {
        "segments": smols("y ~ x + I(g == 'a')", data, target="ols", **share),
        "drawn": smols("y ~ x + g", data, method="ICNLEV", r=200, **share),
        "clustered": smols("y ~ x", data, groups="firm", **share),
        "logit": smglm("I(y > 0) ~ x", data, family="binomial", margin={"x": 0.2}, rng=1),
        "quantile": smquantreg("y ~ x", data, q=0.7, **share),
        "exact": smols("y ~ x", data, margin={"x": 1e-9}, rng=1),
    }
    FOLDER.mkdir()
    for name, results in fits.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(results))
    stored = {name: numbers(results) for name, results in fits.items()}
    (FOLDER / "numbers.json").write_text(json.dumps(stored) + "\n")
