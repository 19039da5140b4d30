"""Whole results take one read and the memory of Q; small results take one read and flat memory."""

import gc
import time
import weakref

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
from dask.callbacks import Callback

import rhqr_dask as rq
from rhqr_dask._inputs import as_array, chunking, input_of, turns_in
from rhqr_dask._reads import execute
from tests.checks import assert_promises
from tests.conftest import local_cluster
from tests.inputs.test_inputs import KINDS
from tests.inputs.test_inputs import W as KIND_W
from tests.matrices import normal
from tests.probes import Log, counted, lazy, stored
from tests.servers import serving

W = normal(12000, 8)
ONE_READ = {
    "persist": lambda X: rq.qr(X).persist(),
    "compute": lambda X: rq.qr(X, basis="sketch-orthonormal").compute(),
    "dask.persist": lambda X: dask.persist(rq.qr(X, basis="orthonormal")),
    "dask.compute": lambda X: dask.compute(rq.qr(X, basis="orthonormal")),
    "svd.persist": lambda X: rq.svd(X).persist(),
    "svd.compute": lambda X: rq.svd(X).compute(),
    "pivoted_qr.persist": lambda X: rq.pivoted_qr(X, basis="sketch-orthonormal").persist(),
    "pivoted_qr.compute": lambda X: rq.pivoted_qr(X).compute(),
    "R": lambda X: rq.qr(X, basis="orthonormal").R.compute(),
    "lstsq": lambda X: rq.lstsq(X, X).compute(),
    "s and Vh": lambda X: dask.compute(rq.svd(X)[1:]),
    "rank and pivots": lambda X: dask.compute(rq.pivoted_qr(X)[2:]),
}


def _once(block, log, block_id=None):
    log.add(name := "-".join(map(str, block_id)))
    if log.counts()[name] > 1:
        raise EOFError("the stream has been consumed")
    return block


@pytest.mark.parametrize("job", ONE_READ)
@pytest.mark.parametrize("known", [True, False])
def test_a_source_that_cannot_be_read_twice(job, known, tmp_path):
    X = da.from_array(W, chunks=(900, 4)).map_blocks(_once, log := Log(tmp_path / "log"), meta=W[:0])
    ONE_READ[job](X if known else X[X[:, 0] > 0])
    assert log.reads() == 1


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("numpy", "nested lists", "xarray")])
@pytest.mark.grid
def test_every_stored_kind_is_read_once(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 25_000)
    X, entries = as_array(KINDS[kind](tmp_path / "W")), []
    if input_of(X) is None:
        X, log = counted(X, tmp_path)
        for job in ONE_READ.values():
            job(X)
            assert log.reads() == 1
        return
    kind = type(input_of(X))
    read, scan = kind.__getitem__, kind.scan

    def scanning(*args):
        for placed in scan(*args):
            entries.append(placed.block.size)
            yield placed

    if turns_in(X):
        monkeypatch.setattr(kind, "scan", scanning)
    else:
        monkeypatch.setattr(kind, "__getitem__", lambda *args: entries.append((block := read(*args)).size) or block)
    for job in ONE_READ.values():
        job(X)
        assert sum(entries) == KIND_W.size
        entries.clear()


@pytest.mark.parametrize("chunks", [(1000, 8), (50, 2)])
@pytest.mark.parametrize("opened", [str, da.from_zarr, lambda url: 2 * da.from_zarr(url)[:, 1:]])
@pytest.mark.grid
def test_each_object_of_a_remote_store_is_requested_once(client, chunks, opened, tmp_path):
    stored(W[:3000], tmp_path / "W", chunks)
    with serving(tmp_path) as server:
        X = opened(f"{server.url}/W")
        distributed.wait(rq.qr(X, basis="orthonormal").persist())
        assert {count for name, count in server.requests.items() if "/c/" in name} == {1}
        rq.qr(X, basis="orthonormal").to_zarr(tmp_path / "out")
        assert {count for name, count in server.requests.items() if "/c/" in name} == {3}


class _Alive(Callback):
    """The most bytes of tall arrays that the scheduler held at once."""

    peak = 0

    def _posttask(self, key, result, graph, state, worker):
        owners = {}
        stack = list(state["cache"].values())
        while stack:
            value = stack.pop()
            if isinstance(value, list | tuple):
                stack.extend(value)
            elif isinstance(value, np.ndarray) and value.ndim == 2 and len(value) > 20 and value.shape[1] == 8:
                owner = value if value.base is None else value.base
                owners[id(owner)] = owner.nbytes
        self.peak = max(self.peak, sum(owners.values()))


def _wide_view(block):
    return np.tile(block, 4)[:, :8]


@pytest.mark.parametrize("job", ["persist", "dask.persist", "svd.persist", "pivoted_qr.persist"])
@pytest.mark.parametrize("rows", [100, 1000])
@pytest.mark.parametrize("step", [np.copy, _wide_view])
@pytest.mark.grid
def test_w_is_held_only_until_q_replaces_it(job, rows, step, tmp_path):
    X = stored(np.tile(W, (3, 1)), tmp_path / "W", (rows, 8)).map_blocks(step, meta=W[:0])
    with _Alive() as alive, dask.config.set(scheduler="synchronous"):
        ONE_READ[job](X)
    assert X.nbytes <= alive.peak <= 1.25 * X.nbytes


