"""A pickle of version 3 with absorbed effects. Running this module made it; never run it again."""

import json
import pickle

import numpy as np
import pandas as pd

from subsampled_ols import smols
from tests.release.version_3 import FOLDER

NEW = pd.DataFrame({"x": [-1.0, 2.0], "g": ["a", "b"], "firm": [3, 4], "year": [1, 2]})


def numbers(results):
    effects = [value for series in results.fixef().values() for value in series]
    found = [*results.params, *results.bse, *results.pvalues, *results.predict(NEW), *effects]
    return [*found, results.rsquared, results.rsquared_within, results.df_resid]


if __name__ == "__main__":
    rng, n = np.random.default_rng(3), 400
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("ab"), n)})
    data = data.assign(firm=rng.integers(40, size=n), year=rng.integers(3, size=n))
    data["y"] = data.x + np.sin(data.firm) + rng.normal(size=n)
    fit = smols("y ~ x | firm + g^year", data, groups="firm")
    (FOLDER / "absorbed.pickle").write_bytes(pickle.dumps(fit))
    (FOLDER / "absorbed.json").write_text(json.dumps(numbers(fit)) + "\n")
