"""Compressed and slow stores, where a job costs about its reads."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import distributed
import numcodecs
import numpy as np
import zarr

import rhqr_dask as rq
from tests.servers import serving

from . import chart, peers
from .harness import Table, cluster, normal, on_cluster, race, scratch

COLUMNS = 128
LAYOUTS: dict[str, dict[str, Any]] = {
    "Zarr's defaults": {},
    "v2, Blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "sharded": {"chunks": (4096, 32), "shards": (65536, COLUMNS)},
    "(1000, 16) chunks": {"chunks": (1000, 16)},
}


def write(path: Path, rows: int, correlated: bool = False, **layout: Any) -> Path:
    """Normal entries rounded to three decimals, which compress."""
    array = zarr.create_array(path, shape=(rows, COLUMNS), dtype="f8", **layout)
    W = normal(rows, COLUMNS)
    W = W + 3 * W[:, :1] if correlated else W
    da.store(W.round(3).rechunk(best_chunks(array)), array, lock=False)
    return path


def best_chunks(array: zarr.Array, nbytes: int = 2**26) -> tuple[int, int]:
    """Whole rows, in whole stored chunks or shards."""
    unit = (array.shards or array.chunks)[0]
    return max(nbytes // (8 * COLUMNS * unit), 1) * unit, COLUMNS


def peer_inputs(path: Path | str) -> list[da.Array]:
    """A peer is timed with chunks of about 32 MB and of about 64 MB, and the better time counts."""
    array = zarr.open_array(path, mode="r")
    return [da.from_zarr(array, chunks=chunks) for chunks in sorted({best_chunks(array, 2**b) for b in (25, 26)})]


def _gram(block: Any) -> Any:
    return (block.T @ block)[None]


def one_read(X: da.Array) -> Any:
    """Sums X^T X."""
    chunks = (1, X.shape[1], X.shape[1])
    return X.map_blocks(_gram, new_axis=2, chunks=chunks, dtype=float).sum(axis=0).compute()


def _wait(*collections: Any) -> None:
    distributed.wait(dask.persist(*collections))


def _dask_qr(X: da.Array) -> None:
    _wait(*da.linalg.qr(X))


def _ours(path: Path | str, **options: Any) -> None:
    _wait(rq.qr(da.from_zarr(path), **options))


def _best(times: Mapping[str, float], name: str) -> float:
    return min(time for job, time in times.items() if job.startswith(name))


def _with_peers(jobs: dict[str, Callable[[], Any]], path: Path | str, dask_qr: bool = True) -> dict[str, float]:
    """Medians of 3 runs. Dask's QR, which is slow, runs once for each of its chunk sizes."""
    inputs = dict(enumerate(peer_inputs(path)))
    jobs = jobs | {f"one read {i}": functools.partial(one_read, X) for i, X in inputs.items()}
    slow = {f"Dask {i}": functools.partial(_dask_qr, X) for i, X in inputs.items() if dask_qr}
    return race(jobs, 3) | race(slow, 1)


def compressed() -> None:
    """1.07 GB in four layouts, on 2 workers: persist beside Dask's QR; lstsq and svd beside one read; the chart."""
    columns = "Dask", "default", "times Dask", "orthonormal", "times Dask", "one read", "lstsq", "/ read", "svd(...).s"
    table = Table("Compressed stores, seconds", "layout", *columns, "/ read", "R: from_zarr / path")
    cases = {name: (layout, False) for name, layout in LAYOUTS.items()} | {"defaults, correlated": ({}, True)}
    shown = {}
    for name, (layout, correlated) in cases.items():
        with scratch() as folder, cluster("6GB"):
            path = write(folder / "W", 2**20, correlated, **layout)
            np.save(b := folder / "b.npy", np.random.default_rng(1).normal(size=2**20))
            jobs: dict[str, Callable[[], Any]] = {
                "default": functools.partial(_ours, path),
                "orthonormal": functools.partial(_ours, path, basis="orthonormal"),
                "lstsq": lambda path=path, b=b: rq.lstsq(da.from_zarr(path), b).compute(),
                "svd": lambda path=path: rq.svd(da.from_zarr(path)).s.compute(),
                "R": lambda path=path: rq.qr(da.from_zarr(path)).R.compute(),
                "R by path": lambda path=path: rq.qr(path).R.compute(),
            }
            t = _with_peers(jobs, path)
        peer, read = _best(t, "Dask"), _best(t, "one read")
        factored = [value for job in ("default", "orthonormal") for value in (t[job], peer / t[job])]
        solved = [value for job in ("lstsq", "svd") for value in (t[job], t[job] / read)]
        table.row(name, peer, *factored, read, *solved, t["R"] / t["R by path"])
        shown[name] = t | {"Dask": peer}
    chart.draw({name: shown[name] for name in LAYOUTS})


def slow_storage() -> None:
    """1.07 GB over HTTP on loopback at 100 MB/s for each worker: persist beside one read and Dask's QR."""
    columns = "one read", "Dask", "default", "orthonormal", "/ read", "times Dask"
    table = Table("100 MB/s per worker, seconds", "layout", *columns)
    for name, layout in {"uncompressed": {"chunks": (8192, COLUMNS), "compressors": None}, "defaults": {}}.items():
        with scratch() as folder, serving(folder, rate=100e6) as server, cluster("6GB"):
            write(folder / "W", 2**20, **layout)
            url = f"{server.url}/W"
            bases = {"default": "conditioned", "orthonormal": "orthonormal"}
            t = _with_peers({job: functools.partial(_ours, url, basis=basis) for job, basis in bases.items()}, url)
        peer, read, ours = _best(t, "Dask"), _best(t, "one read"), t["orthonormal"]
        table.row(name, read, peer, t["default"], ours, ours / read, peer / ours)


def _to_zarr(path: Path, out: Path, basis: str) -> None:
    rq.qr(da.from_zarr(path), basis=basis).to_zarr(out)


def compressed_to_zarr() -> None:
    """4.3 GB in four layouts to Zarr, on 2 workers of 800 MB, beside a plain copy. One run each."""
    columns = "copy, s", "default, s", "orthonormal, s", "/ copy", "peak MB per worker", "spilled MB"
    table = Table("4.3 GB from compressed Zarr to Zarr", "layout", *columns)
    for name, layout in LAYOUTS.items():
        with scratch() as folder:
            path, out = write(folder / "W", 2**22, **layout), folder / "out"
            jobs = {f"copy {i}": functools.partial(peers.copy, X, out) for i, X in enumerate(peer_inputs(path))}
            jobs |= {basis: functools.partial(_to_zarr, path, out, basis) for basis in ("conditioned", "orthonormal")}
            usage = {job: on_cluster(run, outputs=[out])[0] for job, run in jobs.items()}
        t, (_, peak, spilled) = {job: used.seconds for job, used in usage.items()}, usage["orthonormal"]
        copy = _best(t, "copy")
        table.row(name, copy, t["conditioned"], t["orthonormal"], t["orthonormal"] / copy, peak, spilled)
