"""The notebooks are run at a small size, so that they keep working."""

import re

import nbformat
import numpy as np
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import SubsampledOLS, datasets
from subsampled_ols.simulation import simulate
from vignettes import claims
from vignettes.build import NOTEBOOKS, execute

# For each notebook: smaller values for its settings, and something that it must print.
SMALL = {
    "1": ({"n": 50_000}, "H0, about the true coefficients"),
    "2": ({"n": 30_000, "runs": 2, "repeats": 3}, "simulated flights"),
    "3": ({"runs": 2, "repeats": 3}, "PLNLEV follows the formula: True"),
    "4": ({"n": 3000, "runs": 2, "repeats": 2}, "simulated songs"),
    "5": ({"repeats": 2}, "simulated search results"),
    "6": ({"rows": 12_000, "repeats": 2}, "% of the data"),
    "7": ({"n": 60_000, "repeats": 2}, "simulated flights"),
}
ON_REAL_DATA = {"2": "real flights", "4": "1,176 real songs", "5": "4,423 real search results"}


def printed_by(path, folder):
    notebook = execute(path, SMALL[path.name[0]][0], SMOLS_DATA_DIR=str(folder), SMOLS_SONGS="")
    outputs = [out.get("data", out) for cell in notebook.cells for out in cell.get("outputs", [])]
    return "".join(output.get("text") or output.get("text/plain", "") for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_without_real_data(path, tmp_path):
    assert SMALL[path.name[0]][1] in printed_by(path, tmp_path)


@pytest.mark.parametrize("number", ON_REAL_DATA)
def test_on_real_data(number, data_dir):
    assert ON_REAL_DATA[number] in printed_by(NOTEBOOKS[int(number) - 1], data_dir.resolve())


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_outputs_are_whole_and_hold_no_path(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"(?<![\w/])/\w+/\w", text)


@pytest.fixture(scope="module")
def model():
    return SubsampledOLS.from_formula("y ~ .", datasets.make_regression("LN", 400, 3, rng=0))


def test_paired_draws_keep_each_methods_probabilities(model):
    experiment = claims.Experiment(model, ["RL", "BLEV"], [200_000])
    for method, rows in zip(["RL", "BLEV"], experiment.draw(np.random.default_rng(0)), strict=True):
        expected = 200_000 * model.probabilities(method)
        assert len(rows) == 200_000
        assert ((np.bincount(rows, minlength=400) - expected) ** 2 / expected).mean() < 1.25


@pytest.mark.parametrize("target", ["ols", "beta0"])
def test_the_experiments_agree_with_simulate(model, target):
    truth = {"beta0": np.ones(4)} if target == "beta0" else {}
    theirs = simulate(
        model, "IC", [100, 300], target=target, repeats=400, certain_leverage=None, rng=0, **truth
    )
    ours = claims.Experiment(model, ["IC", "PL"], [100, 300]).run(
        2000, np.random.default_rng(0), target
    )
    both = ours.merge(theirs, on=["method", "r", "quantity"])
    assert len(both) == 6
    assert_allclose(both.variance_x, both.variance_y, rtol=0.25)


def test_verdicts():
    noise = np.tile([-0.1, 0.1], 20)
    assert claims.verdict({"a": noise - 1, "b": noise - 0.1})["verdict"] == "holds"
    assert claims.verdict({"a": noise - 1, "b": noise - 0.02})["verdict"] == "tie"
    assert claims.verdict({"a": noise + 0.1}, limit=1.25)["verdict"] == "holds"
    assert claims.verdict({"a": noise - 1, "b": noise + 0.1}) == {
        "verdict": "contradicted",
        "comparisons that hold": "1 of 2",
        "weakest comparison": "b",
        "its ratio": "1.105 ± 0.018",
    }
