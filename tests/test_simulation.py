import numpy as np
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import OptionError, SubsampledOLS
from subsampled_ols.datasets import make_regression
from subsampled_ols.simulation import simulate


@pytest.fixture
def data():
    return make_regression("MN", 300, 2, rng=0).assign(x2=lambda d: d.x2 + 40)


def test_a_known_bias_is_measured_in_each_quantity(data):
    model, x = (
        SubsampledOLS.from_formula("y ~ .", data),
        np.column_stack([np.ones(300), data.x1, data.x2]),
    )
    table = simulate(
        model,
        ["UNIF", "rl"],
        [50, 80],
        target="beta0",
        beta0=[1, 2, 3],
        errors=lambda _, rows: x[rows, 1],
        repeats=3,
    )
    bias = [np.square(m[:, 1]).sum() for m in (np.eye(3), x, x.T @ x)]
    assert_allclose(table.squared_bias, bias * 4)
    assert (table.variance < 1e-9 * table.mse).all()
    assert table[["method", "r", "quantity"]].iloc[-1].tolist() == ["RL", 80, "XtXbeta"]


def test_all_rows_give_the_variance_of_ols(data):
    model = SubsampledOLS(None, data[["x1", "x2"]])
    table = simulate(
        model, "UNIF", 300, target="beta0", beta0=[0, 0], replace=False, repeats=1000, rng=0
    )
    line = table.set_index("quantity").loc["Xbeta"]
    assert line.variance == pytest.approx(2, rel=0.1)
    assert abs(line.coverage - 0.95) < 3 * line.coverage_se < 0.03


@pytest.mark.parametrize(
    "options",
    [{"target": "beta0"}, {"beta0": [1, 2, 3]}, {"target": "beta0", "residual_aware": True}],
)
def test_bad_studies(data, options):
    with pytest.raises(OptionError):
        simulate(SubsampledOLS.from_formula("y ~ .", data), "RL", 50, **options)
