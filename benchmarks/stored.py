"""From uncompressed Zarr to Zarr, with a matrix larger than the cluster's memory."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import zarr

import rhqr_dask as rq

from . import peers
from .harness import ACCURACY, Table, Usage, accuracy, normal, on_cluster, scratch, timed

ROWS, COLUMNS = 2**22, 128
USAGE = ("seconds", "peak MB per worker", "spilled MB")

# Factors the array at one path, writes Q under the other, and returns R.
Job = Callable[[Path, Path], Any]


def write(W: da.Array, path: Path) -> Path:
    array = zarr.create_array(path, shape=W.shape, chunks=W.chunksize, dtype=W.dtype, compressors=None)
    da.store(W, array, lock=False)
    return path


def _ours(path: Path, out: Path, compressor: str | None = None, **options: Any) -> Any:
    return rq.qr(da.from_zarr(path), **options).to_zarr(out, compressor=compressor).R.compute()


def _measured(job: Job, path: Path, out: Path, memory: str = "800MB") -> tuple[Usage, tuple[float, ...]]:
    """One run, and the accuracy of what it wrote."""
    usage, R = on_cluster(functools.partial(job, path, out), memory, [out])
    return usage, accuracy(da.from_zarr(path), da.from_zarr(out / "Q"), R)


def stored_peers() -> None:
    """4.3 GB from Zarr to Zarr on 2 workers of 800 MB: each basis and method, Dask, cubed and TSQR on geqrt."""
    jobs: dict[str, Job] = {"Dask": peers.dask_qr_to_zarr, "cubed": peers.cubed_qr_to_zarr}
    jobs["TSQR on geqrt"] = peers.geqrt_tsqr_to_zarr
    for basis in ("conditioned", "sketch-orthonormal", "orthonormal"):
        jobs[basis] = functools.partial(_ours, basis=basis)
    for method in ("tsqr", "block"):
        jobs[method] = functools.partial(_ours, method=method)
    table = Table("4.3 GB beside the peers", "job", *USAGE, "times Dask", *ACCURACY)
    with scratch() as folder:
        path, times = write(normal(ROWS, COLUMNS), folder / "W"), []
        for name, job in jobs.items():
            usage, quality = _measured(job, path, folder / "out")
            times.append(usage.seconds)
            # cubed runs in processes of its own, whose memory is not seen here.
            table.row(name, *((usage.seconds, "", "") if name == "cubed" else usage), times[0] / times[-1], *quality)


def compressors() -> None:
    """The default job of those with each compressor for Q."""
    table = Table("Compression", "Q", *USAGE, "size of Q / raw size")
    with scratch() as folder:
        W, out = normal(ROWS, COLUMNS), folder / "out"
        path = write(W, folder / "W")
        for compressor in (None, "zstd", "blosc"):
            usage, _ = on_cluster(functools.partial(_ours, path, out, compressor), outputs=[out])
            table.row(compressor or "raw", *usage, zarr.open_array(out / "Q").nbytes_stored() / W.nbytes)


def graphs() -> None:
    """The graph of a lazy Q of 1 TB and 10 TB in 128 MB chunks of whole rows. Nothing is read."""
    table = Table("Graphs", "TB", "basis", "chunks", "tasks per chunk", "seconds to build", "pickled bytes per chunk")
    for basis in ("conditioned", "orthonormal"):
        for terabytes in (1, 10):
            with scratch() as folder:
                shape = (terabytes * 10**12 // (8 * COLUMNS), COLUMNS)
                W = da.from_zarr(zarr.create_array(folder, shape=shape, chunks=(125_000, COLUMNS), dtype="f8"))
                time, graph = timed(lambda W=W, basis=basis: dict(rq.qr(W, basis=basis).Q.__dask_graph__()))
                count = W.npartitions
                table.row(terabytes, basis, count, len(graph) / count, time, len(pickle.dumps(graph)) // count)
