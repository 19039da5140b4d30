"""Regression and principal components of 4.3 GB, on 2 workers of 800 MB."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np

import rhqr_dask as rq
from tests.matrices import with_spectrum

from .harness import Table, cluster, normal, on_cluster, race, scratch
from .layouts import COLUMNS, one_read, peer_inputs, write

ROWS = 2**22


def _write_parquet(path: Path) -> Path:
    """The same entries, in 64 files of one row group, as Dask writes them."""
    W = normal(ROWS, COLUMNS).round(3)
    dd.from_dask_array(W, columns=[f"x{j}" for j in range(COLUMNS)]).to_parquet(path, write_index=False)
    return path


def _parquet_inputs(path: Path) -> list[da.Array]:
    """The peers are told the sizes of the partitions for nothing."""
    frame = dd.read_parquet(path)
    return [frame.to_dask_array(lengths=[ROWS // frame.npartitions] * frame.npartitions)]


def models() -> None:
    """summarize and pca of compressed Zarr and Parquet, beside one read and dask-ml; the digits of a Gram matrix."""
    from dask_ml.decomposition import PCA

    columns = "one read, s", "summarize, s", "/ read", "pca, s", "/ read", "peak MB", "spilled MB"
    table = Table("4.3 GB on 2 workers of 800 MB", "source", *columns, "a quarter: pca, s", "dask-ml, s", "times")
    sources: dict[str, tuple[Any, Any]] = {
        "Zarr's defaults": (functools.partial(write, rows=ROWS), peer_inputs),
        "Parquet": (_write_parquet, _parquet_inputs),
    }
    for name, (create, as_arrays) in sources.items():
        with scratch() as folder:
            inputs = as_arrays(path := create(folder / "W"))
            np.save(y := folder / "b.npy", np.random.default_rng(1).normal(size=ROWS))
            jobs: dict[str, Callable[[], Any]] = {
                "summarize": functools.partial(rq.summarize, path, "x0" if name == "Parquet" else y),
                "pca": functools.partial(rq.pca, path, 10),
            }
            usage, t = on_cluster(functools.partial(race, jobs, 2))
            with cluster("800MB"):
                reads = {str(i): functools.partial(one_read, X) for i, X in enumerate(inputs)}
                read = min(race(reads, 2 // len(reads)).values())
            # dask-ml gathers a matrix as large as its input in one task. With all rows, that kills workers of 8 GB.
            with cluster("8GB") as client:
                client.run(lambda: __import__("dask.dataframe") and None)
                X = inputs[-1][: ROWS // 4]
                ours, theirs = race(
                    {
                        "ours": functools.partial(rq.pca, X, 10),
                        "peer": functools.partial(PCA(10, svd_solver="full").fit, X),
                    },
                    1,
                ).values()
        times = (value for job in jobs for value in (t[job], t[job] / read))
        table.row(name, read, *times, *usage[1:], ours, theirs, theirs / ours)
    _digits()


def _digits() -> None:
    s = np.geomspace(1, 1e-7, COLUMNS)
    A = with_spectrum(100_000, s)
    b, gram = A @ np.ones(COLUMNS), A.T @ A
    summary = rq.summarize(da.from_array(A, chunks=(20_000, -1)), b)
    found = {
        "summarize": (summary.regress(intercept=False).coef, summary.pca(center=False).singular_values[-1]),
        "X^T X": (np.linalg.solve(gram, A.T @ b), np.sqrt(abs(np.linalg.eigvalsh(gram)[0]))),
    }
    table = Table("Correct digits at cond(A) = 1e7", "route", "coefficients", "least singular value")
    for name, (x, least) in found.items():
        table.row(name, float(-np.log10(np.abs(x - 1).max())), float(-np.log10(abs(least / s[-1] - 1))))
