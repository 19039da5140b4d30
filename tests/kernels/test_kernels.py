import ctypes
import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import rhqr_dask as rq
from rhqr_dask._kernels import blas, draws, factors, precise_product
from rhqr_dask._kernels.centring import Tile
from rhqr_dask._kernels.fingerprint import fingerprint
from rhqr_dask._kernels.sums import Gram
from tests.checks import assert_promises, backward_error, eps
from tests.matrices import DTYPES, hard, normal


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(40, 7), (1, 7), (7, 1), (0, 3), (3, 0)])
def test_triangular_products_match_numpy(dtype, order, shape):
    X = np.array(normal(*shape, dtype), order=order)
    R = np.triu(normal(shape[1], shape[1], dtype, 1)) + 5 * np.eye(shape[1], dtype=dtype)
    Y = X.copy(order="K")
    blas.trmm(Y, R)
    np.testing.assert_allclose(Y, X @ R, rtol=0, atol=200 * eps(X))
    blas.trsm(Y, R)
    np.testing.assert_allclose(Y, X, rtol=0, atol=50 * eps(X))


@pytest.mark.parametrize("dtype", DTYPES)
def test_gemm_and_gram_take_column_slices(dtype):
    X, B = normal(9000, 9, dtype)[:, 2:7], normal(5, 3, dtype, 1)
    C = np.ones((9000, 3), dtype)
    blas.gemm(C, X, B, -1, 1)
    np.testing.assert_allclose(C, 1 - X @ B, rtol=0, atol=100 * eps(X))
    gram = Gram(5, dtype)
    gram.add(X)
    np.testing.assert_allclose(gram.total(), X.conj().T @ X, rtol=0, atol=9000 * 20 * eps(X))


@pytest.mark.parametrize("X", [np.ones((4, 6))[:, ::2], np.ones((4, 3), "f4"), np.ones((4, 2))])
def test_blas_refuses_operands_that_it_would_misread(X):
    with pytest.raises(ValueError, match="BLAS needs"):
        blas.trsm(X, np.eye(3))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shape", [(40, 131), (1, 7), (7, 1), (0, 3), (3, 0)])
@pytest.mark.parametrize("beside", [0, 1])
def test_shifted_rows_have_the_bits_of_numpy(dtype, shape, beside):
    rows, columns = shape
    values = normal(rows, columns + beside, dtype)[:, :columns]
    shift = normal(1, columns, dtype, 1)[0]
    if values.dtype.kind != "c":  # where an infinite part makes the other NaN
        values[:1, :1], shift[:1] = 1e308, -1e308
    out = np.full((rows, 1 + columns), np.nan, dtype)
    Tile(values, shift).write(out)
    with np.errstate(over="ignore"):
        assert out.tobytes() == np.hstack([np.ones((rows, 1), dtype), values - shift]).tobytes()


@pytest.mark.parametrize(("out", "shift"), [((3, 3), 2), ((4, 2), 2), ((4, 4), 3)])
def test_shifted_rows_are_never_written_out_of_bounds(out, shift):
    with pytest.raises(ValueError, match="do not fit"):
        Tile(np.ones((4, 2)), np.ones(shift)).write(np.empty(out))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_of_every_width_are_scattered_in_their_order(dtype):
    codes = draws.sparse_codes(np.uint64(7), 24, 5, 50)
    for m in range(1, 50):
        X, (found, expected) = normal(50, m, dtype), np.zeros((2, 24, m), dtype)
        draws.scatter_rows(found, X, codes)
        np.add.at(expected, codes >> 1, np.where(codes[:, :, None] & 1, -X[:, None], X[:, None]))
        np.testing.assert_array_equal(found, expected)


def test_compiled_loops_release_the_gil_and_are_cached():
    for loop in (draws.scatter_rows, draws.sparse_codes, draws.walsh_hadamard):
        assert loop.targetoptions["nogil"]
        assert loop.stats.cache_path


WITHOUT_NUMBA = """
import numpy as np, rhqr_dask as rq
from tests.checks import assert_promises
W = np.random.default_rng(0).normal(size=(700, 11)) + 100
for basis in ("conditioned", "orthonormal"):
    assert_promises(W, rq.qr(W, basis=basis))
np.testing.assert_allclose(rq.summarize(W, W @ np.ones(11)).regress().coef, 1, rtol=1e-11)
"""


@pytest.mark.slow
def test_the_loops_also_run_where_numba_is_switched_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_NUMBA], cwd=Path(__file__).parents[2], env=environment, check=True)


OVERLAPPING_TASKS = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from rhqr_dask._kernels.threads import one_blas_thread

def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

