"""Errors over time, against statsmodels, pyfixest and a dense formula."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from subsampled_ols import DataError, InferenceWarning, OptionError, smglm, smols
from subsampled_ols._cli import main
from subsampled_ols.inference.serial import _series

pytestmark = pytest.mark.filterwarnings("ignore:The .* keyword in")


def panel(units=12, periods=60, rho=0.4, seed=0):
    """Simulated and sorted by unit, with persistent shocks that the units share."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(3, units, periods)) + rng.normal(size=(3, 1, periods))
    x, z, u = lfilter([1], [1, -rho], shocks).reshape(3, -1)
    unit, t = np.divmod(np.arange(units * periods), periods)
    columns = {"y": x + u, "x": x, "z": z, "d": z + u / 2, "unit": unit, "t": t}
    return pd.DataFrame(columns).assign(n=rng.poisson(np.exp((x + u) / 5)), w=np.exp(np.sin(z)))


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.mark.parametrize("model", ["ols", "wls", "poisson"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("HAC", {}),
        ("hac", {"use_correction": True}),
        ("HAC", {"kernel": "uniform"}),
        ("HAC", {"weights_func": lambda lags: 0.5 ** np.arange(lags + 1)}),
        ("hac-panel", {"groups": "unit"}),
        ("hac-panel", {"time": "t", "use_correction": "cluster"}),
        ("hac-groupsum", {"time": "t"}),
        ("nw-groupsum", {"time": "t", "use_correction": False}),
    ],
)
def test_statsmodels_agrees(data, model, kind, options):
    def asked():
        arrays = {k: data[v].to_numpy() for k, v in options.items() if k in ("groups", "time")}
        return {"cov_type": kind, "cov_kwds": options | arrays | {"maxlags": 3}}

    if model == "poisson":
        theirs = smf.glm("n ~ x", data, family=sm.families.Poisson()).fit(tol=1e-12, **asked())
        ours = smglm("n ~ x", data, family="poisson", **asked())
    else:
        weights = data["w"] if model == "wls" else np.ones(len(data))
        theirs, ours = (
            smf.wls("y ~ x", data, weights=weights).fit(**asked()),
            smols("y ~ x", data, weights=weights, **asked()),
        )
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-6, 1e-9)
    assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-6)


@pytest.mark.parametrize("lags", [None, 4])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | unit + t", "n ~ x | unit"])
def test_driscoll_kraay_is_pyfixests(data, formula, lags):
    pf, data = pytest.importorskip("pyfixest"), data.sample(frac=0.9, random_state=0)
    counts, named = (
        formula[0] == "n",
        {"time_id": "t", "panel_id": "unit"} | ({"lag": lags} if lags else {}),
    )
    theirs = (pf.fepois if counts else pf.feols)(formula, data, vcov="DK", vcov_kwargs=named)
    options = {"cov_type": "DK", "cov_kwds": {"time": "t", "maxlags": lags}}
    ours = (
        smglm(formula, data, family="poisson", **options)
        if counts
        else smols(formula, data, **options)
    )
    assert_allclose(ours.summary_frame(), theirs.tidy().loc[ours.params.index], 2e-4, 1e-9)


def test_with_instruments_and_no_lags_it_is_clustering_by_period(data):
    formula = "y ~ x | unit | d ~ z"
    ours = smols(formula, data, cov_type="DK", cov_kwds={"time": "t", "maxlags": 0})
    assert_allclose(ours.summary_frame(), smols(formula, data, groups="t").summary_frame())
    theirs = pytest.importorskip("linearmodels.iv").IV2SLS.from_formula("y ~ 1 + [d ~ z]", data)
    ours = smols("y ~ [d ~ z]", data, cov_type="HAC", cov_kwds={"maxlags": 5})
    assert_allclose(ours.bse, theirs.fit(cov_type="kernel", bandwidth=5).std_errors)


def dense(data, lags, within):
    x = sm.add_constant(data[["x"]]).to_numpy()
    scores = np.linalg.pinv(x).T * sm.OLS(data["y"], x).fit().resid.to_numpy()[:, None]
    t, unit = data["t"].to_numpy(), data["unit"].to_numpy() * within
    weights = np.maximum(1 - np.abs(t - t[:, None]) / (lags + 1), 0) * (unit == unit[:, None])
    return scores.T @ weights @ scores


