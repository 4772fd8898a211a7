import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import OptionError, plots, smols
from subsampled_ols.simulation import simulate


@pytest.fixture
def results(frame):
    yield smols("y ~ x + z + g", frame.replace({"g": {"c": "c$\\oops$"}}), r=300, rng=0)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # a name read as mathematics would fail here
    plt.close("all")


def test_coefficients(results):
    ax = plt.subplots()[1]
    assert plots.plot_coefficients({"a": results, "b": results.fit(target="ols")}, ax=ax) is ax
    bars = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 0]
    assert_allclose(bars, results.conf_int()[1:])


def test_probabilities(results):
    ax = plots.plot_probabilities(results.model, ["BLEV"])
    heights = np.concatenate([line.get_ydata() for line in ax.lines])
    assert ax.get_yscale() == "log"
    assert_allclose(
        [heights.min(), heights.max()], results.model.probabilities("BLEV").agg(["min", "max"])
    )


def test_sample_over_density(results, frame):
    mesh, points = plots.plot_sample(results, "z").collections
    rows = frame.dropna()
    assert mesh.get_array().sum() == len(rows)
    assert_allclose(mesh.get_coordinates()[0, 0], [rows.z.min(), rows.y.min()])
    assert_allclose(points.get_offsets(), frame.loc[results.sample.index, ["z", "y"]])
    with pytest.raises(OptionError, match="no column 'zz'"):
        plots.plot_sample(results, "zz")


def test_residuals(results):
    fitted, weighted = plots.plot_residuals(results).collections[0].get_offsets().T
    weight = results.sample.weight
    assert_allclose(fitted, results.fittedvalues[weight.index])
    assert_allclose(weighted, results.resid[weight.index] * np.sqrt(weight / weight.mean()))


def test_errors(results):
    table = simulate(results.model, ["UNIF", "RL"], [100, 200], repeats=5, rng=0)
    ax = plots.plot_errors(table, "Xbeta", "variance")
    assert [line.get_label() for line in ax.lines] == ["UNIF", "RL"]
    assert_allclose(
        ax.lines[1].get_ydata(), table.query("method == 'RL' and quantity == 'Xbeta'").variance
    )
