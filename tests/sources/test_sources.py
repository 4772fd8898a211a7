import os
import tempfile

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    DataWarning,
    FileError,
    InputTypeError,
    SubsampledOLS,
    plan_sample,
    smols,
)
from subsampled_ols._helpers import progress as progress_module
from subsampled_ols.inference.doubts import _classical
from subsampled_ols.sampling.scoring import _distribution
from subsampled_ols.sources.arrow import _readers
from subsampled_ols.sources.csv import _parser
from tests.support import assert_same_sample, mixed_frame

FORMULA = "y ~ x + center(z) + g + h + flag + C(k)"


@pytest.fixture
def frame():
    """Sorted, so that levels first appear in later blocks and files."""
    return mixed_frame().sort_values("g", kind="stable").reset_index(drop=True)


def written(write, name):
    def make(frame, folder):
        write(frame, folder / name)
        return folder / name

    return make


def in_parts(frame, folder):
    for part in range(12):
        frame[250 * part : 250 * (part + 1)].to_parquet(folder / f"part-{part}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def in_hive(write, suffix):
    def make(frame, folder):
        for level, part in frame.groupby("g"):
            (folder / f"g={level}").mkdir()
            write(part.drop(columns="g"), folder / f"g={level}" / f"part.{suffix}", index=False)
        return folder

    return make


parquet = written(lambda frame, path: frame.to_parquet(path, row_group_size=700), "a.parquet")
SOURCES = {
    "polars": lambda frame, _: pl.from_pandas(frame).cast({"h": pl.Categorical}),
    "lazy": lambda frame, _: pl.from_pandas(frame).lazy(),
    "table": lambda frame, _: pa.concat_tables([pa.table(frame)[:999], pa.table(frame)[999:]]),
    "dataset": lambda frame, folder: ds.dataset(parquet(frame, folder)),
    "duckdb": lambda frame, folder: duckdb.read_parquet(str(parquet(frame, folder))),
    "dict": lambda frame, _: {name: frame[name].to_numpy() for name in frame},
    "parquet": parquet,
    "feather": written(pd.DataFrame.to_feather, "a.feather"),
    "csv": written(pd.DataFrame.to_csv, "a.csv"),
    "gzip": written(pd.DataFrame.to_csv, "a.csv.gz"),
    "folder": in_parts,
    "glob": lambda frame, folder: f"{in_parts(frame, folder)}/*.parquet",
    "list": lambda frame, f: [in_parts(frame, f) / f"part-{k}.parquet" for k in range(12)],
    "hive": in_hive(pd.DataFrame.to_parquet, "parquet"),
    "hive csv": in_hive(pd.DataFrame.to_csv, "csv"),
}


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("stored", [True, False])
def test_every_source_gives_the_same_fit(frame, tmp_path, kind, stored, monkeypatch):
    data = SOURCES[kind](frame, tmp_path)
    if not stored:
        monkeypatch.setattr(_distribution, "STORED_ROWS", 0)
    for options in (
        {"method": "ICNLEV", "r": 500},
        {"method": "UNIF", "r": 500, "replace": False, "groups": "unit"},
        {"method": "ALEV", "r": 500, "cov_type": "asymptotic"},
        {"method": "FULL", "cov_type": "HC3"},
    ):
        expected = smols(FORMULA, frame, rng=1, **options)
        assert_same_sample(smols(FORMULA, data, rng=1, **options), expected)
    assert_allclose(expected.predict(data), expected.predict(frame))


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_plan(frame, tmp_path, kind):
    data, expected = SOURCES[kind](frame, tmp_path), plan_sample("~ x + g", frame, r=60, rng=0)
    rows = plan_sample("~ x + g", data, r=60, rng=0).rows
    pd.testing.assert_frame_equal(rows[frame.columns].astype(object), expected.rows.astype(object))
    assert expected.extend(5, data).r == 65


def test_declared_categories_keep_their_order(frame, tmp_path):
    frame["g"] = pd.Categorical(frame.g, ["c", "a", "b"])
    for data in (frame, parquet(frame, tmp_path), pa.table(frame)):
        assert list(smols("y ~ g", data).params.index) == ["Intercept", "g[T.a]", "g[T.b]"]
    enum = duckdb.from_arrow(pa.table(frame)).project("y, g::ENUM('c', 'a', 'b') AS g")
    assert smols("y ~ g", enum).params.index[1] == "g[T.a]"


def test_what_pandas_recorded_in_a_file_is_honoured(frame, tmp_path):
    frame = frame[["x", "y", "k"]].astype({"k": "category"}).set_axis(frame.index[::-1].to_numpy())
    path = parquet(frame.rename_axis("id"), tmp_path)
    assert_same_sample(smols("y ~ .", path), smols("y ~ .", frame))
    with pytest.warns(DataWarning, match="more than once"):
        smols("y ~ x", [path, tmp_path / "*.parquet"])


def test_a_plan_carries_columns_that_no_formula_could_use(frame, tmp_path):
    frame["notes"] = [[1, 2]] * len(frame)
    assert plan_sample("~ x", frame, r=50).rows.notes.iloc[0] == [1, 2]
    frame[:1500].assign(odd=1).to_parquet(tmp_path / "a.parquet")
    frame[1500:].drop(columns="h").assign(odd="one").to_parquet(tmp_path / "b.parquet")
    assert set(plan_sample("~ x", tmp_path, r=50, rng=0).rows.odd) == {1, "one"}


def test_memory_mapped_arrays(frame, tmp_path):
    x = np.column_stack([np.ones(len(frame)), frame.x, frame.z]).astype(np.float32)
    np.save(tmp_path / "x.npy", x)
    mapped = SubsampledOLS(frame.y.to_numpy(), np.load(tmp_path / "x.npy", mmap_mode="r"))
    expected = SubsampledOLS(frame.y.to_numpy(), x.astype(float)).fit("IC", rng=0)
    assert_same_sample(mapped.fit("IC", rng=0), expected)


@pytest.mark.parametrize(("method", "passes"), [("FULL", 1), ("UNIF", 2), ("PL", 2), ("ICNLEV", 3)])
def test_passes_and_columns_read(frame, tmp_path, monkeypatch, method, passes):
    read, finished = _readers.parquet_batches, []

    def counting(path, groups, names, **options):
        yield from read(path, groups, names, **options)
        finished.append(sorted(names))

    monkeypatch.setattr(_readers, "parquet_batches", counting)
    monkeypatch.setattr(_distribution, "STORED_ROWS", 0)
    monkeypatch.setattr(_classical, "small_enough_for_full", lambda n, p: False)
    smols("y ~ x + z", parquet(frame, tmp_path), method=method)
    assert finished == [["x", "y", "z"]] * passes


def test_a_large_csv_is_parsed_once(frame, tmp_path, monkeypatch):
    monkeypatch.setattr("subsampled_ols.sources.csv._reader._FEW_CELLS", 0)
    parse, calls = _parser.Parser.parse, []
    monkeypatch.setattr(_parser.Parser, "parse", lambda *args: calls.append(1) or parse(*args))
    smols(FORMULA, SOURCES["csv"](frame, tmp_path), method="IC", groups="unit")
    assert len(calls) == 1


def test_a_column_asked_for_later_is_read_later(frame, tmp_path):
    found = smols("y ~ x", SOURCES["csv"](frame, tmp_path), r=500, rng=0).fit(groups="unit")
    assert_same_sample(found, smols("y ~ x", frame, r=500, rng=0, groups="unit"))
    shuffled = duckdb.sql("select * from frame order by random()")
    with pytest.raises(DataError, match="another order"):
        smols("y ~ x", shuffled, r=500).fit(groups="unit")


@pytest.mark.parametrize("kind", ["parquet", "feather", "csv", "gzip"])
def test_a_truncated_file_is_named(frame, tmp_path, kind):
    path = SOURCES[kind](frame, tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b",", len(content) // 2)])
    with pytest.raises(FileError, match=path.name):
        smols(FORMULA, path)


def test_a_corrupt_page_is_named(frame, tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table(frame[["x", "y"]]), path, write_page_checksum=True)
    content = bytearray(path.read_bytes())
    content[2000] ^= 1
    path.write_bytes(content)
    with pytest.raises(FileError, match=path.name):
        smols("y ~ x", path)


def test_a_file_that_changes_is_named(frame, tmp_path):
    model = SubsampledOLS.from_formula(FORMULA, parquet(frame, tmp_path))
    os.utime(parquet(frame[::-1], tmp_path), ns=(1, 1))
    with pytest.raises(FileError, match=r"a\.parquet changed"):
        model.fit()


def test_files_that_do_not_belong_together(frame, tmp_path):
    in_parts(frame, tmp_path)
    (tmp_path / "notes.md").write_text("hello")
    with pytest.warns(DataWarning, match="notes.md"):
        smols("y ~ x", tmp_path)
    (tmp_path / "notes.md").unlink()
    for odd, message in [
        (frame.drop(columns="x"), "no column 'x'"),
        (frame.assign(x="a"), "text in"),
    ]:
        odd.to_parquet(tmp_path / "part-99.parquet")
        with pytest.raises(FileError, match=message):
            smols("y ~ x", tmp_path)


def test_things_that_are_not_data(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        smols("y ~ x", tmp_path / "nowhere.csv")
    with pytest.raises(InputTypeError, match="cannot be a list"):
        smols("y ~ x", [1, 2])
    with pytest.raises(DataError, match="differ in length"):
        smols("y ~ x", {"x": [1, 2], "y": [1]})


@pytest.mark.parametrize(
    ("progress", "terminal", "quiet", "shown"),
    [
        ("auto", True, 0, True),
        ("auto", True, 99, False),
        (False, True, 0, False),
        (True, False, 99, True),
    ],
)
def test_progress_bar(frame, capsys, monkeypatch, progress, terminal, quiet, shown):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr(progress_module, "QUIET_SECONDS", quiet)
    smols("y ~ x", frame, method="RL", progress=progress)
    assert ("Scores" in capsys.readouterr().err) == shown


def test_an_interrupt_stops_the_pass_and_leaves_nothing(frame, tmp_path, monkeypatch, blocks):
    import threading

    path, calls = SOURCES["csv"](frame, tmp_path), []

    def interrupt(values):
        calls.append(1)
        if len(calls) == 10:
            raise KeyboardInterrupt
        return values

    blocks(10)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        smols("y ~ interrupt(x)", path)
    assert len(calls) < 20
    assert list(tmp_path.iterdir()) == [path]
    assert not any(thread.name.startswith("smols") for thread in threading.enumerate())
