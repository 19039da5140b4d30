import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import rhqr_dask as rq
from tests.checks import backward_error, eps, orthogonality, wide
from tests.linalg.test_qr import LAYOUTS
from tests.matrices import DTYPES, HARD, hard, normal, optdigits, with_spectrum
from tests.probes import counted, lazy


def assert_svd(A, result):
    U, s, Vh = computed = result.compute()
    assert [(v.shape, v.dtype) for v in result] == [(v.shape, v.dtype) for v in computed]
    assert [v.shape for v in computed] == [v.shape for v in np.linalg.svd(A, full_matrices=False)]
    expected = scipy.linalg.svdvals(wide(A))
    bound = 100 * eps(A) * expected.max(initial=0)
    np.testing.assert_allclose(s, expected, rtol=0, atol=bound)
    assert scipy.linalg.svdvals(wide(U) * s @ Vh - A).max(initial=0) <= bound
    assert orthogonality(U) <= 300 and orthogonality(Vh.T) <= 300 and U.dtype == A.dtype


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.grid
def test_svd_of_hard_matrices_tall_and_wide(name, dtype):
    A = hard(name, 1200, 30, dtype)
    assert_svd(A, rq.svd(da.from_array(A, chunks=(700, 30))))
    assert_svd(A, rq.svd(lazy(A, (500, 30))))
    assert_svd(A.T, rq.svd(lazy(A.T, (20, 500))))
    assert_svd(A.T, rq.svd(da.from_array(A.T, chunks=(20, 700))))


@pytest.mark.parametrize(("shape", "chunks"), LAYOUTS)
def test_awkward_shapes_and_chunks(shape, chunks):
    A = normal(*shape)
    assert_svd(A, rq.svd(da.from_array(A, chunks=chunks)))
    assert_svd(A, rq.svd(lazy(A, chunks)))
    Q, R, perm, rank = rq.pivoted_qr(lazy(A, chunks)).compute()
    assert backward_error(A[:, perm], Q, R) <= 100 and rank == min(shape)


def test_wide_sparse_chunks():
    A = normal(6, 900, complex)
    assert_svd(A, rq.svd(da.from_array(A, chunks=(3, 400)).map_blocks(scipy.sparse.csr_matrix)))


def test_small_singular_values_are_not_squared():
    s = np.geomspace(1, 1e-12, 13)
    np.testing.assert_allclose(rq.svd(with_spectrum(2000, s)).s, s, rtol=1e-4)


@pytest.mark.parametrize(
    "A", [normal(900, 8), normal(900, 8, complex), normal(8, 900), np.tile([[2.0, 1], [1, 2]], (400, 1))]
)
def test_signs_depend_on_neither_chunks_nor_seed(A):
    first = rq.svd(A).compute()
    for seed, rows in enumerate([100, 333, 899], 1):
        for X, Y in zip(rq.svd(da.from_array(A, chunks=rows), seed=seed).compute(), first, strict=True):
            np.testing.assert_allclose(X, Y, atol=1e-10)


@pytest.mark.parametrize("shape", [(900, 8), (8, 900)])
def test_k_keeps_the_leading_triplets(shape):
    A = normal(*shape)
    U, s, Vh = rq.svd(A).compute()
    for X, Y in zip(rq.svd(A, k=3).compute(), (U[:, :3], s[:3], Vh[:3]), strict=True):
        np.testing.assert_allclose(X, Y, atol=1e-13)
    for k in (0, 9):
        with pytest.raises(ValueError, match=f"k={k} is too"):
            rq.svd(A, k=k)


def test_what_is_not_asked_for_is_not_read(tmp_path):
    A, log = counted(da.from_array(normal(2000, 6), chunks=(500, 6)), tmp_path)
    svd, pivoted = rq.svd(A), rq.pivoted_qr(A)
    for wanted, reads in [((svd.s, svd.Vh), 1), (svd, 2), (pivoted[1:], 1), (pivoted, 2)]:
        dask.compute(wanted)
        assert log.reads() == reads


def test_pivots_are_lapacks():
    W = normal(2000, 15) * np.random.default_rng(0).uniform(0.1, 9, 15)
    _, expected, order = scipy.linalg.qr(W, mode="economic", pivoting=True)
    _, R, perm, rank = rq.pivoted_qr(W).compute()
    assert (perm.tolist(), rank) == (order.tolist(), 15)
    np.testing.assert_allclose(R, np.sign(expected.diagonal())[:, None] * expected, atol=1e-11)


RANKS = {
    "duplicates": 15,
    "zero columns": 27,
    "constant columns": 28,
    "all zero": 0,
    "all equal": 1,
    "one-hot": 29,
    "rank 5": 5,
    "rank 1 on top": 1,
    "coherent": 30,
    "scaled": 30,
    "scaled and dependent": 5,
}


@pytest.mark.parametrize("name", RANKS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("basis", ["conditioned", "orthonormal"])
@pytest.mark.parametrize("given", [da.from_array, lazy])
@pytest.mark.grid
def test_the_rank_is_revealed(name, dtype, basis, given):
    W = hard(name, 1500, 30, dtype)
    Q, R, perm, rank = rq.pivoted_qr(given(W, chunks=(700, 30)), basis=basis).compute()
    assert rank == RANKS[name] and sorted(perm) == list(range(30)) and np.array_equal(R, np.triu(R))
    assert backward_error(W[:, perm], Q, R) <= 100
    assert backward_error(W[:, perm], Q[:, :rank], R[:rank]) <= 5000
    assert (np.diff(R.diagonal().real[:rank]) <= 100 * eps(W) * R.diagonal().real[:rank][1:]).all()
    assert orthogonality(Q) <= 300 if basis == "orthonormal" else np.linalg.cond(Q) <= 4


def test_a_tiny_independent_column_comes_before_a_huge_dependent_one():
    B = normal(900, 2)
    _, _, perm, rank = rq.pivoted_qr(np.c_[B[:, 0], 3 * B[:, 0], 1e-30 * B[:, 1]]).compute()
    assert (rank, perm[1]) == (2, 2)


def test_optdigits_has_its_zero_columns_last():
    W, _ = optdigits()
    _, _, perm, rank = rq.pivoted_qr(W).compute()
    assert rank == 61 and not W[:, perm[61:]].any()


def test_full_matrices():
    A = normal(50, 3)
    assert rq.svd(A, full_matrices=False).U.shape == (50, 3)
    with pytest.raises(ValueError, match=r"square long factor.*full_matrices=False"):
        rq.svd(A, full_matrices=True)
