import inspect
import pickle

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg as spla

import rhqr_dask as rq
from tests.checks import eps, orthogonality
from tests.matrices import DTYPES, data_file, normal
from tests.probes import CountingScheduler


def banded(n=600, dtype="f8"):
    shift = 1j if np.dtype(dtype).kind == "c" else 0
    diagonals = [-np.ones(n - 1), np.linspace(4, 9, n) + shift, -2 * np.ones(n - 1)]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr").astype(dtype)


FORMS = {
    "numpy": lambda A: A.toarray(),
    "sparse": lambda A: A,
    "operator": spla.aslinearoperator,
    "dask": lambda A: da.from_array(A.toarray(), chunks=((5, 0, 295, A.shape[0] - 300), 250)),
    "dask sparse": lambda A: da.from_array(A.toarray(), chunks=(200, -1)).map_blocks(scipy.sparse.csr_array).persist(),
}


def residual(A, x, b):
    return np.linalg.norm(A @ np.asarray(x) - b) / np.linalg.norm(b)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_arnoldi_relation(form, dtype):
    A, v = banded(dtype=dtype), normal(600, 1, dtype)[:, 0]
    result = rq.arnoldi(FORMS[form](A), v, 12)
    assert isinstance(result.Q, da.Array) == form.startswith("dask")
    Q, H = np.asarray(result.Q), result.H
    assert (Q.shape, H.shape, Q.dtype, H.dtype) == ((600, 13), (13, 12), dtype, dtype)
    assert not np.tril(H, -2).any() and (H.diagonal(-1).real > 0).all()
    assert np.linalg.norm(A @ Q[:, :12] - Q @ H, 2) <= 100 * eps(Q) * 12
    assert orthogonality(np.asarray(result.sketch(result.Q))) <= 300 and np.linalg.cond(Q) <= 4
    np.testing.assert_allclose(Q[:, 0] * np.linalg.norm(result.sketch(v)), v, atol=100 * eps(Q))


@pytest.mark.parametrize(("n", "steps"), [(1, 1), (5, 0), (5, 4), (5, 5), (700, 9)])
@pytest.mark.parametrize("kind", ["identity", "zero", "three values"])
def test_arnoldi_goes_on_after_a_breakdown(n, steps, kind):
    A = np.diag({"identity": np.ones(n), "zero": np.zeros(n), "three values": np.arange(n) % 3 + 1.0}[kind])
    Q, H = rq.arnoldi(A, np.ones(n), steps)
    assert Q.shape == (n, min(steps + 1, n)) and np.linalg.cond(Q) <= 4
    np.testing.assert_allclose(A @ Q[:, :steps], Q @ H, atol=1e-13)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_gmres_meets_the_true_tolerance(form, dtype):
    A, b = banded(dtype=dtype), normal(600, 1, dtype)[:, 0]
    rtol = 200 * eps(b)
    x, info = rq.gmres(FORMS[form](A), b, rtol=rtol, restart=10)
    assert (info, x.dtype, isinstance(x, da.Array)) == (0, dtype, form.startswith("dask"))
    assert residual(A, x, b) <= rtol


@pytest.mark.parametrize(
    ("a_form", "m_form"),
    [("sparse", "operator"), ("dask", "operator"), ("dask", "sparse"), ("sparse", "dask"), ("operator", "dask sparse")],
)
def test_a_preconditioner_of_any_form(a_form, m_form):
    A, b, steps = banded(), np.ones(600), []
    M = FORMS[m_form](scipy.sparse.csr_array(1e6 * np.linalg.inv(A.toarray())))
    x, info = rq.gmres(FORMS[a_form](A), b, M=M, rtol=1e-10, callback=steps.append, callback_type="pr_norm")
    assert (info, len(steps)) == (0, 1) and residual(A, x, b) <= 1e-10


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(solver).parameters for solver in (rq.gmres, spla.gmres))
    assert all((ours[name].default, ours[name].kind) == (p.default, p.kind) for name, p in theirs.items())