CLOCKS = {
    "years": lambda t: 1900 + 5 * t,
    "fractions": lambda t: np.round(2000 + t / 12, 3),
    "days": lambda t: pd.date_range("2020-03-01", periods=60, tz="Europe/Rome")[t],
    "working days": lambda t: pd.bdate_range("2020-03-01", periods=60)[t],
    "month ends": lambda t: (pd.period_range("2001-01", periods=60, freq="M").end_time.normalize())[
        t
    ],
    "quarters": lambda t: pd.period_range("2001Q1", periods=60, freq="Q")[t],
    "hours": lambda t: pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "h"),
    "coded months": lambda t: 200_001 + t // 12 * 100 + t % 12,
    "coded days": lambda t: (
        pd.date_range("2020-01-01", periods=60, freq="35D").strftime("%Y%m%d").astype(int)[t]
    ),
    "zoned text": lambda t: pd.date_range("2020-03-01", periods=60, tz="Europe/Rome").astype(str)[
        t
    ],
    "dates": lambda t: pd.date_range("2020-01-01", periods=60, freq="W").date[t],
    "text": lambda t: pd.date_range("2020-01-01", periods=60).strftime("%Y-%m-%d")[t],
}


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("clock", CLOCKS)
def test_periods_may_be_dates_with_gaps_in_any_order(data, clock, within, monkeypatch):
    monkeypatch.setattr(_series, "_RUN_CELLS", 100)
    data = data[~data["t"].isin([7, 20, 21, 22, 23, 24])].sample(frac=0.8, random_state=1)
    options = {"time": "when", "maxlags": 3} | ({"unit": "unit"} if within else {})
    rows = data.assign(when=CLOCKS[clock](data["t"].to_numpy()))
    res = smols("y ~ x", rows, cov_type="HAC", cov_kwds=options)
    assert_allclose(res.cov_params(), dense(data, 3, within), 1e-8)
    assert "6 are absent" in str(pickle.loads(pickle.dumps(res)).summary())


@pytest.mark.parametrize("lags", [0, 5, 250])
def test_without_time_the_order_runs_across_blocks_and_files(lags, tmp_path):
    data = panel(1, 3000)
    data.loc[::17, "x"] = np.nan
    for number, (start, stop) in enumerate([(0, 1000), (1000, 1003), (1003, 3000)]):
        data[start:stop].to_parquet(tmp_path / f"{number}.parquet", row_group_size=400)
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": lags}}
    theirs = smf.ols("y ~ x", data).fit(**options)
    for source in (data, tmp_path, dd.from_pandas(data, 9)):
        assert_allclose(smols("y ~ x", source, **options).bse, theirs.bse, 1e-8)


def test_the_command_line(data, tmp_path, capsys):
    flags = "--cov-type HAC --maxlags 3 --time t --unit unit --format csv"
    data.to_csv(tmp_path / "d.csv", index=False)
    main(["y ~ x", str(tmp_path / "d.csv"), *flags.split()])
    error = float(capsys.readouterr().out.splitlines()[2].split(",")[2])
    assert error == pytest.approx(dense(data, 3, True)[1, 1] ** 0.5)


def test_too_few_periods_too_few_lags_and_irregular_times_warn():
    with pytest.warns(InferenceWarning, match="too few periods"):
        smols("y ~ x | unit", panel(50, 8), cov_type="DK", cov_kwds={"time": "t"})
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
    assert "Raise maxlags" in smols("y ~ x", panel(1, 5000, 0.97), **options).warnings[0]
    assert "outlast" in smols("y ~ x", panel(1, 60, 0.95), **options).warnings[0]
    assert not smols("y ~ x", panel(1, 5000, 0.3), **options).warnings
    data = panel(1, 500).assign(t=np.random.default_rng(0).integers(10**9, size=500))
    with pytest.warns(InferenceWarning, match="no neighbour"):
        smols("y ~ x", data, cov_type="HAC", cov_kwds={"maxlags": 4, "time": "t"})


def test_codes_for_quarters_warn_and_an_unsorted_panel_needs_its_units(data):
    quarters = 19_701 + data["t"] // 4 * 10 + data["t"] % 4
    with pytest.warns(InferenceWarning, match="number the periods in order"):
        smols("y ~ x", data, cov_type="DK", cov_kwds={"time": quarters})
    for rows in (data[::-1], data.sort_values("t"), data.sample(frac=1, random_state=0)):
        with pytest.raises(DataError, match="Name the units too"):
            smols("y ~ x", rows, cov_type="hac-panel", cov_kwds={"time": "t"})


def test_a_sample_is_refused_and_the_default_call_is_exact():
    data, options = panel(1, 150_000), {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
    assert smols("y ~ x", data, **options).method == "FULL"
    for rows in (
        {"r": 500},
        {"method": "UNIF"},
        {"fraction": 0.1},
        {"margin": {"x": 1}},
        {"refine": True},
    ):
        with pytest.raises(OptionError, match="FULL"):
            smols("y ~ x", data, **options, **rows)
    with pytest.raises(OptionError, match="FULL"):
        smols("y ~ x", data, r=500).fit(**options)


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("DK", {}, OptionError, "needs the periods"),
        ("HAC", {"maxlags": 1.5}, OptionError, "whole number"),
        ("HAC", {"lag": 1}, OptionError, "maxlags"),
        ("HC1", {"maxlags": 1}, OptionError, "'HAC' or 'DK'"),
        ("HAC", {"time": "z"}, DataError, "not evenly spaced"),
        ("DK", {"time": "word"}, DataError, "numbers or dates"),
        ("DK", {"time": "gappy"}, DataError, "missing"),
    ],
)
def test_errors_name_the_cause(data, kind, options, error, message):
    data = data.assign(word="w" + data["t"].astype(str), gappy=data["t"].where(data["t"] > 0))
    with pytest.raises(error, match=message):
        smols("y ~ x", data, cov_type=kind, cov_kwds=options)
