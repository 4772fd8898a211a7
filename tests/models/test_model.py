import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import subsampled_ols
from subsampled_ols import DataError, SubsampledOLS, SubsampledOLSError, smols
from subsampled_ols.formula import CompleteRows
from tests.support import mixed_frame


@pytest.mark.parametrize(
    ("n", "options", "expected"),
    [
        (10_000, {}, ("FULL", 10_000, "beta0", "nonrobust")),
        (10_001, {}, ("RL", 1_000, "beta0", "HC3")),
        (200_000, {}, ("RL", 10_000, "beta0", "HC3")),
        (300, {"target": "ols"}, ("RL", 40, "ols", "HC3")),
        (300, {"r": 50, "focus": "k"}, ("IC", 50, "beta0", "HC3")),
        (30, {"method": "plnlev", "cov_type": "hc1"}, ("PLNLEV", 30, "ols", "HC1")),
    ],
)
def test_defaults(n, options, expected):
    results = smols("z ~ k", mixed_frame(n), rng=0, **options)
    assert (results.method, results.r, results.target, results.cov_type) == expected


def test_auto_counts_complete_rows():
    assert smols("y ~ x", mixed_frame(10_100)).method == "FULL"


@pytest.mark.parametrize(
    "options",
    [
        *({"method": "ICLEV"}, {"r": 0}, {"r": 10.5}, {"r": True}, {"target": "truth"}),
        *({"replace": "no"}, {"cov_type": "HC9"}, {"cov_type": "cluster"}, {"scores": "fast"}),
        *({"shrinkage": 2}, {"leverage_mix": -1}, {"certain_leverage": 0}, {"missing": "none"}),
        *({"rng": -1}, {"rng": "seed"}, {"progress": "yes"}, {"read_options": {"decimal": ","}}),
        *({"focus": "nothing"}, {"focus": "x", "method": "RL"}, {"r": 10**6, "replace": False}),
        *({"method": "FULL", "r": 100}, {"method": "FULL", "target": "ols"}),
        *({"method": "ALEV", "scores": "exact"}, {"groups": "unit", "cov_type": "HC1"}),
    ],
    ids=str,
)
def test_bad_options(frame, options):
    with pytest.raises(SubsampledOLSError) as caught:
        smols("y ~ x", frame, **options)
    assert isinstance(caught.value, ValueError | TypeError)
    assert any(str(word) in str(caught.value) for item in options.items() for word in item)


def test_an_unknown_keyword_is_a_type_error(frame):
    with pytest.raises(TypeError, match="methd"):
        smols("y ~ x", frame, methd="RL")


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("constant", [None, 0, 2])
def test_arrays_equal_statsmodels(frame, order, constant):
    frame = frame.dropna()
    x, y = frame[["x", "z"]].to_numpy(), frame.y.to_numpy()
    x = np.array(x if constant is None else np.insert(x, constant, 1.0, axis=1), order=order)
    before, found, expected = x.copy(), SubsampledOLS(y, x).fit(), sm.OLS(y, x).fit()
    assert list(found.params.index) == expected.model.exog_names
    for name in ("params", "bse", "rsquared", "fvalue"):
        assert_allclose(getattr(found, name), getattr(expected, name))
    assert_allclose(found.predict(x[:4]), expected.predict(x[:4]))
    assert_allclose(found.predict(x[0]), expected.predict(x[0]))
    np.testing.assert_array_equal(x, before)


def test_a_column_that_is_constant_only_at_first(frame):
    x = pd.DataFrame({"early": np.arange(len(frame)) < 2000, "z": frame.z})
    found = SubsampledOLS(frame.y, x).fit()
    assert_allclose(found.params, sm.OLS(frame.y, x * 1.0, missing="drop").fit().params)
    assert_allclose(found.predict(x[["z", "early"]]), x * 1.0 @ found.params)


def test_bad_arrays(frame):
    for endog, exog, message in [
        (frame.y[1:], frame[["x"]], "differ in length"),
        (frame.y[::-1], frame[["x"]], "index"),
        (frame.y, frame[["x", "g"]], "g must be numeric"),
        (frame[["x", "z"]], frame.y, "one column"),
        (frame.y, frame[["x", "x"]], "two columns"),
        (frame.y, np.full((len(frame), 2), np.inf), "infinite"),
    ]:
        with pytest.raises(DataError, match=message):
            SubsampledOLS(endog, exog).fit()


def test_a_repeated_fit_makes_no_pass(frame, monkeypatch):
    model = SubsampledOLS.from_formula("y ~ x + g", frame)
    first = model.fit("ICNLEV", r=300, rng=0)
    monkeypatch.delattr(CompleteRows, "map")
    assert not model.fit("ICNLEV", r=400, rng=1).params.equals(first.params)


def test_the_sample_is_under_the_datas_own_index(frame):
    frame.index = "row " + frame.index.astype(str)
    sample = smols("y ~ x", frame, r=2000, rng=0).sample
    assert sample.index.equals(frame.index[sample.position])
    assert frame.loc[sample.index, ["x", "y"]].notna().all(axis=None)
    assert_allclose(sample.weight, sample["count"] / sample.expected)


def test_import_is_light():
    code = "import sys, subsampled_ols; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"statsmodels", "scipy.stats", "matplotlib", "dask"} & set(loaded.stdout.split())
    assert all(hasattr(subsampled_ols, name) for name in subsampled_ols.__all__)
