import os

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from subsampled_ols import DataError, plan_sample, smols
from tests.support import assert_same_sample, mixed_frame

FORMULA = "y ~ x + center(z) + g + h"


@pytest.fixture
def frame():
    return mixed_frame().set_axis(range(100, 3100))


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def check_same_as_pandas(frame):
    data = dd.from_pandas(frame, npartitions=5)
    for options in (
        {"method": "ICNLEV", "r": 500},
        {"method": "ALEV", "r": 500, "replace": False, "groups": "unit"},
        {"method": "FULL", "cov_type": "HC3"},
    ):
        found, expected = (smols(FORMULA, d, rng=1, **options) for d in (data, frame))
        assert_same_sample(found, expected)
        assert found.sample.index.equals(expected.sample.index)
    pd.testing.assert_series_equal(found.resid, expected.resid)
    plans = [plan_sample("~ x + g", d, r=50, rng=0) for d in (data, frame)]
    pd.testing.assert_frame_equal(plans[0].rows, plans[1].rows, check_dtype=False)


def test_on_threads(frame):
    check_same_as_pandas(frame)


def test_on_a_cluster(frame, client):
    check_same_as_pandas(frame)
    assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_worker_lost_in_mid_fit(frame, client, tmp_path):
    marker, parent = tmp_path / "lost", os.getpid()

    def fatal(values):
        """The first worker that meets this in a full pass dies."""
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return values

    options = {"method": "ICNLEV", "r": 500, "rng": 1}
    found = smols("y ~ fatal(x) + g", dd.from_pandas(frame, npartitions=6), **options)
    assert marker.exists()
    assert_same_sample(found, smols("y ~ fatal(x) + g", frame, **options))


def test_parquet_partitions_and_empty_ones(frame, tmp_path):
    dd.from_pandas(frame, npartitions=7).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    found, expected = (
        smols(FORMULA, d[d.x > 0], r=300, rng=0).fit(groups="unit") for d in (data, frame)
    )
    assert_same_sample(found, expected)
    assert_same_sample(found.model.fit(r=200, rng=1), expected.model.fit(r=200, rng=1))
    late = frame.assign(t=frame.index)
    data = dd.from_pandas(late, npartitions=7)
    assert_same_sample(*(smols(FORMULA, d[d.t > 1500], r=300, rng=0) for d in (data, late)))


def test_rows_that_change_between_passes_are_noticed(frame):
    data = dd.from_pandas(frame, npartitions=3).map_partitions(lambda part: part.sample(frac=1))
    with pytest.raises(DataError, match="persist"):
        plan_sample("~ k", data, r=200)
