import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import DataError, smols
from tests.support import FLIGHT_MODEL, mixed_frame


@pytest.fixture
def fits(frame):
    return [smols("y ~ x + g", frame, r=500, rng=0), smols("y ~ x", frame)]


def shows_every_fit(text, fits):
    return all(f"{fit.params['x']:.3f}" in text and f"({fit.bse['x']:.3f})" in text for fit in fits)


def test_summary_col(fits):
    from statsmodels.iolib.summary2 import summary_col

    assert shows_every_fit(summary_col(fits, stars=True, float_format="%.3f").as_text(), fits)


def test_maketables(fits):
    from maketables import ETable

    table = ETable(fits, coef_fmt="b:.3f (se:.3f)")
    assert shows_every_fit(table.make(type="tex"), fits)
    assert fits[0].params.index.name is None


def test_stargazer(fits):
    from stargazer.stargazer import Stargazer

    table = Stargazer([pickle.loads(pickle.dumps(fits[0])), fits[1]])
    assert shows_every_fit(table.render_html(), fits)
    assert shows_every_fit(table.render_latex(), fits)


def test_results_are_immutable(fits):
    results, before = fits[0], fits[0].params["x"]
    with pytest.raises(AttributeError, match="immutable"):
        results.params = None
    params, sample = results.params, results.sample
    params["x"], sample.iloc[:, 2] = 0.0, 0.0
    assert results.params["x"] == before
    assert (results.sample.expected > 0).all()
    assert results.fit() is results


def test_a_pickle_predicts_in_a_new_process(frame, tmp_path):
    def soften(values):
        return np.tanh(values)

    coding = patsy.ContrastMatrix([[1, 0], [0, 1], [-1, -1]], ["[one]", "[two]"])  # noqa: F841
    formula = "y ~ C(g, coding) + C(k) + center(x) + bs(z, df=4) + soften(x)"
    results = smols(formula, frame, r=500, groups="unit", rng=0)
    (tmp_path / "in").write_bytes(pickle.dumps((results, frame[:30])))
    script = (
        "import pickle; results, new = pickle.load(open('in', 'rb'));"
        "found = results.predict(new), results.fit(cov_type='HC1').bse, str(results.summary());"
        "pickle.dump(found, open('out', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    predicted, errors, summary = pickle.loads((tmp_path / "out").read_bytes())
    assert_allclose(predicted, results.predict(frame[:30]))
    assert_allclose(errors, results.fit(cov_type="HC1").bse)
    assert summary == str(results.summary())


def test_a_pickle_holds_no_data():
    results = smols("y ~ x + g", mixed_frame(50_000), method="FULL")
    stored = pickle.dumps(results)
    assert len(stored) < 5000
    with pytest.raises(DataError, match="needs the full data"):
        _ = pickle.loads(stored).resid


def test_the_flight_pickle_is_small(flights):
    assert len(pickle.dumps(smols(FLIGHT_MODEL, flights, rng=0))) < 5e6


def test_a_version_1_pickle_opens():
    results = pickle.loads(
        (Path(__file__).parents[1] / "fixtures" / "results_v1.pickle").read_bytes()
    )
    new = pd.DataFrame({"x": [0.0, 1.0], "z": [101.0, 110.0], "g": ["a", "b"]})
    # Fitted on simulated rows with y = 1 + 2x - z + 3 (g is b), plus errors below 0.01.
    assert_allclose(results.predict(new), [-100, -104], atol=0.01)
    assert "Sample size r" in str(results.fit(target="ols").summary())
