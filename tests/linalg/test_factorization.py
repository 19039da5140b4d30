"""The result of qr as a Dask collection."""

import pickle
import re

import dask
import dask.array as da
import distributed
import numpy as np
import pytest

import rhqr_dask as rq
from rhqr_dask._jobs.display import html_table
from tests.checks import assert_promises, backward_error, eps, orthogonality
from tests.matrices import hard, normal
from tests.probes import CountingScheduler, counted, stored

METHODS = ["reconstruct", "tsqr", "block"]
W = normal(1500, 10)


@pytest.mark.parametrize("method", METHODS)
def test_building_and_showing_compute_nothing(method, tmp_path):
    X, log = counted(da.from_array(W, chunks=(400, 10)), tmp_path)
    with dask.config.set(scheduler=(scheduler := CountingScheduler())):
        for A in (X, X[X[:, 0] > 0]):
            f = rq.qr(A, method=method, basis="orthonormal")
            f.sketch(A), repr(f), f._repr_html_(), rq.plan(A, method=method)
            rq.svd(A), rq.lstsq(A, A[:, 0]), rq.pivoted_qr(A), rq.householder(A).apply(A)
    assert (scheduler.sizes, log.reads()) == ([], 0)


def test_it_unpacks_computes_and_persists(tmp_path):
    X, log = counted(da.from_array(W, chunks=(400, 10)), tmp_path)
    f = rq.qr(X)
    Q, R = f
    assert Q is f.Q is f[0] and R is f.R and isinstance(Q, da.Array) and dask.is_dask_collection(f)
    before, result, after = dask.compute(da.ones(2), f, da.zeros(2))
    assert (before.sum(), after.sum(), log.reads()) == (2, 0, 1)
    for other in (f.persist(), dask.persist(f)[0], dask.optimize(f)[0], pickle.loads(pickle.dumps(f))):
        assert isinstance(other, rq.Factorization)
        assert np.array_equal(other.Q.compute(), result.Q) and np.array_equal(other.R.compute(), result.R)
    persisted = f.persist()
    log.clear()
    persisted.compute()
    assert log.reads() == 0
    assert dask.base.tokenize(f) == dask.base.tokenize(rq.qr(X)) != dask.base.tokenize(rq.qr(X, seed=1))


def test_it_mixes_with_other_dask_work():
    X = (da.from_array(W, chunks=(400, 10)) + 1).rechunk((700, 10)) * 2
    Q, R = rq.qr(X)
    total, residual = dask.compute(X.sum(), abs(Q @ R - X).max())
    assert np.isclose(total, (2 * W + 2).sum()) and residual < 1e-13
    assert_promises(Q.compute(), rq.qr(Q, basis="orthonormal"))


@pytest.mark.parametrize("method", METHODS)
def test_on_a_cluster(client, method, tmp_path):
    V = hard("vandermonde", 3000, 40)
    f = rq.qr(stored(V, tmp_path / "W", (500, 20)), method=method, basis="orthonormal")
    persisted = client.persist(f)
    distributed.wait(persisted)
    assert len(distributed.futures_of(persisted.Q)) == f.Q.npartitions
    Q, _ = assert_promises(V, persisted)
    assert np.array_equal(client.compute(f).result().Q, Q)
    assert np.array_equal(f.Q.compute(scheduler="threads"), Q)
    assert persisted.diagnostics().orthogonality_loss <= 300 * eps(V)


def test_on_the_process_scheduler(tmp_path):
    X = stored(W, tmp_path / "W", (500, 10))
    results = [rq.qr(X, method=method, basis="orthonormal") for method in METHODS]
    for Q, R in dask.compute(*results, scheduler="processes", num_workers=2):
        assert backward_error(W, Q, R) <= 100 and orthogonality(Q) <= 300


@pytest.mark.parametrize("method", METHODS)
def test_sketch_takes_vectors_and_other_chunks(method):
    f = rq.qr(da.from_array(W, chunks=(400, 10)), method=method)
    Z = f.sketch(W)
    assert Z.shape == Z.compute().shape
    np.testing.assert_allclose(f.sketch(da.from_array(W, chunks=(333, 3))), Z, atol=1e-13)
    np.testing.assert_allclose(f.sketch(1j * W[:, 2]), 1j * Z[:, 2], atol=1e-13)
    with pytest.raises(ValueError, match="X has 1499 rows"):
        f.sketch(W[1:])


@pytest.mark.parametrize("method", METHODS)
def test_sketch_notices_other_rows_when_sizes_are_unknown(method):
    X = da.from_array(W, chunks=(400, 10))
    with pytest.raises(ValueError, match="rows"):
        rq.qr(X[X[:, 0] > 0], method=method).sketch(X[X[:, 0] > 1]).compute()


@pytest.mark.parametrize("method", METHODS)
def test_diagnostics_agree_with_numpy(method):
    V = hard("scaled and dependent", 1500, 12, np.complex64)
    f = rq.qr(da.from_array(V, chunks=(400, 12)), method=method)
    (Q, R), found = f.compute(), f.diagnostics()
    assert found.cond == pytest.approx(np.linalg.cond(Q), rel=1e-5)
    assert found.backward_error / eps(V) == pytest.approx(backward_error(V, Q, R), rel=1e-5)
    assert found.orthogonality_loss / eps(V) == pytest.approx(orthogonality(Q), rel=1e-5)
    assert found.sketch_orthogonality_loss / eps(V) == pytest.approx(orthogonality(f.sketch(Q).compute()), abs=5)
    assert f.diagnostics(source=2 * V).backward_error == pytest.approx(0.5, rel=1e-4)


def test_the_summary_says_what_q_is():
    html = rq.qr(da.ones((10**6, 20), chunks=(10**5, 20)))._repr_html_()
    for words in ("1,000,000 x 20 float64", "10 chunks", "reconstruct", "not orthonormal", "cond(Q) &lt;= 4"):
        assert words in html


def test_text_in_summaries_is_escaped():
    assert "<script>" not in html_table("<script>", {"<script>": "<script>"})


def test_diagnostics_are_a_tuple_that_prints_beside_its_promises():
    W = normal(2000, 6)
    found = rq.qr(W).diagnostics()
    assert found == tuple(found) == rq.Diagnostics(*found) and found.ok and found._asdict()["cond"] == found[0]
    verdicts = [re.split(r"  +", line)[-1] for line in repr(found).splitlines()[2:]]
    assert verdicts == ["ok", "ok", "not promised", "not promised"] and not re.search(r"\d{5}", repr(found))
    wrong = rq.qr(W, basis="orthonormal").diagnostics(source=2 * W)
    assert not wrong.ok and wrong._repr_html_().count("FAILED") == 1 and repr(wrong).count(" ok") == 2
