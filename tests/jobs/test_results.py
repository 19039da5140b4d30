"""What holds for the result of every solver, as Dask and its cluster see it."""

import gc
import pickle
import time
import weakref

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import scipy.sparse
import zarr
from dask.graph_manipulation import wait_on
from distributed import Client
from distributed.diagnostics.progressbar import TextProgressBar

import rhqr_dask as rq
from rhqr_dask._reads import scratch
from tests.conftest import local_cluster
from tests.jobs.solvers import AT_ONCE, LAZY, fields, run
from tests.matrices import normal
from tests.probes import counted, lazy, stored

W = normal(2400, 8)


def assert_same(found, expected):
    assert len(found) == len(expected) and all(map(np.array_equal, found, expected))


def test_the_gram_route_is_among_them():
    assert rq.plan(W, solver="svd", k=2).route == "gram"


@pytest.mark.parametrize("name", LAZY)
def test_every_way_to_compute_gives_the_same(name):
    result = LAZY[name](lazy(W, (600, 8)))
    expected = result.compute()
    assert type(expected).__name__ in rq.__all__ and not dask.is_dask_collection(expected)
    others = [result.persist(), dask.persist(result)[0], dask.optimize(result)[0], pickle.loads(pickle.dumps(result))]
    for other in [*others, wait_on(result)]:
        assert type(other) is type(result) and dask.is_dask_collection(other)
        assert [array.chunks for array in fields(other)] == [array.chunks for array in fields(result)]
        assert_same(other.compute(), expected)
    delayed = [dask.delayed(result), dask.delayed(max)([others[0]]), dask.delayed(lambda value: value)(result)]
    for found in dask.compute(result, *delayed):
        assert type(found) is type(expected)
        assert_same(found, expected)


@pytest.mark.parametrize("name", ["svd", "lstsq", "pivoted_qr"])
def test_tuples_stay_tuples(name):
    result = LAZY[name](lazy(W, (600, 8)))
    expected = result.compute()
    assert isinstance(result, tuple) and list(result._asdict()) == list(result._fields)
    mixed = result._replace(**{result._fields[1]: expected[1]})
    for other in (type(result)(*result), type(result)._make(result), mixed, expected):
        assert_same(other.compute(), expected)
        assert_same(dask.compute(other)[0], expected)
        assert_same(other.persist().compute(), expected)


@pytest.mark.parametrize("name", LAZY)
def test_a_field_that_was_changed_in_place_is_what_is_computed(name):
    result = LAZY[name](lazy(W, (600, 8)))
    fields(result)[0][0] = 7
    assert (result.compute()[0][0] == 7).all() and (result.persist().compute()[0][0] == 7).all()


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.grid
def test_the_cluster_sees_a_persisted_result(name, client, tmp_path):
    X, log = counted(stored(W, tmp_path / "W", (600, 8)), tmp_path)
    result = LAZY[name](X).persist()
    futures = distributed.futures_of(result)
    assert {future.key for array in fields(result) for future in distributed.futures_of(array)} <= {
        future.key for future in futures
    }
    assert len(distributed.wait(result).done) == len(futures) >= len(fields(result))
    assert all(future.status == "finished" for future in futures)
    distributed.progress(result, notebook=False)
    assert TextProgressBar(distributed.futures_of(result), start=False).keys == {future.key for future in futures}

    expected = result.compute()
    client.publish_dataset(result, name=name)
    try:
        del result, futures
        gc.collect()
        client.submit(int, pure=False).result()  # the scheduler has now heard that they were released
        log.clear()
        assert_same(client.get_dataset(name).compute(), expected)
        assert log.reads() == 0
    finally:
        client.unpublish_dataset(name)


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.grid
def test_a_matrix_and_its_persisted_twin_share_no_key_with_another_task(name, client, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "LEAST_BYTES", 0)
    X = stored(W, tmp_path / "W", (600, 8)).map_blocks(np.copy)
    held = X.persist()
    assert held.name == X.name
    for one, other in [(X, held), (X + 1, held + 1)]:
        results = LAZY[name](one), LAZY[name](other)
        keys = [{key for key in fields(result)[0].dask if "rhqr" in str(key)} for result in results]
        assert all("rhqr-input" in str(key) for key in keys[0] & keys[1])
        first, second = dask.compute(*(fields(result)[0] for result in results))
        np.testing.assert_allclose(first, second, atol=1e-9)


