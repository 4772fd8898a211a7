"""Estimators by ways of choosing rows by covariances by sources, with and without weights.

Each cell agrees with a dense formula, or is refused before any data are read. The data are
simulated. Only a quantile's density and the rows' probabilities are taken from the package, since
other tests check those.
"""

import itertools
from dataclasses import replace
from functools import cache, partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import (
    FileError,
    SamplePlan,
    SubsampledOLSError,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols._helpers.caching import cached_property
from subsampled_ols.formula import Observed
from subsampled_ols.models import fit_with
from tests.combinations import textbook
from tests.combinations.expectile import Expectile

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
N = 2560
ESTIMATORS = {
    "ols": (smols, "y ~ x + z"),
    "effects": (smols, "y ~ x + z | region"),
    "logit": (partial(smglm, family="binomial"), "event ~ x + z"),
    "logit with effects": (partial(smglm, family="binomial"), "event ~ x + z | region"),
    "instruments": (smols, "y ~ x | z ~ lever"),
    "quantile": (partial(smquantreg, q=textbook.TAU), "y ~ x + z"),
    "expectile": (partial(fit_with, Expectile(textbook.TAU)), "y ~ x + z"),
}
FROM_DATA = {
    "FULL": {"method": "FULL"},
    "refined": {"method": "RL", "r": 400, "refine": True},  # so narrow that it is exact
    "sample": {"method": "RL", "r": 400},
    "share": {"fraction": 0.5},
    "drawn share": {"fraction": 0.5, "method": "RL", "r": 400},
}
PLANS = ["plan", "plan with proxy", "whole clusters", "whole clusters with proxy"]
KINDS = ["HC0", "HC1", "HC2", "HC3", "nonrobust", "population", "asymptotic", "HAC", "DK"]
OVER_TIME = {"HAC": {"maxlags": 2}, "DK": {"maxlags": 2, "time": "year"}}
COVARIANCES = [(kind, []) for kind in KINDS]
COVARIANCES += itertools.product(["cluster", "CR3"], [["firm"], ["firm", "year"]])


def _simulated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N), "z": rng.uniform(-2, 2, N)})
    for name, levels in {"firm": 30, "year": 20, "region": 8, "block": 90}.items():
        data[name] = rng.integers(levels, size=N)
    noise = np.sin(data.firm) + (1 + 0.3 * data.z) * rng.standard_t(6, N)
    data = data.assign(y=data.x - data.z + noise, w=rng.uniform(0.5, 2, N))
    data["event"] = 1 * (data.y > rng.normal(size=N))
    return data.assign(y_guess=data.y, event_guess=data.event, lever=data.z + rng.normal(size=N))


DATA = _simulated()


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    DATA.to_parquet(folder / "a.parquet", row_group_size=20)
    DATA.to_csv(folder / "a.csv", index=False)
    files = {"parquet": folder / "a.parquet", "csv": folder / "a.csv"}
    return files | {"frame": DATA, "dask": dd.from_pandas(DATA, npartitions=2)}


def advice(estimator, rows, kind, ways):
    """Words from the refusal that a cell should get; None if it should work."""
    drawn, planned = rows in ("sample", "drawn share"), rows in PLANS
    by_leverage = kind in ("HC2", "HC3", "population", "asymptotic") and not planned
    if "effects" in estimator and (drawn or (planned and "logit" in estimator)):
        return r"\+ C\(region\)"
    if estimator == "instruments" and drawn:
        return "Leave out method="
    if kind in OVER_TIME and rows != "FULL":
        return "method='FULL'"
    if ("effects" in estimator and by_leverage) or (
        estimator == "instruments" and (by_leverage or (kind == "CR3" and not planned))
    ):
        return "Use cov_type='HC1'"
    if rows in PLANS and kind in ("population", "asymptotic"):
        return "Leave it out"
    if rows == "plan with proxy" and kind == "nonrobust":
        return "Leave cov_type out"
    return "use cov_type='cluster'" if kind == "CR3" and len(ways) == 2 else None


@cache
def plan(whole_clusters):
    if whole_clusters:
        return SamplePlan.from_rows(DATA[DATA.block % 3 == 0], n=N, cluster="block")
    return plan_sample("~ x + z", DATA, r=400, rng=1)


def call(estimator, rows, source, weighted, kind, ways):
    function, formula = ESTIMATORS[estimator]
    options = {"cov_type": kind, "groups": ways or None, "weights": "w" if weighted else None}
    options["cov_kwds"] = OVER_TIME.get(kind)
    if rows in FROM_DATA:
        return function(formula, source, rng=1, **options | FROM_DATA[rows])
    response = formula.split()[0]
    proxy = {response: f"{response}_guess"} if "proxy" in rows else None
    return function(formula, plan("clusters" in rows), population=source, proxy=proxy, **options)


def all_rows(estimator, weighted):
    x = np.column_stack([np.ones(N), DATA.x, DATA.z])
    y = DATA["event" if "logit" in estimator else "y"].to_numpy(float)
    return textbook.Rows(DATA, x, y, DATA.w.to_numpy() if weighted else np.ones(N))


def transformed(estimator, rows, planned):
    if estimator == "instruments":
        return rows.instrumented(np.column_stack([rows.x[:, :2], rows.frame.lever]))
    if "effects" in estimator:
        model = "plan" if planned else estimator.split()[0]
        return rows.absorbed(model, np.eye(8)[rows.frame.region])
    return rows


