"""Thousands of columns, dense and sparse."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import distributed
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

import rhqr_dask as rq

from . import peers
from .harness import (
    ACCURACY,
    Table,
    accuracy,
    cluster,
    normal,
    on_cluster,
    race,
    scratch,
    sent_bytes,
    timed,
    written_bytes,
)
from .stored import USAGE, write


def _block(path: Path, out: Path, **options: Any) -> tuple[Any, float]:
    """R, and what was written beside Q, over the size of W."""
    W = da.from_zarr(path)
    f = rq.qr(W, method="block", **options).to_zarr(out)
    return f.R.compute(scheduler="synchronous"), written_bytes() / W.nbytes - 1


def _block_row(table: Table, name: str, path: Path, memory: str, **options: Any) -> float:
    out = path.parent / "out"
    usage, (R, written) = on_cluster(functools.partial(_block, path, out, **options), memory, [out])
    table.row(name, *usage, written, *accuracy(da.from_zarr(path), da.from_zarr(out / "Q"), R))
    return usage.seconds


def many_columns() -> None:
    """200,000 x 2,000 (3.2 GB) from Zarr to Zarr on 2 workers of 1.5 GB: block RHQR, and Dask's QR."""
    table = Table("200,000 x 2,000", "job", *USAGE, "scratch / W", *ACCURACY)
    with scratch() as folder:
        W = da.random.default_rng(0).standard_normal((200_000, 2000), chunks=(20_000, 250))
        path, out = write(W, folder / "W"), folder / "out"
        ours = _block_row(table, "block", path, "1.5GB")
        rows = write(da.from_zarr(path).rechunk((5000, -1)), folder / "rows")
        usage, _ = on_cluster(functools.partial(peers.dask_qr_to_zarr, rows, out), "1.5GB", [out])
        table.row(f"Dask: {usage.seconds / ours:.2g} times as long", *usage, *[""] * 4)


def six_thousand() -> None:
    """60,000 x 6,000 (2.9 GB) from Zarr to Zarr by block RHQR, on 2 workers of 2 GB."""
    table = Table("60,000 x 6,000", "job", *USAGE, "scratch / W", *ACCURACY)
    with scratch() as folder:
        W = da.random.default_rng(0).standard_normal((60_000, 6000), chunks=(10_000, 250))
        _block_row(table, "block", write(W, folder / "W"), "2GB")


def traffic() -> None:
    """What 2 workers send each other for the R of a lazily loaded matrix with 1,500 columns."""
    table = Table("Traffic for R, m = 1,500", "rows", "GB", "seconds", "sent / W")
    with cluster("3GB"):
        for rows in (60_000, 240_000):
            W, before = normal(rows, 1500), sent_bytes()
            seconds, _ = timed(rq.qr(W).R.compute)
            table.row(f"{rows:,}", W.nbytes / 1e9, seconds, (sent_bytes() - before) / W.nbytes)


def _sparse_block(rows: int, columns: int, density: float, seed: int, decay: float = 0) -> Any:
    """Column j has normal entries times (j + 1)^-decay."""
    rng, each = np.random.default_rng(seed), round(columns * density)
    indices = np.sort(rng.integers(columns, size=(rows, each), dtype=np.int32)).ravel()
    values = rng.normal(size=len(indices)) * (indices + 1.0) ** -decay
    block = scipy.sparse.csr_array((values, indices, each * np.arange(rows + 1, dtype=np.int32)), (rows, columns))
    block.sum_duplicates()
    return block


def _sparse(n: int, m: int, density: float, chunks: int, decay: float = 0) -> da.Array:
    meta, rows = scipy.sparse.csr_array((0, 0)), n // chunks
    blocks = [dask.delayed(_sparse_block)(rows, m, density, i, decay) for i in range(chunks)]
    A = da.concatenate([da.from_delayed(block, (rows, m), meta=meta) for block in blocks]).persist()
    distributed.wait(A)
    return A


def _gram(block: Any) -> Any:
    G = block.T @ block
    return G.toarray() if scipy.sparse.issparse(G) else G


def _by_gram(A: da.Array, k: int) -> Any:
    """Summed on the workers; the k leading eigenvalues alone."""
    parts = [da.from_delayed(dask.delayed(_gram)(block), (A.shape[1],) * 2, float) for block in A.to_delayed().ravel()]
    G = da.stack(parts).sum(axis=0).compute()
    return np.sqrt(scipy.linalg.eigh(G, subset_by_index=(len(G) - k, len(G) - 1))[0][::-1])


