"""The scratch of a turned input: how much there is, who can read it, and that none is left behind."""

import asyncio
import contextlib
import errno
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed import Client, get_task_stream, wait

import rhqr_dask as rq
from rhqr_dask import _dask_internals
from rhqr_dask._inputs import ZarrArray, as_array, layers, spool, turning
from rhqr_dask._jobs import memory, routes
from rhqr_dask._reads import groups
from tests.conftest import local_cluster
from tests.matrices import normal
from tests.probes import Log, counted, passed_on, stored
from tests.servers import Fetches, serving
from tests.store.verifying import assert_measured

pytestmark = pytest.mark.usefixtures("small_limits")

W = normal(18_000, 16)
MANY_SLABS, ONE_SLAB = (4100, 4), (18_000, 1)


def scratch_bytes(pids):
    """The size of the open files without a name that start as scratch does."""
    total = 0
    for link in (link for pid in pids for link in Path(f"/proc/{pid}/fd").iterdir()):
        with contextlib.suppress(OSError):
            if str(link.readlink()).endswith("(deleted)") and link.is_file():
                with link.open("rb") as file:
                    total += link.stat().st_size if re.fullmatch(b"[0-9a-f]{32} {32}", file.read(64)) else 0
    return total


def assert_freed(pids):
    deadline = time.monotonic() + 10
    while scratch_bytes(pids):
        assert time.monotonic() < deadline, "scratch is left behind"
        time.sleep(0.05)


def _pids(client):
    return list(client.run(os.getpid).values())


@pytest.mark.parametrize("job", ["R", "heavy sketches", "lazy Q", "to_zarr", "summarize"])
def test_scratch_stays_within_the_plan_and_does_not_grow_with_the_rows(tmp_path, monkeypatch, job):
    monkeypatch.setattr(groups, "HEAVY_BYTES", 0 if job == "heavy sketches" else groups.HEAVY_BYTES)
    X = stored(V := normal(200_000, 8), tmp_path / "W", (6100, 4))
    sizes, append = [], spool.Spool.append
    monkeypatch.setattr(spool.Spool, "append", lambda *args: (append(*args), sizes.append(scratch_bytes(["self"])))[0])
    f = rq.qr(X)
    jobs = {
        "lazy Q": f.Q.sum().compute,
        "to_zarr": lambda: f.to_zarr(tmp_path / "out"),
        "summarize": lambda: rq.summarize(X),
    }
    with dask.config.set(num_workers=2):
        jobs.get(job, f.R.compute)()
    assert 6100 * V[0].nbytes <= max(sizes) <= min(rq.plan(X).scratch, V.nbytes / 4)
    assert scratch_bytes(["self"]) == 0


def test_chains_of_heavy_sketches_keep_their_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "HEAVY_BYTES", 0)
    np.testing.assert_array_equal(rq.qr(stored(W, tmp_path / "W", MANY_SLABS)).R, rq.qr(W).R)


@pytest.mark.parametrize(("decay", "reads"), [(1, 1), (0.05, 2)])
def test_a_read_that_is_skipped_fetches_nothing(tmp_path, monkeypatch, decay, reads):
    monkeypatch.setattr(routes, "GRAM_COLUMNS", 0)
    V = W * decay ** np.arange(16) @ np.linalg.qr(normal(16, 16))[0]
    X, log = counted(stored(V, tmp_path / "W", MANY_SLABS), tmp_path)
    assert rq.plan(X, solver="svd", k=4).route == "gram"
    np.testing.assert_allclose(rq.svd(X, k=4).s, np.linalg.svd(V, compute_uv=False)[:4], rtol=1e-11)
    assert log.reads() == reads


