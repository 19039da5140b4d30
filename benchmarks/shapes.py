"""Every job at every width and in both precisions, on correlated columns that have a mean."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from scipy.linalg import LinAlgWarning
from threadpoolctl import threadpool_limits

import rhqr_dask as rq
from rhqr_dask._kernels import blas

from . import chart
from .harness import Table, race, scratch
from .layouts import one_read

Jobs = Mapping[str, Callable[[], Any]]

WIDTHS = (4, 16, 128, 768, 2000)
DTYPES = ("float64", "float32")

# Beyond this width, the peers that sum each product on its own are far from the fastest.
_MOST_TABLE_COLUMNS = 16


def correlated(n: int, m: int, dtype: str) -> tuple[Any, Any]:
    """X, whose singular values fall like 1 / i about a mean as large as its entries, and a y that it half explains."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(m, m)))[0] / np.arange(1, m + 1)[:, None]
    X = rng.standard_normal((n, m), dtype) @ (np.sqrt(m) * mixing).astype(dtype)
    X += rng.normal(size=m).astype(dtype)
    return X, X[:, 0] + rng.standard_normal(n, dtype)


def _raw(path: Path, X: Any, chunk_bytes: int = 2**25) -> da.Array:
    chunks = (chunk_bytes // X[0].nbytes, X.shape[1])
    zarr.create_array(path, shape=X.shape, dtype=X.dtype, chunks=chunks, compressors=None)[...] = X
    return da.from_zarr(path)


def _components(m: int) -> int:
    return min(m // 4, 50)


def _trmm(block: Any, R: Any) -> Any:
    blas.trmm(copy := block.copy(), R)
    return copy


def _triangular_product(W: da.Array) -> da.Array:
    return W.map_blocks(_trmm, np.triu(np.ones((W.shape[1], W.shape[1]), W.dtype)), meta=W._meta).persist()


def _cholesky_qr(W: da.Array) -> da.Array:
    """Its large steps alone."""
    one_read(held := W.persist())
    return _triangular_product(held)


def _in_double(X: da.Array) -> Any:
    return one_read(X.astype(float))


def _sums_of_products(source: Any, names: Sequence[str]) -> Jobs:
    """For the path of a Parquet file, or an Arrow table."""
    import duckdb
    import polars

    pairs = [(a, b) for i, a in enumerate(names) for b in names[i:]]
    sums = ", ".join([*(f"sum({a})" for a in names), *(f"sum({a} * {b})" for a, b in pairs)])
    terms = [polars.all().sum(), *(polars.col(a).dot(polars.col(b)).alias(f"{a} {b}") for a, b in pairs)]
    is_file = isinstance(source, str)
    relation = duckdb.read_parquet(source) if is_file else duckdb.from_arrow(source)
    frame = polars.scan_parquet(source) if is_file else polars.DataFrame(source).lazy()
    return {
        "DuckDB": lambda: relation.aggregate(sums).fetchall(),
        "Polars": lambda: frame.select(terms).collect(engine="streaming"),
    }


def _table(X: Any) -> Any:
    import pyarrow

    return pyarrow.table({f"x{j}": np.ascontiguousarray(column) for j, column in enumerate(X.T)})


def _peers(X: Any, y: Any, A: da.Array) -> dict[str, dict[str, float]]:
    """The seconds of each peer at each kind of job. All but Dask find the data in memory, and in their own format.

    Dask's lstsq and svd are left out: they go through its QR, and are far from the fastest.
    """
    import faiss
    from sklearn.decomposition import PCA
    from sklearn.linear_model import Ridge

    m = X.shape[1]
    k = _components(m)
    rounds = 3
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):  # in float32, its normal equations lose all
        fits = race({"sklearn": lambda: Ridge(1e-9, solver="cholesky").fit(X, y)}, rounds)
    components = {"sklearn": lambda: PCA(k, svd_solver="covariance_eigh").fit(X)}
    if X.dtype == np.float32:  # all that faiss has
        matrix = faiss.PCAMatrix(m, k)
        matrix.max_points_per_d = len(X)  # or it would take a sample
        components["faiss"] = lambda: matrix.train(X)
    found = {"fit": fits, "pca": race(components, rounds)}
    if m <= _MOST_TABLE_COLUMNS:
        for kind, table in (("fit", _table(np.c_[X, y])), ("pca", _table(X))):
            found[kind] |= race(_sums_of_products(table, table.column_names), rounds)
    with threadpool_limits(1):
        found["qr"] = race({"Dask": lambda: dask.persist(*da.linalg.qr(A))}, 1)
    return found


def cells(m: int, dtype: str) -> dict[str, chart.Cell]:
    """One column of the grid."""
    X, y = correlated(max(2**26 // m, 2**16), m, dtype)
    with scratch() as folder:
        A = _raw(folder / "X", X, 2**25 if m < 1000 else 2**26)
        b = da.from_array(y, chunks=A.chunks[:1], name=False)
        limits: Jobs = {
            "product": functools.partial(_triangular_product, A),
            "Cholesky QR": functools.partial(_cholesky_qr, A),
            "sums in double": functools.partial(_in_double, A),
        }
        limits = {**limits, "sums": functools.partial(one_read, A)} if dtype == "float32" else limits
        jobs = {
            "default Q": (lambda: rq.qr(A).persist(), "product", "qr"),
            "orthonormal Q": (lambda: rq.qr(A, basis="orthonormal").persist(), "Cholesky QR", "qr"),
            "lstsq": (lambda: rq.lstsq(A, b).compute(), "sums in double", "fit"),
            "summarize": (lambda: rq.summarize(A, b), "sums in double", "fit"),
            "pca": (lambda: rq.pca(A, _components(m)), "sums" if "sums" in limits else "sums in double", "pca"),
        }
        with threadpool_limits(1):
            times = race({**limits, **{name: job for name, (job, _, _) in jobs.items()}}, 5 if m < 1000 else 3)
        peers = _peers(X, y, A)
    found = {}
    for name, (_, limit, kind) in jobs.items():
        peer, seconds = min(peers[kind].items(), key=lambda item: item[1])
        found[name] = chart.Cell(times[name] / times[limit], times[name] / seconds, peer)
    return found


def grid() -> None:
    """Five jobs at five widths in both precisions, beside their limits and peers. It draws the heat map."""
    table = Table("From raw Zarr, on 2 threads", "columns", "dtype", "job", "/ limit", "/ fastest peer", "that peer")
    found: dict[tuple[str, str], dict[int, chart.Cell]] = {}
    for m in WIDTHS:
        for dtype in DTYPES:
            for job, cell in cells(m, dtype).items():
                table.row(m, dtype, job, *cell)
                found.setdefault((job, dtype), {})[m] = cell
    jobs = list(dict.fromkeys(job for job, _ in found))
    chart.draw_grid({(job, dtype): found[job, dtype] for job in jobs for dtype in DTYPES})


def _compare(table: Table, what: str, limits: Jobs, jobs: Jobs, rounds: int) -> None:
    times = race({**limits, **jobs}, rounds)
    for limit in limits:
        for job in jobs:
            table.row(what, job, times[job], limit, times[limit], times[job] / times[limit])


def _as_if_stored(X: Any) -> da.Array:
    """In chunks of 64 MB that cost nothing to load."""
    return da.from_array(X, chunks=(2**26 // X[0].nbytes, -1), name=False).map_blocks(np.asarray, dtype=X.dtype)


def embeddings(table: Table, n: int, m: int, rounds: int) -> None:
    from sklearn.decomposition import PCA

    from rhqr_dask import estimators

    X, _ = correlated(n, m, "float32")
    A = _as_if_stored(X)
    what = f"{n:,} x {m:,}, float32"
    peer = {"scikit-learn": lambda: PCA(50, svd_solver="covariance_eigh").fit(X)}
    jobs = {"pca": lambda: rq.pca(A, 50), "estimators.PCA": lambda: estimators.PCA(50).fit(X)}
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        _compare(table, what, peer, jobs, rounds)
        if m < 4096:
            _compare(table, what, {"in double": lambda: _in_double(A)}, {"summarize": lambda: rq.summarize(A)}, rounds)


def doubles(table: Table, n: int, m: int) -> None:
    X, y = correlated(n, m, "float64")
    A = _as_if_stored(X)
    jobs = {
        "summarize": lambda: rq.summarize(A, y),
        "lstsq": lambda: rq.lstsq(A, y).compute(),
        "orthonormal R": lambda: rq.qr(A, basis="orthonormal").R.compute(),
    }
    with threadpool_limits(1):
        _compare(table, f"{n:,} x {m:,}", {"X^T X": lambda: one_read(A)}, jobs, 3)


def parquet(table: Table) -> None:
    import pyarrow.parquet

    with scratch() as folder:
        data = _table(correlated(20_000_000, 9, "float64")[0])
        pyarrow.parquet.write_table(data, path := str(folder / "table.parquet"))
        peers = _sums_of_products(path, data.column_names)
        del data
        _compare(table, "Parquet, 20 million x 9", peers, {"summarize": lambda: rq.summarize(path, "x8")}, 5)


def default_q(table: Table) -> None:
    columns = {
        "correlated": correlated(2**17, 512, "float64")[0],
        "independent": np.random.default_rng(0).normal(size=(2**17, 512)),
    }
    for name, X in columns.items():
        W = _as_if_stored(X).persist()
        jobs = {"default Q": lambda W=W: rq.qr(W).persist()}
        with threadpool_limits(1):
            limit = {"triangular product": functools.partial(_triangular_product, W)}
            # Both jobs take 512 MB of new memory, for which a virtual machine now and then needs longer than they do.
            _compare(table, f"persisted, 512 {name} columns", limit, jobs, 21)


def widths() -> None:
    """Embeddings, thousands of columns in float64, Parquet and a persisted Q, each beside what it is judged by."""
    table = Table("Single shapes", "data", "job", "seconds", "beside", "its seconds", "ratio")
    parquet(table)
    default_q(table)
    for n, m, rounds in ((2**17, 768, 3), (2**16, 1536, 3), (2**15, 4096, 1)):
        embeddings(table, n, m, rounds)
    for n, m in ((2**18, 500), (2**17, 1200), (2**17, 2000)):
        doubles(table, n, m)
