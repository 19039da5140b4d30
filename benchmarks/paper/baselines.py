"""The algorithms that the paper compares with. Each returns Q and R, in the precision of W."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from rhqr_dask._kernels.arrays import Array
from rhqr_dask._sketch import SketchSpec

Sketch = Callable[[Array], Array]


def omega(n: int, size: int) -> Sketch:
    """An SRHT of all n rows. Its results are double."""
    return SketchSpec("srht", size, 0, 0).plain(n).remember(n)


def cgs(W: Array) -> tuple[Array, Array]:
    Q, R = np.array(W, order="F"), np.zeros((W.shape[1],) * 2, W.dtype)
    for j in range(len(R)):
        R[:j, j] = Q[:, :j].T @ Q[:, j]
        Q[:, j] -= Q[:, :j] @ R[:j, j]
        R[j, j] = np.linalg.norm(Q[:, j])
        Q[:, j] /= R[j, j]
    return Q, R


def mgs(W: Array) -> tuple[Array, Array]:
    Q, R = np.array(W, order="F"), np.zeros((W.shape[1],) * 2, W.dtype)
    dot, axpy = scipy.linalg.get_blas_funcs(["dot", "axpy"], [Q])
    for j, w in enumerate(Q.T):
        for i, q in enumerate(Q.T[:j]):
            R[i, j] = dot(q, w)
            axpy(q, w, a=-R[i, j])
        R[j, j] = np.linalg.norm(w)
        w /= R[j, j]
    return Q, R


class RGS:
    """Randomized Gram-Schmidt (Balabanov and Grigori), a column at a time. Long vectors are rounded to `dtype`.

    The paper factors the sketch S of Q anew for each least-squares problem. Here S = V C is updated in double
    precision by Gram-Schmidt with reorthogonalization, which is as stable and m times cheaper.
    """

    def __init__(self, n: int, m: int, dtype: np.dtype, sketch: Sketch) -> None:
        self.Q = np.zeros((n, m), np.promote_types(dtype, np.float32), order="F")
        self.R, self._C = np.zeros((2, m, m), np.promote_types(dtype, float))
        self._V = np.zeros((len(sketch(self.Q[:, 0])), m), self.R.dtype, order="F")
        self._dtype, self._sketch = dtype, sketch

    def _round(self, x: Array) -> Array:
        return x.astype(self._dtype).astype(self.Q.dtype)

    def append(self, j: int, w: Array) -> None:
        V, C = self._V[:, :j], self._C
        self.R[:j, j] = scipy.linalg.solve_triangular(C[:j, :j], (self._sketch(w).conj() @ V).conj())
        q = self._round(w - self.Q[:, :j] @ self.R[:j, j].astype(self.Q.dtype))
        s = self._sketch(q)
        self.R[j, j] = rho = np.linalg.norm(s)
        self.Q[:, j], s = self._round(q / rho), s / rho
        for _ in range(2):
            c = (s.conj() @ V).conj()
            C[:j, j] += c
            s -= V @ c
        C[j, j] = np.linalg.norm(s)
        self._V[:, j] = s / C[j, j]


def rgs(W: Array, sketch: Sketch) -> tuple[Array, Array]:
    process = RGS(*W.shape, W.dtype, sketch)
    for j, w in enumerate(W.T):
        process.append(j, w.astype(process.Q.dtype))
    return process.Q, process.R


def rgs_arnoldi(A: Array, v: Array, steps: int, sketch: Sketch) -> tuple[Array, Array]:
    """Q and H."""
    process = RGS(len(v), steps + 1, v.dtype, sketch)
    for j in range(steps + 1):
        process.append(j, A @ process.Q[:, j - 1] if j else v)
    return process.Q, process.R[:, 1:]


def _divide(W: Array, R: Array) -> Array:
    return scipy.linalg.solve_triangular(R.astype(W.dtype), W.T, trans="T").T


def randomized_cholesky_qr(W: Array, sketch: Sketch) -> tuple[Array, Array]:
    """R from the Householder QR of the sketch, and Q = W R^-1. The sketch is rounded to W's precision."""
    R = scipy.linalg.qr(sketch(W).astype(W.dtype), mode="raw")[1]
    return _divide(W, R), R


def rec_rhqr_in_one_precision(W: Array, psi: Sketch) -> tuple[Array, Array]:
    """recRHQR as the paper ran it. The library's factors the sketch in double precision."""
    m, Z = W.shape[1], psi(W).astype(W.dtype)
    packed, T, _ = scipy.linalg.get_lapack_funcs("geqrt", [Z])(m, Z)
    S = np.tril(packed, -1) + np.eye(*Z.shape, dtype=W.dtype)
    M = np.triu(T.T @ (S.T @ Z), 1) - np.diag(T.diagonal() * packed.diagonal())
    U = np.concatenate([S[:m], _divide(W[m:], M)])
    return np.eye(*W.shape, dtype=W.dtype) - U @ (T @ S[:m].T), np.triu(packed[:m])
