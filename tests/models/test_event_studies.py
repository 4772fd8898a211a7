"""fixest's i(), the plot of an event study, and tables of fits with effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

from subsampled_ols import FormulaError, RankWarning, plots, smols

MODEL = "y ~ i(t, treated, ref=-1) | unit + t"


@pytest.fixture(scope="module")
def data():
    """Simulated. Half of the units are treated from period 0."""
    unit, t = np.divmod(np.arange(720), 12)
    y = (t >= 5) * (unit % 2) + np.random.default_rng(0).normal(size=720)
    return pd.DataFrame({"y": y, "unit": unit, "t": t - 5, "treated": unit % 2, "x": np.sin(y)})


@pytest.mark.parametrize(
    "formula",
    [MODEL, "y ~ x + i(t, ref=0) | unit", "y ~ i(t) | unit", "y ~ i(t, x)", "y ~ i(t, ref=-2)"],
)
def test_pyfixest_has_the_same_names_and_numbers(data, formula):
    theirs = pytest.importorskip("pyfixest").feols(formula, data, vcov={"CRV1": "unit"})
    ours = smols(formula, data, groups="unit", method="FULL")
    assert sorted(ours.params.index) == sorted(theirs.coef().index)
    assert_allclose(ours.params[theirs.coef().index], theirs.coef(), 1e-7)
    assert_allclose(ours.bse[theirs.coef().index], theirs.se(), 1e-7)


def test_coefficients_are_differences_in_differences(data):
    res = pickle.loads(pickle.dumps(smols(MODEL, data.astype({"treated": bool}))))
    gaps = data.pivot_table("y", "t", "treated").diff(axis=1)[1]
    assert_allclose(res.params, gaps.drop(-1) - gaps[-1])
    assert res.t_test("t::2:treated = t::-2:treated").effect == pytest.approx(gaps[2] - gaps[-2])
    assert list(res.wald_test_terms().table.index) == ["i(t, treated)"]
    assert_allclose(res.predict(data), smols(MODEL, data).fittedvalues)


def test_statsmodels_can_read_the_terms(data):
    ours, theirs = (
        anova_lm(smols(formula, data, method="FULL"))["F"].iloc[0]
        for formula in ("y ~ i(t, ref=0)", "y ~ C(t)")
    )
    assert ours == pytest.approx(theirs)


def test_time_runs_across_and_the_reference_is_shown(data):
    res = smols(MODEL, data, groups="unit")
    ax = plots.plot_event_study(res)
    estimates, reference = ax.containers[0][0], ax.get_legend_handles_labels()[0][0]
    assert list(estimates.get_xdata()) == [k for k in range(-5, 7) if k != -1]
    assert_allclose(estimates.get_ydata().astype(float), res.params)
    assert reference.get_xydata().tolist() == [[-1, 0]]


def test_without_a_reference_the_warning_names_i(data):
    with pytest.warns(RankWarning, match=r"i\(t, x, ref=k\)"):
        smols("y ~ i(t, treated) | unit + t", data)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(t, treated, ref=99)", "reference 99 of i.. is no level"),
        ("i(t, treated, ref='-1')", "is no level"),
        ("i(t, bin=3)", "np.clip"),
        ("sw(x, treated)", "call of its own"),
        ("sunab(treated, t)", "each cohort"),
    ],
)
def test_refusals_name_the_nearest_thing(data, term, message):
    with pytest.raises(FormulaError, match=message):
        smols(f"y ~ {term} | unit", data)


def test_a_function_of_the_users_comes_first(data):
    def i(x):
        return 2 * x

    ours, theirs = smols("y ~ i(x) | unit", data), smols("y ~ x | unit", data)
    assert ours.params["i(x)"] == pytest.approx(theirs.params["x"] / 2)


def test_maketables_shows_effects_clusters_and_the_within_fit(data):
    maketables = pytest.importorskip("maketables")
    res = smols("y ~ x | unit + t", data, groups="unit")
    table = maketables.ETable([res, smols("y ~ x", data, method="FULL")]).df.to_string()
    assert all(k in table for k in ("unit", "by: unit", "Within", f"{res.rsquared_within:.3f}"))
