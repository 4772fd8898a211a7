"""What Arrow, Dask and NumPy allow, and we must therefore read rightly."""

import ctypes
from pathlib import PureWindowsPath

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from subsampled_ols import DataError, DataWarning, FileError, SamplePlan, plan_sample, smglm, smols
from subsampled_ols.sources.files._paths import _natural
from tests.support import assert_same_fit


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900), "w": rng.uniform(1, 2, 900)})
    frame["g"] = rng.integers(40, size=900)
    return frame.assign(
        y=frame.x + frame.g % 20 / 9 + rng.normal(size=900), year=2000 + frame.g % 3
    )


def test_dask_series_are_matched_by_their_index(data):
    lazy, ordered = dd.from_pandas(data, npartitions=3), data.sort_values("x")
    found = smols("y ~ x", lazy.sort_values("x").persist(), subset=lazy.y > 0, weights=lazy.w)
    assert_same_fit(found, smols("y ~ x", ordered, subset="y > 0", weights="w"))
    assert_same_fit(smols("y ~ x", lazy, groups=lazy.g), smols("y ~ x", data, groups="g"))
    with pytest.raises(DataError, match="Make it a column"):
        smols("y ~ x", ordered, groups=lazy.g)


def test_a_partition_stays_a_number_through_dask(data, tmp_path):
    data.to_parquet(tmp_path, partition_cols=["year"])
    lazy, expected = dd.read_parquet(tmp_path), smols("y ~ year", data)
    for frame in (lazy.persist(), lazy.astype({"w": "float32"}), lazy.persist()[["y", "year"]]):
        assert_same_fit(smols("y ~ year", frame), expected)
    assert len(smols("y ~ yr", lazy.rename(columns={"year": "yr"})).params) == 2
    mixed = lazy.repartition(npartitions=1).persist()
    with pytest.warns(DataWarning, match="'year' holds numbers as categories"):
        smols("y ~ year", mixed)
    assert_same_fit(smols("y ~ year", mixed.astype({"year": "float64"})), expected)
    for frame in (lazy, mixed):
        assert len(smols("y ~ year", frame.astype({"year": "category"})).params) == 3


def test_a_supplied_sample_and_a_scalar_through_dask(data):
    records = data.assign(guess=data.y + data.w).drop(columns="y")
    plan = SamplePlan.from_rows(data.sample(200, random_state=0), n=len(data))
    tables = records, dd.from_pandas(records, npartitions=3)
    assert_same_fit(*(smols("y ~ x", plan, proxy={"y": "guess"}, population=p) for p in tables))
    found = smglm("I(g > 9) ~ x", tables[1], family="poisson", exposure=2.0)
    assert_same_fit(
        found, smglm("I(g > 9) ~ x", data, family="poisson", exposure=np.full(900, 2.0))
    )


@pytest.mark.parametrize("options", [{}, {"method": "RL", "r": 400, "rng": 1}])
def test_a_dictionary_may_repeat_values_and_hold_nulls(data, options):
    labels = [f"k{i % 20}" for i in range(40)]
    coded = pa.DictionaryArray.from_arrays(data.g.to_numpy("int32"), labels)
    halves = [
        pa.array(k * 150).dictionary_encode("encode") for k in (["a", "b", None], ["c", None, "a"])
    ]
    table = pa.table({"x": data.x, "y": data.y, "g": coded, "h": pa.chunked_array(halves)})
    plain = pd.DataFrame(table.to_pydict())
    assert_same_fit(*(smols("y ~ x + h", t, groups="g", **options) for t in (table, plain)))
    rows = [plan_sample("~ h", t, r=50, rng=1).rows for t in (table, plain)]
    assert rows[0].g.tolist() == rows[1].g.tolist()


def test_datasets_that_arrow_counts_wrongly(data, tmp_path):
    arrays = {name: column.to_numpy().copy() for name, column in data.items()}
    arrays["w"][::50] = np.nan
    pq.write_table(pa.table(arrays), tmp_path / "a.parquet", row_group_size=100)
    whole = ds.dataset(tmp_path)
    groups = next(whole.get_fragments()).split_by_row_group()[1:4]
    part = ds.FileSystemDataset(groups, whole.schema, whole.format, whole.filesystem)
    for dataset in (part, whole.filter(ds.field("w") > 0), part.filter(ds.field("w") > 1.5)):
        assert_same_fit(smols("y ~ x", dataset), smols("y ~ x", dataset.to_table()))


def test_a_remote_file_that_changes_is_noticed(data):
    system, options = fsspec.filesystem("memory"), {"compression": None, "use_dictionary": False}
    system.pipe("/changing/a.parquet", data.to_parquet(**options))
    fit = smols("y ~ x", ds.dataset("/changing/a.parquet", filesystem=system))
    system.pipe("/changing/a.parquet", data.assign(y=-data.y).to_parquet(**options))
    with pytest.raises(FileError, match="changed"):
        fit.fit(cov_type="HC3")


def test_any_byte_order(data):
    swapped = data.astype({name: kind.newbyteorder(">") for name, kind in data.dtypes.items()})
    marked = {k: np.ctypeslib.as_array((ctypes.c_double * 900)(*v)) for k, v in data.items()}
    for given in (swapped, marked):
        for formula in ("y ~ x + C(year)", "y ~ I(x**2) + I(g > 19)"):
            found, expected = (smols(formula, d, groups="g", weights="w") for d in (given, data))
            np.testing.assert_allclose(found.bse, expected.bse)
        rows = [plan_sample("~ x", d, r=30, rng=1).rows for d in (given, data)]
        np.testing.assert_array_equal(*rows)


def test_files_have_one_order_on_every_system():
    paths = [PureWindowsPath(f"lake/grade={grade}/a.parquet") for grade in ("A", "AA")]
    assert _natural(paths[0]) < _natural(paths[1])
