"""The theorems of the paper's section on the RHQR process."""

import functools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import rhqr_dask as rq
from rhqr_dask import dense
from tests.checks import backward_error, eps, orthogonality, wide
from tests.matrices import DTYPES, HARD, hard, normal, paper

SWEEPS = {
    "right": dense.rhqr_right,
    "left": dense.rhqr_left,
    "block": functools.partial(dense.rhqr_block, block_size=5),
}
VARIANTS = SWEEPS | {"reconstructed": dense.rec_rhqr}
ALL = VARIANTS | {"plain": functools.partial(dense.rec_rhqr, floor=False)}


def assert_close(X, Y, units=100):
    np.testing.assert_allclose(X, Y, rtol=0, atol=units * eps(X) * max(np.abs(Y).max(initial=0), 1))


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sketch", ["sparse", "srht", "gaussian"])
def test_the_sketch_of_rhqr_is_lapacks_householder_qr_of_the_sketch(variant, dtype, sketch):
    W = normal(700, 12, dtype)
    H = ALL[variant](W, sketch=sketch)
    (packed, tau), R = scipy.linalg.qr(H.sketch(W), mode="raw")
    assert {X.dtype for X in (H.U, H.S, H.T, H.R, H.thin_q())} == {np.dtype(dtype)}
    assert_close(H.R, R)
    assert_close(H.S, np.tril(packed, -1) + np.eye(*packed.shape))
    assert_close(H.T.diagonal(), tau)
    assert_close(H.S, H.sketch(H.U))
    assert_close(H.U, dense.rhqr_left(W, sketch=sketch).U)
    inverse = np.linalg.inv(H.T)
    assert_close(H.S.conj().T @ H.S, inverse + inverse.conj().T)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.grid
def test_hard_matrices(variant, name, dtype):
    W = hard(name, 900, 40, dtype)
    before, H = W.copy(), VARIANTS[variant](W)
    Q = H.thin_q()
    assert np.array_equal(W, before)
    assert backward_error(W, Q, H.R) <= 100
    assert orthogonality(H.sketch(Q).astype(dtype)) <= 300 and np.linalg.cond(wide(Q)) <= 4
    assert_close(H.S, H.sketch(H.U))


@given(
    st.sampled_from(list(ALL)), st.sampled_from([0, 1, 2, 6, 7, 262, 400]), st.integers(0, 9), st.sampled_from(DTYPES)
)
def test_any_shape(variant, n, m, dtype):
    W, X = normal(n, m, dtype), normal(n, 2, dtype, 1)
    H = ALL[variant](W)
    padded = np.r_[H.R, np.zeros((n - len(H.R), m), dtype)]
    assert np.array_equal(H.U, np.tril(H.U)) and np.array_equal(H.R, np.triu(H.R))
    assert_close(H.apply(padded), W)
    assert_close(H.apply_inverse(W), padded)
    assert_close(H.apply(H.apply_inverse(X)), X)
    assert_close(H.apply(np.eye(n, min(n, m), dtype=dtype)), H.thin_q())
    assert_close(H.apply(X[:, 0]), H.apply(X)[:, 0])


@pytest.mark.parametrize("variant", SWEEPS)
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_the_other_scaling_gives_the_same_factorization(variant, dtype):
    W = normal(700, 12, dtype)
    H, unit = SWEEPS[variant](W, scaling="sqrt2"), SWEEPS[variant](W)
    assert_close(np.linalg.norm(H.S, axis=0), np.sqrt(2))
    assert_close(H.thin_q(), unit.thin_q())
    assert_close(H.T.diagonal().real if dtype == "f8" else H.R, 1 if dtype == "f8" else unit.R)


@pytest.mark.parametrize("scaling", ["unit", "sqrt2"])
@pytest.mark.parametrize("pivot", [2.0, -2.0, 0.0, 1j])
def test_rh_vector_clears_below_its_entry(scaling, pivot):
    sketch = dense.rhqr_left(normal(500, 5)).sketch
    w = normal(500, 1)[:, 0].astype(type(pivot))
    w[2] = pivot
    u, s, sigma, rho, beta = dense.rh_vector(w, sketch(w), 2, scaling=scaling)
    assert sigma == (-1 if pivot == -2 else 1) and rho == pytest.approx(np.linalg.norm(sketch(w)[2:]))
    assert_close(s, sketch(u))
    assert_close(w - np.conj(beta) * u * np.vdot(s, sketch(w)), np.r_[w[:2], -sigma * rho, np.zeros(497)])
    assert u[2] == 1 if scaling == "unit" else np.vdot(s, s) == pytest.approx(2)


def test_a_zero_remainder_gives_the_identity():
    w = np.r_[1.0, np.zeros(9)]
    vector = dense.rh_vector(w, w, 1)
    assert (vector.beta, vector.rho) == (0, 0) and np.isfinite(vector.u).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["paper", "identity on top", "kahan on top", "heavy rows", "zero columns"])
def test_reflectors_are_recovered_from_any_sketch_orthonormal_q(name, dtype):
    W = hard(name, 900, 20, dtype)
    Q, R = rq.qr(W, basis="sketch-orthonormal", seed=3).compute()
    H = dense.reflectors_from_q(Q, R=R, seed=3)
    assert backward_error(W, H.thin_q(), H.R) <= 100
    assert_close(H.S, H.sketch(H.U))
    assert_close(H.apply_inverse(Q), np.eye(900, 20) * dense.reflectors_from_q(Q, seed=3).R.diagonal())


def test_recovered_reflectors_are_those_of_rhqr():
    H = dense.rhqr_left(normal(900, 20))
    recovered = dense.reflectors_from_q(H.thin_q(), R=H.R)
    for name in "USTR":
        assert_close(getattr(recovered, name), getattr(H, name))


@pytest.mark.parametrize("variant", SWEEPS)
@pytest.mark.parametrize("storage", [np.float16, np.float32])
def test_mixed_precision_is_as_accurate_as_its_storage(variant, storage):
    W, unit = paper(3000, 100) * np.logspace(-9, 9, 100), float(np.finfo(storage).eps)
    H = SWEEPS[variant](W, storage=storage)
    Q = wide(H.thin_q())
    assert H.U.dtype == storage and H.S.dtype == H.T.dtype == H.R.dtype == np.float64
    assert backward_error(W, Q, H.R) * eps(Q) <= 10 * unit
    assert orthogonality(H.sketch(Q)) * eps(Q) <= 20 * unit
    assert np.abs(H.apply(H.apply_inverse(Q)) - Q).max() <= 20 * unit


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dense.rhqr_left([[1, 2], [np.nan, 1]]), "row 1, column 0"),
        (lambda: dense.rhqr_block(np.ma.masked_equal(np.eye(3), 1)), "row 0, column 0"),
        (lambda: dense.rhqr_left(np.ones(3)), "must be 2-D"),
        (lambda: dense.rhqr_left(np.eye(3), scaling="two"), "'unit', 'sqrt2'"),
        (lambda: dense.rhqr_left(np.eye(30), sketch_size=20), "30 or more"),
        (lambda: dense.rhqr_left(1j * np.eye(3), storage="f2"), "float32"),
        (lambda: dense.rhqr_left(np.eye(3)).apply(np.ones(4)), "4 rows"),
        (lambda: dense.rec_rhqr(np.zeros((400, 3)), floor=False), "floor=True"),
        (lambda: dense.reflectors_from_q(np.linalg.qr(normal(400, 3))[0]), "not orthonormal"),
        (lambda: dense.rh_vector(np.ones(5), 2 * np.ones(3), 0), "y = Psi w"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
