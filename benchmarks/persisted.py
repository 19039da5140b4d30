"""A persisted 512 MB matrix in 64 MB chunks, on the threaded scheduler."""

from __future__ import annotations

import functools
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

import rhqr_dask as rq

from . import peers
from .harness import ACCURACY, VARIANTS, Table, accuracy, normal, race

WIDTHS = (32, 128, 512)


def matrix(m: int, **options: Any) -> da.Array:
    return normal(2**26 // m, m, **options).persist()


def _persisted(factor: Callable[..., Any], *args: Any, threads: int = 2, **options: Any) -> Callable[[], Any]:
    """Building the graph is timed too. Every peer gets one BLAS thread per task, which suits Dask's QR best."""

    def job() -> Any:
        with threadpool_limits(1):
            return dask.persist(*factor(*args, **options), num_workers=threads)

    return job


def _product(W: da.Array) -> tuple[da.Array]:
    return (W.map_blocks(np.matmul, np.ones((W.shape[1], W.shape[1]), W.dtype), dtype=W.dtype),)


def qr() -> None:
    """Q and R by every method and basis, Dask's QR, TSQR on geqrt, and one matrix product."""
    for m in WIDTHS:
        W = matrix(m)
        jobs = {f"{method}, {basis}": _persisted(rq.qr, W, method=method, basis=basis) for method, basis in VARIANTS}
        jobs |= {"TSQR on geqrt": _persisted(peers.geqrt_tsqr, W), "Dask": _persisted(da.linalg.qr, W)}
        quality = {name: accuracy(W, *job()) for name, job in jobs.items()}
        times = race(jobs | {"one matrix product": _persisted(_product, W)})
        table = Table(f"m = {m}", "job", "seconds", "times Dask", *ACCURACY)
        for name, time in times.items():
            table.row(name, time, times["Dask"] / time, *quality.get(name, [""] * 3))


def solvers() -> None:
    """lstsq and svd beside Dask's, at m = 128."""
    A = matrix(128)
    b = A[:, :2].sum(axis=1).persist() + da.random.default_rng(1).standard_normal(len(A), chunks=A.chunks[:1])
    b = b.persist()
    table = Table("Solvers, m = 128", "job", "seconds", "Dask's seconds", "times Dask", "difference from Dask's, eps")
    for name, args, compared in [("lstsq", (A, b), 0), ("svd", (A,), 1)]:
        jobs = {"ours": _persisted(getattr(rq, name), *args), "Dask": _persisted(getattr(da.linalg, name), *args)}
        ours, theirs = (job()[compared].compute() for job in jobs.values())
        times = race(jobs, 3)
        difference = np.abs(ours - theirs).max() / np.abs(theirs).max() / np.finfo(float).eps
        table.row(name, times["ours"], times["Dask"], times["Dask"] / times["ours"], float(difference))


def scaling() -> None:
    """The default method in float32, on one thread, with 1 MB chunks, and on a singular matrix."""
    columns = "float32 gains", "2 threads gain", "the product gains", "1 MB chunks lose", "a singular W loses"
    table = Table("Scaling", "m", "seconds", *columns)
    for m in WIDTHS:
        W = matrix(m)
        jobs = {
            "base": _persisted(rq.qr, W),
            "float32": _persisted(rq.qr, matrix(m, dtype=np.float32)),
            "1 thread": _persisted(rq.qr, W, threads=1),
            "product": _persisted(_product, W),
            "product, 1 thread": _persisted(_product, W, threads=1),
            "1 MB": _persisted(rq.qr, matrix(m, chunk_bytes=2**20)),
            "singular": _persisted(rq.qr, W.map_blocks(np.take, [0, *range(m - 1)], axis=1, dtype=W.dtype).persist()),
        }
        t = race(jobs, 9)
        gains = t["base"] / t["float32"], t["1 thread"] / t["base"], t["product, 1 thread"] / t["product"]
        table.row(m, t["base"], *gains, t["1 MB"] / t["base"], t["singular"] / t["base"])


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
    run = functools.partial(subprocess.check_output, [sys.executable, "-c", _FIRST_CALL], text=True)
    first, second = np.median([list(map(float, run().split())) for _ in range(5)], axis=0)
    Table("A new process", "first call, s", "second call, s", "difference, s").row(first, second, first - second)
