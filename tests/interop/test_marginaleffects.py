import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import DataError, RankWarning, smols

me = pytest.importorskip("marginaleffects")


@pytest.fixture(params=["FULL", "RL"])
def res(request, frame):
    size = {} if request.param == "FULL" else {"r": 500, "rng": 0}
    formula = "y ~ x * g + center(z) + I(z**2) + C(k) + flag"
    return smols(formula, frame, method=request.param, **size)


def test_predictions(res, frame):
    expected = res.get_prediction().summary_frame()
    found = me.predictions(res.for_marginaleffects())
    assert_allclose(found["estimate"], expected["mean"])
    assert_allclose(found["std_error"], expected["mean_se"], rtol=1e-3)


def test_slopes_are_averaged_over_all_rows(res, frame):
    shares = frame.dropna().g.value_counts(normalize=True)
    weights = pd.Series({"x": 1, "x:g[T.b]": shares["b"], "x:g[T.c]": shares["c"]})
    for kind in (True, "HC0"):
        expected = (res if kind is True else res.fit(cov_type=kind)).t_test(weights)
        found = me.avg_slopes(res.for_marginaleffects(), variables="x", vcov=kind)
        assert_allclose(found["estimate"], expected.effect, rtol=1e-6)
        assert_allclose(found["std_error"], expected.sd[0], rtol=5e-3)


def test_comparisons_of_every_kind_of_variable(res):
    found = me.avg_comparisons(res.for_marginaleffects()).to_pandas()
    assert set(found.term) == {"x", "g", "z", "k", "flag"}
    levels = found[found.term == "k"]
    assert_allclose(levels.estimate, res.params.filter(like="C(k)"))
    assert_allclose(levels.std_error, res.bse.filter(like="C(k)"), rtol=1e-3)


def test_other_rows_for_a_result_without_data(res, frame):
    stored, rows = pickle.loads(pickle.dumps(res)), frame.drop(columns="y")[:300]
    with pytest.raises(DataError, match="data="):
        stored.for_marginaleffects()
    model = stored.for_marginaleffects(rows)
    found = me.avg_predictions(model, by="h")
    assert_allclose(found["estimate"], res.predict(rows).groupby(rows.h).mean())
    grid = me.datagrid(model=model, x=[0.0, 1.0], g="b", k=2)
    assert_allclose(
        np.diff(me.predictions(model, newdata=grid)["estimate"]),
        res.params["x"] + res.params["x:g[T.b]"],
    )


def test_a_redundant_column_and_an_awkward_name(frame):
    frame = frame.rename(columns={"z": "my z"})
    with pytest.warns(RankWarning):
        res = smols("np.abs(y) ~ x + I(2 * x) + Q('my z')", frame)
    found = me.avg_slopes(res.for_marginaleffects())
    assert_allclose(found["estimate"], res.params[["Q('my z')", "x"]], rtol=1e-6)


def test_weights_a_subset_and_declared_levels(frame):
    frame = frame.assign(w=frame.z, k=pd.Categorical(frame.k), g=pd.Categorical(frame.g, [*"cab"]))
    res = smols("y ~ k + g + x", frame, weights="w", subset="z > 49")
    model = res.for_marginaleffects()
    assert_allclose(me.predictions(model)["estimate"], res.fittedvalues)
    for name in ("g", "k"):
        found = me.avg_comparisons(model, variables=name)
        assert_allclose(found["estimate"], res.params.filter(like=f"{name}["))
