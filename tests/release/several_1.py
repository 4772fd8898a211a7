"""Pickles of several simulated fits. Running this module made them; never run it again."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from subsampled_ols import plan_sample, smols, smquantreg

FOLDER = Path(__file__).parents[1] / "fixtures" / "several_1"


def record(many):
    other = many.fit(target="ols") if many.method != "FULL" else many
    numbers = [*np.ravel(many.params), *np.ravel(many.cov_params()), *np.ravel(other.cov_params())]
    return {"numbers": numbers, "labels": list(many), "summary": str(many.summary())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(5), 8000
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(40, size=n)})
    data["a"] = data.x + rng.normal(size=n)
    data["b"] = (data.a + rng.normal(size=n)).where(data.index % 7 > 0)
    data["k"], data["guess"] = np.digitize(data.a, [-1, 1]), np.digitize(data.x, [-1, 1])
    plan = plan_sample("~ 1", data, r=150, rng=1)
    fits = {
        "effects": smols("a + b ~ x | g", data, groups="g"),
        "classes": smols("C(k) ~ 1", plan, proxy={"k": "guess"}, population=data),
        "quantiles": smquantreg("a ~ x", data, q=[0.25, 0.75], method="RL", r=150, rng=1),
    }
    FOLDER.mkdir()
    for name, many in fits.items():
        (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(many), mtime=0))
    stored = {name: record(many) for name, many in fits.items()}
    (FOLDER / "numbers.json").write_text(json.dumps(stored) + "\n")
