"""Dividing and multiplying by triangles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rhqr_dask._kernels import product, substitute, substitution
from tests.checks import eps
from tests.matrices import DTYPES, normal, with_spectrum


def ill_conditioned_triangle(m, dtype):
    least = 100 * np.finfo(dtype).eps
    return np.linalg.qr(with_spectrum(m, np.geomspace(1, least, m), dtype), mode="r").astype(dtype, order="C")


def assert_solves(n, m, dtype):
    """Each entry of X is met to the rounding of its own terms (Higham, Accuracy and Stability, Theorem 8.5)."""
    R = ill_conditioned_triangle(m, dtype)
    whole = normal(n + 2, m + 2, dtype, 1)
    whole[1:-1, 1:-1] = whole[1:-1, 1:-1] @ R
    before = whole.copy()
    substitute(Y := whole[1:-1, 1:-1], R + np.tril(np.full_like(R, np.nan), -1))
    exact = np.clongdouble if Y.dtype.kind == "c" else np.longdouble
    error = np.abs(Y.astype(exact) @ R.astype(exact) - before[1:-1, 1:-1])
    assert (error <= (2 + m**0.5) * eps(Y) * (np.abs(Y) @ np.abs(R))).all()
    Y[...] = before[1:-1, 1:-1]
    assert_array_equal(whole, before)


@given(st.integers(0, 110), st.integers(1, 50), st.sampled_from(DTYPES))
def test_substitution_is_backward_stable_and_stays_within_its_rows(n, m, dtype):
    assert_solves(n, m, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [8, 16, 17, 47, 48, 49, 95, 96, 97, 127, 128, 600, 601])
@pytest.mark.parametrize("wide", [False, True])
def test_substitution_at_the_ends_of_strips_and_where_blas_joins_in(m, dtype, wide, monkeypatch):
    monkeypatch.setattr(substitution, "HAS_WIDE_REGISTERS", wide)
    assert_solves(13, m, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [96, 105, 161])
def test_neither_the_registers_nor_the_strides_change_a_bit_of_a_solve(m, dtype, monkeypatch):
    X, R = normal(55, m, dtype), ill_conditioned_triangle(m, dtype)
    substitute(expected := X.copy(), R)
    for wide in (False, True):
        monkeypatch.setattr(substitution, "HAS_WIDE_REGISTERS", wide)
        for same in (X.copy(), np.pad(X, [(0, 0), (0, 3)])[:, :m], np.repeat(X, 2, axis=1)[:, ::2]):
            substitute(same, R)
            assert_array_equal(same, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solved_row_does_not_depend_on_its_place_or_its_neighbours(dtype):
    X, R = normal(100, 21, dtype), ill_conditioned_triangle(21, dtype)
    mixed = np.insert(X[::-1], [3, 50], np.inf, axis=0)
    substitute(X, R)
    substitute(mixed, R)
    assert_array_equal(np.delete(mixed, [3, 51], axis=0)[::-1], X)


@pytest.mark.parametrize("R", [np.eye(4), np.eye(3, 4), np.eye(3, dtype="f4")])
def test_substitution_refuses_a_triangle_that_does_not_fit(R):
    with pytest.raises(ValueError, match="cannot be divided"):
        substitute(np.ones((5, 3)), R)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("spoiled", [None, 0, 1])
def test_a_product_skips_only_the_zeros_that_are_there(dtype, spoiled):
    factors = [np.triu(normal(530, 530, dtype, seed)) for seed in range(2)]
    if spoiled is not None:
        factors[spoiled][-1, 300] = 1
    assert_allclose(product(*factors), factors[0] @ factors[1], rtol=0, atol=1e-12)
