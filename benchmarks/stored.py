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
import zarr

import rhqr_dask as rq

from . import peers
from .harness import ACCURACY, VARIANTS, Table, Usage, accuracy, normal, on_cluster, scratch, timed

ROWS, COLUMNS = 2**22, 128
USAGE = ("seconds", "peak MB per worker", "spilled MB")

# Factors the array at one path, writes Q under the other, and returns R.
Job = Callable[[Path, Path], Any]


def write(W: da.Array, path: Path, compressors: Any = None) -> Path:
    array = zarr.create_array(path, shape=W.shape, chunks=W.chunksize, dtype=W.dtype, compressors=compressors)
    da.store(W, array, lock=False)
    return path


def _to_zarr(W: da.Array, out: Path, compressor: str | None = None, **options: Any) -> Any:
    return rq.qr(W, **options).to_zarr(out, compressor=compressor).R.compute()


def _ours(path: Path, out: Path, compressor: str | None = None, **options: Any) -> Any:
    return _to_zarr(da.from_zarr(path), out, compressor, **options)


def _copy(path: Path, out: Path) -> None:
    peers.finish(peers.store(da.from_zarr(path), path, out)).compute()


def _median(runs: tuple[Usage, ...]) -> Usage:
    times, peaks, spills = zip(*runs, strict=True)
    return Usage(statistics.median(times), max(peaks), max(spills))


def _measured(job: Job, path: Path, out: Path, memory: str = "800MB") -> tuple[Usage, tuple[float, ...]]:
    """One run, and the accuracy of what it wrote."""
    usage, R = on_cluster(functools.partial(job, path, out), memory, [out])
    return usage, accuracy(da.from_zarr(path), da.from_zarr(out / "Q"), R)


def zarr_to_zarr() -> None:
    """4.3 GB from Zarr to Zarr on 2 workers of 800 MB: the main jobs beside a plain copy, five times each."""
    jobs: dict[str, Job] = {"plain copy": _copy, "default": _ours}
    jobs["orthonormal"] = functools.partial(_ours, basis="orthonormal")
    with scratch() as folder:
        path, out = write(normal(ROWS, COLUMNS), folder / "W"), folder / "out"
        turns = [
            [on_cluster(functools.partial(job, path, out), outputs=[out])[0] for job in jobs.values()] for _ in range(5)
        ]
    usages = [_median(runs) for runs in zip(*turns, strict=True)]
    table = Table("4.3 GB, Zarr to Zarr", "job", *USAGE, "times the copy")
    for name, usage in zip(jobs, usages, strict=True):
        table.row(name, *usage, usage.seconds / usages[0].seconds)


def stored_peers() -> None:
    """The same job by every method and basis, by Dask, by cubed and by TSQR on geqrt, once each."""
    jobs: dict[str, Job] = {"Dask": peers.dask_qr_to_zarr, "cubed": peers.cubed_qr_to_zarr}
    jobs["TSQR on geqrt"] = peers.geqrt_tsqr_to_zarr
    for method, basis in VARIANTS:
        jobs[f"{method}, {basis}"] = functools.partial(_ours, method=method, basis=basis)
    table = Table("4.3 GB beside the peers", "job", *USAGE, "times Dask", *ACCURACY)
    with scratch() as folder:
        path, times = write(normal(ROWS, COLUMNS), folder / "W"), []
        for name, job in jobs.items():
            usage, quality = _measured(job, path, folder / "out")
            times.append(usage.seconds)
            # cubed runs in processes of its own, whose memory is not seen here.
            table.row(name, *((usage.seconds, "", "") if name == "cubed" else usage), times[0] / times[-1], *quality)


def compressors() -> None:
    """The default job with each compressor for Q, and from a compressed W."""
    table = Table("Compression", "W", "Q", *USAGE, "size of Q / raw size")
    with scratch() as folder:
        W, out = normal(ROWS, COLUMNS), folder / "out"
        paths = {None: write(W, folder / "raw"), "zstd": write(W, folder / "zstd", "auto")}
        for source, target in [(None, None), (None, "zstd"), (None, "blosc"), ("zstd", None)]:
            opened = da.from_zarr(zarr.open_array(paths[source], mode="r"))
            usage, _ = on_cluster(functools.partial(_to_zarr, opened, out, target), outputs=[out])
            table.row(source or "raw", target or "raw", *usage, zarr.open_array(out / "Q").nbytes_stored() / W.nbytes)


def stored_solvers() -> None:
    """lstsq and svd on the 4.3 GB store."""
    table = Table("Solvers on 4.3 GB", "job", *USAGE)
    with scratch() as folder:
        A = da.from_zarr(path := write(normal(ROWS, COLUMNS), folder / "W"))
        b = da.random.default_rng(1).standard_normal(ROWS, chunks=A.chunks[:1])
        table.row("lstsq", *on_cluster(lambda: rq.lstsq(A, b).compute())[0])

        def svd() -> None:
            U, s, Vh = rq.svd(A)
            dask.compute(s, Vh, peers.store(U, path, folder / "out"))

        table.row("svd, U to Zarr", *on_cluster(svd)[0])


def tenfold() -> None:
    """4.3 GB and 43 GB, generated on the fly, with Q written to Zarr. Needs 45 GB of disk."""
    table = Table("Ten times the rows", "GB", *USAGE, "times the first")
    with scratch() as folder:
        first = None
        for rows in (ROWS, 10 * ROWS):
            W = da.random.default_rng(0).random((rows, COLUMNS), chunks=(2**16, COLUMNS))
            usage, _ = on_cluster(functools.partial(_to_zarr, W, folder / "out"), outputs=[folder / "out"])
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
                time, f = timed(functools.partial(rq.qr, W, **options))
                graph, count, name = dict(f.__dask_graph__()), W.npartitions, f"{f.method}, {f.basis}"
                table.row(terabytes, name, count, len(graph) / count, time, len(pickle.dumps(graph)) // count)