def test_compute_frees_each_chunk_as_it_is_copied(monkeypatch):

    assemble, freed = execute._assemble, []

    def watched(blocks, array):
        references = [weakref.ref(block) for block in blocks]
        result = assemble(blocks, array)
        gc.collect()
        freed.append(all(reference() is None for reference in references))
        return result

    monkeypatch.setattr(execute, "_assemble", watched)
    Q, R = rq.qr(lazy(W, (1000, 8))).compute(scheduler="synchronous")
    assert freed[0] and np.allclose(Q @ R, W)


def test_an_optimized_factorization_keeps_its_flat_q(tmp_path):
    X, log = counted(da.from_array(W, chunks=(1000, 8)), tmp_path)
    dask.optimize(rq.qr(X))[0].Q.compute()
    assert log.reads() == 2


def test_a_q_that_the_user_replaced_is_the_one_persisted_and_stored(tmp_path):
    f = rq.qr(lazy(W, (1000, 8)))
    f.Q, f.R = -f.Q, -f.R
    for Q, R in (f.compute(), f.persist().compute(), f.to_zarr(tmp_path).compute()):
        assert R[0, 0] < 0 and np.allclose(Q @ R, W)


def test_from_zarr_has_the_tasks_of_the_path_and_its_own_row_chunks(tmp_path, monkeypatch):
    monkeypatch.undo()
    X = stored(W[:3000], tmp_path / "W", (50, 2))
    assert rq.plan(X, basis="orthonormal").tasks == rq.plan(tmp_path / "W", basis="orthonormal").tasks
    f = rq.qr(X, basis="orthonormal")
    assert f.Q.chunks[0] == f.persist().Q.chunks[0] == rq.svd(X).persist().U.chunks[0] == X.chunks[0]
    assert_promises(W[:3000], f.to_zarr(tmp_path / "out"))


def _late(block, log, block_id=None):

    log.add("start")
    time.sleep(0.06)
    log.add("end")
    return block


def _events(dask_worker):
    return sum(entry[2] == "long-running" for entry in dask_worker.state.log if len(entry) > 2)


@pytest.mark.slow
def test_slow_loads_overlap_with_computing_but_not_with_each_other(tmp_path):

    log = Log(tmp_path / "log")
    X = da.random.default_rng(0).normal(size=W.shape, chunks=(1000, 8))
    with local_cluster(n_workers=1) as cluster, distributed.Client(cluster) as client:
        found = rq.qr(X.map_blocks(_late, log, meta=W[:0]), basis="orthonormal").compute()
        assert sum(client.run(_events).values()) >= 10
        assert (tmp_path / "log").read_text().split() == ["start", "end"] * 12
        assert all(map(np.array_equal, found, rq.qr(X, basis="orthonormal").compute()))
        rq.qr(X.map_blocks(_late, log, meta=W[:0])).to_zarr(tmp_path / "out")
        assert_promises(X.compute(), rq.open_zarr(tmp_path / "out"))


def _by_other_tasks(block):

    with distributed.worker_client() as client:
        time.sleep(0.05)
        return client.submit(np.copy, block, pure=False).result()


def test_a_loader_that_waits_for_other_tasks(client):
    X = da.ones((6000, 2), chunks=(1500, 2)).map_blocks(_by_other_tasks, meta=np.empty((0, 2)))
    assert rq.svd(X).s.compute()[0] == pytest.approx(12000**0.5)


def _sometimes_by_other_tasks(block, block_id=None):
    time.sleep(0.05)
    return dask.delayed(np.copy)(block).compute() if block_id[0] % 3 == 2 else block


@pytest.mark.slow
def test_slow_loads_that_sometimes_need_the_only_thread():
    X = da.ones((9000, 2), chunks=(1500, 2)).map_blocks(_sometimes_by_other_tasks, meta=np.empty((0, 2)))
    with local_cluster(n_workers=1) as cluster, distributed.Client(cluster):
        assert rq.svd(X).s.compute()[0] == pytest.approx(18000**0.5)


def test_w_is_factored_as_it_was_at_the_call(client):
    X = lazy(W, (1000, 8))
    f, result = rq.qr(X), rq.svd(X)
    X[:, 0] = 0
    assert_promises(W, f)
    np.testing.assert_allclose(result.compute().s, np.linalg.svd(W, compute_uv=False))
    X = X[X[:, 1] > 0]
    f = rq.qr(X)
    X.compute_chunk_sizes()
    assert f.compute().Q.shape == X.shape


@pytest.mark.parametrize("right", [lambda X: X, lambda X: X[:, 0], lambda X: X @ np.ones(8)])
def test_a_right_hand_side_made_from_the_same_store_costs_no_read(right, tmp_path):
    stored(W, tmp_path / "W", (1000, 4))
    with serving(tmp_path) as server:
        X = da.from_zarr(f"{server.url}/W")
        rq.lstsq(X, right(X)).compute()
    assert {count for name, count in server.requests.items() if "/c/" in name} == {1}