@pytest.fixture(scope="module")
def one_thread():
    with local_cluster(n_workers=1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def _in_a_task(name, path, progress):
    X = da.from_zarr(path)
    if name == "to_zarr":
        return list(rq.qr(X).to_zarr(f"{path}-out", progress=progress).compute())
    if name == "diagnostics":
        return [rq.qr(X).diagnostics(progress=progress).cond]
    if name == "gmres":
        return [rq.gmres(X[:8] + 9 * da.eye(8), np.ones(8))[0].compute()]
    if name == "unknown sizes":
        return list(rq.qr(X[X[:, 0] > 0]).compute())
    return [AT_ONCE[name](X, progress=progress)] if name in AT_ONCE else run(name, X)


@pytest.mark.parametrize("name", [*LAZY, *AT_ONCE, "to_zarr", "diagnostics", "gmres", "unknown sizes"])
@pytest.mark.grid
def test_a_call_inside_a_task_does_not_wait_for_its_own_thread(name, one_thread, tmp_path):
    for copy in ("W", "V", "U"):
        stored(W, tmp_path / copy, (600, 8))
    with dask.config.set(scheduler="synchronous"):
        expected = _in_a_task(name, str(tmp_path / "W"), False)
    for copy, progress in (("V", False), ("U", True)):
        found = one_thread.submit(_in_a_task, name, str(tmp_path / copy), progress).result(timeout=60)
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-9)


def test_a_task_can_leave_the_pool_itself_afterwards(one_thread):
    def task():
        mean = rq.summarize(W).mean
        with distributed.worker_client() as client:
            return client.submit(np.sum, mean).result()

    assert one_thread.submit(task).result(timeout=60) == pytest.approx(W.mean(axis=0).sum())


def _lose_a_worker(cluster, client, array):
    """Close a worker that holds part of this array, without moving its data, and wait for the scheduler to notice."""
    (address, *_), *_ = client.who_has(distributed.futures_of(array)).values()
    (worker,) = (worker for worker in cluster.workers.values() if worker.address == address)
    client.sync(worker.close)
    while address in client.nthreads():
        time.sleep(0.02)


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.grid
def test_a_lost_worker_never_mixes_an_edited_matrix_into_a_persisted_result(name, tmp_path):
    with (
        local_cluster(n_workers=3, processes=False, protocol="tcp://") as cluster,
        Client(cluster) as client,
    ):
        result = LAZY[name](stored(W, tmp_path / "W", (600, 8))).persist()
        expected = result.compute()
        _lose_a_worker(cluster, client, fields(result)[0])
        assert_same(result.compute(), expected)

        zarr.open_array(tmp_path / "W")[1300, 0] += 1
        _lose_a_worker(cluster, client, fields(result)[0])
        with pytest.raises(RuntimeError, match=r"changed between two reads \(row chunk 2\)"):
            result.compute()


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.grid
def test_an_edited_matrix_can_be_factored_again_once_the_old_result_is_gone(name, client, tmp_path):
    X = stored(W, tmp_path / "W", (600, 8))
    before = run(name, X)
    while client.run_on_scheduler(lambda dask_scheduler: any("rhqr" in str(key) for key in dask_scheduler.tasks)):
        gc.collect()
        time.sleep(0.02)
    zarr.open_array(tmp_path / "W")[1300, 0] += 1
    after = run(name, X)
    assert not np.array_equal(before[0], after[0])
    with dask.config.set(scheduler="synchronous"):
        assert_same(after, run(name, X))


def _twice_on_a_local_scheduler(name, path):
    """The second call has the keys of the first, and other data."""
    with dask.config.set(scheduler="synchronous"):
        before = run(name, da.from_zarr(path))
        zarr.open_array(path)[1300, 0] += 1
        return not np.array_equal(before[0], run(name, da.from_zarr(path))[0])


@pytest.mark.parametrize("name", [*LAZY, *AT_ONCE])
def test_calls_on_a_local_scheduler_inside_one_task_are_not_taken_for_repeats(name, one_thread, tmp_path):
    stored(W, tmp_path / "W", (600, 8))
    assert one_thread.submit(_twice_on_a_local_scheduler, name, str(tmp_path / "W")).result(timeout=60)


@pytest.mark.parametrize("name", [name for name in LAZY if "lstsq" not in name])
def test_two_reductions_that_dask_fuses_are_not_taken_for_repeats(name, client):
    R = rq.qr(W, method="tsqr" if "tsqr" in name else None).R
    found = fields(LAZY[name](R))[1].compute()
    np.testing.assert_allclose(found, fields(LAZY[name](R.compute()))[1].compute(), atol=1e-9)


@pytest.mark.parametrize("name", LAZY)
def test_attributes_of_the_user_stay(name):
    result = LAZY[name](W)
    result.note = result.convergence = 3
    for other in [result.persist(), *([result.compute()] if isinstance(result, tuple) else [])]:
        assert (other.note, other.convergence) == (3, 3)


@pytest.mark.parametrize("name", LAZY)
def test_data_in_memory_is_kept_once(name):
    tall = normal(100_000, 8)
    assert len(pickle.dumps(LAZY[name](tall))) < 1.3 * tall.nbytes
    sparse = scipy.sparse.csr_array(W)
    result, reference = LAZY[name](sparse), weakref.ref(sparse)
    del sparse
    assert reference() is None and len(result.compute()[0])


@pytest.mark.parametrize("name", ["householder", "pivoted_qr"])
def test_a_persisted_result_that_cannot_be_stored_lets_go_of_its_source(name):
    source = W.copy()
    result, reference = LAZY[name](source).persist(), weakref.ref(source)
    del source
    gc.collect()
    assert reference() is None and len(result.compute()[0])
