"""More of version 4, from simulated data. Running this module made them; never run it again."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from subsampled_ols import plan_sample, smglm, smols

FOLDER = Path(__file__).parents[1] / "fixtures" / "instruments_4"
FORMULA = "y ~ x | firm | d ~ z + I(z**2)"


def population():
    """It comes from whole numbers, so it is the same on every machine."""
    row = np.arange(1200)
    x, z, u = (np.outer([7919, 104_729, 15_485_863], row**2 + row) % 1021 - 510) / 300
    columns = {"x": x, "z": z, "d": z + u, "y": x + z - u, "firm": row // 30, "t": row % 30}
    return pd.DataFrame(columns).assign(n=lambda k: (k.y > 1) * (k.firm > 0))


def record(results):
    numbers = [*results.params, *results.bse, *results.pvalues, results.n_separated]
    if hasattr(results, "first_stage"):
        numbers += [*results.instrument_tests()["statistic"], *results.first_stage["d"].bse]
        numbers += results.anderson_rubin()[0] if results.method == "FULL" else []
    return numbers


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    plan = plan_sample(FORMULA, (data := population()).drop(columns="y"), r=100, rng=1)
    (plan := plan.with_columns(data.loc[plan.rows.index, ["y"]])).save(FOLDER / "plan.zip")
    fits = {
        "instruments": smols(FORMULA, data, cov_type="DK", cov_kwds={"time": "t"}),
        "planned": smols(FORMULA, plan, population=data.drop(columns="y")),
        "poisson": smglm("n ~ i(t // 10, x, ref=0) | firm", data, family="poisson", groups="firm"),
    }
    for name, results in fits.items():
        (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(results), mtime=0))
    stored = {name: record(results) for name, results in fits.items()}
    (FOLDER / "numbers.json").write_text(json.dumps(stored) + "\n")