@pytest.mark.parametrize("kind", ["x", "pr_norm", "legacy"])
def test_callbacks_and_maxiter_mean_what_they_do_in_scipy(kind):
    A, b, (ours, theirs) = banded(), np.ones(600), ([], [])
    options = {"rtol": 1e-15, "restart": 4, "maxiter": 3, "callback_type": kind}
    x, info = rq.gmres(A, b, callback=lambda value: ours.append(np.copy(value)), **options)
    expected, expected_info = spla.gmres(A, b, callback=lambda value: theirs.append(np.copy(value)), **options)
    assert info == expected_info == 3
    np.testing.assert_allclose(x, expected, atol=1e-12)  # a cycle ends at the least true residual
    np.testing.assert_allclose(ours, theirs, rtol=1e-9 if kind == "x" else 0.3)


def test_a_callback_without_a_type_warns():
    with pytest.warns(DeprecationWarning, match="callback_type"):
        rq.gmres(np.eye(3), np.ones(3), callback=print)


def test_starting_points_and_tolerances():
    A, b = banded(), np.ones(600)
    exact = spla.spsolve(A.tocsc(), b)
    start = exact.copy()
    x, info = rq.gmres(A, b[:, None], start)
    assert info == 0 and np.array_equal(x, exact) and x is not start
    assert rq.gmres(A, b, "Mb", M=np.linalg.inv(A.toarray()), maxiter=1, restart=1)[1] == 0
    x, info = rq.gmres(A, b, start + 1, rtol=0, atol=1e-3)
    assert info == 0 and 1e-6 < np.linalg.norm(A @ x - b) <= 1e-3 and np.array_equal(start, exact)
    x, info = rq.gmres(A, 0 * b, start)
    assert info == 0 and not x.any()


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_scales(size):
    A, b = banded(), np.ones(600)
    x, info = rq.gmres(A * size, b * size, rtol=1e-10)
    assert info == 0 and residual(A, x, b) <= 1e-10


@pytest.mark.parametrize("n", [1, 2, 30, 700])
def test_small_systems_and_breakdown(n):
    for A in (np.eye(n), np.diag(np.arange(n) % 3 + 1), np.roll(np.eye(n), 1, 0)[: n * (n < 99), : n * (n < 99)]):
        b = np.arange(1, len(A) + 1)
        x, info = rq.gmres(A, b, rtol=1e-12, restart=40)
        assert info == 0
        np.testing.assert_allclose(A @ x, b, rtol=1e-10)


@pytest.mark.parametrize("n", [6, 700])
def test_singular_systems(n):
    d = np.arange(n) % 3.0
    x, info = rq.gmres(np.diag(d), d, rtol=1e-12)
    assert info == 0 and residual(np.diag(d), x, d) <= 1e-12
    for A in (np.diag(d), np.zeros((n, n))):
        x, info = rq.gmres(A, np.ones(n), maxiter=30)
        assert info == 30 and residual(A, x, np.ones(n)) <= 1


def test_a_preconditioner_that_hides_the_residual_gives_no_false_success():
    A, b = banded(), np.ones(600)
    for weights in (np.arange(600) < 300, np.zeros(600)):
        assert rq.gmres(A, b, M=np.diag(weights * 1.0), maxiter=20)[1] == 20


@pytest.mark.parametrize(("name", "ilu"), [("jpwh_991", False), ("orsirr_1", True), ("cage9", False), ("SiH4", False)])
def test_real_matrices_take_about_as_many_iterations_as_in_scipy(name, ilu):
    A = scipy.sparse.csc_array(scipy.io.mmread(data_file(f"sparse/{name}.mtx")))
    b, (ours, theirs) = A @ np.ones(A.shape[0]), ([], [])
    M = spla.LinearOperator(A.shape, spla.spilu(A).solve) if ilu else None
    options = {"rtol": 1e-8, "restart": 100, "M": M, "callback_type": "pr_norm"}
    x, info = rq.gmres(A, b, callback=ours.append, **options)
    assert info == spla.gmres(A, b, callback=theirs.append, **options)[1] == 0
    assert residual(A, x, b) <= 1e-8 and len(ours) <= 1.25 * len(theirs)


