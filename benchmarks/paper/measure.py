"""What is measured of a factorization as its columns grow, always in double precision."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from rhqr_dask._kernels.arrays import Array, double

from .baselines import Sketch

COND_W = "cond(W)"
COND = "cond(Q)"
LOSS = "sketch's loss of orthogonality"
ERROR = "relative error"
RESIDUAL = "relative residual"

# For each quantity, its value by the number of columns.
Curves = dict[str, dict[int, float]]


def counts(m: int) -> list[int]:
    return np.unique(np.linspace(0, m, 21)[1:].round().clip(1)).astype(int).tolist()


def condition(X: Array) -> dict[int, float]:
    """The leading columns of X have the singular values of a leading block of its R."""
    R = scipy.linalg.qr(np.array(X, double(X.dtype), order="F"), mode="raw", overwrite_a=True)[1]
    return {j: float(np.linalg.cond(R[:j, :j])) for j in counts(X.shape[1])}


def loss(Z: Array) -> dict[int, float]:
    """|Z^H Z - I|_2."""
    Z = Z.astype(double(Z.dtype), copy=False)
    E = Z.conj().T @ Z - np.eye(Z.shape[1])
    return {j: float(np.abs(np.linalg.eigvalsh(E[:j, :j])).max()) for j in counts(len(E))}


def error(W: Array, Q: Array, R: Array) -> dict[int, float]:
    """|W - Q R|_F / |W|_F."""
    W, Q = (X.astype(double(X.dtype), copy=False) for X in (W, Q))
    wrong, whole = (np.cumsum(np.linalg.norm(X, axis=0) ** 2) for X in (W - Q @ R, W))
    return {j: float(np.sqrt(wrong[j - 1] / whole[j - 1])) for j in counts(W.shape[1])}


def factorization(W: Array, Q: Array, R: Array, sketch: Sketch | None = None) -> Curves:
    curves = {COND: condition(Q), ERROR: error(W, Q, R)}
    return curves | {LOSS: loss(sketch(Q.astype(double(Q.dtype))))} if sketch else curves


def krylov(A: Array, b: Array, Q: Array, H: Array, sketch: Sketch) -> Curves:
    """The Arnoldi relation, and the true residual of the x = Q y that minimizes the sketched one."""
    A, b, Q, H = (X.astype(double(X.dtype)) for X in (A, b, Q, H))
    beta, residuals = np.linalg.norm(sketch(b)), {}
    for j in counts(H.shape[1]):
        y = beta * scipy.linalg.lstsq(H[: j + 1, :j], np.eye(len(H[: j + 1]))[0])[0]
        residuals[j] = float(np.linalg.norm(b - A @ (Q[:, :j] @ y)) / np.linalg.norm(b))
    return factorization(A @ Q[:, : H.shape[1]], Q, H, sketch) | {RESIDUAL: residuals}
