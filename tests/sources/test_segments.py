"""Each source gives whole segments, reads no others, and says why if it must read everything."""

import csv
import io

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from subsampled_ols import DataError, FileError, smglm, smols
from subsampled_ols.sources import UnsplittableError, open_source
from subsampled_ols.sources.segments import _csv, _records
from tests.support import assert_same_fit, mixed_frame

DATA = mixed_frame(8000)
FORMULA = "y ~ x + g + flag"


def fit(data, **options):
    return smols(FORMULA, data, **{"fraction": 0.4, "rng": 1} | options)


def test_every_source_of_the_same_segments_gives_one_fit(tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet", row_group_size=40)
    DATA.to_feather(tmp_path / "a.feather", chunksize=40)
    expected = fit(tmp_path / "a.parquet")
    datasets = ds.dataset(tmp_path / "a.parquet"), ds.dataset(tmp_path / "a.feather", format="ipc")
    for data in (tmp_path / "a.feather", *datasets, dd.from_pandas(DATA, chunksize=40)):
        found = fit(data)
        np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    found = fit(datasets[0].filter(ds.field("k") > 1))
    np.testing.assert_allclose(found.bse, fit(tmp_path / "a.parquet", subset="k > 1").bse)


def test_frames_give_one_fit():
    for data in (pl.from_pandas(DATA), pa.table(DATA), dict(DATA), DATA.to_records()):
        assert_same_fit(fit(data), fit(DATA))


def test_stored_labels_are_kept(tmp_path):
    labelled = DATA.set_axis(DATA.index.map("r{}".format))
    labelled.to_parquet(tmp_path / "a.parquet", row_group_size=40)
    found = fit(tmp_path / "a.parquet")
    np.testing.assert_allclose(
        smols(FORMULA, labelled.loc[found.sample.index]).params, found.params
    )


@pytest.mark.parametrize(
    ("options", "once"),
    [({"fraction": 0.4}, True), ({"margin": {"x": 0.2}}, True), ({"fraction": 0.4}, False)],
)
def test_dask_computes_only_the_chosen_partitions(options, once, monkeypatch):
    computed = []

    def partition(number):
        computed.append(number)
        return DATA[40 * number : 40 * number + 40]

    if not once:
        monkeypatch.setattr("subsampled_ols.sources.segments._blocks._KEPT_SHARE", 2e-5)
    lazy = dd.from_map(partition, range(200), meta=DATA[:0])
    with dask.config.set(scheduler="sync"):
        found = smglm("I(y > -24) ~ x + g", lazy, family="binomial", rng=1, **options)
    assert len(set(computed)) == round(200 * found.fraction) < 200
    assert (len(computed) == len(set(computed))) == once
    with pytest.raises(DataError, match="Store it as a column"):
        fit(lazy, weights=np.ones(len(DATA)))


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(_csv, "SEGMENT_BYTES", 2000)


PIECES = ["plain", "a,b", 'say "hi"', "\n", "two\nlines", "\r\n\r\n", '"', ',"\n', "x" * 300]


@pytest.mark.parametrize("seed", range(12))
def test_every_row_of_a_csv_file_is_in_one_segment(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(_csv, "SEGMENT_BYTES", 97 + 31 * seed)
    monkeypatch.setattr(_records, "_MARGINS", (50, 400, 5000))
    rng, text = np.random.default_rng(seed), io.StringIO()
    texts = [
        "".join(rng.choice(PIECES, 2)) + "." if k % (1 + 3 * seed) == 0 else "t" for k in range(600)
    ]
    writer = csv.writer(text, lineterminator=["\n", "\r\n"][seed % 2], quoting=seed % 3)
    rows = [["text", "id", "a", "b", "c"], *([t, k, 1, 2, 3] for k, t in enumerate(texts))]
    writer.writerows(row[::-1] if seed % 4 < 2 else row for row in rows)
    content = text.getvalue()
    (path := tmp_path / "a.csv").write_bytes(
        content.rstrip().encode("utf-8-sig" if seed % 5 else "utf-8")
    )
    segments, found = open_source(path).split(), []
    for first in range(3):
        (part := segments.part(np.arange(first, segments.count, 3))).prepare(["id"])
        found += part.head(600, ["id"]).columns["id"].values.tolist()
    assert sorted(found) == list(range(600))


def test_a_csv_file_is_not_read_beyond_its_segments(tmp_path, short_segments):
    DATA.to_csv(path := tmp_path / "a.csv", index=False)
    expected, segments = fit(path), open_source(path).split()
    read = set(expected.sample.index.get_level_values("segment"))
    unread = next(k for k in range(60, 200) if read.isdisjoint(range(k - 3, k + 2)))
    content, start = bytearray(path.read_bytes()), segments.ranges[unread][1]
    content[start : start + 100] = b"#" * 100
    path.write_bytes(content)
    assert_same_fit(fit(path), expected)
    assert expected.nobs == pytest.approx(len(DATA.dropna()), rel=0.02)
    with pytest.raises(FileError, match="fields where the header has"):
        fit(path, fraction=0.999)


def test_a_quoted_value_longer_than_a_segment_is_never_split(tmp_path, short_segments):
    frame = DATA.assign(text="t")
    frame.loc[4000, "text"] = "some words\n" * 300_000
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(UnsplittableError):
        open_source(path).split().part(np.array([900])).prepare(["x"])
    assert_same_fit(fit(path), smols(FORMULA, DATA))


def test_a_margin_on_a_csv_file_can_read_it_all(tmp_path, short_segments):
    DATA.to_csv(path := tmp_path / "a.csv", index=False)
    found = fit(path, fraction=None, margin={"x": 1e-9})
    pd.testing.assert_series_equal(found.resid, smols(FORMULA, DATA).resid)


@pytest.mark.parametrize(
    ("name", "write", "reason"),
    [
        ("a.parquet", pd.DataFrame.to_parquet, "row_group_size"),
        ("a.csv.gz", pd.DataFrame.to_csv, "compressed"),
        ("a.csv", lambda frame, path: frame.to_csv(path, encoding="utf-16"), "encoding"),
        ("a.jsonl", lambda f, p: f.to_json(p, orient="records", lines=True), "Convert them"),
        ("query", None, "query"),
    ],
)
def test_what_cannot_be_entered_is_read_whole(tmp_path, short_segments, name, write, reason):
    data = tmp_path / name if write else duckdb.from_df(DATA)
    if write:
        write(DATA, data)
    found = fit(data, target="full")
    assert_same_fit(found, smols(FORMULA, DATA))
    assert found.fraction == 1
    assert reason in found.summary().extra_txt


def test_delayed_frames_and_folders_in_memory():
    parts = [dask.delayed(DATA[first : first + 80]) for first in range(0, len(DATA), 80)]
    for number in range(2):
        DATA[4000 * number : 4000 * (number + 1)].to_parquet(
            f"memory://parts/{number}.parquet", row_group_size=80
        )
    np.testing.assert_allclose(
        fit(dd.from_delayed(parts, meta=DATA[:0])).bse, fit("memory://parts/").bse
    )
