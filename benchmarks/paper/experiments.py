"""One function for each of the paper's figures. `scale` shrinks the sizes; all sketches are SRHTs."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse

import rhqr_dask as rq
from rhqr_dask._cli.commands import paper_matrix
from rhqr_dask._kernels.arrays import Array

from . import baselines, measure
from .measure import Curves

Results = dict[str, Curves]

# The paper does not give its sketch size. cond(Q) is near (1 + e) / (1 - e) for e^2 = m / l, so under 2 takes 9 m.
OVERSAMPLING = 10


def synthetic(m: int, dtype: type, scale: float = 1) -> Array:
    """The paper's C_m, with 50,000 rows."""
    return np.asfortranarray(paper_matrix(np.linspace(0, 1, round(50_000 * scale)), round(m * scale)), dtype)


def _reflected(algorithm: Callable[..., rq.dense.Reflectors], W: Array, size: int, **options: Any) -> Curves:
    H = algorithm(W, sketch="srht", sketch_size=size, **options)
    return measure.factorization(W, H.thin_q(), H.R, None if isinstance(H, rq.dense.TrimReflectors) else H.sketch)


def _sketched(baseline: Callable[..., tuple[Array, Array]], W: Array, sketch: baselines.Sketch) -> Curves:
    return measure.factorization(W, *baseline(W, sketch), sketch)


def _rhqr_and_rgs(W: Array, **options: Any) -> Results:
    size = OVERSAMPLING * W.shape[1]
    return {
        "W": {measure.COND_W: measure.condition(W)},
        "RHQR": _reflected(rq.dense.rhqr_left, W, size, **options),
        "RGS": _sketched(baselines.rgs, W, baselines.omega(len(W), size)),
    }


def double(scale: float = 1) -> Results:
    """RHQR and RGS in double precision"""
    return _rhqr_and_rgs(synthetic(1500, np.float64, scale))


def single(scale: float = 1) -> Results:
    """RHQR, RGS and the deterministic algorithms in single precision"""
    W = synthetic(600, np.float32, scale)
    return _rhqr_and_rgs(W) | {
        "RHQR, l = 4 m": _reflected(rq.dense.rhqr_left, W, 4 * W.shape[1]),
        "CGS": measure.factorization(W, *baselines.cgs(W)),
        "MGS": measure.factorization(W, *baselines.mgs(W)),
        "Householder": measure.factorization(W, *scipy.linalg.qr(W, mode="economic")),
    }


def mixed(scale: float = 1) -> Results:
    """RHQR and RGS with long vectors in half precision"""
    return _rhqr_and_rgs(synthetic(1200, np.float16, scale), storage=np.float16)


def reconstruct(scale: float = 1) -> Results:
    """recRHQR and randomized Cholesky QR in single precision"""
    W = synthetic(1200, np.float32, scale)
    size = OVERSAMPLING * W.shape[1]
    f = rq.qr(W, sketch="srht", sketch_size=size)

    def psi(X: Array) -> Array:
        return f.sketch(X).compute()

    return {
        "recRHQR, all single": _sketched(baselines.rec_rhqr_in_one_precision, W, psi),
        "randomized Cholesky QR": _sketched(baselines.randomized_cholesky_qr, W, baselines.omega(len(W), size)),
        "rec_rhqr(floor=False)": _reflected(rq.dense.rec_rhqr, W, size, floor=False),
        "qr, with the floor": measure.factorization(W, *f.compute(), psi),
    }


def blas2_rgs(scale: float = 1) -> Results:
    """BLAS2-RGS and RGS in single precision"""
    W = synthetic(1200, np.float32, scale)
    size = OVERSAMPLING * W.shape[1]
    G = rq.dense.blas2_rgs(W, sketch="srht", sketch_size=size)
    QT, top = G.Q @ G.T, np.eye(len(G.T)) - G.T
    return {
        "BLAS2-RGS, Q": measure.factorization(W, G.Q, G.R, G.sketch),
        "BLAS2-RGS, Q T": measure.factorization(W, QT, G.R, G.sketch),
        "BLAS2-RGS, [I - T; Q T]": {
            measure.COND: measure.condition(np.concatenate([top, QT])),
            measure.LOSS: measure.loss(np.concatenate([top, G.sketch(QT)])),
        },
        "RGS": _sketched(baselines.rgs, W, baselines.omega(len(W), size)),
    }


def _trim_and_rgs(W: Array, trim_size: int, rgs_size: int) -> Results:
    Q, R = baselines.rgs(W, baselines.omega(len(W), rgs_size))
    return {
        f"trimRHQR, l = {trim_size}": _reflected(rq.dense.trim_rhqr_left, W, trim_size),
        f"RGS, l = {rgs_size}": measure.factorization(W, Q, R),
    }


def trim_double(scale: float = 1) -> Results:
    """trimRHQR with a sketch smaller than m, in double precision"""
    return _trim_and_rgs(synthetic(1500, np.float64, scale), round(1000 * scale), round(1550 * scale))


def trim_single(scale: float = 1) -> Results:
    """trimRHQR with a sketch smaller than m, in single precision"""
    # Only the rows shrink. With fewer columns the sketch would fall under the numerical rank.
    W = paper_matrix(np.linspace(0, 1, round(50_000 * scale)), 600)
    return _trim_and_rgs(np.asfortranarray(W, np.float32), 300, 800)


def gmres(path: Path, steps: int = 300) -> Results:
    """RHQR-GMRES and RGS-GMRES in single precision"""
    A = scipy.sparse.csr_array(scipy.io.mmread(path))
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{path} holds a {A.shape[0]} x {A.shape[1]} matrix. GMRES needs a square one.")
    A = A.astype(np.complex64 if A.dtype.kind == "c" else np.float32)
    b = A @ np.random.default_rng(0).normal(size=A.shape[0]).astype(A.dtype)
    steps = min(steps, len(b) - 1)
    size = max(OVERSAMPLING * (steps + 1), 32)
    ours, omega = rq.arnoldi(A, b, steps, sketch="srht", sketch_size=size), baselines.omega(len(b), size)
    return {
        "RHQR-GMRES": measure.krylov(A, b, *ours, ours.sketch),
        "RGS-GMRES": measure.krylov(A, b, *baselines.rgs_arnoldi(A, b, steps, omega), omega),
    }