def dense_fit(estimator, results, rows):
    fit = results._fit.uncorrected or results._fit

    def density(some):
        observed, predictor = Observed(some.y, some.prior), some.x @ fit.estimate.lines()
        return fit.estimator.terms(observed, predictor, fit.estimate).curvature

    return textbook.Fit(estimator.split()[0], rows, density, absorbed=8 * ("effects" in estimator))


class Cell:
    """The dense answers for the rows that these results used."""

    def __init__(self, estimator, rows, weighted, results):
        self.estimator, self.rows, self.results = estimator, rows, results
        self.weighted, sample = weighted, results._fit.sample
        chosen = all_rows(estimator, weighted)
        if results.fraction < 1:
            edges = sample.segments.edges
            positions = sample.segments.in_data(np.arange(edges[-1]))
            segment = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
            chosen = chosen.take(positions)
            chosen.frame = chosen.frame.assign(segment=segment)
        self.read = chosen = transformed(estimator, chosen, planned=rows in PLANS)
        self.drawn = results.method not in ("FULL", "SEGMENTS")
        if self.drawn:
            chosen = chosen.take(chosen.frame.index.get_indexer(results.sample.index))
            chosen = chosen.drawn(results.sample, replacing=rows in FROM_DATA)
        self.structural = None
        if rows in PLANS and estimator in ("effects", "instruments"):
            chosen = self._as_least_squares(chosen)
        self.fit = dense_fit(self.estimator, results, chosen)

    def _as_least_squares(self, chosen):
        """Such a plan is least squares on the transformed columns."""
        if self.estimator == "effects":
            x, y = (np.average(k, 0, chosen.prior / chosen.expected) for k in (chosen.x, chosen.y))
            chosen, self.read = (
                replace(chosen, x=chosen.x - x, y=chosen.y - y),
                replace(self.read, y=self.read.y - y),
            )
            self.estimator = "ols"
        else:
            self.structural = textbook.Fit(self.estimator, chosen)
        self.read = replace(self.read, unexplained=0.0)
        return replace(chosen, unexplained=0.0)

    @cached_property
    def full(self):
        """The fit to all the rows that were read."""
        function, formula = ESTIMATORS[self.estimator]
        options = {"method": "FULL", "weights": "w" if self.weighted else None}
        return dense_fit(self.estimator, function(formula, self.read.frame, **options), self.read)

    def parts(self, kind, ways):
        fit, sample = self.fit, self.results._fit.sample
        if kind not in ("population", "asymptotic"):
            alone = fit.parts(kind, ways)
        elif self.drawn:
            chances = sample.population.distribution(sample.scheme).probabilities()[1]
            alone = fit.from_all_rows(kind, self.full, 1 / (sample.r * chances))
        else:
            alone = fit.by_row("HC0" if kind == "population" else "nonrobust")
        if self.results.fraction < 1:
            return fit.of_share(self.results.fraction, sample.segments.read, alone, ways)
        if "clusters" in self.rows:
            return fit.of_whole_clusters(alone, ways)
        if "proxy" in self.rows and ways:
            return None, fit.by_perfect_proxy(self.full, ways)
        return alone

    def of_plan(self, fit, kind, ways):
        alone = fit.parts(kind, ways)
        return fit.of_whole_clusters(alone, ways) if "clusters" in self.rows else alone

    def check(self, results, kind, ways):
        sampling, data = self.parts(kind, ways)
        if self.structural:
            own, projected = (self.of_plan(k, kind, ways)[1] for k in (self.structural, self.fit))
            data = textbook.positive_part(data + own - projected)
        close = partial(assert_allclose, rtol=2e-5, err_msg=f"{kind} {ways}")
        if "proxy" in self.rows:  # it is perfect, so it gives the estimate from all rows
            close(results.params, self.full.beta)
            close(results.bse_data, self.fit.errors(data))
        else:
            close(results.params, self.fit.beta)
            close(results.bse, self.fit.errors(sampling + data))
            close(results.bse_sampling, self.fit.errors(sampling))
        # The delta method must follow whichever covariance has just been checked.
        name = results.params.index[-1]
        ratio = np.exp(results.params[name] / 10)
        found = results.delta_method(f"np.exp({name} / 10)").iloc[0, :2]
        close(found, [ratio, ratio * results.bse[name] / 10], atol=1e-9)


@pytest.mark.parametrize(
    ("source", "weighted"),
    [("frame", False), ("frame", True), ("parquet", True), ("csv", False), ("dask", True)],
)
@pytest.mark.parametrize("rows", [*FROM_DATA, *PLANS])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_cell_is_right_or_refused(estimator, rows, source, weighted, sources, tmp_path):
    function, first = partial(call, estimator, rows), None
    for kind, ways in COVARIANCES:
        if words := advice(estimator, rows, kind, ways):
            with pytest.raises(SubsampledOLSError, match=words) as refusal:
                function(tmp_path / f"absent.{source}", weighted, kind, ways)
            assert not isinstance(refusal.value, FileError)
        elif first is None:
            first = function(sources[source], weighted, kind, ways)
            (cell := Cell(estimator, rows, weighted, first)).check(first, kind, ways)
        else:
            cell.check(
                first.fit(cov_type=kind, groups=ways or None, cov_kwds=OVER_TIME.get(kind)),
                kind,
                ways,
            )
