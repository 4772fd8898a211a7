"""What the interface between estimators, covariances and ways of choosing rows promises."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import subsampled_ols
from subsampled_ols import plan_sample, smols
from subsampled_ols.fitting import Estimator, RowTerms, Sums
from subsampled_ols.models import fit_with
from tests.combinations.expectile import Expectile
from tests.combinations.test_every_cell import DATA

pytestmark = pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
ROWS = [{"method": "FULL"}, {"method": "RL", "r": 600, "rng": 1}]


def test_a_new_estimator_gets_a_summary_predictions_and_a_pickle():
    results = fit_with(Expectile(0.8), "y ~ x + z", DATA, r=500, groups="firm", rng=1)
    text = str(results.summary())
    assert re.search(
        r"Subsampled Expectile Regression Results.*tau: +0.8.*Clusters: +30", text, re.S
    )
    assert_allclose(results.predict(DATA), results.params @ [np.ones(len(DATA)), DATA.x, DATA.z])
    assert str(pickle.loads(pickle.dumps(results)).summary()) == text


def test_a_new_estimator_gains_from_a_proxy_and_covers():
    data = DATA.assign(guess=DATA.y + np.random.default_rng(1).normal(0, 0.4, len(DATA)))
    truth, found = fit_with(Expectile(0.8), "y ~ x", data, method="FULL").params, []
    for seed in range(80):
        plan = plan_sample("~ x", data, r=300, rng=seed)
        helped = {"proxy": {"y": "guess"}, "population": data}
        fits = [fit_with(Expectile(0.8), "y ~ x", plan, target="full", **k) for k in ({}, helped)]
        found.append([[fit.params - truth, fit.bse] for fit in fits])
    gaps, errors = np.moveaxis(found, 2, 0)
    assert (np.mean(np.abs(gaps) < 1.96 * errors, axis=(0, 2)) > 0.9).all()
    assert (gaps[:, 1].std(axis=0) < gaps[:, 0].std(axis=0) / 2).all()


class Instrumented(Estimator):
    """The design's third column is the instrument of its second, and gets no coefficient."""

    name = "Instrumented"

    def terms(self, observed, predictor, estimate):
        return RowTerms(observed.y - predictor, 1.0, 1.0)

    def solve(self, rows):
        root, projection = rows.base.root, np.zeros((3, 3))
        ones = rows.totals(rows.base.theta, lambda seen, _: Sums([], None, [seen.weight + 0 * _]))
        upper = np.linalg.inv(root)
        gram, moments = upper.T @ ones.grams[0] @ upper, upper.T @ rows.base.theta
        projection[::2, :2] = np.linalg.solve(gram[::2, ::2], gram[::2, :2])
        bread = np.linalg.inv((projection.T @ gram @ projection)[:2, :2])
        root = np.vstack([np.linalg.cholesky(bread), np.zeros(2)])
        theta = moments @ projection @ root
        own = {"coefficients": root @ theta, "theta": theta, "root": root, "constant": None}
        return replace(rows.base, projection=projection, **own)


@pytest.mark.parametrize("rows", ROWS, ids=["FULL", "sample"])
def test_the_vector_of_the_scores_may_differ_from_the_regressors(rows):
    data = DATA.assign(d=DATA.x + DATA.y / 2)
    results = fit_with(Instrumented(), "y ~ d + x", data, groups="firm", **rows)
    used, w = data.loc[results.sample.index], results.sample.weight.to_numpy()
    x, z = (np.column_stack([np.ones(len(w)), used[name]]) for name in "dx")
    bread = np.linalg.inv(z.T * w @ x)
    beta = bread @ (z.T * w @ used.y)
    influences = z @ bread.T * (w * (used.y - x @ beta)).to_numpy()[:, None]
    sums = np.array([influences[used.firm == firm].sum(axis=0) for firm in range(30)])
    factor = 30 / 29 * (results.r - 1) / (results.r - 2)
    assert_allclose(results.params[:2], beta)
    assert_allclose(results.bse[:2], np.linalg.norm(sums, axis=0) * factor**0.5)


def test_inference_never_asks_for_the_class_of_a_fit_or_a_sample():
    folder = Path(subsampled_ols.__file__).parent / "inference"
    text = "".join(path.read_text("utf-8") for path in folder.rglob("*.py"))
    assert not re.findall(r"isinstance\(.*(?:Fit|Sample|sample|Census|Influences)\b", text)


def test_a_formula_of_the_wrong_type_is_named_before_any_refusal():
    with pytest.raises(TypeError, match="formula must be a string"):
        smols(DATA, DATA)
