"""One generated table gives one fit and one set of row labels, however it arrives."""

import bz2
import warnings
from decimal import Decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from subsampled_ols import DataWarning, FileError, plan_sample, smols
from subsampled_ols.sources import open_source
from subsampled_ols.sources.arrow import _batches, _readers
from tests.support import assert_same_fit, assert_same_sample

WORDS = ["Köln", "a,b", 'say "hi"', "x;y", "two words", "東京", "p|q", "e\tf"]


def generated(seed):
    """Simulated, with types, scales, levels and missing values that depend on the seed."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(300, 600))
    frame = pd.DataFrame(
        {
            "x": (rng.standard_t(4, n) * 10.0 ** rng.integers(-2, 5)).round(rng.integers(4, 9)),
            "k": pd.array(rng.integers(0, 100, n), rng.choice(["Int8", "UInt16", "Int64"])),
            "g": rng.choice(rng.choice(WORDS, 3, replace=False), n),
            "flag": rng.random(n) < 0.4,
            "y": rng.normal(size=n),
        }
    )
    for name in ("x", "k", "y"):
        frame.loc[rng.choice(n, 9), name] = None
    return frame


def saved(name, write):
    def make(frame, folder):
        write(frame, folder / name)
        return folder / name

    return make


def csv(name="a.csv", **options):
    return saved(name, lambda frame, path: frame.to_csv(path, index=False, **options))


def compressed(name, compress):
    return saved(name, lambda f, path: path.write_bytes(compress(f.to_csv(index=False).encode())))


def stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 128)


def first_feather(frame, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        pyarrow.feather.write_feather(frame, path, version=1)


def parts(frame, folder):
    for first in range(0, len(frame), 50):
        frame[first : first + 50].to_parquet(folder / f"{first}.parquet", index=False)
    return folder


parquet = saved("a.parquet", lambda frame, path: frame.to_parquet(path, row_group_size=64))
feather = saved("a.feather", lambda frame, path: frame.to_feather(path, chunksize=64))
polars_ipc = saved("a.arrow", lambda frame, path: pl.from_pandas(frame).write_ipc(path))
polars_parquet = saved(
    "a.parquet", lambda frame, path: pl.from_pandas(frame).write_parquet(path, row_group_size=64)
)
KEEP_LABELS = {
    "parquet": parquet,
    "feather": feather,
    "stream": saved("a.arrows", stream),
    "table": lambda frame, _: pa.table(frame),
    "dataset": lambda frame, folder: ds.dataset(parquet(frame, folder)),
    "feather dataset": lambda f, folder: ds.dataset(feather(f, folder), format="feather"),
    "dask": lambda frame, _: dd.from_pandas(frame, npartitions=3, sort=False),
}
ROUTES = {
    **KEEP_LABELS,
    "csv": csv(),
    "semicolons": csv(sep=";", decimal=","),
    "utf-16": csv("a.tsv", sep="\t", encoding="utf-16"),
    "all quoted": csv(quoting=1, na_rep="NA"),
    "xz": csv("a.csv.xz"),
    "bzip2": compressed("a.csv.bz2", lambda raw: bz2.compress(raw, 1)),
    "zstd": compressed("a.csv.zst", lambda raw: pa.compress(raw, "zstd", asbytes=True)),
    "lz4": compressed("a.csv.lz4", lambda raw: pa.compress(raw, "lz4", asbytes=True)),
    "feather 1": saved("a.feather", first_feather),
    "polars ipc": polars_ipc,
    "polars stream": saved("a", lambda frame, path: pl.from_pandas(frame).write_ipc_stream(path)),
    "polars parquet": polars_parquet,
    "folder": parts,
    "folder dataset": lambda f, folder: ds.dataset(
        sorted(parts(f, folder).iterdir(), key=lambda path: int(path.stem))
    ),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "lazy": lambda frame, _: pl.from_pandas(frame).lazy(),
    "duckdb": lambda frame, _: duckdb.from_arrow(pa.table(frame)),
    "dict": lambda frame, _: dict(frame.items()),
    "arrow-backed": lambda frame, _: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("route", ROUTES)
def test_one_fit_and_one_set_of_labels(tmp_path, route, seed):
    frame, formula = generated(seed), "y ~ x + k + g + flag"
    data = ROUTES[route](frame, tmp_path)
    found, expected = (smols(formula, d, method="ICNLEV", r=120, rng=seed) for d in (data, frame))
    assert_same_sample(found, expected)
    assert found.sample.index.equals(expected.sample.index)
    assert found.n_dropped == expected.n_dropped
    rows = plan_sample(formula, data, r=30, rng=seed).rows
    assert rows.index.equals(plan_sample(formula, frame, r=30, rng=seed).rows.index)
    assert list(rows.g) == list(frame.g[rows.index])


INDEXES = {
    "shuffled": lambda n: pd.Index(np.random.default_rng(0).permutation(n)),
    "range": lambda n: pd.RangeIndex(7, 7 + 2 * n, 2),
    "named": lambda n: pd.Index([f"r{k:04}" for k in range(n)], name="id"),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("route", KEEP_LABELS)
def test_an_index_that_pandas_stored_gives_the_labels(tmp_path, route, index):
    frame = generated(2)
    frame.index = INDEXES[index](len(frame))
    data = KEEP_LABELS[route](frame, tmp_path)
    plan = plan_sample("~ x", data, r=20, rng=0)
    assert list(plan.rows.x) == list(frame.x[plan.rows.index])
    assert list(smols("y ~ x", frame).predict(data).index) == list(frame.index)


def test_row_groups_on_threads_give_the_same_fit(tmp_path, monkeypatch, blocks):
    frame = generated(3)
    monkeypatch.setattr(_readers, "BATCH_ROWS", 100)
    monkeypatch.setattr(_batches, "_LONG_BLOCK", 1)
    blocks(40)
    for options in ({"method": "FULL"}, {"method": "IC", "r": 100, "rng": 0}):
        found = smols("y ~ x + k + g", parquet(frame, tmp_path), **options)
        assert_same_sample(found, smols("y ~ x + k + g", frame, **options))


def test_only_row_groups_with_wanted_rows_are_decoded(tmp_path, monkeypatch):
    frame, read, decoded = generated(3), _readers.parquet_batches, []
    monkeypatch.setattr(_readers, "BATCH_ROWS", 64)
    monkeypatch.setattr(
        _readers, "parquet_batches", lambda *a, **k: decoded.extend(a[1]) or read(*a, **k)
    )
    source = open_source(parquet(frame, tmp_path))
    source.prepare(["y"])
    np.testing.assert_array_equal(
        source.take(np.array([70, 200]), ["y"]).columns["y"].values, frame.y[[70, 200]]
    )
    assert sorted(decoded) == [1, 3]


def test_a_filtered_dataset_with_partitions(tmp_path):
    frame = generated(4).assign(part=lambda f: np.arange(len(f)) // 200)
    frame.to_parquet(tmp_path, partition_cols=["part"], row_group_size=50)
    keep = (ds.field("part") < 2) & (ds.field("k") > 20)
    for coded in (False, True):
        hive = ds.HivePartitioning.discover(infer_dictionary=coded)
        data = ds.dataset(tmp_path, partitioning=hive).filter(keep)
        assert_same_fit(
            smols("y ~ x + part", data), smols("y ~ x + part", frame.query("part < 2 and k > 20"))
        )


def test_a_dataset_is_streamed(tmp_path):
    rows = 2**21
    pq.write_table(pa.table({"x": np.zeros(rows)}), tmp_path / "a.parquet", row_group_size=rows)
    source, before = open_source(ds.dataset(tmp_path)), pa.total_allocated_bytes()
    held = [pa.total_allocated_bytes() - before for _ in source.blocks(["x"], 10_000)]
    assert max(held) < 8 * rows / 2


ORDERED = {
    **{name: KEEP_LABELS[name] for name in ("parquet", "feather", "table", "dataset")},
    "folder": parts,
}


@pytest.mark.parametrize("route", ORDERED)
@pytest.mark.parametrize("levels", [["low", "mid", "high"], [5, 10, 20]])
def test_ordered_categories_stay_ordered(tmp_path, route, levels):
    frame = generated(5)
    codes = np.arange(len(frame))[::-1] * 3 // len(frame)  # a row group shows few of them
    frame["g"] = pd.Categorical.from_codes(codes, levels, ordered=True)
    data = ORDERED[route](frame, tmp_path)
    for formula in ("y ~ C(g, Poly)", f"y ~ I(g > {levels[0]!r})"):
        found, expected = (smols(formula, d, method="IC", r=99, rng=0) for d in (data, frame))
        assert_same_sample(found, expected)
    assert plan_sample("~ x", data, r=30, rng=0).rows.g.dtype == frame.g.dtype


def test_an_order_that_folder_names_lost_is_reported(tmp_path):
    frame = generated(5)
    frame["g"] = pd.Categorical.from_codes(np.arange(len(frame)) % 2, ["low", "high"], True)
    frame.to_parquet(tmp_path, partition_cols=["g"])
    with pytest.warns(DataWarning, match="order of the categories of 'g'"):
        smols("y ~ g", tmp_path)


@pytest.mark.parametrize("form", ["parquet", "ipc"])
def test_a_polars_enum_stays_ordered(tmp_path, form):
    frame, levels = generated(5), ["l;ów", "mid", "high"]
    frame["g"] = pd.Categorical.from_codes(np.arange(len(frame)) % 3, levels, ordered=True)
    enum = pl.from_pandas(frame.astype({"g": str})).cast({"g": pl.Enum(levels)})
    getattr(enum, f"write_{form}")(tmp_path / "a")
    for formula in ("y ~ C(g, Poly)", "y ~ I(g > 'mid')"):
        for data in (enum, enum.lazy(), tmp_path / "a"):
            assert_same_fit(smols(formula, data), smols(formula, frame))


@pytest.mark.parametrize("kind", [pa.decimal128(5, 2), pa.decimal128(38, 30), pa.decimal256(50, 2)])
def test_decimals_are_the_nearest_floats(tmp_path, kind):
    values = [None if k == 7 else Decimal(k - 20).scaleb(-2) for k in range(120)]
    table = pa.table({"d": pa.array(values, kind)})[3:]
    pq.write_table(table, tmp_path / "a.parquet")
    for data in (table, tmp_path / "a.parquet", table.to_pandas(types_mapper=pd.ArrowDtype)):
        source = open_source(data)
        source.prepare(["d"])
        found = source.head(200, ["d"]).columns["d"].values
        np.testing.assert_array_equal(found, np.array(values[3:], float))


def long_keys(frame, keys, route, folder):
    if route == "csv":
        return csv()(frame.assign(key=[str(key) for key in keys]), folder)
    if route == "objects":
        return frame.assign(key=pd.Series(keys, dtype=object))
    if route == "decimal objects":
        return frame.assign(key=[Decimal(key) for key in keys])
    table = pa.table(frame).append_column("key", pa.array(keys, pa.decimal128(38)))
    if route == "parquet":
        pq.write_table(table, folder / "a.parquet")
        return folder / "a.parquet"
    if route == "duckdb":
        return duckdb.from_arrow(table).project("x, y, key::HUGEINT AS key")
    wide = pl.from_pandas(frame).with_columns(key=pl.Series(keys, dtype=pl.Int128))
    wide.write_parquet(folder / "a.parquet")
    return {"polars": wide, "lazy": wide.lazy(), "polars file": folder / "a.parquet"}[route]


@pytest.mark.parametrize("first", [10**17, 10**19, -(10**25)])
@pytest.mark.parametrize(
    "route",
    ["csv", "objects", "decimal objects", "parquet", "duckdb", "polars", "lazy", "polars file"],
)
def test_long_keys_stay_distinct(tmp_path, route, first, blocks):
    frame = generated(6)
    frame["key"] = np.arange(len(frame)) % 40
    keys = [first + key if key else 0 for key in frame.key.tolist()]
    data = long_keys(frame.drop(columns="key"), keys, route, tmp_path)
    blocks(200)
    for options in ({"method": "FULL"}, {"method": "UNIF", "r": 200, "rng": 0}):
        found, expected = (smols("y ~ x", d, groups="key", **options) for d in (data, frame))
        assert_same_fit(found, expected)


def test_columns_outside_the_formula_may_hold_anything(tmp_path):
    frame = generated(7)
    odd = pl.from_pandas(frame).with_columns(
        raw=pl.lit(b"\xff\xfe"), long=pl.lit(2**100, pl.Int128), words=pl.concat_list("g")
    )
    odd.write_ipc(tmp_path / "a.arrow")
    odd.drop("long").write_ipc(tmp_path / "b.arrow")
    spread = dd.from_pandas(
        frame.assign(raw=b"\xff\xfe").astype({"raw": pd.ArrowDtype(pa.binary())}), npartitions=2
    )
    expected = plan_sample("~ x", frame, r=20, rng=0).rows.index
    for data in (odd, odd.lazy(), tmp_path / "a.arrow", tmp_path / "b.arrow"):
        rows = plan_sample("~ x", data, r=20, rng=0).rows
        assert rows.index.equals(expected)
        assert set(rows.raw) == {b"\xff\xfe"}
        assert set(rows.get("long", [2**100])) == {2**100}
    assert plan_sample("~ x", spread, r=20, rng=0).rows.index.equals(expected)


def test_duckdb_columns_that_differ_in_case():
    frame = generated(8)
    relation = duckdb.from_arrow(pa.table(frame)).project('y, x, k AS "X"')
    assert_same_fit(smols("y ~ x + X", relation), smols("y ~ x + X", frame.assign(X=frame.k)))


def test_a_partition_of_integers_is_a_number_by_every_route(tmp_path):
    frame = generated(9).assign(year=lambda f: 2000 + np.arange(len(f)) // 100)
    frame.to_parquet(tmp_path, partition_cols=["year"])
    spread = dd.read_parquet(tmp_path)
    for data in (tmp_path, spread, spread[["y", "year"]], pq.read_table(tmp_path)):
        assert_same_fit(smols("y ~ year", data), smols("y ~ year", frame))


def test_files_that_disagree_about_a_type_are_named(tmp_path):
    frame = generated(10).assign(k=lambda f: np.arange(len(f)) % 4)
    frame["t"] = pd.date_range("2020-01-01", periods=len(frame), freq="7h", tz="UTC")
    first, second = frame[:150], frame[150:]
    first.astype({"k": "category"}).to_parquet(tmp_path / "a.parquet")
    second.assign(t=second.t.dt.tz_convert("Asia/Tokyo")).to_parquet(tmp_path / "b.parquet")
    for formula in ("y ~ k", "y ~ I(t.dt.hour)"):
        with pytest.warns(DataWarning, match=r"a\.parquet but .*b\.parquet"):
            assert_same_fit(smols(formula, tmp_path), smols(formula, frame))
    second.assign(t=second.t.dt.tz_localize(None)).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(FileError, match="without a zone"):
        smols("y ~ I(t.dt.hour)", tmp_path)
