"""The in-memory algorithms beside SciPy's, with BLAS on all cores; the start of a process."""

from __future__ import annotations

import subprocess
import sys
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as spla

import rhqr_dask as rq

from .harness import DATA, Table, race


def dense() -> None:
    """Block RHQR and recRHQR with the thin Q, at 200,000 x 128."""
    W = np.random.default_rng(0).normal(size=(200_000, 128))

    def thin(H: rq.dense.Reflectors) -> tuple[Any, Any]:
        return H.thin_q(), H.R

    jobs = {
        "rhqr_block": lambda: thin(rq.dense.rhqr_block(W)),
        "rec_rhqr": lambda: thin(rq.dense.rec_rhqr(W)),
        "scipy.linalg.qr": lambda: scipy.linalg.qr(W, mode="economic"),
    }
    times = race(jobs)
    table = Table("Dense, 200,000 x 128", "job", "seconds", "times SciPy", "backward error, eps")
    for name, job in jobs.items():
        Q, R = job()
        error = (np.linalg.norm(W - Q @ R, axis=0) / np.linalg.norm(W, axis=0)).max() / np.finfo(float).eps
        table.row(name, times[name], times["scipy.linalg.qr"] / times[name], float(error))


def convection_diffusion(side: int) -> Any:
    """-u'' + 100 u' along both axes of the unit square, by central differences."""
    drift = 100 / (side + 1) / 2
    line = scipy.sparse.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


def _solve(solver: Any, A: Any, b: Any, **options: Any) -> tuple[int, float]:
    steps: list[float] = []
    x, _ = solver(A, b, rtol=1e-8, maxiter=500, callback=steps.append, callback_type="pr_norm", **options)
    return len(steps), float(np.linalg.norm(b - A @ x) / np.linalg.norm(b))


def gmres() -> None:
    """Iterations on four real matrices, and time on convection-diffusion with n = 250,000."""
    table = Table(
        "GMRES iterations to 1e-8", "matrix", "restart", "ILU", "ours", "SciPy", "ratio", "our residual", "SciPy's"
    )
    for path in sorted(DATA.glob("sparse/*.mtx")):
        A = scipy.sparse.csc_array(scipy.io.mmread(path))
        b = A @ np.ones(A.shape[0])
        for ilu in (False, True) if path.stem == "orsirr_1" else (False,):
            M = spla.LinearOperator(A.shape, spla.spilu(A).solve) if ilu else None
            for restart in (20, 100):
                (ours, residual), (theirs, other) = (
                    _solve(s, A, b, M=M, restart=restart) for s in (rq.gmres, spla.gmres)
                )
                table.row(path.stem, restart, "yes" if ilu else "no", ours, theirs, ours / theirs, residual, other)
    A, found = convection_diffusion(500), {}
    jobs = {
        name: lambda name=name, solver=solver: found.update({name: _solve(solver, A, np.ones(250_000), restart=100)})
        for name, solver in [("ours", rq.gmres), ("SciPy", spla.gmres)]
    }
    times = race(jobs, 3)
    table = Table("GMRES(100), n = 250,000", "solver", "seconds", "times SciPy", "iterations", "residual")
    for name, time in times.items():
        table.row(name, time, times["SciPy"] / time, *found[name])


_FIRST_CALL = """
import time, numpy, rhqr_dask
W = numpy.random.default_rng(0).normal(size=(100_000, 32))
for _ in range(2):
    start = time.perf_counter()
    rhqr_dask.qr(W).compute()
    print(time.perf_counter() - start)
"""


def startup() -> None:
    """The first call in a new process, with the kernels cached, and the second."""
    runs = [subprocess.check_output([sys.executable, "-c", _FIRST_CALL], text=True).split() for _ in range(5)]
    first, second = np.median(np.array(runs, float), axis=0)
    Table("A new process", "first call, s", "second call, s", "difference, s").row(first, second, first - second)