@pytest.mark.parametrize(("chunks", "route", "reads"), [(ONE_SLAB, "sketch", 1), (MANY_SLABS, "tree", 2)])
def test_large_factors_of_groups_are_not_kept_to_save_a_read_of_scratch(tmp_path, monkeypatch, chunks, route, reads):
    X, log = counted(stored(W, tmp_path / "W", chunks), tmp_path)
    assert rq.plan(X, basis="orthonormal").route == "tree"
    monkeypatch.setattr(routes, "KEPT_BYTES", routes.KEPT_BYTES // 1024**2)
    assert rq.plan(X, basis="orthonormal").route == rq.plan(X, solver="svd", k=3).route == route
    assert rq.plan(X, solver="lstsq", b=W[:, 0]).route == "tree"
    f = rq.qr(X, basis="orthonormal").to_zarr(tmp_path / "out", verify=True)
    assert log.reads() == reads
    assert_measured(W, f)


WRITERS = {
    "Q": lambda X, out: rq.qr(X).to_zarr(out),
    "verified Q": lambda X, out: rq.qr(X, basis="orthonormal").to_zarr(out, verify=True),
    "tsqr": lambda X, out: rq.qr(X, method="tsqr").to_zarr(out),
    "U": lambda X, out: rq.svd(X).to_zarr(out),
    "wide Vh": lambda X, out: rq.svd(X.T).to_zarr(out),
}


@pytest.mark.grid
@pytest.mark.parametrize("job", WRITERS)
@pytest.mark.parametrize("chunks", [MANY_SLABS, (10_000, 1), ONE_SLAB])
def test_rows_from_scratch_are_formed_in_the_task_that_writes_them(tmp_path, chunks, job):
    """Otherwise workers would hold them in between, and spill."""
    X = stored(W, tmp_path / "W", chunks)
    with passed_on() as held:
        WRITERS[job](X, tmp_path / "out")
    assert 0 < sum(held) < W.nbytes / 20


def test_no_worker_holds_rows_of_q_from_a_matrix_that_stays_in_scratch(client, tmp_path):
    X = stored(W, tmp_path / "W", ONE_SLAB)
    with get_task_stream(client) as stream:
        Q, R = rq.qr(X).to_zarr(tmp_path / "out")
    steps = {key_split(task["key"]) for task in stream.data}
    assert {"rhqr-bundle", "rhqr-write"} <= steps and "rhqr-Q" not in steps
    np.testing.assert_allclose(Q.compute() @ R.compute(), W, atol=1e-13)


def _as_if_on_another_machine(on):
    """Then a worker reads the scratch of the other by asking it."""
    if on:
        spool.next_door = spool.Spool._read_next_door
    spool.Spool._read_next_door = (lambda *args: False) if on else spool.next_door


@pytest.fixture(params=["one machine", "two machines"])
def hosts(request, client):
    apart = request.param == "two machines"
    client.run(_as_if_on_another_machine, True) if apart else None
    yield client
    client.run(_as_if_on_another_machine, False) if apart else None


@pytest.mark.grid
@pytest.mark.parametrize(("chunks", "reads"), [(MANY_SLABS, 2), (ONE_SLAB, 1)])
def test_on_a_cluster(hosts, tmp_path, chunks, reads):
    stored(W, tmp_path / "W", chunks)
    expected = rq.qr(tmp_path / "W", basis="orthonormal").compute(scheduler="synchronous")
    with serving(tmp_path) as server:
        store = Fetches(server, "W")
        with store.counting() as count:
            f = rq.qr(da.from_zarr(store.url), basis="orthonormal").to_zarr(tmp_path / "out", verify=True)
        assert count.times == reads
        with store.counting() as count:
            held = rq.qr(da.from_zarr(store.url), basis="orthonormal").persist()
            wait(held)
        assert count.times == 1
    assert_freed(_pids(hosts))  # although both results are still there
    assert all(map(np.array_equal, f.compute(), expected)) and all(map(np.array_equal, held.compute(), expected))
    assert_measured(W, f)


def test_the_reads_of_a_wide_pca_share_their_scratch_on_a_cluster(hosts, tmp_path):
    X, log = counted(stored(W.T, tmp_path / "W", ONE_SLAB[::-1]), tmp_path)
    p = rq.pca(X, 3)
    assert log.reads() == 1
    np.testing.assert_allclose(p.singular_values, np.linalg.svd(W.T - W.T.mean(axis=0), compute_uv=False)[:3])
    assert_freed(_pids(hosts))


@pytest.mark.parametrize("chunks", [MANY_SLABS, ONE_SLAB])
@pytest.mark.parametrize("cluster", [False, True])
def test_nothing_is_left_after_an_error_whose_traceback_is_kept(request, tmp_path, cluster, chunks):
    pids = _pids(request.getfixturevalue("client")) if cluster else ["self"]
    bad = W.copy()
    bad[15_000, 3] = np.inf
    X = stored(bad, tmp_path / "W", chunks)
    for job in (lambda: rq.qr(X).R.compute(), lambda: rq.qr(X).to_zarr(tmp_path / "out"), lambda: rq.summarize(X)):
        with pytest.raises(ValueError, match="row 15000") as caught:
            job()
        assert_freed(pids)
        assert caught.tb


def test_nothing_is_left_of_bundles_that_threads_are_writing_when_a_run_fails(tmp_path, monkeypatch):
    """One thread fails in the middle of its bundle. The other ends its own after the error has been raised."""
    both, raised, ended = threading.Barrier(2, timeout=30), threading.Event(), threading.Event()
    append, write = spool.Spool.append, turning.write_bundle

    def appending(*args):
        offset = append(*args)
        if not raised.is_set():
            if both.wait():
                raise KeyError("damaged")
            raised.wait(30)
        return offset

    monkeypatch.setattr(spool.Spool, "append", appending)
    monkeypatch.setattr(turning, "write_bundle", lambda *args: (write(*args), ended.set())[0])
    with pytest.raises(KeyError, match="damaged") as caught:
        rq.qr(stored(W, tmp_path / "W", ONE_SLAB)).R.compute(scheduler="threads", num_workers=2)
    assert scratch_bytes(["self"])
    raised.set()
    assert ended.wait(30)
    assert_freed(["self"])
    assert caught.tb


def test_nothing_is_left_when_a_call_fails_between_its_reads(client, tmp_path):
    X = stored(W, tmp_path / "W", ONE_SLAB)
    for scheduler, pids in ((client, _pids(client)), ("threads", ["self"])):
        with dask.config.set(scheduler=scheduler), pytest.raises(np.linalg.LinAlgError) as caught:
            rq.svd(X, k=1, method="iterative", max_reads=1, tol=1e-12)
        assert_freed(pids)
        assert caught.tb


def _slowly(block, block_id=None):
    time.sleep(0.5 * (block_id[1] > 7))
    return block


def test_nothing_is_left_after_a_cancellation(client, tmp_path):
    future = client.compute(rq.qr(stored(W, tmp_path / "W", ONE_SLAB).map_blocks(_slowly, meta=W[:0])).R)
    pids = _pids(client)
    while not scratch_bytes(pids):
        assert not future.done()
    future.cancel()
    assert_freed(pids)


def test_a_worker_that_closes_frees_its_scratch_without_an_error():
    freed = []

    async def closing(worker):
        watching = asyncio.ensure_future(_dask_internals._watch(worker, "bundle", lambda: freed.append("bundle")))
        await asyncio.sleep(0)
        await worker.close()
        await watching

    with local_cluster(n_workers=1, processes=False, protocol="tcp://") as cluster:
        cluster.sync(closing, cluster.workers[0])
    assert freed == ["bundle"]


def _die_at_a_read(log, number):
    read = spool.Spool.read

    def dying(self, *args):
        log.add("read")
        if self._token in spool._lent and log.counts()["read"] >= number:
            with contextlib.suppress(FileExistsError):
                os.mkdir(log.path + b".killed")
                os.kill(os.getpid(), signal.SIGKILL)
        return read(self, *args)

    spool.Spool.read = dying


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chunks", "number", "apart"),
    [(ONE_SLAB, 200, False), (ONE_SLAB, 800, True), (MANY_SLABS, 40, True), (MANY_SLABS, 200, False)],
)
def test_a_worker_dies_with_scratch_that_others_know_of(tmp_path, chunks, number, apart):
    """In the first read, or in the second."""
    X, log = stored(W, tmp_path / "W", chunks), Log(tmp_path / "log")
    expected = rq.qr(X, basis="orthonormal").compute(scheduler="synchronous")
    with local_cluster() as cluster, Client(cluster) as client:
        client.run(_die_at_a_read, log, number)
        client.run(_as_if_on_another_machine, True) if apart else None
        f = rq.qr(X, basis="orthonormal").to_zarr(tmp_path / "out")
        assert (tmp_path / "log.killed").exists()
        assert_freed(_pids(client))
    assert all(map(np.array_equal, f.compute(), expected))