before = counts()
(a, first), (b, second) = ((ThreadPoolExecutor(1), one_blas_thread()) for _ in range(2))
a.submit(first.__enter__).result()
b.submit(second.__enter__).result()
a.submit(first.__exit__, None, None, None).result()
assert b.submit(counts).result() == {1}
b.submit(second.__exit__, None, None, None).result()
assert counts() == before
with threadpool_limits(1):  # the user's own limits still work
    assert counts() == {1}
"""


def test_overlapping_tasks_leave_the_blas_threads_as_they_found_them():
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert subprocess.run([sys.executable, "-c", OVERLAPPING_TASKS], env=environment).returncode == 0


@pytest.mark.parametrize("rows", [1, 2, 64])
def test_walsh_hadamard_is_the_hadamard_matrix(rows):
    X = normal(rows, 3)
    Y = X.copy()
    draws.walsh_hadamard(Y)
    np.testing.assert_allclose(Y, scipy.linalg.hadamard(rows) @ X, atol=1e-13)


def test_draw_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert draws.draw_many(np.uint64(1234567), 0, 3).tolist() == published


@given(st.sampled_from(DTYPES), st.integers(0, 8), st.integers(0, 4), st.sampled_from([np.nan, np.inf, -np.inf]))
def test_fingerprint_sees_any_entry(dtype, row, column, bad):
    X = normal(9, 5, dtype)
    X[0, 0] = np.finfo(dtype).max
    original, finite = fingerprint(X)
    assert finite
    X.real[row, column] = np.nextafter(X.real[row, column], X.real.dtype.type(0))
    assert fingerprint(X)[0] != original
    X[row, column] = bad
    assert not fingerprint(X)[1]


def test_fingerprint_sees_changes_that_keep_sums():
    X = np.eye(8)
    variants = [X, -X, X[::-1].copy(), X * [-1, -1, 1, 1, 1, 1, 1, 1], np.roll(X, 1, 0), 0 * X]
    assert len({fingerprint(variant)[0] for variant in variants}) == len(variants)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shift", [0, 1, 3, 5, 5.7, 8, 1000])
def test_division_is_backward_stable_on_both_sides_of_the_switch_to_an_inverse(dtype, shift):
    W = normal(4000, 400) + shift
    R = np.linalg.qr(W, mode="r")
    Q, factor = W.astype(dtype), factors.divided_by(R, dtype)
    factor.apply(Q, Q)
    assert backward_error(W.astype(dtype), Q, R) <= 50
    if shift in (0, 1000):
        assert factor.substitute == bool(shift)


def test_a_blas_with_64_bit_integers(monkeypatch, request):
    """NumPy's wheels bring one, which stands in for that of such a SciPy."""
    found = list(Path(np.__file__).parent.parent.glob("numpy.libs/libscipy_openblas64_*"))
    if not found:
        pytest.skip("this NumPy has no BLAS of its own")
    library = ctypes.CDLL(str(found[0]))
    monkeypatch.setattr(blas, "_address", lambda name: ctypes.cast(library[f"scipy_{name}_64_"], ctypes.c_void_p).value)
    for cache in (blas._routine, blas._integer):
        cache.cache_clear()
        request.addfinalizer(cache.cache_clear)
    assert blas._integer() is ctypes.c_int64
    for dtype in ("f4", "c16"):
        W = hard("vandermonde", 2000, 20, dtype)
        assert_promises(W, rq.qr(W, basis="orthonormal"))
        assert rq.lstsq(W[:, :3], W[:, 0]).x.compute() == pytest.approx([1, 0, 0], abs=1e-5)


def _rational(X):
    """[[Re, Im], [-Im, Re]] as fractions, which multiplies as X does."""
    return np.vectorize(Fraction, otypes=[object])(np.block([[X.real, X.imag], [-X.imag, X.real]]))


@given(st.integers(0, 4), st.integers(1, 33), st.sampled_from(["f8", "c16"]), st.booleans(), st.integers(0, 99))
def test_a_precise_product_matches_rational_arithmetic(n, m, dtype, near_one, seed):
    """Entries just under 1 give the largest sums of leading bits."""
    X, R = normal(n, m, dtype, seed), normal(m, m, dtype, seed + 1)
    if near_one:
        X, R = 0.95 + X / 100, 0.95 + R / 100
    R = np.triu(R)
    before = X.copy(), R.copy()
    head, tail = precise_product(X, R)
    error = (_rational(head) + _rational(tail) - _rational(X) @ _rational(R)).astype(float)
    assert np.abs(error).max(initial=0) <= 1e-5 * eps(X) * m * np.abs(X).max(initial=0) * np.abs(R).max()
    assert np.array_equal(X, before[0]) and np.array_equal(R, before[1])
