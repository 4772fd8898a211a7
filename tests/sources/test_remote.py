"""Files on servers that these tests start on loopback."""

import pickle
import re
import threading
import traceback
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from moto.server import ThreadedMotoServer

from subsampled_ols import FileError, MissingFileError, SubsampledOLS, plan_sample, smols
from subsampled_ols.sources.files import _remote
from tests.support import assert_same_fit

SECRET = "dummy-secret-0123"
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(160_000, 4)), columns=["x", "y", "u", "v"])


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *args):
        pass

    def do_GET(self):
        server, name = self.server, self.path[1:].partition("?")[0]
        allowed = SECRET in self.headers.get("Authorization", "") + self.path
        if not (allowed and (server.folder / name).exists()):
            self.send_response(404 if allowed else 403)
            self.send_header("Content-Length", "0")
            return self.end_headers()
        content, asked = (server.folder / name).read_bytes(), self.headers.get("Range")
        self.send_response(206 if asked and server.ranges else 200)
        self.send_header("ETag", str((server.folder / name).stat().st_mtime_ns))
        if asked and server.ranges:
            first, last = map(int, re.findall(r"\d+", asked))
            content = content[first : last + 1]
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            server.requests[asked] += 1
            if len(content) > 1 and server.requests[asked] <= server.drops:
                content, self.close_connection = content[: len(content) // 2], True
            server.sent.append(len(content))
            self.wfile.write(content)

    do_HEAD = do_GET


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(_remote, "_PAUSES", (0, 0))
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    vars(server).update(folder=tmp_path, ranges=True, drops=0, sent=[], requests=Counter())
    server.url = f"http://127.0.0.1:{server.server_port}"
    DATA.to_parquet(tmp_path / "a.parquet", row_group_size=500)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def fit(data, **options):
    return smols("y ~ x", data, fraction=0.2, rng=1, **options)


def test_only_the_chosen_row_groups_of_the_used_columns_are_sent(web):
    found = fit(f"{web.url}/a.parquet", storage_options={"Authorization": f"Bearer {SECRET}"})
    assert_same_fit(found, fit(web.folder / "a.parquet"))
    metadata = pq.read_metadata(web.folder / "a.parquet")
    used = sum(
        metadata.row_group(k).column(j).total_compressed_size for k in range(320) for j in (0, 1)
    )
    assert sum(web.sent) < 1.1 * 0.2 * used + metadata.serialized_size
    assert SECRET.encode() not in pickle.dumps(found)


def test_a_csv_file(web, monkeypatch):
    monkeypatch.setattr("subsampled_ols.sources.segments._csv.SEGMENT_BYTES", 2**15)
    DATA.to_csv(path := web.folder / "a.csv", index=False)
    assert_same_fit(fit(f"{web.url}/a.csv?token={SECRET}"), fit(path))
    assert sum(web.sent) < 1.3 * 0.2 * path.stat().st_size


def test_a_dropped_connection_is_retried_or_reported(web):
    url, web.drops = f"{web.url}/a.parquet?token={SECRET}", 1
    assert_same_fit(fit(url), fit(web.folder / "a.parquet"))
    web.drops = 10
    with pytest.raises(FileError, match=r"Cannot read .*a\.parquet"):
        fit(url)


def test_a_server_without_ranges_is_read_once(web):
    web.ranges = False
    found = fit(f"{web.url}/a.parquet?token={SECRET}")
    assert_same_fit(found, smols("y ~ x", DATA, method="FULL"))
    assert "whole files only" in found.summary().extra_txt
    assert len(web.sent) == 1


def test_a_change_between_passes_is_noticed(web):
    model = SubsampledOLS.from_formula("y ~ x", f"{web.url}/a.parquet?token={SECRET}")
    DATA.assign(y=-DATA.y).to_parquet(web.folder / "a.parquet", row_group_size=500)
    with pytest.raises(FileError, match="changed"):
        model.fit("FULL")


def test_errors_show_no_key(web):
    wrong, (scheme, host) = SECRET.upper(), web.url.split("//")
    for url, kind in [
        (f"{web.url}/b.parquet?token={SECRET}", MissingFileError),
        (f"{web.url}/a.parquet?token={wrong}", FileError),
        (f"{scheme}//user:{wrong}@{host}/a.parquet", FileError),
    ]:
        with pytest.raises(kind) as caught:
            fit(url)
        assert caught.type is kind
        assert SECRET not in "".join(traceback.format_exception(caught.value)).lower()


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    yield {
        "key": "dummy-key",
        "secret": SECRET,
        "endpoint_url": "http://{}:{}".format(*server.get_host_and_port()),
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    server.stop()


def test_a_lake_in_a_bucket(bucket, tmp_path):
    import s3fs

    data = DATA[:40_000].assign(year=2000 + DATA.index[:40_000] // 10_000)
    data.to_parquet(lake := tmp_path / "lake", partition_cols=["year"], row_group_size=400)
    (lake / "_SUCCESS").write_text("done")
    (system := s3fs.S3FileSystem(**bucket, skip_instance_cache=True)).mkdir("bucket")
    system.put(str(lake), "bucket/lake", recursive=True)
    options = {"fraction": 0.2, "rng": 1}
    for url in ("s3://bucket/lake/", "s3://bucket/lake/*/*.parquet"):
        found = smols("y ~ x + year", url, storage_options=bucket, **options)
        assert_same_fit(found, smols("y ~ x + year", lake, **options))
    plan = plan_sample("~ x", "s3://bucket/lake/year=2000", r=20, rng=1, storage_options=bucket)
    assert plan.rows.x.isin(data.x[:10_000]).all()
    with pytest.raises(MissingFileError, match="s3://bucket/other"):
        smols("y ~ x", "s3://bucket/other", storage_options=bucket)


def test_a_delta_table_in_a_bucket(bucket):
    import s3fs
    from deltalake import DeltaTable, write_deltalake

    s3fs.S3FileSystem(**bucket, skip_instance_cache=True).mkdir("tables")
    own = {
        "aws_access_key_id": bucket["key"],
        "aws_secret_access_key": SECRET,
        "aws_endpoint_url": bucket["endpoint_url"],
        "aws_region": "eu-west-1",
        "aws_allow_http": "true",
    }
    for rows in (DATA[:100], DATA[100:400]):
        write_deltalake(url := "s3://tables/t", rows, mode="overwrite", storage_options=own)
    expected = smols("y ~ x", DATA[100:400])
    assert_same_fit(smols("y ~ x", url, storage_options=bucket), expected)
    assert_same_fit(smols("y ~ x", DeltaTable(url, storage_options=own)), expected)
    with pytest.raises(FileError, match="superseded"):
        smols("y ~ x", f"{url}/*.parquet", storage_options=bucket)
