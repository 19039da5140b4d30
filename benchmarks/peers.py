"""What rhqr_dask is measured against."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr

from rhqr_dask._kernels import blas
from rhqr_dask._kernels.threads import one_blas_thread


def _geqrt(chunk: Any) -> tuple[Any, Any]:
    V = np.empty(chunk.shape, chunk.dtype, order="F")
    for row in range(0, len(V), 512):  # a transpose in tiles is several times faster than in one go
        V[row : row + 512] = chunk[row : row + 512]
    with one_blas_thread():
        return V, blas.geqrt(V, min(max(V.shape[1] // 4, 32), V.shape[1]))


def _triangle(factors: tuple[Any, Any]) -> Any:
    return np.triu(factors[0][: factors[0].shape[1]])


def _gemqrt(factors: tuple[Any, Any], top: Any) -> Any:
    """Q [top; 0], in C order: LAPACK sees its transpose and multiplies from the right."""
    (V, T), (n, m) = factors, factors[0].shape
    Q, work, info = np.zeros((n, m), V.dtype), np.empty(m * len(T), V.dtype), np.zeros(1, np.int64)
    Q[:m] = top
    with one_blas_thread():
        blas._call("gemqrt", V.dtype, b"R", b"T", m, n, m, len(T), V, n, T, len(T), Q, m, work, info)
    return Q


def _merge(triangles: list[Any]) -> tuple[list[Any], Any]:
    factors = _geqrt(np.concatenate(triangles))
    return np.split(_gemqrt(factors, np.eye(triangles[0].shape[1])), len(triangles)), _triangle(factors)


def _first_pass(source: zarr.Array, rows: slice) -> Any:
    return _triangle(_geqrt(source[rows]))


def _second_pass(source: zarr.Array, target: zarr.Array, rows: slice, top: Any) -> None:
    target[rows] = _gemqrt(_geqrt(source[rows]), top)


def _like(source: zarr.Array, path: Path) -> zarr.Array:
    options = {"compressors": None, "config": {"write_empty_chunks": True}}
    return zarr.create_array(path, shape=source.shape, chunks=source.chunks, dtype=source.dtype, **options)


def geqrt_tsqr_to_zarr(path: Path, out: Path) -> Any:
    """TSQR on LAPACK's blocked routines. It reads W twice and factors each chunk again, so that nothing spills."""
    source = zarr.open_array(path, mode="r")
    target, step = _like(source, out / "Q"), source.chunks[0]
    chunks = [slice(row, row + step) for row in range(0, source.shape[0], step)]
    tops, R = _merge(list(dask.compute(*(dask.delayed(_first_pass)(source, rows) for rows in chunks))))
    dask.compute(*(dask.delayed(_second_pass)(source, target, *pair) for pair in zip(chunks, tops, strict=True)))
    return R


def store(array: da.Array, path: Path, out: Path) -> Any:
    """The lazy writing of an array shaped like the one at `path`, uncompressed."""
    return da.store(array, _like(zarr.open_array(path, mode="r"), out / "Q"), lock=False, compute=False)


def finish(writing: da.Array) -> da.Array:
    """A lazy store whose result is small."""
    return writing.map_blocks(lambda _: np.zeros((1, 1)), chunks=(1, 1), dtype=float)


def dask_qr_to_zarr(path: Path, out: Path) -> Any:
    Q, R = da.linalg.qr(da.from_zarr(path))
    return dask.compute(R, finish(store(Q, path, out)))[0]


def cubed_qr_to_zarr(path: Path, out: Path) -> Any:
    """On cubed's own executor with 2 processes of 800 MB."""
    import cubed
    from cubed.array_api.linalg import qr

    spec = cubed.Spec(
        str(out),
        allowed_mem="800MB",
        zarr_compressor=None,
        executor_name="processes",
        executor_options={"max_workers": 2},
    )
    Q, R = qr(cubed.from_zarr(str(path), spec=spec))
    cubed.store([Q, R], [str(out / "Q"), str(out / "R")])
    return zarr.open_array(out / "R")[...]


def copy(X: da.Array, out: Path) -> None:
    options: dict[str, Any] = {"compressors": None, "config": {"write_empty_chunks": True}}
    target = zarr.create_array(out, shape=X.shape, chunks=X.chunksize, dtype=X.dtype, **options)
    finish(da.store(X, target, lock=False, compute=False)).compute()