def test_two_synchronizations_per_iteration_on_a_graph_of_constant_size():
    A, scheduler, marks = FORMS["dask sparse"](banded()), CountingScheduler(), []
    with dask.config.set(scheduler=scheduler):
        note = lambda _: marks.append(len(scheduler.sizes))  # noqa: E731
        rq.gmres(A, np.ones(600), rtol=0, restart=15, maxiter=1, callback=note, callback_type="pr_norm")
    assert set(np.diff(marks)) == {2}
    assert len({tuple(scheduler.sizes[mark : mark + 2]) for mark in marks[:-1]}) == 1


def test_on_a_cluster_only_sketches_come_back(client, monkeypatch):
    n, gathered, gather = 40_000, [], client.gather
    A = banded(n)
    blocks = [da.from_delayed(dask.delayed(A[i : i + n // 4]), (n // 4, n), float) for i in range(0, n, n // 4)]
    X = da.concatenate(blocks).persist()

    def recording(*args, **kwargs):
        gathered.append(len(pickle.dumps(values := gather(*args, **kwargs))))
        return values

    with monkeypatch.context() as patch:
        patch.setattr(client, "gather", recording)
        x, info = rq.gmres(X, da.ones(n, chunks=7000), rtol=1e-8, restart=10)
    assert info == 0 and 0 < max(gathered) < n // 4
    assert len(distributed.futures_of(x)) == 4 and residual(A, x, np.ones(n)) <= 1e-8


@pytest.mark.parametrize("kind", ["ilu", "closure"])
def test_a_linear_operator_beside_a_dask_array_on_a_cluster(client, kind):
    A = banded()
    M = spla.LinearOperator(A.shape, spla.spilu(A.tocsc()).solve if kind == "ilu" else lambda x: x / A.diagonal())
    x, info = rq.gmres(FORMS["dask sparse"](A), np.ones(600), M=M)
    assert info == 0 and residual(A, x, np.ones(600)) <= 1e-5


@pytest.mark.parametrize(("dtype", "penalty"), [("f4", 1e7), ("f8", 1e15), ("f8", 4e15)])
def test_penalty_rows_that_make_a_numerically_singular(dtype, penalty):
    A, b = banded(dtype=dtype).tolil(), normal(600, 1, dtype)[:, 0]
    A[0, 0] = A[-1, -1] = penalty
    x, info = rq.gmres(A.tocsr(), b, maxiter=200)
    assert info == 0 and residual(A.tocsr(), x, b) <= 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rq.gmres(np.ones((3, 2)), np.ones(3)), "square"),
        (lambda: rq.gmres(np.eye(3), np.ones(4)), r"b must have shape \(3,\)"),
        (lambda: rq.gmres(np.eye(3), np.ones(3), np.ones(2)), "x0 must have shape"),
        (lambda: rq.gmres(np.eye(3), np.ones(3), M=np.eye(2)), "M must be 3 x 3"),
        (lambda: rq.gmres(np.eye(3), [1, np.nan, 1]), "b has .*NaN.* row 1"),
        (lambda: rq.gmres(da.eye(3), [1, np.nan, 1]), "b has .*NaN.* row 1"),
        (lambda: rq.gmres(np.full((3, 3), np.nan), np.ones(3)), "A or M gave NaN"),
        (lambda: rq.gmres(np.eye(3), np.ones(3), atol=-1), "atol"),
        (lambda: rq.gmres(np.eye(3), np.ones(3), restart=0), "restart"),
        (lambda: rq.gmres(np.eye(3), np.ones(3), callback_type="r"), "'pr_norm'"),
        (lambda: rq.arnoldi(np.eye(3), np.zeros(3), 2), "v is zero"),
        (lambda: rq.arnoldi(np.eye(3), np.ones(3), 4), "3 or less"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
