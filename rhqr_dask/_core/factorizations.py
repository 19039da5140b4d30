"""Factorizations of sketches, Gram matrices and other small matrices, in double precision."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels import Gram, blas, invert_triangle
from .._kernels.arrays import Array, adjoint, double, fortran_copy

_BLOCK = 64


class Compact(NamedTuple):
    """Z = (I - S T S^H) [R; 0], with ones on the diagonal of S."""

    S: Array
    T: Array
    R: Array


class QR(NamedTuple):
    Q: Array
    R: Array


def _factor(Z: Array, block: int) -> tuple[Array, Array]:
    packed = fortran_copy(Z, double(Z.dtype))
    return packed, blas.geqrt(packed, max(min(block, *Z.shape), 1))


def householder_r(Z: Array) -> Array:
    """The R of Householder QR, with a real diagonal >= 0."""
    R = np.triu(_factor(Z, _BLOCK)[0][: min(Z.shape)])
    return diagonal_signs(R)[:, None] * R


def householder_compact(Z: Array) -> Compact:
    """Householder QR with LAPACK's signs."""
    k = min(Z.shape)
    packed, T = _factor(Z, k)
    S = np.tril(packed[:, :k], -1)
    np.fill_diagonal(S, 1)
    return Compact(S, np.triu(T[:k]), np.triu(packed[:k]))


def householder_qr(Z: Array, rows: int | None = None) -> QR:
    """The first `rows` rows of the thin Q, and R with a real diagonal >= 0."""
    S, T, R = householder_compact(Z)
    Q = S[:rows] @ -(T @ adjoint(S[: len(T)]))
    Q[np.diag_indices(min(Q.shape))] += 1
    signs = diagonal_signs(R)
    return QR(Q * signs, signs[:, None] * R)


def diagonal_signs(R: Array) -> Array:
    return np.where(R.diagonal().real < 0, -1.0, 1.0)


def cholesky(G: Array) -> Array:
    """R with R^H R = G, for the Gram matrix of a basis that the sketch should have conditioned."""
    try:
        R = scipy.linalg.cholesky(G)
    except (np.linalg.LinAlgError, ValueError):
        raise unlucky_sketch() from None
    # cond_2 >= cond_1 / m, so this never refuses a basis with cond_2 <= 30.
    if blas.reciprocal_condition(R) * 30 * max(len(R), 1) < 1:
        raise unlucky_sketch()
    return R


def gram(tiles: Iterable[tuple[int, Array]], columns: int, dtype: np.dtype) -> Array:
    total = Gram(columns, dtype)
    for _, tile in tiles:
        total.add(tile)
    return total.total()


def orthonormalizer(G: Array, R0: Array) -> tuple[Array, Array]:
    """M and R with (Q0 M) R = Q0 R0, where Q0 M is orthonormal in the inner product whose Gram matrix is G."""
    R1 = cholesky(G)
    with np.errstate(over="ignore", invalid="ignore"):
        return invert_triangle(R1), R1 @ R0


def unlucky_sketch() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        "The sketch missed part of the matrix's range, so the basis is ill conditioned. This happens when the "
        "matrix was built from the same random numbers. Use another seed or a larger sketch_size."
    )


def svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. Divide and conquer fails to converge on rare inputs; QR iteration does not."""
    try:
        return scipy.linalg.svd(M, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(M, full_matrices=False, lapack_driver="gesvd")


def phases(vectors: Array, share: float) -> Array:
    """For each row, the sign or phase of its first entry that has this `share` of the largest size or more."""
    if not vectors.size:
        return np.ones(len(vectors))
    size = np.abs(vectors)
    anchor = vectors[np.arange(len(size)), np.argmax(size >= share * size.max(axis=1, keepdims=True), axis=1)]
    return anchor / np.abs(anchor)