@pytest.mark.slow
def test_a_worker_that_is_retired_between_two_reads(tmp_path):
    """Its handles move to the other worker, but its files do not."""
    X = stored(W, tmp_path / "W", ONE_SLAB)
    with local_cluster(processes=False, protocol="tcp://") as cluster, Client(cluster) as client:
        array = as_array(X)
        bundles = [key for key in array.dask if "bundle" in key[0]]
        futures = client.get(dict(array.dask), bundles, sync=False)
        wait(futures)
        client.retire_workers(
            [next(address for address, keys in client.has_what().items() if keys)], close_workers=True
        )
        deadline = time.monotonic() + 10
        while len(spool._open) >= len(bundles):
            assert time.monotonic() < deadline
        blocks = client.get(dict(array.dask), [(array.name, i, 0) for i in range(array.numblocks[0])])
        np.testing.assert_array_equal(np.concatenate(blocks), W)


@pytest.mark.slow
def test_dasks_pool_of_processes(tmp_path):
    X = stored(W, tmp_path / "W", ONE_SLAB)
    np.testing.assert_array_equal(rq.qr(X).R.compute(scheduler="processes", num_workers=2), rq.qr(W).R)


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def _used(folder):
    status = os.statvfs(folder)
    return (status.f_blocks - status.f_bfree) * status.f_frsize


