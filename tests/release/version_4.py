"""Pickles of version 4, from simulated data. Running this module made them; never run it again."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from subsampled_ols import SamplePlan, smglm, smols, smquantreg

FOLDER = Path(__file__).parents[1] / "fixtures" / "version_4"


def record(results):
    other = results.fit(use_t=True) if results.cov_type != "cluster" else results
    numbers = [*results.params, *results.bse, *other.pvalues, results.df_resid]
    return {"numbers": numbers, "summary": str(results.summary())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(4), 60_000
    wide = pd.DataFrame(rng.normal(size=(n, 48))).add_prefix("x")
    data = wide.assign(y=wide.x0 + 0.03 * wide.x1 + 2 * rng.normal(size=n))
    data[["a", "b", "c"]] = rng.integers(6, size=(n, 3))
    plan = SamplePlan.from_rows(
        data[data.index % 600 < 3].eval("k = index // 600"), n=n, cluster="k"
    )
    fits = {
        "refined": smglm(
            f"I(y > 0) ~ {' + '.join(wide)}", data, family="binomial", refine=True, rng=1
        ),
        "hidden": smols("y ~ x0 + x1", data[:30_000].eval("y = y + 0.02 * x1"), rng=3),
        "redundant": smols("y ~ x0 | a^b + a^c + b^c", data, groups="a"),
        "clusters": smquantreg("y ~ x0", plan),
        "share": smols("y ~ x0", data, margin={"x0": 0.1}, rng=1),
    }
    FOLDER.mkdir()
    for name, results in fits.items():
        (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(results), mtime=0))
    stored = {name: record(results) for name, results in fits.items()}
    (FOLDER / "numbers.json").write_text(json.dumps(stored) + "\n")
