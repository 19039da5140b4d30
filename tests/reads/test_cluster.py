"""Lost workers, late workers and tight memory, on real clusters."""

import os
import re
import shutil
import signal
import time

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from zarr.storage import LoggingStore, MemoryStore

import rhqr_dask as rq
from tests.conftest import local_cluster
from tests.matrices import hard
from tests.probes import Log, stored

W = hard("vandermonde", 2400, 24)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(memory_limit="600MB") as cluster:
        yield cluster


@pytest.fixture
def own_client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def _kill_once(block, log, read, block_id=None):
    if block_id == (3, 0):
        log.add("load")
        if log.counts()["load"] == read:
            log.add("killed")
            os.kill(os.getpid(), signal.SIGKILL)
    return block


@pytest.mark.parametrize(
    ("method", "read"),
    [
        ("reconstruct", 1),
        ("reconstruct", 2),
        ("reconstruct", 3),
        ("tsqr", 1),
        ("tsqr", 2),
        ("block", 1),
        ("block", 2),
        (None, 1),
        (None, 2),
    ],
)
@pytest.mark.grid
def test_a_worker_killed_during_each_read(own_client, method, read, tmp_path):
    X, log = stored(W, tmp_path / "W", (400, 24)), Log(tmp_path / "log")
    options = {"method": method, "basis": "orthonormal", "block_size": 12 if method == "block" else None}
    expected = rq.qr(X, **options).compute(scheduler="synchronous")
    f = rq.qr(X.map_blocks(_kill_once, log, read, meta=W[:0]), **options).to_zarr(tmp_path / "out")
    assert log.counts()["killed"] == 1
    assert all(map(np.array_equal, f.compute(), expected))


def _wait_for_another_process(block, log):
    log.add(os.getpid())
    deadline = time.monotonic() + 60
    while len(log.counts()) < 2 and time.monotonic() < deadline:
        time.sleep(0.05)
    return block


@pytest.mark.slow
def test_a_worker_that_joins_late(tmp_path):
    X, log = stored(np.tile(W, (4, 1)), tmp_path / "W", (800, 24)), Log(tmp_path / "log")
    with local_cluster(n_workers=1) as cluster, Client(cluster):
        f = rq.qr(X.map_blocks(_wait_for_another_process, log, meta=W[:0]), basis="orthonormal").persist()
        while not log.counts():
            time.sleep(0.05)
        cluster.scale(2)
        found = f.compute()
    assert len(log.counts()) == 2
    assert all(map(np.array_equal, found, rq.qr(X, basis="orthonormal").compute()))


def spilled_bytes(dask_worker):
    return sum(
        value
        for (name, unit), value in dask_worker.data.cumulative_metrics.items()
        if (name, unit) == ("disk-write", "bytes")
    )


@pytest.mark.parametrize("solver", ["reconstruct", "tsqr", "orthonormal", "lstsq", "svd"])
@pytest.mark.slow
def test_a_matrix_larger_than_the_cluster_spills_nothing(own_client, solver, tmp_path):
    X = da.random.default_rng(0).random((5_000_000, 32), chunks=(62_500, 32))  # 1.28 GB
    if solver == "lstsq":
        np.testing.assert_allclose(rq.lstsq(X, X[:, 0]).x, np.eye(32)[0], atol=1e-12)
    elif solver == "svd":
        assert (rq.svd(X, k=20).U ** 2).sum().compute() == pytest.approx(20)
    else:
        options = {"basis" if solver == "orthonormal" else "method": solver}
        assert rq.qr(X, **options).to_zarr(tmp_path / "out").Q.shape == X.shape
        shutil.rmtree(tmp_path / "out")
    assert set(own_client.run(spilled_bytes).values()) == {0}


def test_a_task_that_cannot_fit_is_refused_with_chunks_that_do(own_client):
    X = da.ones((4_000_000, 32), chunks=-1)
    for solve in (rq.qr, rq.svd, rq.pivoted_qr, rq.householder, lambda A: rq.lstsq(A, A[:, 0])):
        with pytest.raises(MemoryError, match=r"would need about 2\.\d+ GiB.*rechunk\(\{0: \d+\}\)") as caught:
            solve(X)
    rows = int(re.search(r"\{0: (\d+)", str(caught.value))[1])
    assert rq.qr(da.ones((2 * rows, 32), chunks=(rows, 32))).diagnostics().cond <= 4
    with pytest.raises(MemoryError, match="method='block'"):
        rq.qr(da.ones((100_000, 2000), chunks=(1000, 2000)))


@pytest.mark.parametrize("solve", [rq.qr, rq.svd, lambda A: rq.lstsq(A, A[:, 0])])
def test_a_cluster_that_is_too_small_is_refused_before_any_request_to_the_store(solve, cluster):
    result = solve(da.ones((4_000_000, 32), chunks=-1))
    store = LoggingStore(MemoryStore(), log_level="ERROR")
    with Client(cluster), pytest.raises(MemoryError, match="rechunk"):
        result.to_zarr(store, resume=True)
    assert not store.counter


def test_a_job_built_before_its_cluster_is_refused_when_it_starts(cluster, tmp_path):
    f = rq.qr(da.ones((4_000_000, 32), chunks=-1))
    with Client(cluster):
        for start in (f.persist, f.compute, lambda: f.to_zarr(tmp_path / "out")):
            with pytest.raises(MemoryError, match="rechunk"):
                start()
