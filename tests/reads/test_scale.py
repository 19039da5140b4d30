"""Many workers, heavy partial results, sparse chunks, and the scratch of block RHQR."""

import gc
import time

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, get_worker
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._reads import groups, scratch
from tests.checks import assert_promises
from tests.conftest import local_cluster
from tests.matrices import DTYPES, hard, normal
from tests.probes import Log, counted, lazy


def _note_worker(block, log):
    log.add(get_worker().name)
    time.sleep(0.05)
    return block


@pytest.mark.parametrize("job", [lambda W: rq.qr(W).R.compute(), lambda W: rq.qr(W, basis="orthonormal").compute().Q])
def test_every_worker_loads_and_the_bits_stay(job, tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "GROUP_BYTES", 2**25)
    W, log = da.random.default_rng(0).normal(size=(6400, 4), chunks=(200, 4)), Log(tmp_path / "log")
    expected = job(W)
    with local_cluster(n_workers=8, processes=False, protocol="tcp") as cluster, Client(cluster):
        assert np.array_equal(job(W.map_blocks(_note_worker, log, meta=W._meta)), expected)
    assert len(log.counts()) == 8 and log.counts().total() == 32


def test_workers_send_each_other_a_small_and_falling_share(client, monkeypatch):
    """As for 1,500 columns in chunks of 64 MB, each chunk's sketch is larger than the chunk."""
    monkeypatch.setattr(groups, "GROUP_BYTES", 2**21)

    def sent():
        return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())

    shares = []
    for rows in (12_000, 72_000):
        W, before = da.random.default_rng(0).random((rows, 300), chunks=(1000, 300)), sent()
        R = rq.qr(W).R.compute()
        shares.append((sent() - before) / W.nbytes)
    assert shares[1] < shares[0] <= 0.25
    assert np.array_equal(R, rq.qr(W).R.compute(scheduler="threads"))


def test_chains_keep_the_promises_and_the_bits_of_a_persisted_result(monkeypatch):
    monkeypatch.setattr(groups, "HEAVY_BYTES", 1)
    W = hard("vandermonde", 6000, 12)
    f = rq.qr(lazy(W, (150, 12)), basis="sketch-orthonormal")
    assert np.array_equal(assert_promises(W, f)[0], f.Q.compute())


@pytest.mark.parametrize("sketch", ["sparse", "srht", "gaussian"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_sparse_chunk_has_the_sketch_of_the_dense_one(sketch, dtype):
    W = scipy.sparse.random_array((9000, 12), density=0.4, random_state=np.random.default_rng(0), dtype=dtype).toarray()
    chunks = da.from_array(W, chunks=(4500, 5)).map_blocks(scipy.sparse.coo_array)
    f = rq.qr(W, sketch=sketch)
    assert_allclose(f.sketch(chunks), f.sketch(W), atol=100 * np.finfo(dtype).eps)
    assert_promises(W, rq.qr(chunks, sketch=sketch, basis="orthonormal"))


def test_sketching_never_makes_a_sparse_chunk_dense(monkeypatch):
    W, made = (
        scipy.sparse.random_array((50_000, 40), density=0.01, random_state=np.random.default_rng(0), format="csr"),
        [],
    )
    toarray = scipy.sparse.csr_array.toarray
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", lambda X: made.append(X.shape[0]) or toarray(X))
    rq.qr(W).R.compute(), rq.lstsq(W, np.ones(50_000), method="sketched").compute()
    assert made == [40, 40]  # the rows that Psi copies


def test_a_bad_or_changed_entry_of_a_sparse_chunk():
    W = scipy.sparse.random_array((900, 6), density=0.3, random_state=np.random.default_rng(0), format="csr")
    bad, loads = W.tolil(), []
    bad[700, 4] = np.nan
    with pytest.raises(ValueError, match="NaN at row 700, column 4"):
        rq.qr(bad).R.compute()
    changing = dask.delayed(lambda: loads.append(1) or W * len(loads))()
    with pytest.raises(RuntimeError, match="changed between two reads"):
        rq.qr(da.from_delayed(changing, W.shape, float)).Q.compute()


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder for scratch, which even a small matrix then uses."""
    monkeypatch.setattr(scratch, "LEAST_BYTES", 0)
    (folder := tmp_path / "temporary").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


def _list_scratch(block, folder, log):
    log.add(sum(1 for _ in folder.glob("*/X*")))
    return block


def _fail_on_the_second_read(block, log, block_id=None):
    log.add(name := "-".join(map(str, block_id)))
    if block_id[1] == 2 and log.counts()[name] == 2:
        raise KeyError("no luck")
    return block


def assert_swept(folder):
    deadline = time.monotonic() + 20
    while list(folder.glob("rhqr-scratch-*")) and time.monotonic() < deadline:
        gc.collect()
        time.sleep(0.05)
    assert not list(folder.glob("rhqr-scratch-*"))


@pytest.mark.parametrize("on_cluster", [False, True])
def test_u_is_parked_on_disk_and_swept_after_success_and_failure(on_cluster, temporary, request, tmp_path):
    if on_cluster:
        client = request.getfixturevalue("client")
        client.run(dask.config.set, {"temporary-directory": str(temporary)})
        request.addfinalizer(lambda: client.run(dask.config.set, {"temporary-directory": None}))
    W, log = hard("vandermonde", 3000, 24), Log(tmp_path / "log")
    f = rq.qr(lazy(W, (1000, 8)), method="block", block_size=8)
    Q = f.Q.map_blocks(_list_scratch, temporary, log, meta=W[:0]).compute()
    assert max(map(int, log.counts())) == 9 and np.array_equal(assert_promises(W, f)[0], Q)
    assert_swept(temporary)
    log.clear()
    with pytest.raises(KeyError, match="no luck"):
        rq.qr(
            lazy(W, (1000, 8)).map_blocks(_fail_on_the_second_read, log, meta=W[:0]), method="block", block_size=8
        ).R.compute()
    assert_swept(temporary)


@pytest.mark.parametrize("basis", ["conditioned", "orthonormal"])
@pytest.mark.parametrize("chunks", [(20_000, 16), (20_000, 64)])
def test_a_stored_run_writes_u_once_as_planned(basis, chunks, tmp_path, monkeypatch):
    from rhqr_dask._store.run_folder import RunFolder

    written, put, park = [], RunFolder.put, RunFolder.park
    monkeypatch.setattr(RunFolder, "put", lambda run, name, data: written.append(len(data)) or put(run, name, data))
    monkeypatch.setattr(RunFolder, "park", lambda run, name, data: written.append(len(data)) or park(run, name, data))
    X, log = counted(da.from_array(W := normal(40_000, 64), chunks=chunks), tmp_path)
    options = {"method": "block", "block_size": 16, "basis": basis}
    f = rq.qr(X, **options).to_zarr(tmp_path / "out")
    assert log.reads() == 2 and not (tmp_path / "out/unfinished").exists()
    assert sum(written) == pytest.approx(rq.plan(X, **options).scratch, rel=0.1)
    assert sum(written) <= (1.3 + (basis == "orthonormal") + (chunks[1] > 16)) * W.nbytes
    assert_promises(W, f)
