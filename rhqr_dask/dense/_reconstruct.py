"""Reflectors found from a factorization of the sketch: recRHQR, and recovery from a given Q by LU."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core import RowMap, Solver, as_finite, factorizations, reconstruction, reflectors, whiten
from .._kernels import Array, adjoint, blas, column_scale, eps, narrow, tile_rows
from .._sketch import Psi
from ._input import psi_for
from ._reflectors import Reflectors


def rec_rhqr(
    W: ArrayLike, *, floor: bool = True, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> Reflectors:
    """recRHQR: Householder QR of Psi W, and a triangular solve for the rest of U.

    Parameters
    ----------
    W : (n, m) array_like
    floor : bool
        By default W is first made well conditioned and sketched again, which is right for any W. False gives
        the paper's algorithm with one sketch, where S = Psi U holds only to about eps * cond(W).
    sketch, sketch_size, seed
        As for `rhqr_dask.qr`.
    """
    W = as_finite(W)
    psi = psi_for(W, sketch, sketch_size, seed)
    Z = narrow(psi(W), np.promote_types(W.dtype, float), "The sketch")
    if floor or psi.omega is None:
        basis, R = whiten(Z, W.dtype, exact=psi.omega is None)
        basis, (S, T, R) = reflectors(basis, R, psi(_solve(basis, W)), psi.top)
        U = _solve(basis, W)
    else:
        scale = column_scale(Z, W.dtype)
        S, T, R = factorizations.householder_compact(Z * scale)
        if not R.diagonal().all():
            raise np.linalg.LinAlgError("W has dependent columns, on which plain recRHQR breaks. Use floor=True.")
        U = np.multiply(W, scale, order="C")
        blas.trsm(U, np.ascontiguousarray(reconstruction(S, T, R, Z * scale), W.dtype))
        R = R / scale
    U[: psi.top] = S[: psi.top]
    return Reflectors(U, S, T, R, psi)._finish(1, W.dtype)


def _solve(basis: RowMap, W: Array) -> Array:
    step = tile_rows(W.shape[1], W.dtype)
    return Solver(basis).whole(((row, W[row : row + step]) for row in range(0, len(W), step)), len(W))


def reflectors_from_q(
    Q: ArrayLike, *, R: ArrayLike | None = None, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> Reflectors:
    """The reflectors of any Q whose sketch is orthonormal, from the LU factorization of [D; 0] - Q.

    The paper takes D = I, which needs I - Q to be far from singular. Here each sign of D is chosen to make its
    pivot at least 1, as Householder QR would.

    Parameters
    ----------
    Q : (n, k) array_like
        `sketch`, `sketch_size` and `seed` must be those for which Psi Q is orthonormal.
    R : (k, m) array_like, optional
        The result factors Q R. Without R it factors Q, and its R is D.
    """
    Q = as_finite(Q, "Q")
    k = Q.shape[1]
    psi = psi_for(Q, sketch, sketch_size, seed)
    R = np.eye(k, dtype=Q.dtype) if R is None else as_finite(R, "R")
    if len(R) != k:
        raise ValueError(f"R has {len(R)} rows, but Q has {k} columns. They must be equal.")
    Z = _orthonormal_sketch(Q, psi)
    lower, upper, signs = _signed_lu(Z[:k])
    # [D; 0] - Q = U (T U_1^H D), and its sketch is S times the same triangle.
    U = np.negative(Q, order="C")
    S = -Z
    for X in (U, S):
        blas.trsm(X, np.ascontiguousarray(upper, X.dtype))
        X[:k] = lower
    T = adjoint(scipy.linalg.solve_triangular(lower, adjoint(upper * signs), lower=True))
    return Reflectors(U, S, T, signs[:, None] * R, psi)._finish(1, np.result_type(Q, R))


def _orthonormal_sketch(Q: Array, psi: Psi) -> Array:
    Z = psi(Q)
    loss = np.abs(adjoint(Z) @ Z - np.eye(Q.shape[1])).max(initial=0)
    if not loss <= 1000 * eps(Q.dtype):
        raise ValueError(
            f"Psi Q is not orthonormal (it is off by {loss:.1e}). Pass the sketch, sketch_size and seed that Q was "
            "made with, and a Q from basis='sketch-orthonormal'."
        )
    return Z


def _signed_lu(Q1: Array) -> tuple[Array, Array, Array]:
    """L U = diag(signs) - Q1, without pivoting."""
    A = -Q1
    signs = np.empty(len(Q1))
    for j in range(len(A)):
        A[j, j:] -= A[j, :j] @ A[:j, j:]
        signs[j] = 1.0 if A[j, j].real > 0 else -1.0
        A[j, j] += signs[j]
        A[j + 1 :, j] = (A[j + 1 :, j] - A[j + 1 :, :j] @ A[:j, j]) / A[j, j]
    return np.tril(A, -1) + np.eye(len(A)), np.triu(A), signs
