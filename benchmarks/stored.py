"""Jobs larger than the cluster's memory."""

from __future__ import annotations

import functools
import pickle
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr

import rhqr_dask as rq

from . import peers
from .harness import Table, Usage, accuracy, normal, on_cluster, scratch, seconds

ROWS, COLUMNS = 2**22, 128
USAGE = ("seconds", "peak MB per worker", "spilled MB")


def write(W: da.Array, path: Path) -> Path:
    da.store(W, zarr.create_array(path, shape=W.shape, chunks=W.chunksize, dtype=W.dtype, compressors=None), lock=False)
    return path


def _ours(path: Path, out: Path, compressor: str | None = None, **options: Any) -> Any:
    return rq.qr(da.from_zarr(path), **options).to_zarr(out, compressor=compressor).R.compute()


def _copy(path: Path, out: Path) -> None:
    peers.store(da.from_zarr(path), path, out).map_blocks(
        lambda _: np.zeros((1, 1)), chunks=(1, 1), dtype=float
    ).compute()


def _median(runs: list[Usage]) -> Usage:
    times, peaks, spills = zip(*runs, strict=True)
    return Usage(statistics.median(times), max(peaks), max(spills))


def _compare(title: str, jobs: dict[str, Callable[[Path, Path], Any]], rounds: dict[str, int]) -> None:
    """The first job is the plain copy. Accuracy is measured on what each job's first run wrote."""
    runs: dict[str, list[Usage]] = {name: [] for name in jobs}
    quality, results = {}, []
    with scratch() as folder:
        path, out = write(normal(ROWS, COLUMNS), folder / "W"), folder / "out"
        for turn in range(max(rounds.values())):
            for name, job in jobs.items():
                if turn < rounds.get(name, 1):
                    runs[name].append(on_cluster(lambda job=job: results.append(job(path, out)), outputs=[out]))
                    if not turn and results[-1] is not None:
                        quality[name] = accuracy(da.from_zarr(path), da.from_zarr(out / "Q"), results[-1])
    table = Table(title, "job", *USAGE, "times the copy", "cond(Q)", "backward error, eps", "Q^T Q - I, eps")
    for name in jobs:
        usage, copy = _median(runs[name]), _median(runs["plain copy"])
        shown = (usage.seconds, "", "") if name == "cubed" else usage
        table.row(name, *shown, usage.seconds / copy.seconds, *quality.get(name, [""] * 3))


def zarr_to_zarr() -> None:
    """4.3 GB from Zarr to Zarr on 2 workers of 800 MB, beside a copy, Dask, cubed and TSQR on geqrt."""
    jobs: dict[str, Any] = {"plain copy": _copy}
    for method in ("reconstruct", "tsqr", "block"):
        for basis in ("conditioned", "sketch-orthonormal", "orthonormal"):
            jobs[f"{method}, {basis}"] = functools.partial(_ours, method=method, basis=basis)
    jobs |= {"TSQR on geqrt": peers.geqrt_tsqr_to_zarr, "Dask": peers.dask_qr_to_zarr, "cubed": peers.cubed_qr_to_zarr}
    repeated = ["plain copy", "reconstruct, conditioned", "reconstruct, orthonormal", "tsqr, conditioned"]
    _compare("4.3 GB, Zarr to Zarr", jobs, dict.fromkeys(repeated, 5))


def compressors() -> None:
    """The default job with each compressor for Q."""
    table = Table("Compressors", "compressor", *USAGE, "size of Q / raw size")
    with scratch() as folder:
        path, out = write(normal(ROWS, COLUMNS), folder / "W"), folder / "out"
        for name in (None, "zstd", "blosc"):
            usage = on_cluster(functools.partial(_ours, path, out, name), outputs=[out])
            table.row(name, *usage, zarr.open_array(out / "Q").nbytes_stored() / (8 * ROWS * COLUMNS))


def stored_solvers() -> None:
    """lstsq and svd on the 4.3 GB store."""
    table = Table("Solvers on 4.3 GB", "job", *USAGE)
    with scratch() as folder:
        A = da.from_zarr(path := write(normal(ROWS, COLUMNS), folder / "W"))
        b = da.random.default_rng(1).standard_normal(ROWS, chunks=A.chunks[:1])
        table.row("lstsq", *on_cluster(lambda: rq.lstsq(A, b).compute()))

        def svd() -> None:
            U, s, Vh = rq.svd(A)
            dask.compute(s, Vh, peers.store(U, path, folder / "out"))

        table.row("svd, U to Zarr", *on_cluster(svd))


def many_columns() -> None:
    """200,000 x 2,000 (3.2 GB) on 2 workers of 1.5 GB: block RHQR, and Dask's QR."""
    table = Table("200,000 x 2,000", "job", *USAGE, "cond(Q)", "backward error, eps", "Q^T Q - I, eps")
    with scratch() as folder:
        W = da.random.default_rng(0).standard_normal((200_000, 2000), chunks=(20_000, 250))
        path, out = write(W, folder / "W"), folder / "out"
        rows = write(da.from_zarr(path).rechunk((5000, -1)), folder / "rows")
        for name, job, source in [
            ("block", functools.partial(_ours, method="block"), path),
            ("Dask", peers.dask_qr_to_zarr, rows),
        ]:
            results: list[Any] = []
            try:
                usage = on_cluster(
                    lambda job=job, source=source, results=results: results.append(job(source, out)), "1.5GB", [out]
                )
            except Exception as error:
                table.row(name, f"failed: {type(error).__name__}", *[""] * 5)
            else:
                table.row(name, *usage, *accuracy(da.from_zarr(source), da.from_zarr(out / "Q"), results[0]))


def tenfold() -> None:
    """4.3 GB and 43 GB, generated on the fly, with Q written to Zarr. Needs 45 GB of disk."""
    table = Table("Ten times the rows", "GB", *USAGE, "times the first")
    with scratch() as folder:
        first = None
        for rows in (ROWS, 10 * ROWS):
            W = da.random.default_rng(0).random((rows, COLUMNS), chunks=(2**16, COLUMNS))
            usage = on_cluster(lambda W=W: rq.qr(W).to_zarr(folder / "out"), outputs=[folder / "out"])
            first = first or usage
            table.row(W.nbytes / 1e9, *usage, usage.seconds / first.seconds)


def graphs() -> None:
    """The graphs of 1 TB and 10 TB in 128 MB chunks. Nothing is read."""
    table = Table(
        "Graphs", "TB", "method, basis", "chunks", "tasks per chunk", "seconds to build", "pickled bytes per chunk"
    )
    for options in ({}, {"basis": "orthonormal"}, {"method": "tsqr"}):
        for terabytes in (1, 10):
            with scratch() as folder:
                shape = (terabytes * 10**12 // (8 * COLUMNS), COLUMNS)
                W = da.from_zarr(zarr.create_array(folder, shape=shape, chunks=(125_000, COLUMNS), dtype="f8"))
                built: list[rq.Factorization] = []
                time = seconds(lambda W=W, built=built, options=options: built.append(rq.qr(W, **options)))
                graph, count = dict(built[0].__dask_graph__()), W.npartitions
                name = f"{built[0].method}, {built[0].basis}"
                table.row(terabytes, name, count, len(graph) / count, time, len(pickle.dumps(graph)) // count)
