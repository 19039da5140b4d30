import functools

import numpy as np
import pytest

from rhqr_dask import dense
from tests.checks import backward_error, orthogonality, wide
from tests.dense.test_rhqr import assert_close
from tests.matrices import DTYPES, HARD, hard, normal, paper

TRIM = {
    "right": dense.trim_rhqr_right,
    "left": dense.trim_rhqr_left,
    "block": functools.partial(dense.trim_rhqr_block, block_size=5),
}


@pytest.mark.parametrize("variant", TRIM)
@pytest.mark.parametrize("sketch", ["sparse", "srht", "gaussian"])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_trim_compact_forms_are_the_product_of_its_reflectors(variant, sketch, dtype):
    (n, m), identity = (150, 12), np.eye(150)
    W = normal(n, m, dtype)
    H = TRIM[variant](W, sketch=sketch, sketch_size=40)
    omega, product = H.sketch(identity), identity
    for j in range(m):
        product = product @ (identity - np.outer(H.U[:, j], H.S[:, j].conj() @ (omega * (np.arange(n) >= j))))
    upper = np.triu(H.S.conj().T @ omega)
    assert_close(np.linalg.norm(omega[:, :m], axis=0), 1)
    assert_close(H.S, omega @ H.U)
    assert_close(identity - H.U @ H.T @ upper, product)
    assert_close(identity - H.U @ H.T_tilde.conj().T @ upper, np.linalg.inv(product))
    assert_close(H.apply(identity), product)
    assert_close(H.apply_inverse(W), np.r_[H.R, np.zeros((n - m, m))])
    assert_close(H.R, dense.trim_rhqr_right(W, sketch=sketch, sketch_size=40).R)
    inverse = np.linalg.inv(H.T)
    assert_close(H.S.conj().T @ H.S, inverse + inverse.conj().T)


@pytest.mark.parametrize("variant", TRIM)
@pytest.mark.parametrize("name", HARD)
def test_trim_on_hard_matrices(variant, name):
    W = hard(name, 900, 30)
    H = TRIM[variant](W)
    assert backward_error(W, H.thin_q(), H.R) <= 100 and np.linalg.cond(H.thin_q()) <= 4


@pytest.mark.parametrize("variant", TRIM)
@pytest.mark.parametrize("shape", [(3, 5), (5, 5), (0, 2), (400, 0), (1, 1)])
def test_trim_on_awkward_shapes(variant, shape):
    W = normal(*shape)
    H = TRIM[variant](W)
    assert_close(H.thin_q() @ H.R, W)


@pytest.mark.parametrize("dtype", DTYPES)
def test_blas2_rgs_is_qr_in_the_sketched_inner_product(dtype):
    W = normal(900, 15, dtype)
    G = dense.blas2_rgs(W)
    R = np.linalg.qr(G.sketch(W), mode="r")
    assert G.Q.dtype == G.R.dtype == dtype
    assert_close(G.R, np.sign(R.diagonal())[:, None] * R)
    assert_close(G.T, np.eye(15))
    assert backward_error(W, G.Q, G.R) <= 10


def test_blas2_rgs_is_orthonormal_with_the_full_correction_by_t():
    W = paper(4000, 300).astype("f4")
    plain, corrected = dense.blas2_rgs(W), dense.blas2_rgs(W, correct=True)
    assert_close(corrected.Q, plain.Q @ plain.T)
    assert orthogonality(plain.sketch(plain.Q).astype("f4")) > 1e5
    assert orthogonality(np.r_[np.eye(300) - wide(plain.T), plain.sketch(corrected.Q)].astype("f4")) <= 300


def test_blas2_rgs_reports_a_breakdown():
    with pytest.raises(np.linalg.LinAlgError, match=r"Column 0.*rhqr_left"):
        dense.blas2_rgs(hard("zero columns", 400, 5))
    with pytest.raises(ValueError, match="at least as many rows"):
        dense.blas2_rgs(np.ones((2, 3)))


@pytest.mark.parametrize("variant", TRIM)
def test_trim_warns_when_its_sketch_is_too_small_for_the_rank(variant):
    W = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, 2000), 99)
    with pytest.warns(RuntimeWarning, match="lost accuracy.*sketch_size"):
        H = TRIM[variant](W, sketch_size=16)
    assert backward_error(W, H.thin_q(), H.R) > 300
