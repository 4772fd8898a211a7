"""A share or a subset reads only its own bytes, and skipping changes no answer."""

import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from subsampled_ols import DataError, FileError, SubsampledOLS, plan_sample, smglm, smols
from subsampled_ols.formula.evaluation import _rows
from subsampled_ols.sources.arrow._row_groups import RowGroupSource
from tests.sources.server import serving
from tests.support import assert_same_fit, assert_same_sample

GROUP, GROUPS = 20, 120
N = GROUP * GROUPS
LEVELS = ["low", "mid", "high"]
FIRST, CODES = 1, {3, 4}  # for subsets to name


def simulated():
    """Most columns ascend, so that each row group has bounds of its own."""
    rng, row = np.random.default_rng(0), np.arange(N)
    group = row // GROUP
    frame = pd.DataFrame({"x": rng.normal(size=N), "month": group // 10 + 1, "turn": group % 3})
    frame["y"] = (frame.x + rng.normal(size=N)).mask(row % 37 == 0)
    frame["single"] = (group // 10 / 10).astype(np.float32)
    frame["gaps"] = pd.Series(group // 10, dtype="Int64").mask((row % 7 == 0) | (group < 10))
    frame["key"], frame["flag"] = 2**60 + group, group < 30
    frame["state"] = np.array(["NY", "ca", "ny", "é"])[group // 30]
    frame["size"] = pd.Categorical.from_codes(group // 40, LEVELS, ordered=True)
    frame["when"] = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(group, "D")
    frame["price"] = [Decimal(int(k)) / 100 for k in group]
    frame["answer"] = np.where(row == N - 1, "Yes", rng.choice(["yes", "no"], N))
    nans = pa.array(np.where(row % 5 == 0, np.nan, group // 10))  # statistics do not show them
    return pa.table(frame).append_column("nans", nans)


TABLE = simulated()


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    top = tmp_path_factory.mktemp("lake")
    pq.write_table(TABLE, top / "a.parquet", row_group_size=GROUP)
    pq.write_table(TABLE, top / "bare.parquet", row_group_size=GROUP, write_statistics=False)
    for month in range(1, 13):
        (folder := top / "months" / f"month={month}").mkdir(parents=True)
        rows = TABLE.slice((month - 1) * 10 * GROUP, 10 * GROUP).drop_columns("month")
        pq.write_table(rows, folder / "a.parquet", row_group_size=GROUP)
    return top


@pytest.fixture
def wanted(monkeypatch):
    """How many row groups were wanted of each file."""
    counts, judge = [], RowGroupSource.wanted

    def counting(*args):
        counts.append(int((found := judge(*args)).sum()))
        return found

    monkeypatch.setattr(RowGroupSource, "wanted", counting)
    return counts


def said(job):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return job(), [str(warning.message) for warning in seen]


@pytest.mark.parametrize(
    ("subset", "groups"),
    [
        ("month == 2", 10),
        ("2.5 > month", 20),
        ("month != FIRST", 110),
        ("Q('month').isin(CODES)", 20),
        ("~month.isin(range(2, 13))", 10),
        ("(month >= 3) & ~(month > 4)", 20),
        ("I((month == 1) | (month > 10) & (turn == 0))", 16),
        ("~((month < 12) | (turn != 0))", 3),
        ("(month == 2) & (x**2 > 1)", 10),
        ("I((month == 2) | (x**2 > 1))", 120),
        ("turn == 1", 40),
        ("single > 0.1", 110),  # as a float32, 0.1 is a little more
        ("single <= 0.7", 80),  # and 0.7 a little less
        ("gaps != 3", 100),
        ("~(gaps > 1)", 10),
        ("nans != 3", 110),
        ("~(nans < 11)", 10),
        ("I(gaps.isna() | (gaps == 3))", 120),
        ("key > 2**60 + 100", 120),  # floats cannot tell these apart
        ("flag", 30),
        ("~flag & (month < 6)", 20),
        ("state == 'NY'", 30),
        ("state > 'z'", 30),
        ("size >= 'mid'", 120),  # as text, 'high' would be less
        ("size != 'mid'", 80),
        ("when < '2020-01-11'", 10),
        ("when == pd.Timestamp('2020-01-10 15:00', tz='UTC')", 1),
        ("price == 0.35", 1),
        ("(month != '2') & (turn == 0)", 40),
    ],
)
def test_what_a_subset_rules_out(lake, wanted, subset, groups):
    def fit(data):
        return smols("y ~ x", data, method="FULL", subset=subset)

    (found, warned), (expected, due) = (
        said(lambda k=k: fit(k)) for k in (lake / "a.parquet", TABLE)
    )
    assert (wanted or [GROUPS]) == [groups]
    assert_same_fit(found, expected)
    assert (found.n_dropped, warned) == (expected.n_dropped, due)
    pd.testing.assert_series_equal(found.resid, expected.resid)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ICNLEV", "r": 100},
        {"method": "BLEV", "r": 100, "replace": False, "groups": "key"},
        {"fraction": 0.6, "weights": 1.0 + np.arange(N) % 3},
        {"fraction": 0.6, "method": "PL", "r": 100},
        {"margin": {"x": 0.06}},
    ],
)
@pytest.mark.parametrize(
    ("terms", "subset"),
    [("C(month)", "month < 5"), ("size + I(answer == 'yes')", "(turn > 0) & (state != 'NY')")],
)
def test_a_seed_gives_what_it_gives_without_skipping(lake, monkeypatch, options, terms, subset):
    def fit():
        return smols(f"y ~ x + {terms}", lake / "months", subset=subset, rng=1, **options)

    found, warned = said(fit)
    monkeypatch.setattr(_rows, "skipping", lambda *_: None)
    expected, due = said(fit)
    assert_same_fit(found, expected, rtol=1e-12)
    pd.testing.assert_frame_equal(found.sample, expected.sample)
    assert (found.n_dropped, found.fraction, warned) == (expected.n_dropped, expected.fraction, due)


def test_other_routes_to_the_same_rows(lake, monkeypatch):
    options = {"subset": "(turn == 1) & (month > 6)", "rng": 1, "r": 80}
    expected = smols("y ~ x", TABLE, **options)
    for data in (lake / "bare.parquet", ds.dataset(lake / "a.parquet")):
        assert_same_sample(smols("y ~ x", data, **options), expected)
    plans = [plan_sample("~ x", k, **options).extend(9, k) for k in (lake / "a.parquet", TABLE)]
    pd.testing.assert_frame_equal(plans[0].rows[["x", "key"]], plans[1].rows[["x", "key"]])
    monkeypatch.setattr("subsampled_ols.sources.segments._blocks._KEPT_SHARE", 0)
    monkeypatch.setattr("subsampled_ols.sources.arrow._readers._FOOTER_SHARE", 0)
    assert_same_sample(smols("y ~ x", lake / "months", **options), expected)


def test_a_dataset_that_reads_numbers_as_text(lake):
    schema = pa.schema({"x": pa.float64(), "y": pa.float64(), "key": pa.string()})
    data = TABLE.select(["x", "y"]).append_column("key", pa.array(np.arange(N)))
    pq.write_table(data, path := lake / "cast.parquet", row_group_size=7)
    fits = (
        smols("y ~ x", k, subset="key < '11'")
        for k in (ds.dataset(path, schema), data.cast(schema))
    )
    assert_same_fit(*fits)


def test_errors_are_those_of_the_rows(lake):
    with pytest.raises(DataError, match="leave no row"):
        smols("y ~ x", lake / "months", subset="month == 13")
    assert smols("x ~ turn", lake / "months", subset="month == 2", missing="raise").nobs == 200
    with pytest.raises(DataError, match=r"missing values in y \(5 rows\)"):
        smols("y ~ x", lake / "months", subset="month == 2", missing="raise")


def test_a_file_that_changes_is_noticed_though_its_rows_are_kept(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "a.parquet", row_group_size=GROUP)
    model = SubsampledOLS.from_formula("y ~ x", path, subset="month == 2")
    pq.write_table(TABLE.slice(1), path)
    with pytest.raises(FileError, match="changed"):
        model.fit("FULL")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Simulated: 240 segments of 500 rows, in one file and in a folder for each month."""
    top, rng = tmp_path_factory.mktemp("large"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120_000, 3)), columns=["x", "y", "unused"])
    frame["month"] = frame.index // 10_000 + 1
    frame["name"] = frame.month.map("month {}".format)
    frame.to_parquet(top / "a.parquet", row_group_size=500, use_dictionary=False)
    frame.to_parquet(
        top / "months", partition_cols=["month"], row_group_size=500, use_dictionary=False
    )
    frame["unit"] = pd.Categorical((frame.index % 2000).map("unit {}".format))
    frame.to_feather(top / "a.feather", chunksize=500, compression="uncompressed")
    return top


def read_so_far():
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return np.array([int(counts["rchar"]), int(counts["syscr"])])


def cost(folder, pattern, distant, job):
    """The bytes and the requests, or the reads, that a job takes."""
    paths = sorted(folder.glob(pattern))
    if distant:
        with serving(folder) as web:
            job([f"{web.url}/{path.relative_to(folder).as_posix()}" for path in paths])
            return sum(web.sent), len(web.asked)
    if not Path("/proc/self/io").exists():
        pytest.skip("only Linux counts a process's reads")
    job(paths)  # which may import modules
    before = read_so_far()
    job(paths)
    return read_so_far() - before


@pytest.mark.parametrize("distant", [False, True])
@pytest.mark.parametrize(
    ("pattern", "options", "groups"),
    [
        ("a.parquet", {"fraction": 0.3}, 72),
        ("a.parquet", {"fraction": 0.6}, 144),
        ("a.parquet", {"method": "FULL", "subset": "name == 'month 2'"}, 20),
        ("months/*/*", {"method": "FULL", "subset": "month == 2"}, 20),
        ("months/*/*", {"r": 500, "subset": "month.isin([2, 9])"}, 40),
        ("months/*/*", {"fraction": 0.5, "subset": "month > 9"}, 30),
    ],
)
def test_bytes_and_requests_go_with_the_share(large, distant, pattern, options, groups):
    def fit(data):
        return said(lambda: smglm("I(y > 0) ~ x", data, family="binomial", rng=1, **options))

    size, requests = cost(large, pattern, distant, fit)
    footers = [pq.read_metadata(path).serialized_size for path in large.glob(pattern)]
    spare = 8 * ("fraction" in options and "subset" in options) + 2  # chance, and the first rows
    assert sum(footers) < size < sum(footers) + 1.05 * (groups + spare) * 500 * 2 * 8 * 1.05
    assert requests < 3 * (groups + spare) + 6 * len(footers) + 30


def test_an_arrow_file_gives_its_footer_and_categories_once(large, monkeypatch):
    monkeypatch.setenv("SMOLS_THREADS", "1")

    def fit(data):
        return smols("y ~ x", data, fraction=0.3, rng=1)

    assert cost(large, "a.feather", False, fit)[0] < 1.3 * 72 * 500 * 2 * 8
