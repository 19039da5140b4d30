import re

import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import rhqr_dask as rq
from tests.checks import eps
from tests.matrices import DTYPES, data_file, hard, normal, optdigits, with_spectrum
from tests.nist import NAMES, digits, exact_solution, nist
from tests.probes import counted, lazy


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("repeats", "in_place", "given", "pieces"),
    [
        (1, False, da.from_array, 3),
        (1, False, lazy, 3),
        (1000, False, da.from_array, 3),
        (1000, False, lazy, 3),
        (2000, True, da.from_array, 7),
        (2000, True, lazy, 7),
        (2000, True, lazy, 50),
    ],
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.grid
def test_nist_within_a_digit_of_householder_qr(name, repeats, in_place, given, pieces, seed):
    A, b, certified, *_ = nist(name)
    # Rounding Filip's data to double leaves 7.9 digits. Where Householder QR shows more, its errors cancelled
    # those of the data by chance: its figure moves by 0.4 with the number of BLAS threads.
    attainable = digits(exact_solution(A, b), certified)
    rows = np.repeat(np.arange(len(A)), repeats) if in_place else np.tile(np.arange(len(A)), repeats)
    A, b = A[rows], b[rows]
    Q, R = np.linalg.qr(A)
    x, _, rank, _ = rq.lstsq(given(A, chunks=(len(A) // pieces, -1)), b, seed=seed).compute()
    assert rank == A.shape[1]
    assert digits(x, certified) >= min(digits(scipy.linalg.solve_triangular(R, Q.T @ b), certified), attainable) - 1
    assert name != "Filip" or (in_place and given is lazy) or digits(x, certified) >= 7


@pytest.mark.slow
def test_the_tree_keeps_filips_digits_whatever_the_rounding():
    """One seed can be lucky. With ordinary products of the triangles, a fifth of all seeds lose more than a digit."""
    A, b, certified, *_ = nist("Filip")
    rows = np.repeat(np.arange(len(A)), 2000)
    sorted_rows = lazy(A[rows], chunks=(len(rows) // 7, -1))
    found = [digits(rq.lstsq(sorted_rows, b[rows], seed=seed).x.compute(), certified) for seed in range(100)]
    assert np.count_nonzero(np.array(found) < digits(exact_solution(A, b), certified) - 1) <= 8


def karlson_walden(A, b, x):
    """The estimate of the backward error of a least-squares solution, relative to |A|, in eps."""
    r = (b - A.astype(np.longdouble) @ x).astype(float)
    eta, (_, s, Vh) = np.linalg.norm(r) / np.linalg.norm(x), np.linalg.svd(A, full_matrices=False)
    gradient = Vh @ (A.T.astype(np.longdouble) @ r).astype(float)
    return np.linalg.norm(gradient / np.hypot(s, eta)) / np.linalg.norm(x) / s[0] / eps(A)


@pytest.mark.parametrize("residual", [1e-12, 1e-3, 1e3])
@pytest.mark.parametrize("given", [da.from_array, lazy])
@pytest.mark.parametrize("ordered", [False, True])
def test_the_backward_error_at_a_condition_number_of_1e12(residual, given, ordered):
    A = with_spectrum(20_000, np.geomspace(1, 1e-12, 20))
    A = A[np.argsort(A[:, 0])] if ordered else A
    Q, noise = np.linalg.qr(A)[0], normal(20_000, 1, seed=3)[:, 0]
    noise -= Q @ (Q.T @ noise)
    b = A @ normal(20, 1)[:, 0] + residual * noise / np.linalg.norm(noise)
    x, _, rank, _ = rq.lstsq(given(A, chunks=(2000, 20)), b).compute()
    assert rank == 20 and karlson_walden(A, b, x) <= 2


def test_dummy_columns_of_sorted_rows():
    A = np.c_[np.repeat(np.eye(4), 1000, axis=0), normal(4000, 2)]
    assert_like_numpy(A, normal(4000, 2, seed=1), (700, 6), units=100)


def assert_like_numpy(A, b, chunks, **options):
    for chunked in (da.from_array, lazy):
        _assert_like_numpy(chunked(A, chunks=chunks), A, b, **options)


def _assert_like_numpy(given, A, b, units=1000, rcond=None, cutoff=1e-5):
    result = rq.lstsq(given, da.from_array(b, chunks=97), rcond=rcond)
    x, residuals, rank, s = computed = result.compute()
    assert [(v.shape, v.dtype) for v in result] == [(np.shape(v), v.dtype) for v in computed]
    expected, _, expected_rank, expected_s = np.linalg.lstsq(A, b, rcond=rcond or cutoff)
    assert (rank, x.shape, x.dtype, s.dtype) == (expected_rank, expected.shape, expected.dtype, expected_s.dtype)
    unit = eps(x)
    assert np.linalg.norm(x - expected) <= units * unit * np.linalg.norm(expected)
    np.testing.assert_allclose(s, expected_s, rtol=0, atol=100 * unit * expected_s.max(initial=0))
    squares = np.atleast_1d(np.sum(np.abs(A @ expected - b) ** 2, axis=0))
    np.testing.assert_allclose(residuals, squares, rtol=0, atol=units * unit * np.linalg.norm(b) ** 2)


@pytest.mark.parametrize("repeats", [1, 20])
def test_optdigits_has_rank_61_and_the_minimum_norm_solution(repeats):
    A, b = optdigits()
    assert rq.lstsq(A, b).rank.compute() == 61
    assert_like_numpy(np.tile(A, (repeats, 1)), np.tile(b, repeats), (5000, 64), units=10_000)


@pytest.mark.parametrize("repeats", [1, 5])
def test_illc1033_agrees_with_lapack(repeats):
    A = scipy.io.mmread(data_file("tall/illc1033.mtx.gz"))
    b = np.tile(np.asarray(scipy.io.mmread(data_file("tall/illc1033_rhs1.mtx.gz"))), (repeats, 1))
    A = scipy.sparse.vstack([A] * repeats)
    expected = np.linalg.lstsq(A.toarray(), b)[0]
    assert np.linalg.norm(rq.lstsq(A, b).x.compute() - expected) <= 1e-11 * np.linalg.norm(expected)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(3, 3), (40, 6), (1500, 10), (6, 40), (10, 1500), (900, 1), (1, 900)])
@pytest.mark.parametrize("columns", [None, 1, 4])
@pytest.mark.grid
def test_it_follows_numpy(dtype, shape, columns):
    b = normal(shape[0], columns or 1, dtype, 1)
    assert_like_numpy(normal(*shape, dtype), b if columns else b[:, 0], (400, 400))


@given(st.sampled_from([(700, 9), (9, 700), (12, 9), (9, 9)]), st.integers(0, 9), st.sampled_from(DTYPES))
def test_any_rank(shape, rank, dtype):
    s = np.r_[np.linspace(1, 2, rank), np.zeros(9 - rank)]
    A = with_spectrum(max(shape), s, dtype)
    assert_like_numpy(A if shape[0] >= shape[1] else A.T, normal(shape[0], 2, dtype, 5), (300, 300))


@pytest.mark.parametrize("rank", [3, 5])
@pytest.mark.grid
def test_the_singular_values_of_a_singular_matrix_are_right_to_100_eps(rank):
    """The Gram matrix of its basis has clustered eigenvalues, on which one of LAPACK's drivers loses digits."""
    s = np.r_[np.linspace(2, 1, rank), np.zeros(9 - rank)]
    rng = np.random.default_rng(0)
    for _ in range(150):
        U, V = np.linalg.qr(rng.normal(size=(12, 9)))[0], np.linalg.qr(rng.normal(size=(9, 9)))[0]
        found = rq.lstsq(U * s @ V, np.ones(12)).s.compute(scheduler="synchronous")
        assert abs(found - s).max() <= 100 * np.finfo(float).eps * s[0]


@pytest.mark.parametrize("name", ["duplicates", "zero columns", "constant columns", "all equal", "one-hot", "rank 5"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rank_deficient_matrices(name, dtype):
    A = hard(name, 3000, 24, dtype)
    assert_like_numpy(A, (A @ np.ones(24) + normal(3000, 1, seed=9)[:, 0]).astype(dtype), (1000, 24))


@pytest.mark.parametrize("shape", [(0, 3), (700, 0), (0, 0)])
def test_empty_problems(shape):
    assert_like_numpy(np.zeros(shape), np.ones(shape[0]), -1)


@pytest.mark.parametrize(("left", "right"), [("f4", "f8"), ("f8", "c16"), ("c8", "f4"), ("i4", "i4")])
@pytest.mark.parametrize("shape", [(700, 5), (5, 700)])
def test_mixed_dtypes(left, right, shape):
    A, b = (
        (5 * normal(*shape, np.result_type(left, "f4"))).astype(left),
        normal(shape[0], 2, np.result_type(right, "f4")),
    )
    assert_like_numpy(A, (5 * b).astype(right), (300, 300))


@pytest.mark.parametrize("wide", [False, True])
def test_rcond_cuts_like_numpys(wide):
    A = with_spectrum(900, np.array([1, 0.5, 1e-3, 1e-4]))
    assert_like_numpy(A.T if wide else A, normal(4 if wide else 900, 2), (300, 300), rcond=1e-2)


@pytest.mark.parametrize("given", [da.from_array, lazy])
@pytest.mark.parametrize("rows", [200, 450])
def test_column_scales_do_not_matter(given, rows):
    A, x, scale = normal(900, 5), np.arange(1.0, 6), np.logspace(-200, 200, 5)
    found = rq.lstsq(given(A * scale, chunks=rows), A @ x).compute()
    assert found.rank == 5
    np.testing.assert_allclose(found.x * scale, x, rtol=1e-13)
    huge = rq.lstsq(given(A, chunks=rows), 1e200 * (A @ x + 1)).compute()
    np.testing.assert_allclose(huge.x / 1e200, np.linalg.lstsq(A, A @ x + 1)[0], rtol=1e-13)


@pytest.mark.parametrize("ratio", [1e-100, 1e-8, 1e8, 1e100])
def test_duplicate_columns_beside_columns_of_another_scale(ratio):
    B = normal(900, 3)
    x = rq.lstsq(np.c_[ratio * B[:, [0, 0]], B[:, 1:]], B @ [2, 3, 4]).x.compute()
    np.testing.assert_allclose(x, [1 / ratio, 1 / ratio, 3, 4], rtol=1e-12)


@pytest.mark.parametrize("given", [da.from_array, lazy])
def test_a_tiny_residual_is_not_lost_to_cancellation(given):
    A = normal(3000, 5)
    noise = 1e-11 * scipy.linalg.null_space(A[:50].T)[:, 0]
    residuals = rq.lstsq(given(A, chunks=1000), A @ np.ones(5) + np.r_[noise, np.zeros(2950)]).residuals.compute()
    assert residuals == pytest.approx([1e-22], rel=0.01, abs=0)


@pytest.mark.slow
def test_twenty_million_float32_rows_have_full_rank(monkeypatch):
    A = da.random.default_rng(0).standard_normal((20_000_000, 3), chunks=(2_000_000, 3), dtype=np.float32)
    A = A @ np.float32([[1, 1, 1], [0, 1, 1], [0, 0, 1e-3]])
    x, _, rank, _ = rq.lstsq(A, A.sum(axis=1)).compute()
    assert (rank, x.dtype) == (3, np.float32)
    np.testing.assert_allclose(x, 1, rtol=1e-3)


def test_many_right_hand_sides_are_not_factored():
    A, b = normal(400, 3), normal(400, 5000, seed=1)
    np.testing.assert_allclose(rq.lstsq(A, b).x, np.linalg.lstsq(A, b)[0], atol=1e-14)


@pytest.mark.parametrize("given", [np.asarray, lambda A: lazy(A, (70, -1))])
def test_float32_keeps_the_columns_that_its_data_resolves(given):
    t = np.float32(2460000 + np.arange(0, 60, 0.25))
    A = np.c_[t, np.ones_like(t)]
    x, _, rank, _ = rq.lstsq(given(A), 2 * (t - t[0])).compute()
    assert (rank, x.dtype, rq.pivoted_qr(given(A)).rank.compute()) == (2, np.float32, 2)
    np.testing.assert_allclose(x, [2, -2 * 2460000], rtol=1e-6)
    wide = rq.lstsq(given(A.T), np.float32([1, 0])).compute()
    assert (wide.rank, wide.x.dtype) == (2, np.float32)
    np.testing.assert_allclose(wide.x, (t.astype(float) - t.mean(dtype=float)) / t.var(dtype=float) / len(t), rtol=1e-5)

    t = np.linspace(0, 1, 5000)
    A, b = np.float32(np.vander(t, 9)), np.float32(np.sin(8 * t))
    _, residuals, rank, _ = rq.lstsq(given(A), b).compute()
    assert rank == 9
    np.testing.assert_allclose(residuals, np.linalg.lstsq(A.astype(float), b.astype(float))[1], rtol=1e-5)


def test_a_b_of_60000_columns_is_worked_through_by_columns():
    A, b = normal(400, 3), da.random.default_rng(0).normal(size=(400, 60_000), chunks=(400, 5000))
    assert rq.plan(A, solver="lstsq", b=b).memory_per_task < 2e8
    x, residuals, _, _ = rq.lstsq(A, b).compute()
    expected = np.linalg.lstsq(A, b[:, ::999].compute())
    np.testing.assert_allclose(x[:, ::999], expected[0], atol=1e-14)
    np.testing.assert_allclose(residuals[::999], expected[1])


def test_the_error_for_a_nan_in_b_shows_how_to_leave_its_column_out():
    A, b = normal(400, 3), normal(400, 9000, seed=1)
    b[7, 8500] = np.nan
    with pytest.raises(ValueError, match="b has a NaN at row 7, column 8500") as caught:
        rq.lstsq(A, b).compute()
    advice = re.search(r"pass (numpy.*\))", str(caught.value))[1]
    for kind in (b, da.from_array(b)):
        assert rq.lstsq(A, eval(advice, {"numpy": np, "b": kind})).x.compute().shape == (3, 8999)


@pytest.mark.parametrize(("method", "reads"), [("exact", 1), ("sketched", 1)])
def test_reads_when_a_and_b_come_from_one_table(client, method, reads, tmp_path):
    table, log = counted(da.from_array(normal(3000, 9), chunks=(500, 9)), tmp_path)
    rq.lstsq(table[:, :-1], table[:, -1], method=method).persist().compute()
    assert log.reads() == reads


def test_the_sketched_solution_solves_the_sketched_problem_within_its_bound():
    A, b = normal(5000, 64), normal(5000, 2, seed=1)
    sketch, found = rq.qr(A).sketch, rq.lstsq(A, b, method="sketched").compute()
    x, residuals, _, _ = np.linalg.lstsq(sketch(A).compute(), sketch(b).compute())
    np.testing.assert_allclose(found.x, x, atol=1e-13)
    np.testing.assert_allclose(found.residuals, residuals)
    assert (np.linalg.norm(A @ found.x - b, axis=0) <= 1.3 * np.sqrt(np.linalg.lstsq(A, b)[1])).all()


def test_filtered_rows():
    table = normal(3000, 6)
    X, kept = da.from_array(table, chunks=(500, 6)), table[table[:, 0] > 0]
    A, b = X[X[:, 0] > 0][:, 1:], X[:, 0][X[:, 0] > 0]
    np.testing.assert_allclose(rq.lstsq(A, b).x, np.linalg.lstsq(kept[:, 1:], kept[:, 0])[0], atol=1e-14)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        rq.lstsq(A, kept[:, 0])
    with pytest.raises(ValueError, match="of b holds a block"):
        rq.lstsq(A, X[:, 0][X[:, 0] > 1]).compute()


@pytest.mark.parametrize("shape", [(900, 4), (4, 900)])
def test_a_bad_b(shape):
    A, b = normal(*shape), np.ones((shape[0], 3))
    b[3, 2] = np.nan
    with pytest.raises(ValueError, match="b has a NaN at row 3, column 2"):
        rq.lstsq(A, b).compute()
    with pytest.raises(ValueError, match=f"b has {shape[0] - 1} rows, but A has {shape[0]}"):
        rq.lstsq(A, b[1:])
    with pytest.raises(ValueError, match="b must be 1-D or 2-D"):
        rq.lstsq(A, b[..., None])
    with pytest.raises(ValueError, match="rcond"):
        rq.lstsq(A, b, rcond="small")


@pytest.mark.parametrize("shape", [(900, 12), (12, 900)])
@pytest.mark.parametrize(("rcond", "for_x"), [(None, 0), (1e-12, 1)])
def test_singular_values_are_found_once_and_only_if_they_are_needed(shape, rcond, for_x, monkeypatch):
    A, b = normal(*shape), normal(shape[0], 1, seed=1)
    x, _, _, s = np.linalg.lstsq(A, b, rcond=rcond)
    calls = []
    monkeypatch.setattr(scipy.linalg, "svdvals", lambda R, plain=scipy.linalg.svdvals: calls.append(R) or plain(R))
    result = rq.lstsq(da.from_array(A, chunks=300), b, rcond=rcond)
    np.testing.assert_allclose(result.x.compute(), x, rtol=0, atol=1e-14)
    assert len(calls) == for_x
    np.testing.assert_allclose(result.compute().s, s, rtol=1e-14)
    assert len(calls) == for_x + 1
