"""Absorbed effects against dummies, a dense projection and pyfixest."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from subsampled_ols import (
    DataError,
    FormulaError,
    FormulaWarning,
    OptionError,
    RankWarning,
    SubsampledOLS,
    plots,
    smols,
    smquantreg,
)
from subsampled_ols._cli import main
from subsampled_ols.design.absorbing import _solver

MODEL = "y ~ x + z | person + firm + year"


def panel(seed=0, n=2500, people=450, firms=30):
    """Simulated, unbalanced and in no order, with singletons, gaps and skewed errors."""
    rng = np.random.default_rng(seed)
    person, year = rng.integers(people, size=n), rng.integers(2001, 2007, n)
    firm = np.where(rng.random(n) < 0.7, person % firms, rng.integers(firms, size=n))
    x, z = rng.standard_normal(n) + np.sin(person), rng.lognormal(size=n) + firm / 9
    y = x - z + np.cos(person) + firm / 5 + year / 3 + rng.exponential(size=n) * (1 + np.abs(x))
    columns = {"person": person * 1_000_003 - 7, "firm": [f"f{k}" for k in firm], "year": year}
    others = {"region": firm % 5, "town": person % 40, "w": rng.lognormal(size=n)}
    data = pd.DataFrame({"y": y, "x": x, "z": z} | columns | others)
    return data.assign(x=data["x"].mask(rng.random(n) < 0.02), firm=data["firm"].mask(y > 690))


def without_singletons(data, factors):
    while (alone := ~np.all([data.duplicated(k, keep=False) for k in factors], axis=0)).any():
        data = data[~alone]
    return data


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1"])
def test_it_is_the_fit_with_dummies(data, weights, kind):
    rows = without_singletons(data.dropna(), ["person", "firm", "year"])
    formula, w = "y ~ x + z + C(person) + C(firm) + C(year)", rows["w"] if weights else 1.0
    theirs = smf.wls(formula, rows, weights=w).fit(cov_type=kind, use_t=True)
    ours = smols(MODEL, data, weights=weights, cov_type=kind)
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name)[["x", "z"]], 1e-8, 1e-300)
    for name in ("nobs", "df_resid", "rsquared", "rsquared_adj", "ssr", "llf", "aic", "ess"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), 1e-9), name
    assert ours.n_dropped == len(data) - len(data.dropna()) < len(data) - ours.nobs
    pd.testing.assert_series_equal(ours.resid, theirs.resid, atol=1e-6)
    pd.testing.assert_series_equal(ours.fittedvalues, theirs.fittedvalues, atol=1e-6)
    assert_allclose(ours.fixef()["year"].iloc[1:], theirs.params.filter(like="year"), 1e-6)
    effects = sum(rows[name].map(values) for name, values in ours.fixef().items())
    assert_allclose(effects + rows[["x", "z"]] @ ours.params, theirs.fittedvalues, 1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "effects", ["person", "person + firm + year", "town^year + firm", "firm + region + year"]
)
@pytest.mark.parametrize("errors", ["iid", "hetero", "firm", "town", "town+year", "person+firm"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_it_agrees_with_pyfixest(data, effects, errors, weights):
    pyfixest, data = pytest.importorskip("pyfixest"), data.dropna(subset="firm")
    formula, named = f"y ~ x + z | {effects}", {"iid": "nonrobust", "hetero": "HC1"}
    options = {"cov_type": named[errors]} if errors in named else {"groups": errors.split("+")}
    ours = smols(formula, data, weights=weights, **options)
    vcov = errors if errors in named else {"CRV1": errors}
    # pyfixest would count the regions, which the firms contain.
    theirs = pyfixest.feols(formula.replace(" + region", ""), data, vcov, weights=weights)
    assert_allclose(ours.params, theirs.coef(), 1e-6)
    assert_allclose(ours.bse, theirs.se(), 1e-5)
    assert_allclose(ours.conf_int(), theirs.confint(), 1e-5)
    assert (ours.nobs, ours.rsquared_within) == pytest.approx((theirs._N, theirs._r2_within))


def test_a_factor_nested_in_the_clusters_costs_no_degrees_of_freedom(data):
    rows = without_singletons(data.dropna(), ["person"])
    ours = smols("y ~ x | person", rows, groups="town")
    dummies = smf.ols("y ~ x + C(person)", rows).fit("pinv", "cluster", {"groups": rows["town"]})
    factor = dummies.df_resid / (len(rows) - 2)
    assert ours.bse["x"] == pytest.approx(dummies.bse["x"] * factor**0.5)


def linked(shape, rng, firms=700):
    """Each person has two rows in each of two firms."""
    first, second = np.arange(firms - 1), np.arange(1, firms)
    if shape == "tree":
        first = rng.integers(second)
    elif shape == "core":  # random links among the first half of the chain
        first, second = (np.append(k, rng.integers(350, size=900)) for k in (first, second))
    firm = np.column_stack([first, first, second, second]).ravel()
    n = len(firm)
    columns = {"person": np.arange(n) // 4, "firm": firm, "year": rng.integers(4, size=n)}
    x, noise = rng.standard_normal((2, n))
    values = {"x": x + np.sqrt(firm), "y": x + firm + noise, "smooth": np.cos(firm / 200)}
    return pd.DataFrame(columns | values).sample(frac=1, random_state=0)


@pytest.mark.parametrize("shape", ["chain", "tree", "core"])
@pytest.mark.parametrize("stage", ["factorised", "forest", "never formed"])
def test_weakly_linked_factors(shape, stage, monkeypatch):
    if stage == "never formed":
        monkeypatch.setattr(_solver.Solver, "_formed", None)
    elif stage == "forest":
        monkeypatch.setattr(_solver.Preconditioners, "exact", _solver.Preconditioners.forest)
    data = linked(shape, np.random.default_rng(0))
    dense = pd.get_dummies(data, columns=["firm", "year"], drop_first=True, dtype=float)
    within = dense.drop(columns=["person", "smooth"])
    within -= within.groupby(data["person"]).transform("mean")
    expected = np.linalg.lstsq(within.drop(columns="y"), within["y"], rcond=None)[0][0]
    with pytest.warns(RankWarning, match="explained by the absorbed effects.*'smooth'"):
        found = smols("y ~ smooth + x | firm + year + person", data)
    assert_allclose(found.params, [np.nan, expected], 1e-9)
    assert len(found.fixef()["firm"]) == 700


@pytest.mark.parametrize(
    ("further", "room"), [("", 3), (" + year", 3), (" + era", 4), (" + day", 25)]
)
def test_factors_that_are_linked_only_nearby_take_few_steps(further, room, monkeypatch):
    rng, place = np.random.default_rng(0), np.arange(n := 100_000)
    steps = {"a": (10, 1), "b": (50, 3), "c": (70, 3), "era": (2000, 2)}
    steps |= {"year": (n, 10), "day": (n, 1000)}
    data = pd.DataFrame({k: place // m + rng.integers(j, size=n) for k, (m, j) in steps.items()})
    data["x"] = rng.standard_normal(n)
    data["y"] = 2 * data["x"] + np.sqrt(data["b"]) - np.cos(data["c"] / 100)
    data["y"] += 1e-3 * rng.standard_normal(n)
    monkeypatch.setattr(_solver, "MOST_ITERATIONS", 30)
    monkeypatch.setattr(_solver, "_MOST_CELLS", room * n)  # so the factors must stay sparse
    found = smols(f"y ~ x | a + b + c{further}", data)
    assert found.params["x"] == pytest.approx(2, abs=2e-5)
    assert found.scale == pytest.approx(1e-6, rel=0.03)


def test_no_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr(_solver, "MOST_ITERATIONS", 1)
    with pytest.raises(DataError, match="did not converge"):
        smols("y ~ x | firm + person", linked("chain", np.random.default_rng(0)))


@pytest.mark.parametrize("rows", [2500, 40_000])
def test_what_the_effects_explain_is_nan_and_nothing_else_is(rows):
    data = panel(1, rows).dropna()
    born = np.sqrt(data["town"])
    data = data.assign(age=data["year"] - born, rest=born - data["z"], far=data["x"] + 1e8 * born)
    plain = smols(MODEL, data)
    with pytest.warns(RankWarning, match="'age', 'rest'"):
        found = smols("y ~ age + far + z + rest + C(region) | person + firm + year", data)
    assert_allclose(found.params.dropna(), plain.params, 1e-6)
    assert_allclose(found.bse.dropna(), plain.bse, 1e-6)
    assert_allclose(found.fittedvalues, plain.fittedvalues, atol=1e-4)
    with pytest.warns(RankWarning, match="prediction is NaN for 2 rows"):
        assert found.predict(data.loc[plain.resid.index[:2]].assign(age=3)).isna().all()


@pytest.mark.parametrize("slopes", ["1", "town"])
@pytest.mark.parametrize("options", [{}, {"groups": "town"}, {"cov_type": "HC1"}])
def test_no_slopes(data, slopes, options):
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        found = smols(f"y ~ {slopes} | person", data, **options)
    means = data.groupby("person")["y"].agg(["mean", "size"]).query("size > 1")["mean"]
    assert_allclose(found.fixef()["person"], means)
    assert found.params.isna().all()
    assert "Levels of person" in str(found.summary())


def test_singletons_go_until_none_is_left():
    core = panel(2).dropna()
    steps = np.arange(1, 41)  # a path of rows, which unravels from its end
    path = core.iloc[:40].assign(person=steps // 2, firm=[f"f{k + 29}" for k in (steps + 1) // 2])
    data = pd.concat([core, path], ignore_index=True)
    kept = without_singletons(data, ["person", "firm", "year"])
    for weights in (None, "w"):
        found = smols(MODEL, data, weights=weights, missing="raise")
        assert found.resid.index.equals(kept.index)
    assert f"Singletons dropped: {len(data) - len(kept)}" in " ".join(str(found.summary()).split())
    with pytest.raises(DataError, match=r"Every row is alone.*levels repeat.$"):
        smols(MODEL, path)


@pytest.mark.filterwarnings("ignore:There are only 6 clusters")
def test_every_source_gives_the_same(data, tmp_path, monkeypatch):
    options = {"groups": ["town", "year"], "weights": "w", "subset": "z < 6"}
    formula = "y ~ x + C(year > 2003):z | person + firm^region + I(year // 2)"
    expected = smols(formula, data.query("z < 6"), **options)
    monkeypatch.setenv("SMOLS_BLOCK_ROWS", "170")
    data.to_parquet(tmp_path / "a.parquet", row_group_size=300)
    data.to_csv(tmp_path / "a.csv", index=False)
    kinds = {"person": float, "firm": "category", "region": "Int8", "town": str}
    files = [tmp_path / "a.parquet", tmp_path / "a.csv"]
    for source in (data.astype(kinds), *files, dd.from_pandas(data, npartitions=19)):
        found = smols(formula, source, **options)
        assert_allclose(found.cov_params(), expected.cov_params(), 1e-8)
        assert_allclose(found.resid, expected.resid, atol=1e-7)


def test_predictions_and_pickles(data):
    fitted = smols("y ~ x + z | person + firm^year", data, groups="firm")
    new = data.loc[fitted.resid.index[:6]].copy()
    new.iloc[0, new.columns.get_loc("person")] = 12345
    new.iloc[1, new.columns.get_loc("firm")] = None
    loaded = pickle.loads(pickle.dumps(fitted))
    for result in (fitted, loaded):
        with pytest.warns(RankWarning, match="1 row whose level of person was not fitted"):
            found = result.predict(new)
        assert_allclose(found, [np.nan, np.nan, *fitted.fittedvalues.iloc[2:6]])
    assert str(loaded.summary()) == str(fitted.summary())
    pd.testing.assert_series_equal(loaded.fixef()["firm^year"], fitted.fixef()["firm^year"])
    assert loaded.fixef()["firm^year"].index.names == ["firm", "year"]


def test_levels_that_no_rows_link_cannot_be_compared(data):
    other = data.assign(person=data["person"] + 1, firm="g" + data["firm"])
    found = smols(MODEL, pd.concat([data, other], ignore_index=True))
    with pytest.warns(RankWarning, match="effects of 'person', 'firm' are not unique"):
        found.fixef()
    row = data.loc[found.resid.index[[0, 0]]].assign(firm=["f1", "gf1"])
    with pytest.warns(RankWarning, match="prediction is NaN for 1 row"):
        assert found.predict(row).isna().tolist() == [False, True]


def test_tests_tables_plots_and_the_command(data, tmp_path, capsys):
    found = SubsampledOLS.from_formula("y ~ x + C(year) | person", data).fit()
    rows = data.loc[found.resid.index]
    dummies = smf.ols("y ~ x + C(year) + C(person)", rows).fit()
    ours, theirs = (k.wald_test_terms(scalar=True).table.loc["C(year)"] for k in (found, dummies))
    assert ours["statistic"] == pytest.approx(theirs["statistic"])
    smaller = smols("y ~ x | person", data)
    assert found.compare_f_test(smaller)[0] == pytest.approx(theirs["statistic"])
    assert len(found.t_test_pairwise("C(year)").result_frame) == 15
    assert "C(year)[T.2002]" in str(summary_col([found, smaller])) + str(found.summary2())
    assert "less its absorbed" in plots.plot_residuals(found).get_xlabel()
    data.to_csv(path := tmp_path / "panel.csv", index=False)
    assert main([MODEL, str(path), "--groups", "firm"]) == 0
    assert capsys.readouterr().out.rstrip() == str(smols(MODEL, data, groups="firm").summary())


def test_a_dot_leaves_the_factors_out_and_a_comparison_keeps_its_or(data):
    assert list(smols("y ~ . | person", data[["y", "x", "person"]]).params.index) == ["x"]
    with pytest.warns(FormulaWarning, match="no effects are absorbed"):
        assert len(smols("y ~ year | region == 2001", data).params) == 2


@pytest.mark.parametrize("spelt", ["(town^year) + region", "((town)^year + `region`)"])
def test_brackets_only_group(data, spelt):
    expected = smols("y ~ x | town^year + region", data, cov_type="HC1")
    assert_allclose(smols(f"y ~ x | {spelt}", data, cov_type="HC1").bse, expected.bse)


@pytest.mark.parametrize(
    ("call", "error", "advice"),
    [
        (lambda d: smols(MODEL, d, method="RL"), FormulaError, "Leave out method="),
        (lambda d: smols(MODEL, d, r=500), FormulaError, r"\+ C\(person\)"),
        (lambda d: SubsampledOLS.from_formula(MODEL, d).fit("IC"), FormulaError, "a sample"),
        (lambda d: SubsampledOLS.from_formula(MODEL, d).probabilities(), FormulaError, "sampling"),
        (lambda d: smquantreg(MODEL, d, q=0.5), FormulaError, "For the mean use smols"),
        (lambda d: smols("y ~ x + (1 | firm)", d), FormulaError, "random effects"),
        (lambda d: smols("y ~ x | firm[z]", d), FormulaError, "Slopes that vary"),
        (lambda d: smols("y ~ x | firm:year", d), FormulaError, r"a\^b"),
        (lambda d: smols("y ~ x | town & year", d), FormulaError, "around arithmetic"),
        (lambda d: smols("y ~ x | (town + year)^firm", d), FormulaError, "cannot be absorbed"),
        (lambda d: smols("y ~ x |", d), FormulaError, "missing after"),
        (lambda d: smols("y ~ x | frim", d), FormulaError, "firm"),
        (lambda d: smols(MODEL, d, missing="raise"), DataError, "missing values in"),
        (lambda d: smols(MODEL, d, cov_type="HC3"), OptionError, "Use cov_type='HC1'"),
        (lambda d: smols(MODEL, d, target="ols"), OptionError, "Leave target out"),
        (lambda d: smols(MODEL, d).get_prediction(d), DataError, "Use predict"),
        (lambda d: smols(MODEL, d).get_influence(), DataError, "needs their dummies"),
        (lambda d: smols("y ~ x", d, cov_type="HC1").fixef(), OptionError, "no absorbed effects"),
    ],
)
def test_refusals_name_the_nearest_thing(data, call, error, advice):
    with pytest.raises(error, match=advice):
        call(data)