def leading() -> None:
    """svd(k=20).s of persisted matrices on 2 workers, beside a Gram matrix and its eigh."""
    table = Table("svd(k=20).s", "matrix", "seconds", "Gram and eigh", "ratio", "difference, eps")
    cases = {
        "100,000 x 2,000": lambda: normal(100_000, 2000).persist(),
        "400,000 x 1,000, 2% nonzeros": functools.partial(_sparse, 400_000, 1000, 0.02, 8),
    }
    for name, create in cases.items():
        with cluster("4GB"):
            distributed.wait(A := create())
            jobs = {"ours": lambda A=A: rq.svd(A, k=20).s.compute(), "Gram": functools.partial(_by_gram, A, 20)}
            ours, theirs = (job() for job in jobs.values())
            t = race(jobs, 3, forget=False)
        table.row(name, t["ours"], t["Gram"], t["ours"] / t["Gram"], float(abs(ours / theirs - 1).max() / 2.2e-16))


def _compressed(A: da.Array, k: int, rounds: int) -> Any:
    """Dask's own products with SciPy's sparse blocks fail, so it gets those of pydata's `sparse`."""
    import sparse

    blocks = A.map_blocks(sparse.GCXS.from_scipy_sparse, meta=np.empty((0, 0)))
    return da.linalg.svd_compressed(blocks, k, iterator="QR", n_power_iter=rounds, seed=0)[1].compute()


def _svds(A: Any, k: int, solver: str, tol: float) -> Any:
    s = scipy.sparse.linalg.svds(A, k, tol=tol, solver=solver, return_singular_vectors=False, random_state=0)
    return np.sort(s)[::-1]


class Attempt(NamedTuple):
    solver: str
    setting: str
    seconds: float
    reads: int | str
    s: Any


# Each solver means something else by its tolerance, so each climbs a ladder of its own. ARPACK's is squared by svds.
_LADDERS = {"ours": (1e-2, 1e-4, 1e-6, 1e-9), "arpack": (0.1, 0.03, 0.01, 0.003), "propack": (1e-1, 1e-2, 1e-3, 1e-4)}


def iterative() -> None:
    """svd(k=50) of 300,000 x 20,000 with 1% nonzeros, beside svds at equal accuracy, and svd_compressed."""
    k, attempts = 50, []
    with cluster("2GB"):
        A = _sparse(300_000, 20_000, 0.01, 8, decay=0.1)
        rq.svd(A[:500, :500], k=2, method="iterative")  # loads the kernels
        for tol in _LADDERS["ours"]:
            seconds, result = timed(functools.partial(rq.svd, A, k=k, tol=tol), forget=False)
            attempts.append(Attempt("ours", f"tol={tol:g}", seconds, result.convergence.reads, result.s.compute()))
        whole = scipy.sparse.vstack(dask.compute(*A.to_delayed().ravel()), format="csr")
    with cluster("6GB"):
        A = _sparse(300_000, 20_000, 0.01, 8, decay=0.1)
        _compressed(A[:500, :500], 2, 1)
        seconds, s = timed(functools.partial(_compressed, A, k, 4), forget=False)
        attempts.append(Attempt("svd_compressed", "4 power steps", seconds, 10, s))
    with threadpool_limits(2):
        for solver in ("arpack", "propack"):
            for tol in _LADDERS[solver]:
                seconds, s = timed(functools.partial(_svds, whole, k, solver, tol))
                attempts.append(Attempt(solver, f"tol={tol:g}", seconds, "", s))
        truth = _svds(whole, k, "arpack", 0)
    _at_equal_accuracy(attempts, truth)


def _at_equal_accuracy(attempts: list[Attempt], truth: Any) -> None:
    table = Table("svd(k=50), 300,000 x 20,000", "solver", "setting", "seconds", "reads", "largest relative error")
    errors = [float(abs(attempt.s / truth - 1).max()) for attempt in attempts]
    for attempt, error in zip(attempts, errors, strict=True):
        table.row(attempt.solver, attempt.setting, attempt.seconds, attempt.reads, error)
    table = Table("Seconds of the fastest run that is so accurate", "error at most", *_LADDERS)
    for bound in (1e-3, 1e-6, 1e-10):
        enough = [attempt for attempt, error in zip(attempts, errors, strict=True) if error <= bound]
        table.row(bound, *(min((a.seconds for a in enough if a.solver == own), default="") for own in _LADDERS))
