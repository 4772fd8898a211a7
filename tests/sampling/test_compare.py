import numpy as np
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import SubsampledOLS
from subsampled_ols.datasets import make_regression
from subsampled_ols.simulation import simulate
from tests.support import EXACT_METHODS, leverages, textbook_probabilities

BEST = {
    "amse_beta": "IC",
    "amse_Xbeta": "RL",
    "amse_XtXbeta": "PL",
    "eamse_beta": "ICNLEV",
    "eamse_Xbeta": "RLNLEV",
    "eamse_XtXbeta": "PLNLEV",
}


@pytest.mark.parametrize("kind", ["MN", "T3", "LN", "T1"])
def test_each_optimal_method_wins_its_column(kind):
    table = SubsampledOLS.from_formula("y ~ .", make_regression(kind, rng=0)).compare_methods(
        r=1000
    )
    assert table[list(BEST)].idxmin().to_dict() == BEST


def test_errors_equal_the_papers_covariances(blocks):
    blocks(70)
    data = make_regression("LN", 300, 3, rng=0).assign(x3=lambda d: d.x3 + 100)
    x = np.column_stack([np.ones(300), data[["x1", "x2", "x3"]]])
    table = SubsampledOLS.from_formula("~ x1 + x2 + x3", data).compare_methods(r=50)
    a = np.linalg.pinv(x)
    for method in EXACT_METHODS:
        probability = textbook_probabilities(x, method)
        omega = 1 / (50 * probability)
        covariances = [a * (1 + omega) @ a.T, a * (omega * (1 - leverages(x))) @ a.T]
        expected = [np.trace(m @ v @ m.T) for v in covariances for m in (np.eye(4), x, x.T @ x)]
        assert_allclose(table.loc[method, list(BEST)], expected, rtol=1e-6)
        assert_allclose(table.loc[method, "min_probability"], probability.min())
    assert_allclose(table.efficiency_amse_beta, table.amse_beta["UNIF"] / table.amse_beta)


@pytest.mark.parametrize("column", BEST)
def test_predicted_errors_match_simulated_ones(column):
    data = make_regression("MN", rng=0)
    model = SubsampledOLS.from_formula("y ~ . - 1", data)
    kind, quantity = column.split("_")
    truth = {"target": "beta0", "beta0": data.attrs["beta0"]} if kind == "amse" else {}
    found = simulate(model, BEST[column], 1000, repeats=1000, rng=0, **truth).set_index("quantity")
    assert found.mse[quantity] / model.compare_methods(r=1000)[column][
        BEST[column]
    ] == pytest.approx(1, abs=0.15)
