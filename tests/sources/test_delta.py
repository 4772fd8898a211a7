"""A Delta table is the rows that its log names, in one version."""

import json
import sys

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake

from subsampled_ols import DataError, FileError, MissingFileError, SubsampledOLS, smols
from tests.support import assert_same_fit, assert_same_sample

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=3000), "city": rng.choice(["a b", "c/d%2", "007"], 3000)})
DATA["y"] = DATA.x + rng.normal(size=3000)
SMALL = WriterProperties(max_row_group_size=20)
FORMULA = "y ~ x + city"


def rows_of(path):
    return DeltaTable(path).to_pyarrow_dataset().to_table().to_pandas()


@pytest.fixture
def table(tmp_path):
    """Its first version has other responses, whose files are still there."""
    path = tmp_path / "a table"
    for frame in (DATA.assign(y=0.0), DATA):
        write_deltalake(path, frame, mode="overwrite", partition_by="city", writer_properties=SMALL)
    return path


def test_every_route_gives_the_rows_of_the_last_version(table):
    loaded, system = DeltaTable(table), fsspec.filesystem("memory")
    loaded.create_checkpoint()
    system.put(str(table), "/delta", recursive=True)
    expected = smols(FORMULA, DATA, method="FULL")
    sample = smols(FORMULA, rows_of(table), r=200, rng=1)
    for data in (table, table.as_uri(), DeltaTable(table), "memory://delta/"):
        assert_same_fit(smols(FORMULA, data, method="FULL"), expected)
        assert_same_sample(smols(FORMULA, data, r=200, rng=1), sample)
    system.rm("/delta", recursive=True)


@pytest.mark.parametrize("options", [{"fraction": 0.5}, {"margin": {"x": 0.06}}])
def test_a_share(table, options):
    found = smols(FORMULA, table, rng=1, **options)
    rows = rows_of(table).loc[found.sample.position]
    assert found.fraction < 0.8
    np.testing.assert_allclose(found.params, smols(FORMULA, rows).params)


def test_one_version_serves_all_passes(table):
    loaded = DeltaTable(table)
    models = [SubsampledOLS.from_formula(FORMULA, data) for data in (table, loaded)]
    loaded.delete("x > 0")
    for model in models:
        assert_same_fit(model.fit("FULL"), smols(FORMULA, DATA))
    assert smols(FORMULA, loaded).nobs == (DATA.x <= 0).sum()
    assert smols("x ~ city", DeltaTable(table, version=0), subset="y == 0").nobs == 3000


def test_an_added_column_and_an_empty_partition_value(table):
    more = pa.table(DATA[:90].assign(z=DATA.x[:90] ** 2, city=[None, "e", "007"] * 30))
    write_deltalake(table, more, mode="append", schema_mode="merge")
    rows = pd.concat([DATA, more.to_pandas()])
    for formula, subset in [("y ~ x", "city != 'a b'"), ("y ~ z", None), ("y ~ x", "z < 1")]:
        assert_same_fit(*(smols(formula, data, subset=subset) for data in (table, rows)))


def test_a_list_of_files_must_hold_none_that_is_superseded(table):
    assert smols("y ~ x", DeltaTable(table).file_uris()).nobs == 3000
    with pytest.raises(FileError, match="superseded"):
        smols("y ~ x", list(table.glob("*/*.parquet")))


@pytest.mark.parametrize("feature", ["deletionVectors", "columnMapping", "notYetInvented"])
def test_a_feature_that_plain_files_do_not_show_is_refused(table, feature):
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": [feature], "writerFeatures": [feature]}
    (table / "_delta_log" / f"{2:020}.json").write_text(json.dumps({"protocol": protocol}))
    with pytest.raises(FileError, match=f"Delta format.*{feature}"):
        smols(FORMULA, table)


def test_columns_that_are_stored_under_other_names_are_refused(tmp_path):
    write_deltalake(tmp_path, DATA, configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(FileError, match="columnMapping"):
        smols(FORMULA, DeltaTable(tmp_path))


def test_what_is_lacking_is_named(table, monkeypatch):
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(MissingFileError, match="vacuum"):
        smols(FORMULA, DeltaTable(table, version=0))
    DeltaTable(table).delete()
    with pytest.raises(DataError, match="no rows"):
        smols(FORMULA, table)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(FileError, match=r"subsampled-ols\[delta\]"):
        smols(FORMULA, table)
