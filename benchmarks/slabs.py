"""Stores whose chunks are long, on 2 workers of 1 GB. "One read" is Dask summing the store in its own chunks."""

from __future__ import annotations

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec

import rhqr_dask as rq
from tests.servers import serving

from . import linked, peers
from .harness import Table, Usage, cluster, each_on_cluster, on_cluster, scratch

MEMORY = "1GB"

# The size that Zarr picks the chunks for, and how many slabs of them are read.
SIZES = {"1 GB": (1e9, 32), "100 GB": (1e11, 6), "1 TB": (1e12, 4)}
CODECS: dict[str, dict[str, Any]] = {
    "Zstandard": {},
    "Blosc": {"compressors": BloscCodec(cname="lz4", shuffle="shuffle")},
}


@contextlib.contextmanager
def _store(size: str, storage: str) -> Iterator[Path | str]:
    """The path of a store, or for "HTTP" the URL of one in Zstandard, at 100 MB/s for each worker."""
    nbytes, slabs = SIZES[size]
    chunks = linked.default_chunks(nbytes)
    with scratch() as folder:
        path = linked.write(folder / "W", slabs * chunks[0], chunks, **CODECS.get(storage, {}))
        if storage == "HTTP":
            with serving(folder, rate=100e6) as server:
                yield f"{server.url}/W"
        else:
            yield path


def _worst(usage: Mapping[str, Usage], others: set[str]) -> tuple[int, int]:
    ours = [used for job, used in usage.items() if job not in others]
    return max(used.peak_mb for used in ours), sum(used.spilled_mb for used in ours)


def _one_read_jobs(W: Path | str) -> dict[str, Callable[[], Any]]:
    return {
        "one read": lambda: da.from_zarr(W).sum().compute(),
        "R by path": lambda: rq.qr(W).R.compute(),
        "R, from_zarr": lambda: rq.qr(da.from_zarr(W)).R.compute(),
        "summarize by path": lambda: rq.summarize(W),
        "summarize, from_zarr": lambda: rq.summarize(da.from_zarr(W)),
    }


def long_chunks() -> None:
    """R and summarize in the chunks that Zarr picks for 1 GB, 100 GB and 1 TB, over one read. The target is 2."""
    names = list(_one_read_jobs(""))
    table = Table("Over one read", "chunks for", "storage", "one read, s", *names[1:], "peak MB", "spilled MB")
    for size in SIZES:
        for storage in (*CODECS, "HTTP"):
            with _store(size, storage) as W:
                usage = each_on_cluster(_one_read_jobs(W), MEMORY)
            read = usage["one read"].seconds
            table.row(
                size, storage, read, *(usage[job].seconds / read for job in names[1:]), *_worst(usage, {names[0]})
            )


def _q(W: Path | str, out: Path, **options: Any) -> None:
    rq.qr(da.from_zarr(W), basis="orthonormal").to_zarr(out, **options)


def long_chunks_to_zarr() -> None:
    """An orthonormal Q of those, over a plain copy (the target is 3), and the cost of verify=True (30%)."""
    columns = "copy, s", "Q, s", "over the copy", "verified, s", "over Q", "peak MB", "spilled MB"
    table = Table("Orthonormal Q to Zarr", "chunks for", "storage", *columns)
    for size in SIZES:
        for storage in (*CODECS, "HTTP"):
            with _store(size, storage) as W, scratch() as folder:
                out = folder / "out"
                jobs = {"copy": functools.partial(peers.copy, da.from_zarr(W), out), "Q": functools.partial(_q, W, out)}
                if storage == "Zstandard":
                    jobs["verified"] = functools.partial(_q, W, out, verify=True)
                usage = each_on_cluster(jobs, MEMORY, outputs=[out])
            copy, Q = usage["copy"].seconds, usage["Q"].seconds
            verified = [usage["verified"].seconds, usage["verified"].seconds / Q] if "verified" in usage else ["", ""]
            table.row(size, storage, copy, Q, Q / copy, *verified, *_worst(usage, {"copy"}))


GRID = (721, 1440)


def _write_field(folder: Path, steps: int, suffix: str) -> Path:
    """Ten patterns and noise, rounded to two decimals, with a chunk for each time step."""
    import xarray

    rng = da.random.default_rng(0)
    patterns = np.random.default_rng(1).standard_normal((10, GRID[0] * GRID[1]), "f4")
    amplitudes = da.from_array(
        np.random.default_rng(2).standard_normal((steps, 10), "f4") * 0.7 ** np.arange(10), (1, 10)
    )
    signal = amplitudes.astype("f4").map_blocks(np.matmul, patterns, chunks=(1, patterns.shape[1]), dtype="f4")
    values = (
        (signal + rng.standard_normal(signal.shape, chunks=signal.chunks, dtype="f4")).round(2).reshape(steps, *GRID)
    )
    dataset = xarray.Dataset({"field": (("time", "lat", "lon"), values)})
    dataset = dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})
    path = folder / f"field{suffix}"
    if suffix == ".zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path, encoding={"field": {"chunksizes": (1, *GRID), "zlib": True, "complevel": 1}})
    return path


