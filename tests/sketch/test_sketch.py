import itertools

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from rhqr_dask._sketch import Psi, SketchSpec, join_parts
from tests.matrices import DTYPES, normal

KINDS = ["sparse", "srht", "gaussian"]


def spec(kind, m, seed=0, size=None):
    return SketchSpec.checked(kind, size, seed, m, least=1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", [1, 8, 64, 200])
@pytest.mark.parametrize("shape", ["spread", "coherent", "strided", "constant"])
def test_distortion_of_a_subspace_is_within_the_promise(kind, m, shape):
    n = 20 * m + 700
    bases = {
        "spread": lambda: np.linalg.qr(normal(n, m))[0],
        "coherent": lambda: np.eye(n, m, -m),
        "strided": lambda: np.eye(n, 16 * m, -m)[:, ::16],
        "constant": lambda: np.linalg.qr(np.vander(np.linspace(0, 1, n), m, increasing=True))[0],
    }
    basis = bases[shape]()
    for seed in range(3):
        s = np.linalg.svd(spec(kind, m, seed).psi(n)(basis), compute_uv=False)
        assert s[-1] >= 0.4 and s[0] <= 1.6


@pytest.mark.parametrize("kind", KINDS)
def test_norms_are_unbiased(kind):
    x = np.ones(1000) / np.sqrt(1000)
    squares = [np.linalg.norm(Psi(0, spec(kind, 1, seed).omega())(x)) ** 2 for seed in range(100)]
    assert abs(np.mean(squares) - 1) <= 4 * np.sqrt(2 / 256 / 100)


@given(st.sampled_from(KINDS), st.sampled_from(DTYPES), st.lists(st.integers(0, 5000), max_size=4), st.integers(1, 3))
def test_blocks_agree_with_the_whole(kind, dtype, cuts, columns):
    X, psi = normal(5000, columns, dtype), spec(kind, 6).psi(5000)
    edges = [0, *sorted(cuts), 5000]
    parts = [psi.part([(a, X[a:b])], columns, dtype) for a, b in itertools.pairwise(edges)]
    np.testing.assert_allclose(psi.finish(join_parts(parts)), psi(X), rtol=0, atol=200 * np.finfo(dtype).eps)
    assert all(len(part.top) == 0 for part, a in zip(parts, edges, strict=False) if a >= 6)


@pytest.mark.parametrize("kind", KINDS)
def test_psi_is_a_matrix_that_copies_the_top_rows(kind):
    psi, X = spec(kind, 5).psi(600), normal(600, 4, complex)
    matrix = psi(np.eye(600))
    assert np.array_equal(matrix[:5], np.eye(5, 600)) and not matrix[5:, :5].any()
    np.testing.assert_allclose(psi(X), matrix @ X, atol=1e-13)
    np.testing.assert_allclose(psi(X[:, 0].real), matrix @ X[:, 0].real, atol=1e-13)
    assert np.array_equal(psi.remember(600)(np.eye(600)), matrix)


@pytest.mark.parametrize("size", [8, 61, 256])
def test_sparse_columns_have_eight_signs_spread_over_all_rows(size):
    omega = Psi(0, spec("sparse", 1, size=size).omega())(np.eye(2000))
    assert set((omega != 0).sum(axis=0)) == {8}
    assert set(np.round(omega[omega != 0] * np.sqrt(8), 12)) == {-1, 1}
    assert (omega != 0).any(axis=1).all()
    assert abs(np.sign(omega).sum()) <= 4 * np.sqrt(8 * 2000)


def test_srht_rows_are_orthogonal_within_a_block():
    omega = Psi(0, spec("srht", 1, size=64).omega())(np.eye(4096, dtype="f4"))
    assert set(np.abs(omega).flat) == {1 / 8}
    np.testing.assert_allclose(omega @ omega.T, 64 * np.eye(64), atol=1e-12)


def test_gaussian_entries_are_normal():
    entries = Psi(0, spec("gaussian", 1, size=255).omega())(np.eye(400)).ravel() * np.sqrt(255)
    assert scipy.stats.kstest(entries, "norm").pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_seeds_and_blocks_give_different_sketches(kind):
    x = np.ones(999)
    sketches = [spec(kind, 2, seed).psi(999, block)(x) for seed in (0, 1, 2**70) for block in (None, 0, 1)]
    assert len({y.tobytes() for y in sketches}) == 9


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_does_not_grow_with_the_rows(dtype):
    X = np.broadcast_to(np.array([1, 0.1], dtype), (3_000_000, 2))
    Z = spec("sparse", 2).psi(len(X))(X)
    assert np.linalg.norm(Z[:, 1] - float(X[0, 1]) * Z[:, 0]) <= 4 * np.finfo(dtype).eps * np.linalg.norm(Z[:, 1])


def test_psi_is_the_identity_where_it_would_not_shrink():
    X = normal(259, 3)
    assert np.array_equal(spec("sparse", 3).psi(259)(X), X)