def test_a_full_disk_is_named_and_freed_and_the_advice_works(small_disk, tmp_path):
    X = stored(W, tmp_path / "W", ONE_SLAB)
    with dask.config.set({"temporary-directory": str(small_disk)}):
        plan = rq.plan(X)
        assert plan.scratch == W.nbytes and f"2.20 MiB, in {small_disk}" in str(plan)
        message = f"in {small_disk} .*disk is full.*about 2.20 MiB.*temporary-directory"
        with pytest.raises(OSError, match=message) as caught:
            rq.qr(X).to_zarr(tmp_path / "out")
    assert caught.value.errno == errno.ENOSPC and not os.listdir(small_disk)
    assert _used(small_disk) < 2**19  # although the traceback is still there
    with dask.config.set({"temporary-directory": str(tmp_path / "other")}):
        np.testing.assert_array_equal(rq.qr(X).to_zarr(tmp_path / "out", resume=True).R, rq.qr(W).R)
    assert not os.listdir(tmp_path / "other")


@pytest.mark.slow
def test_a_full_disk_of_a_worker(small_disk, tmp_path):
    X = stored(W, tmp_path / "W", ONE_SLAB)
    with local_cluster(local_directory=small_disk) as cluster, Client(cluster) as client:
        assert str(small_disk) in rq.plan(X).scratch_location
        with pytest.raises(OSError, match=f"in {small_disk}.*disk is full.*local_directory"):
            rq.qr(X).R.compute()
        assert_freed(_pids(client))


def test_a_folder_that_cannot_be_written(tmp_path):
    X = stored(W, tmp_path / "W", ONE_SLAB)
    (file := tmp_path / "file").touch()
    with dask.config.set({"temporary-directory": str(file / "x")}), pytest.raises(OSError, match="Scratch cannot be"):
        rq.summarize(X)


def test_small_slabs_pass_through_memory(tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(spool, "_File", None)
    stored(W, tmp_path / "W", ONE_SLAB)
    X = da.from_zarr(tmp_path / "W", chunks=(5000, 16))
    assert layers.turns_in(as_array(X)) and rq.plan(X).scratch == 0
    np.testing.assert_array_equal(rq.qr(X).R, rq.qr(da.from_array(W, X.chunks)).R)


@pytest.mark.parametrize("wide", [False, True])
def test_the_advice_for_chunks_that_do_not_fit_fetches_each_byte_once(tmp_path, monkeypatch, wide):
    monkeypatch.undo()
    monkeypatch.setattr(memory, "room", lambda: memory.Room(10e6, "a worker"))
    monkeypatch.setattr(ZarrArray, "scanned_at_once", lambda self: 2**20)
    stored(W.T if wide else W, tmp_path / "W", ONE_SLAB[::-1] if wide else ONE_SLAB)
    with serving(tmp_path) as server:
        store = Fetches(server, "W")
        with pytest.raises(MemoryError) as caught:
            rq.svd(da.from_zarr(store.url))
        advised = eval(re.search(r"as in (.*?\)\))", str(caught.value))[1], {"dask": dask, "path": store.url})
        with store.counting() as count:
            np.testing.assert_allclose(rq.svd(advised).s, np.linalg.svd(W, compute_uv=False))
    assert count.times == 1


@pytest.mark.slow
def test_a_terabyte_in_zarrs_default_layout_and_a_stack_of_snapshots_fit_a_worker_of_a_gigabyte(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(memory, "room", lambda: memory.Room(750e6, "a worker"))
    terabyte = zarr.create_array({}, shape=(10**12 // 1024, 128), dtype="f8")
    snapshots = zarr.create_array({}, shape=(500, 50_000_000), chunks=(1, 50_000_000), dtype="f4", compressors=None)
    for X, scratch in ((da.from_zarr(terabyte), 8e9), (da.from_zarr(snapshots).T, 1e11)):
        job = rq.qr(X)._job
        assert routes.largest_task(job.request, job.route) < 300e6
        assert memory.turning_scratch(job.sources) <= scratch


def test_a_stored_chunk_that_must_be_decoded_whole_and_does_not_fit(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(memory, "room", lambda: memory.Room(750e6, "a worker"))
    monkeypatch.setitem(sys.modules, "backports.zstd", None)
    monkeypatch.setitem(sys.modules, "compression.zstd", None)
    array = zarr.create_array({}, shape=(10**8, 20), chunks=(10**8, 1), dtype="f8")
    with pytest.raises(
        MemoryError, match=r"762\.94 MiB, each of which must be decoded whole.*pip install backports.zstd"
    ):
        rq.qr(array)
    monkeypatch.undo()
    pytest.importorskip("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    monkeypatch.setattr(memory, "room", lambda: memory.Room(750e6, "a worker"))
    assert rq.qr(array).R.shape == (20, 20)