def _open_field(path: Path) -> Any:
    import xarray

    return (xarray.open_zarr(path, consolidated=False) if path.is_dir() else xarray.open_dataset(path, chunks={}))[
        "field"
    ]


def _gram_seconds(steps: int) -> float:
    """X^T X of a float32 matrix of the field's size that is in memory, with both cores."""
    block = np.random.default_rng(0).standard_normal((GRID[0] * GRID[1] // 16, steps), "f4")
    block.T @ block
    start = time.perf_counter()
    for _ in range(16):
        block.T @ block
    return time.perf_counter() - start


def _xeofs(path: Path, limit: float, in_memory: bool) -> None:
    """Print the seconds that xeofs takes. After `limit` of them, kill this process and its workers."""
    import xeofs

    with contextlib.nullcontext() if in_memory else cluster("8GB"):
        timer = threading.Timer(limit, os.killpg, (0, signal.SIGKILL))
        timer.start()
        start = time.perf_counter()
        field = _open_field(path).load() if in_memory else _open_field(path)
        xeofs.single.EOF(n_modes=5, random_state=0).fit(field, dim="time").singular_values().to_numpy()
        print(time.perf_counter() - start)
        timer.cancel()


def _xeofs_seconds(path: Path, limit: float, in_memory: bool) -> float | str:
    code = f"from benchmarks.slabs import Path, _xeofs; _xeofs(Path({str(path)!r}), {limit}, {in_memory})"
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, start_new_session=True)
    if run.returncode == -signal.SIGKILL:
        return f"over {limit:.0f}" if time.perf_counter() - start > limit else "out of memory"
    if run.returncode:
        raise RuntimeError(run.stderr)
    return float(run.stdout)


def fields() -> None:
    """pca(k=5) of a float32 field with a chunk for each time step, over one read and one X^T X. The target is 4."""
    columns = (
        "one read, s",
        "X^T X, s",
        "by path, s",
        "over both",
        "from xarray, s",
        "over both",
        "peak MB",
        "spilled MB",
    )
    table = Table("PCA of (steps, 721, 1440)", "steps", "format", *columns, "xeofs on Dask, s", "in memory, s")
    for steps in (256, 1024):
        for suffix in (".zarr", ".nc"):
            with scratch() as folder:
                path = _write_field(folder, steps, suffix)
                jobs: dict[str, Callable[[], Any]] = {
                    "read": lambda path=path: _open_field(path).data.sum().compute(),
                    "path": lambda path=path: rq.pca(path / "field", 5, dim="time"),
                    "xarray": lambda path=path: rq.pca(_open_field(path), 5, dim="time"),
                }
                with dask.config.set({"distributed.worker.preload": ["xarray"]}):  # or the read would time that import
                    usage = each_on_cluster(jobs, MEMORY)
                limit = 1.5 * max(usage["path"].seconds, usage["xarray"].seconds)
                peer = [_xeofs_seconds(path, limit, in_memory) for in_memory in (False, True)]
            read, product = usage["read"].seconds, _gram_seconds(steps)
            ours = [usage[job].seconds / over for job in ("path", "xarray") for over in (1, read + product)]
            table.row(steps, suffix, read, product, *ours, *_worst(usage, {"read"}), *peer)


def _write_snapshots(path: Path, count: int, length: int) -> None:
    array = zarr.create_array(path, shape=(count, length), chunks=(1, length), dtype="f8")
    values = da.random.default_rng(0).standard_normal((count, length), chunks=(1, length)).round(3)
    values.store(array, lock=False, scheduler="threads")


def _snapshot_job(job: str, path: Path, out: Path) -> None:
    W = da.from_zarr(path).T
    (rq.qr(W, basis="orthonormal") if job == "Q" else rq.svd(W, k=10)).to_zarr(out)


_CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from pathlib import Path
from benchmarks.slabs import _snapshot_job
_snapshot_job(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
"""


def snapshots() -> None:
    """Q, and svd(k=10), of 8 GB of snapshots to Zarr: on a cluster, and without one in 2 GB of address space."""
    columns = "job", "one read, s", "cluster, s", "peak MB", "spilled MB", "no cluster, s"
    table = Table("8 GB of snapshots", "snapshots", *columns)
    for count, length in ((500, 2_000_000), (20, 50_000_000)):
        with scratch() as folder:
            path, out = folder / "W", folder / "out"
            _write_snapshots(path, count, length)
            read = on_cluster(lambda path=path: da.from_zarr(path).sum().compute(), "4GB")[0]
            for job in ("Q", "svd"):
                usage = on_cluster(functools.partial(_snapshot_job, job, path, out), MEMORY, [out])[0]
                shutil.rmtree(out)
                start = time.perf_counter()
                subprocess.run([sys.executable, "-c", _CAPPED, job, path, out], check=True)
                table.row(f"{count} x {length:,}", job, read.seconds, *usage, time.perf_counter() - start)
