"""Every method and basis through one table: the promises, on every kind of matrix."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rhqr_dask as rq
from tests.checks import assert_promises, eps, orthogonality
from tests.matrices import DTYPES, HARD, hard, normal, optdigits, paper, with_spectrum
from tests.probes import lazy

METHODS = ["reconstruct", "tsqr", "block"]
BASES = ["conditioned", "sketch-orthonormal", "orthonormal"]


def qr(W, method, block_size=7, **options):
    return rq.qr(W, method=method, block_size=block_size if method == "block" else None, **options)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=BASES)
def basis(request):
    return request.param


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.grid
def test_hard_matrices(method, basis, name, dtype):
    W = hard(name, 1500, 40, dtype)
    Q, _ = assert_promises(W, qr(da.from_array(W, chunks=(800, 40)), method, 16, basis=basis))
    assert Q.dtype == dtype


@pytest.mark.parametrize("sketch", ["srht", "gaussian"])
@pytest.mark.parametrize(
    ("name", "dtype"), [("coherent", "f8"), ("one-hot", "f4"), ("vandermonde", "c16"), ("zero columns", "c8")]
)
@pytest.mark.grid
def test_other_sketches(method, basis, sketch, name, dtype):
    W = hard(name, 1200, 30, dtype)
    assert_promises(W, qr(da.from_array(W, chunks=(700, 30)), method, 16, basis=basis, sketch=sketch))


@pytest.mark.parametrize(("m", "dtype"), [(600, np.float64), (300, np.float32)])
@pytest.mark.grid
def test_the_papers_matrix_where_it_is_numerically_singular(method, m, dtype):
    W = paper(8000, m).astype(dtype)
    assert_promises(W, qr(da.from_array(W, chunks=(4000, m)), method, 200, basis="sketch-orthonormal"))


@pytest.mark.parametrize(("name", "dtype"), [("kahan", "f4"), ("all equal", "f8")])
@pytest.mark.slow
def test_a_thousand_columns_that_share_their_rounding_errors(name, dtype):
    W = hard(name, 6000, 1000, dtype)
    assert_promises(W, rq.qr(W))


def test_optdigits(method, basis):
    W, _ = optdigits()
    assert_promises(W, qr(da.from_array(W, chunks=(700, 64)), method, 24, basis=basis))


LAYOUTS = [
    ((10, 5), ((5, 0, 5), (5,))),
    ((10, 10), (5, 5)),
    ((20, 10), (3, 4)),
    ((600, 12), ((1, 0, 2, 7, 3, 300, 0, 287), (5, 0, 7))),
    ((600, 12), ((0, 600, 0), (12,))),
    ((400, 9), (6, 9)),
    ((1000, 1), (300, 1)),
    ((1, 1), (1, 1)),
    ((40, 40), (13, 40)),
    ((262, 5), (100, 5)),
    ((3, 5), (2, 2)),
    ((1, 400), (1, 150)),
    ((0, 4), ((0,), (4,))),
    ((700, 0), ((300, 400), (0,))),
    ((0, 0), ((0,), (0,))),
]


@pytest.mark.parametrize(("shape", "chunks"), LAYOUTS)
@pytest.mark.grid
def test_awkward_shapes_and_chunks(method, basis, shape, chunks):
    W = normal(*shape)
    f = qr(da.from_array(W, chunks=chunks), method, basis=basis)
    assert (f.Q.shape, f.R.shape) == tuple(factor.shape for factor in np.linalg.qr(W))
    assert f.Q.chunks[0] == da.from_array(W, chunks=chunks).chunks[0]
    assert_promises(W, f)
    assert f.diagnostics().cond <= 4


@pytest.mark.parametrize("n", [60, 2000])
def test_unknown_chunk_sizes(method, basis, n):
    W = normal(n, 10)
    W[: n // 4, 0] = -1  # the first chunk ends up empty
    X = da.from_array(W, chunks=(n // 4, 10))
    f = qr(X[X[:, 0] > 0], method, basis=basis)
    assert np.isnan(f.Q.shape[0]) and f.R.shape == (10, 10)
    assert_promises(W[W[:, 0] > 0], f)
    assert f.diagnostics().backward_error <= 100 * eps(W)


def test_unknown_sizes_that_turn_out_wide_are_an_error(method):
    X = da.from_array(normal(8, 6), chunks=(4, 6))
    with pytest.raises(ValueError, match=r"fewer than its 6 columns.*compute_chunk_sizes"):
        qr(X[X[:, 0] > 0.5], method).compute()


@pytest.mark.parametrize(
    ("given_dtype", "expected"),
    [("i1", "f8"), ("u8", "f8"), (">i4", "f8"), ("?", "f8"), ("f2", "f4"), (">f4", "f4"), (">c16", "c16")],
)
def test_dtypes_that_are_converted(method, given_dtype, expected):
    W = np.abs(3 * normal(900, 9)).round().astype(given_dtype)
    Q, _ = assert_promises(W.astype(expected), qr(da.from_array(W, chunks=(500, 9)), method))
    assert Q.dtype == np.dtype(expected)


@pytest.mark.parametrize("order", ["F", "reversed", "strided"])
def test_memory_order_and_input_is_left_alone(method, order):
    W = {"F": np.asfortranarray(normal(900, 9)), "reversed": normal(900, 9)[::-1], "strided": normal(900, 18)[:, ::2]}
    W = W[order]
    before = W.copy()
    assert_promises(W, qr(W, method))
    assert np.array_equal(W, before)


@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e-300), ("f8", 1e300), ("f4", 1e-36), ("f4", 1e36)])
def test_dependent_columns_near_the_ends_of_the_range(method, dtype, size):
    W = (size * hard("duplicates", 900, 10)).astype(dtype)
    assert_promises(W, qr(W, method, basis="orthonormal"))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("n", [20, 900])
def test_an_r_that_cannot_be_represented_is_an_error(method, dtype, n):
    with pytest.raises(ValueError, match=r"overflows.*Divide"):
        qr(np.full((n, 3), np.finfo(dtype).max / 2, dtype), method).compute()


def test_orthonormal_r_is_lapacks(method):
    W = normal(2000, 12, complex)
    expected = np.linalg.qr(W, mode="r")
    R = qr(da.from_array(W, chunks=(300, 12)), method, basis="orthonormal").R.compute()
    np.testing.assert_allclose(R, np.sign(expected.diagonal())[:, None] * expected, atol=1e-12)


def test_r_is_that_of_householder_qr_of_the_sketch(method):
    W = da.from_array(normal(2000, 12), chunks=(700, 12))
    f = qr(W, method)
    expected = np.linalg.qr(f.sketch(W).compute(), mode="r")
    np.testing.assert_allclose(f.R, np.sign(expected.diagonal())[:, None] * expected, atol=1e-12)


@pytest.mark.parametrize("cond", [1, 1e4, 1e10])
def test_default_sketch_orthogonality_follows_the_condition_number(cond):
    f = rq.qr(with_spectrum(3000, np.geomspace(1, 1 / cond, 20)) * np.logspace(-50, 50, 20))
    assert orthogonality(f.sketch(f.Q).compute()) <= 30 * cond


@pytest.mark.parametrize("sketch", ["sparse", "srht", "gaussian"])
def test_reconstruct_does_not_depend_on_the_chunks(sketch):
    W = normal(5000, 6)
    first, *others = (rq.qr(da.from_array(W, chunks=c), sketch=sketch).R.compute() for c in [-1, (777, 2), (4097, 6)])
    for R in others:
        np.testing.assert_allclose(R, first, atol=1e-12)


def test_the_same_call_gives_the_same_bits(method, basis):
    W = da.from_array(hard("vandermonde", 3000, 30), chunks=(300, 30))
    Q, R = qr(W, method, 16, basis=basis).compute(scheduler="synchronous")
    again = qr(W, method, 16, basis=basis)
    assert np.array_equal(again.Q.compute(), Q) and np.array_equal(again.R.compute(), R)
    assert not np.array_equal(qr(W, method, 16, basis=basis, seed=1).Q.compute(), Q)


def test_tsqr_gets_better_conditioned_with_more_chunks():
    W = normal(32000, 50)
    few, many = (rq.qr(da.from_array(W, chunks=(rows, 50)), method="tsqr").diagnostics().cond for rows in (32000, 400))
    assert many < 1.2 < 2 < few


@st.composite
def problems(draw):
    sizes = draw(st.lists(st.sampled_from([0, 1, 3, 17, 280, 400]), min_size=1, max_size=10))
    widths = draw(st.lists(st.integers(1, 5), min_size=1, max_size=3))
    n, m, seed = sum(sizes), sum(widths), draw(st.integers(0, 99))
    rank, dtype = draw(st.integers(0, m)), draw(st.sampled_from(DTYPES))
    scales = 10.0 ** np.array(draw(st.lists(st.integers(-20, 20), min_size=m, max_size=m)))
    W = (normal(n, rank, dtype, seed) @ normal(rank, m, dtype, seed + 1) * scales).astype(dtype)
    return W, (tuple(sizes), tuple(widths)), seed


@given(problems(), st.sampled_from(BASES), st.integers(2, 9))
def test_promises_hold_for_any_chunks_rank_and_scale(method, problem, basis, block_size):
    W, chunks, seed = problem
    assert_promises(W, qr(da.from_array(W, chunks=chunks), method, block_size, basis=basis, seed=seed))


@pytest.mark.parametrize("method", ["reconstruct", "tsqr"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("correlation", [0.5, 0.9, 0.95, 0.99])
def test_correlated_columns_on_both_sides_of_the_limit_for_inverting_r(method, dtype, correlation):
    W = (normal(6000, 40, dtype) @ np.linalg.cholesky((1 - correlation) * np.eye(40) + correlation).T).astype(dtype)
    assert_promises(W, rq.qr(da.from_array(W, chunks=(3000, 40)), method=method, basis="orthonormal"))


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.grid
def test_hard_matrices_by_groups_of_sorted_rows(name, dtype):
    W = hard(name, 4000, 24, dtype)
    W = W[np.argsort(W[:, 0].real, kind="stable")]
    X = lazy(W, (130, 24))
    assert rq.plan(X, basis="orthonormal").route == "tree"
    assert_promises(W, rq.qr(X, basis="orthonormal"))


@given(problems())
def test_promises_hold_by_groups_for_any_chunks_rank_and_scale(problem):
    W, chunks, seed = problem
    f = rq.qr(lazy(W, chunks), basis="orthonormal", seed=seed)
    assert np.array_equal(assert_promises(W, f)[0], f.Q.compute())
    assert f.persist().Q.chunks[0] == f.Q.chunks[0] == chunks[0]


def test_the_chosen_route_changes_neither_the_method_nor_the_sketch():
    X = lazy(normal(3000, 6), (500, 6))
    chosen, given = rq.qr(X, basis="orthonormal"), rq.qr(X, method="reconstruct", basis="orthonormal")
    assert chosen.method == "reconstruct" and np.array_equal(chosen.sketch(X).compute(), given.sketch(X).compute())
    np.testing.assert_allclose(chosen.Q, given.Q, atol=1e-14)
