"""Redundant levels of absorbed factors, against dense dummies. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import DataError, InferenceWarning, smols
from subsampled_ols.design.absorbing import _redundancy


def crossed(*sizes, share=1.0, seed=0):
    rng = np.random.default_rng(seed)
    levels = pd.MultiIndex.from_product(map(range, sizes), names=list("abcd")[: len(sizes)])
    data = levels.to_frame(index=False).sample(frac=share, random_state=seed)
    x, noise, w = rng.standard_normal((3, len(data)))
    return data.assign(x=x, y=x + noise, w=np.exp(2 * w))


def dummies(rows, effects):
    codes = {k: rows.groupby(k.split("^")).ngroup() for k in effects.split(" + ")}
    return pd.get_dummies(pd.DataFrame(codes).astype(str), dtype=float).to_numpy()


OVERLAPS = {
    "cube": ("a^b + a^c + b^c", crossed(30, 3, 3)),
    "nearly saturated": ("a^b + a^c + b^c", crossed(40, 2, 2)),
    "with gaps": ("a^b + a^c + b^c", crossed(12, 9, 8, share=0.4)),
    "four ways": ("a^b^c + a^b^d + a^c^d + b^c^d", crossed(4, 4, 3, 3)),
    "nested": ("a + a^b + c + a^b^d", crossed(9, 3, 4, 2)),
    "unlinked": ("a + e", crossed(60, 4).eval("e = a // 2 * 2 + (b > 0)")),
    "cohorts": ("a + b + e + c", crossed(9, 7, 2).eval("e = a - b")),
    "cohorts by place": ("a^c + b^c + e^c", crossed(5, 4, 12, 2).eval("e = a - b")),
    "and a year": ("a^c + b^c + e^c + b", crossed(5, 4, 12, 2).eval("e = a - b")),
}


@pytest.mark.parametrize("name", OVERLAPS)
@pytest.mark.parametrize("options", [{}, {"weights": "w", "subset": "a != 1"}])
def test_the_errors_are_those_of_dummies(name, options):
    effects, data = OVERLAPS[name]
    found = smols(f"y ~ x | {effects}", data, **options)
    rows = data.loc[found.resid.index]
    root = np.sqrt(rows[["w"]].to_numpy()) if options else 1.0
    columns, both = dummies(rows, effects) * root, rows[["x", "y"]].to_numpy() * root
    solved, _, rank, _ = np.linalg.lstsq(columns, both, rcond=1e-10)
    x, y = (both - columns @ solved).T
    slope, spare = x @ y / (x @ x), len(rows) - rank - 1
    assert found.df_resid == spare
    error = np.sqrt(np.square(y - slope * x).sum() / spare / (x @ x))
    assert_allclose([found.params["x"], found.bse["x"]], [slope, error], 1e-7)


@pytest.mark.parametrize("seed", range(25))
def test_the_rank_of_random_overlaps(seed):
    rng, data = np.random.default_rng(seed), crossed(6, 5, 4, 4, share=0.3, seed=seed)
    data = pd.concat([data, data.assign(x=data["y"], y=0.0)]).eval("e = a + b").eval("f = c - d")
    terms = {"^".join(np.unique(rng.choice(list("abcdef"), 2))) for _ in range(4)}
    effects = " + ".join(sorted(terms))
    rank = np.linalg.matrix_rank(dummies(data, effects))
    assert smols(f"y ~ x | {effects}", data).df_resid == len(data) - rank - 1


@pytest.mark.parametrize("nested", [[0], [0, 1], [1, 2], [0, 1, 2]])
def test_the_rank_beyond_nested_effects(nested):
    effects, data = OVERLAPS["cube"]
    absorbed = smols(f"y ~ x | {effects}", data)._fit.design.absorbed
    chosen = [absorbed.effects[k] for k in nested]
    within = np.linalg.matrix_rank(dummies(data, " + ".join(k.label for k in chosen)))
    expected = np.linalg.matrix_rank(dummies(data, effects)) - within + 1
    assert absorbed.rank_beyond([k.name for k in chosen]) == expected


def test_a_contained_factor_changes_no_clustered_error():
    data = crossed(80, 3, 4).eval("e = a // 2")
    found, expected = (smols(f"y ~ x | {k}", data, groups="e") for k in ("a + e + b", "a + b"))
    assert_allclose(found.bse, expected.bse, 1e-9)


def test_a_pickle_keeps_the_rank():
    effects, data = OVERLAPS["cube"]
    found = smols(f"y ~ x | {effects}", data)
    assert pickle.loads(pickle.dumps(found)).df_resid == found.df_resid


def test_a_count_that_was_given_up_warns_and_errs_on_the_safe_side(monkeypatch):
    monkeypatch.setattr(_redundancy, "_MOST_SOLUTIONS", 8)
    effects, data = OVERLAPS["and a year"]
    with pytest.warns(InferenceWarning, match="degrees of freedom may be too few"):
        found = smols(f"y ~ x | {effects}", data)
    assert found.df_resid < len(data) - np.linalg.matrix_rank(dummies(data, effects)) - 1


def test_a_saturated_model_is_refused():
    with pytest.raises(DataError, match="7 absorbed levels"):
        smols("y ~ x | a^b + a^c + b^c", crossed(2, 2, 2))
