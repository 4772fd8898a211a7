"""A share of the data's segments, against refits by statsmodels and a seeded simulation."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from subsampled_ols import (
    DataError,
    InferenceWarning,
    InputTypeError,
    OptionError,
    SubsampledOLS,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols._cli import main
from subsampled_ols.inference.influences import _segment_sums
from tests.support import assert_same_fit

M, ROWS = 320, 60


def alike(seed=0):
    """Simulated: the rows of a segment share part of x and of the error."""
    rng, segment = np.random.default_rng(seed), np.arange(M * ROWS) // ROWS
    frame = pd.DataFrame({"segment": segment, "w": rng.uniform(1, 2, M * ROWS)})
    frame["x"] = rng.normal(size=M)[segment] + rng.normal(size=M * ROWS)
    frame["g"] = rng.choice(list("abcdefgh"), M * ROWS)
    frame["firm"] = rng.integers(50, size=M * ROWS)
    frame["y"] = frame.x + rng.normal(size=M)[segment] + rng.normal(size=M * ROWS)
    level, slope = rng.normal(size=(2, 50))[:, frame.firm]
    frame["v"] = frame.y + level + slope * frame.x
    frame.loc[::97, ["y", "v"]] = np.nan
    return frame


DATA = alike()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    DATA.to_parquet(found := tmp_path_factory.mktemp("lake") / "a.parquet", row_group_size=ROWS)
    return found


def rows_read(fit):
    return DATA[DATA.segment.isin(DATA.segment[fit.sample.index])].dropna()


@pytest.mark.parametrize("long_cells", [1, 10**9])
@pytest.mark.parametrize("block_rows", [25, 10**6])
def test_the_covariance_is_that_of_leaving_out_segments(
    path, monkeypatch, blocks, long_cells, block_rows
):
    monkeypatch.setattr(_segment_sums, "_LONG_CELLS", long_cells)
    blocks(block_rows)
    fit = smols(
        "y ~ x + g", path, fraction=0.2, weights="w", subset="w > 1.1", target="full", rng=1
    )
    rows = rows_read(fit).query("w > 1.1")
    alone = smf.wls("y ~ x + g", rows, weights=rows.w).fit(cov_type="HC0")
    x, y, w = alone.model.exog, rows.y.to_numpy(), rows.w.to_numpy()
    others = [(rows.segment != k).to_numpy() for k in rows.segment.unique()]
    d = np.array([sm.WLS(y[k], x[k], w[k]).fit().params - alone.params for k in others])
    sampling = 0.8 * 63 / 64 * d.T @ d
    assert (len(d), fit.fraction, fit.method, fit.r) == (64, 0.2, "SEGMENTS", len(rows))
    assert_allclose(fit.params, alone.params)
    assert_allclose(fit.cov_params(), sampling, atol=1e-12)
    assert_allclose(
        fit.fit(target="beta0").cov_params(), sampling + 0.2 * alone.cov_params(), atol=1e-12
    )
    df = np.minimum(63, 3 * (d**2).sum(axis=0) ** 2 / (d**4).sum(axis=0))
    assert_allclose(fit.conf_int()[1] - fit.params, stats.t.isf(0.025, df) * fit.bse)
    beta = fit.params.to_numpy()[1:8]
    hotelling = beta @ np.linalg.solve(sampling[1:8, 1:8], beta) * 57 / (7 * 63)
    assert fit.f_test(np.eye(9)[1:8]).pvalue == pytest.approx(stats.f.sf(hotelling, 7, 57))


def test_clusters_add_the_pairs_of_rows_in_different_segments(path):
    fit = smols("v ~ x", path, fraction=0.25, groups="firm", rng=2)
    rows = rows_read(fit)
    model, both = smf.ols("v ~ x", rows), rows.firm * M + rows.segment
    firm, pairs = (
        model.fit(cov_type="cluster", cov_kwds={"groups": k}).cov_params()
        for k in (rows.firm, both)
    )
    assert_allclose(fit.bse_data**2, np.diag(firm - 0.75 * pairs), rtol=1e-6)
    assert_allclose(fit.bse_sampling, smols("v ~ x", path, fraction=0.25, rng=2).bse_sampling)


FITS = {
    "least squares": lambda data, **options: smols("y ~ x", data, **options),
    "drawn": lambda data, **options: smols("y ~ x", data, **{"method": "ICNLEV"} | options),
    "logit": lambda data, **options: smglm("I(y > 0) ~ x", data, family="binomial", **options),
    "quantile": lambda data, **options: smquantreg("y ~ x", data, q=0.75, **options),
}


@pytest.mark.parametrize("name", FITS)
def test_intervals_cover_the_fit_to_all_rows(path, name):
    truth = FITS[name](DATA, method="FULL").params
    fits = (FITS[name](path, fraction=0.2, target="full", rng=seed) for seed in range(60))
    scores = np.array([(fit.params - truth) / fit.bse for fit in fits])
    assert 0.8 < scores.std() < 1.2


@pytest.mark.parametrize("name", FITS)
def test_a_pickle_has_the_same_inference(path, name):
    fit = FITS[name](path, fraction=0.2, rng=1)
    opened = pickle.loads(pickle.dumps(fit))
    assert str(opened.summary()) == str(fit.summary())
    assert_allclose(opened.fit(target="full").conf_int(), fit.fit(target="full").conf_int())
    assert opened.fraction == 0.2


def test_a_seed_fixes_the_order_and_models_follow_it(path):
    small, large = (smols("y ~ x", path, fraction=f, rng=3) for f in (0.01, 0.5))
    assert small.sample.index.isin(large.sample.index).all()
    assert (small.fraction, large.fraction, small.seed) == (0.2, 0.5, 3)
    assert "No fewer than 64" in small.summary().extra_txt
    assert_same_fit(SubsampledOLS.from_formula("y ~ x", path).fit(fraction=0.5, rng=3), large)
    assert_same_fit(SubsampledOLS.from_formula("y ~ x", path, fraction=0.5).fit(rng=3), large)
    assert_same_fit(large.model.fit(), large)
    assert_same_fit(large.model.fit("FULL"), smols("y ~ x", DATA, method="FULL"))


def test_the_callers_arrays_are_matched_to_the_rows_read(path):
    named = {"weights": "w", "subset": "w > 1.2", "groups": "firm"}
    arrays = {
        "weights": DATA.w[::-1],
        "subset": (DATA.w > 1.2).tolist(),
        "groups": DATA.firm.to_numpy(),
    }
    for data in (path, DATA):
        assert_same_fit(*(smols("y ~ x", data, fraction=0.3, rng=1, **k) for k in (arrays, named)))
    model = SubsampledOLS(DATA.y, sm.add_constant(DATA.x), weights=DATA.w)
    expected = smols("y ~ x", DATA, weights="w", fraction=0.3, rng=1)
    assert_allclose(model.fit(fraction=0.3, rng=1).bse, expected.bse)


def test_a_margin_is_met_or_the_fit_is_exact(path):
    fit = smols("y ~ x", path, margin={"x": 0.05}, target="full", rng=1)
    assert 0.2 < fit.fraction < 1
    assert 0.03 < fit.conf_int().loc["x", 1] - fit.params["x"] <= 0.05
    assert_same_fit(fit, smols("y ~ x", path, fraction=fit.fraction, target="full", rng=1))
    first = smols("y ~ x", path, fraction=0.2, target="full", rng=1)
    assert first.sample_size("x", margin=0.05) == pytest.approx(fit.fraction, rel=0.3)
    exact = smols("y ~ x", path, margin={"x": 1e-5}, target="full", rng=1)
    assert_same_fit(exact, smols("y ~ x", DATA, method="FULL"))
    assert (exact.fraction, exact.method) == (1, "FULL")
    assert "exact fit" in exact.summary().extra_txt
    assert_allclose(exact.resid, smols("y ~ x", DATA, method="FULL").resid)


def test_what_needs_all_rows_starts_no_pass(path):
    fit = smols("y ~ x", path, fraction=0.2, rng=1)
    assert fit.nobs == pytest.approx(DATA.y.count(), rel=0.01)
    assert "No. Observations (est.)" in str(fit.summary())
    assert "SEGMENTS" in str(fit.summary2())
    for name in ("resid", "fittedvalues", "aic", "ess", "condition_number"):
        with pytest.raises(DataError, match="without fraction="):
            getattr(fit, name)
    with pytest.warns(InferenceWarning, match="ssr is an estimate"):
        assert fit.ssr == pytest.approx(smols("y ~ x", DATA, method="FULL").ssr, rel=0.3)
    assert len(fit.get_prediction(DATA.head()).summary_frame()) == 5


def test_signs_of_what_was_not_read(tmp_path):
    data = DATA.assign(g=np.where(DATA.segment % 40 == 0, "r" + DATA.segment.astype(str), DATA.g))
    data.to_parquet(tmp_path / "a.parquet", row_group_size=ROWS)
    with pytest.warns(InferenceWarning, match="other levels may be missing"):
        smols("y ~ g", tmp_path / "a.parquet", fraction=0.3, rng=1)
    with pytest.warns(InferenceWarning, match="learnt its constants"):
        smols("y ~ center(x)", DATA, fraction=0.3, rng=1)
    wild = DATA.assign(y=DATA.y + 50 * (DATA.segment % 25 == 0))
    assert "carry most of the error" in smols("y ~ x", wild, fraction=0.02, rng=2).warnings[-1]


@pytest.mark.filterwarnings("ignore::subsampled_ols.SubsampledOLSWarning")
def test_a_folders_level_that_was_not_read_is_not_replaced(tmp_path):
    DATA.assign(
        g=np.where(DATA.segment == 0, "a", np.where(DATA.segment % 2, "b", "c"))
    ).to_parquet(tmp_path, partition_cols=["g"], row_group_size=ROWS)
    fit = smols("y ~ g + x", tmp_path, fraction=0.2, rng=1)
    assert fit.params.isna().to_dict() == {
        "Intercept": True,
        "g[T.b]": True,
        "g[T.c]": True,
        "x": False,
    }
    assert any("No row that was read has 'a'" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    "options",
    [
        *({"fraction": value} for value in (0, 1.5, True, "1%", np.nan)),
        *({"margin": value} for value in (0.1, {}, {"x": -1}, {"z": 0.1})),
        {"fraction": 0.1, "margin": {"x": 1}},
        {"margin": {"x": 1}, "r": 100},
    ],
)
def test_bad_options(options):
    with pytest.raises((OptionError, InputTypeError)):
        smols("y ~ x", DATA, **options)


def test_a_plan_takes_no_fraction():
    with pytest.raises(OptionError, match="chosen already"):
        smols("y ~ x", plan_sample("~ x", DATA, r=50, rng=1), fraction=0.1)


def test_the_command(path, capsys):
    assert main(["y ~ x", str(path), "--fraction", "0.25", "--seed", "1"]) == 0
    assert str(smols("y ~ x", path, fraction=0.25, rng=1).summary()) in capsys.readouterr().out
    assert main(["y ~ x", str(path), "--margin", "x=0.5", "--format", "csv"]) == 0
    assert "20.00% of the data were read" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_a_share_with_no_event_says_so_and_a_margin_reads_on(path):
    segment = min(
        set(range(M)) - set(DATA.segment[smols("y ~ x", path, fraction=0.2, rng=1).sample.index])
    )
    formula = f"I((segment == {segment}) & (w > 1.5)) ~ x"
    with pytest.raises(DataError, match="try a larger fraction"):
        smglm(formula, path, family="binomial", fraction=0.2, rng=1)
    assert smglm(formula, path, family="binomial", margin={"x": 0.3}, rng=1).fraction == 1


def test_a_few_large_segments_are_a_warning_and_no_margin_stops_short_of_them(tmp_path):
    table = pa.table(DATA)
    with pq.ParquetWriter(path := tmp_path / "a.parquet", table.schema) as writer:
        writer.write_table(table[:6000], row_group_size=20)
        writer.write_table(table[6000:])
    with pytest.warns(InferenceWarning, match="differ so much in size"):
        smols("y ~ x", path, fraction=0.2, rng=0)
    assert smols("y ~ x", path, margin={"x": 1}, rng=0).fraction == 1


RARE = DATA.assign(g=np.where(DATA.index < 16, "a", np.where(DATA.index % 2, "b", "c")))


@pytest.mark.parametrize(
    "call",
    [
        lambda **k: smols("y ~ C(g, levels=['a', 'b', 'c'])", RARE, **k),
        lambda **k: smols("y ~ g", RARE.astype({"g": "category"}), subset="w > 0", **k),
        lambda **k: SubsampledOLS.from_formula("y ~ g", RARE).fit(**k),
    ],
)
def test_a_level_that_is_known_to_exist_is_missed_aloud(call):
    with pytest.warns(InferenceWarning, match="No row that was read has 'a'"):
        call(fraction=0.01, rng=2)


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_a_margin_reads_on_to_a_level_that_it_needs():
    fit = smols("y ~ x + C(g, Treatment('a'))", RARE, margin={"x": 1}, rng=2)
    assert len(fit.params) == 4
    assert "x:g[T.b]" in smols("y ~ x * g", RARE, margin={"x:g[T.b]": 50}, rng=2).params


@pytest.mark.parametrize("r", [None, 300])
def test_positions_are_those_in_the_data(path, r):
    sample = smols("y ~ x", path, fraction=0.2, r=r, rng=1).sample
    assert sample.position.tolist() == sample.index.tolist()
