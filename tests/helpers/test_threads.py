import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from subsampled_ols import SubsampledOLS, smols
from subsampled_ols._helpers import threads as threading_helpers
from subsampled_ols.sources.arrow import _spool
from subsampled_ols.sources.csv import _dialect


def blas_threads():
    return {pool.num_threads for pool in threading_helpers._blas().lib_controllers}


def on_own_thread(action):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


def test_blas_is_restored_if_the_first_to_start_ends_first():
    started, joined, left = (threading.Event() for _ in range(3))

    def first():
        with threading_helpers.single_blas_thread():
            started.set()
            joined.wait()
        left.set()

    def second():
        started.wait()
        with threading_helpers.single_blas_thread():
            joined.set()
            left.wait()
            return blas_threads()

    limit = on_own_thread(lambda: threadpool_limits(2, "blas"))
    try:
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            _, during = pool.submit(first), pool.submit(second)
            assert during.result() <= {1}
            assert blas_threads() == before
    finally:
        on_own_thread(limit.restore_original_limits)


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("3:cpu,cpuacct:/gone", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "25"}, 2),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "25"}, np.inf),
    ],
)
def test_control_group_quotas(tmp_path, groups, files, quota):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert threading_helpers._quota(tmp_path) == quota


@pytest.mark.parametrize(
    ("omp", "own", "quota", "threads"),
    [("", "", 2.5, 3), ("2,1", "", 9, 2), ("1", "5", 1, 5), ("many", "", 99, 6), ("99", "", 99, 6)],
)
def test_the_thread_count(monkeypatch, omp, own, quota, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(threading_helpers, "_quota", lambda: quota)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    monkeypatch.setenv("SMOLS_THREADS", own)
    assert threading_helpers.thread_count() == threads


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_share_a_csv_model(frame, tmp_path, monkeypatch):
    monkeypatch.setattr(_spool, "MEMORY_BYTES", 5000)
    monkeypatch.setattr(_dialect, "CHUNK_BYTES", 5000)
    frame.to_csv(tmp_path / "a.csv")
    model = SubsampledOLS.from_formula("y ~ x + z", tmp_path / "a.csv")
    context = multiprocessing.get_context("fork")
    queue = context.Queue()

    def fits():
        return [model.fit("UNIF", r=200, rng=seed).params.tolist() for seed in range(3)]

    workers = [context.Process(target=lambda: queue.put(fits())) for _ in range(3)]
    for worker in workers:
        worker.start()
    found = [queue.get(timeout=60) for _ in workers]
    for worker in workers:
        worker.join()
    assert found == [fits()] * 3


def test_unrelated_fits_do_not_wait_for_each_other(base):
    inside, release, armed = threading.Event(), threading.Event(), []

    def slow(x):
        if armed:
            inside.set()
            release.wait()
        return x

    model = SubsampledOLS.from_formula("y ~ slow(x)", base)
    armed.append(True)
    (first := threading.Thread(target=model.fit)).start()
    inside.wait(60)
    (second := threading.Thread(target=smols, args=("y ~ x", base))).start()
    second.join(60)
    waited = second.is_alive()
    release.set()
    first.join()
    assert not waited


def test_a_fit_outlives_the_main_thread():
    code = """
import threading, numpy as np
from subsampled_ols import smols
def fit():
    threading.main_thread().join()
    x = np.arange(600_000.0)
    print(smols("y ~ x", {"x": x, "y": np.cos(x)}, method="FULL").summary())
threading.Thread(target=fit).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "600,000" in done.stdout, done.stderr


def test_an_abandoned_pass_can_be_collected_while_locks_are_held():
    script = """
import threading
from contextlib import nullcontext
from subsampled_ols._helpers import threads

done = []
abandoned = threads.ordered_map(done.append, range(100))
next(abandoned)
with threads._limit._lock, getattr(threading, "_shutdown_locks_lock", nullcontext()):
    del abandoned
print(len(done))
"""
    environment = {**os.environ, "SMOLS_THREADS": "2"}
    ran = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, timeout=60, check=True
    )
    assert 1 <= int(ran.stdout) <= 5
