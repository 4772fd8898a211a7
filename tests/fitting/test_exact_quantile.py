"""The exact quantile next to a heap of tied responses, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import smquantreg
from subsampled_ols.fitting import _aggregation, _exact_quantile, _interior_point, _quantile
from tests.fitting.test_quantile import loss, optimum

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")

RESPONSES = ["half", "fewer", "more", "censored", "at_the_top", "in_the_middle", "count", "binary"]


def heaped(n, seed=0):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.standard_normal((3, n))
    chance, size = rng.random(n), np.exp(a / 2 + noise)
    return pd.DataFrame({"a": a, "b": b, "g": rng.integers(3, size=n)}).assign(
        w=rng.lognormal(size=n),
        half=size * (chance > 0.5),
        fewer=size * (chance > 0.49),
        more=size * (chance > 0.51),
        censored=np.maximum(noise, 0),
        at_the_top=7.3 - size * (chance > 0.5),
        in_the_middle=40 + (a + noise) * (chance > 0.5),
        count=rng.poisson(0.7, n),
        binary=1.0 * (chance > 0.5),
    )


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize(("terms", "weights"), [("a + b", None), ("a + C(g)", "w")])
def test_the_optimum_is_that_of_the_linear_programme(response, terms, weights, monkeypatch):
    monkeypatch.setattr(_quantile, "_BAND_ROWS", 300)
    if weights:
        monkeypatch.setattr(_exact_quantile, "_ROOMY_CELLS", 0)
    data, formula = heaped(6000), f"{response} ~ {terms}"
    found = smquantreg(formula, data, method="FULL", weights=weights)
    weight = data["w"] if weights else 1.0
    best = optimum(formula, data, 0.5, weight)
    assert loss(found.resid, 0.5, weight) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("response", RESPONSES)
def test_a_heap_takes_few_steps_for_each_row(response, monkeypatch):
    steps, solver = [], _interior_point._solver

    def counting(z, weights):
        steps.append(len(z))
        return solver(z, weights)

    monkeypatch.setattr(_interior_point, "_solver", counting)
    monkeypatch.setattr(_quantile, "_BAND_ROWS", 2000)
    data = heaped(200_000, 1)
    smquantreg(f"{response} ~ a + b", data, method="FULL")
    assert sum(steps) < 5 * len(data)


@pytest.mark.parametrize("q", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("outlier", [10.0, 1e10])
def test_groups_give_the_coefficients_of_the_rows(q, outlier):
    rows = heaped(20_000).assign(one=1.0)[["one", "a", "b", "fewer"]].to_numpy(copy=True)
    rows[0, -1] = 10.0
    expected = _interior_point.minimise_check_loss(rows[:, :-1], rows[:, -1], q)
    rows[0, -1] = outlier
    assert_allclose(_aggregation.minimise_in_groups(rows, q, 1e-9), expected, atol=1e-8)
