import numpy as np
import pandas as pd
import pytest

from subsampled_ols import RankWarning, SubsampledOLS
from subsampled_ols.datasets import make_regression
from tests.support import leverages


def error_ratio(model, x, method):
    """Sketched over exact, of the asymptotic error that the method is built to reduce."""
    h = leverages(x)
    size = np.square(np.linalg.pinv(x)).sum(axis=0) if method.startswith("IC") else h
    errors = []
    for scores in ("sketch", "exact"):
        sample = model.fit(method, r=5000, scores=scores, rng=0).sample
        drawn = np.ones(len(x), bool)
        drawn[sample.position[sample.certain]] = False
        probability = model.probabilities(method, scores=scores).to_numpy()[drawn]
        errors.append(probability.sum() * ((1 - h) * size)[drawn] @ (1 / probability))
    return errors[0] / errors[1]


@pytest.mark.parametrize("method", ["RL", "ICNLEV", "SLEV"])
@pytest.mark.parametrize(("kind", "bound"), [("MN", 1.25), ("T3", 1.25), ("LN", 1.25), ("T1", 2)])
def test_sketch_is_nearly_as_good(kind, bound, method):
    data = make_regression(kind, 40_000, 40, rng=0)
    x = data.drop(columns="y").to_numpy()
    model = SubsampledOLS(data.y, x)
    assert error_ratio(model, x, method) < bound
    assert kind == "T1" or model.fit(method, scores="sketch").scores == "sketch"


@pytest.mark.parametrize("seed", range(4))
def test_rare_levels_are_found(seed):
    rng = np.random.default_rng(seed)
    levels = np.zeros(60_000, int)
    levels[:258] = np.repeat(np.arange(1, 10), [1, 1, 2, 3, 6, 15, 30, 50, 150])
    dummies = pd.get_dummies(rng.permutation(levels)).to_numpy(float)
    x = np.hstack([dummies, rng.standard_normal((60_000, 20))])
    model = SubsampledOLS(rng.standard_normal(60_000), x)
    assert error_ratio(model, x, "auto") < 2
    assert model.fit(scores="sketch", rng=0).params.notna().all()


def test_collinear_columns_fall_back_on_exact_scores():
    data = make_regression("MN", 30_000, 20, rng=0)
    model = SubsampledOLS.from_formula("y ~ .", data.assign(twin=data.x1 + data.x2))
    with pytest.warns(RankWarning, match="'twin'"):
        assert model.fit("ALEV", rng=0).scores == "exact"


@pytest.mark.parametrize(("p", "scores"), [(10, "exact"), (90, "sketch")])
def test_auto_sketches_wide_designs_only(p, scores):
    model = SubsampledOLS.from_formula("y ~ .", make_regression("MN", 120_000, p, rng=0))
    assert model.fit(rng=0).scores == scores


def test_residual_aware_sketch_tracks_the_exact_one():
    model = SubsampledOLS.from_formula("y ~ .", make_regression("T3", 30_000, 20, rng=0))
    found = [model.probabilities("RL", residual_aware=True, scores=s) for s in ("exact", "sketch")]
    assert 0.9 < np.corrcoef(np.log(found))[0, 1] < 0.999
