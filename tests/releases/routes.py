"""A call for every route of every solver, and a record of its bits, reads and checkpoint labels.

It uses little but the public API, so that it also runs on an earlier release:

    python -m tests.releases.routes record.json
"""

import contextlib
import hashlib
import importlib
import json
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from zarr.storage import LocalStore

import rhqr_dask as rq
from rhqr_dask._core import least_squares
from rhqr_dask._kernels import blas
from rhqr_dask._reads import groups
from tests.probes import Log

GROUP_BYTES = 2**15


def _normal(n, m, seed=0):
    return np.random.default_rng(seed).normal(size=(n, m))


def _with_gaps(X):
    X = X.copy()
    X[:, 2] = X[5, 1] = X[-2, 4] = np.nan
    return X


def _sparse(n, m):
    return scipy.sparse.csr_array(_normal(n, m) * (_normal(n, m, 1) > 1.5))


TALL = _normal(2400, 12) * np.logspace(0, -3, 12) + 3
WIDE = _normal(14, 1500) * np.logspace(0, -2, 14)[:, None] + 3

# Each matrix with its chunks.
MATRICES = {
    "tall": (TALL, (150, 12)),
    "float32": (TALL.astype("f4"), (150, 12)),
    "complex": (TALL + 1j * TALL[::-1], (150, 6)),
    "singular": (TALL[:, [0, 1, 1, 2, 3, 3, 4, 5]], (400, 4)),
    "unknown": (TALL, (600, 12)),
    "sparse": (_sparse(2400, 12), (600, 12)),
    "wide": (WIDE, (14, 250)),
    "wide complex": (WIDE + 1j * WIDE[::-1], (14, 250)),
    "wide sparse": (_sparse(14, 1500), (14, 500)),
    "gaps": (_with_gaps(TALL), (150, 12)),
    "wide gaps": (_with_gaps(WIDE), (14, 250)),
    "many columns": (_sparse(900, 200), (300, 200)),
    "graded columns": (_sparse(900, 200) * np.logspace(0, -200, 200), (300, 200)),
}
PLAIN = ["tall", "float32", "complex", "singular", "unknown", "sparse", "wide"]
SAMPLES = ["tall", "float32", "complex", "unknown", "sparse", "wide", "wide complex", "wide sparse"]


def _beside(X, columns):
    """Positive numbers with the rows of X, which cost no read of it."""
    if not np.isnan(X.shape[0]):
        return np.abs(_normal(X.shape[0], columns, 2))
    values = da.from_array(np.abs(_normal(len(TALL), columns, 2)), chunks=(600, columns))
    return values[_KEPT]


_KEPT = da.from_array(np.arange(len(TALL)) % 7 > 0, chunks=600)


def _lazy_calls():
    for basis in ("conditioned", "sketch-orthonormal", "orthonormal"):
        for method in (None, "reconstruct", "tsqr", "block"):
            options = {"method": method, "basis": basis, "block_size": 5 if method == "block" else None}
            matrices = PLAIN if basis == "orthonormal" and method != "reconstruct" else ["tall"]
            yield f"qr {method} {basis}", matrices, lambda X, options=options: rq.qr(X, **options)
    yield "qr srht", ["tall", "singular"], lambda X: rq.qr(X, sketch="srht", seed=3)
    yield "householder", PLAIN, rq.householder
    yield "pivoted", PLAIN, rq.pivoted_qr
    yield "pivoted conditioned", ["singular"], lambda X: rq.pivoted_qr(X, basis="conditioned")
    yield "lstsq", PLAIN, lambda X: rq.lstsq(X, _beside(X, 1)[:, 0])
    yield "lstsq matrix", ["tall", "wide"], lambda X: rq.lstsq(X, _beside(X, 3), rcond=1e-3)
    yield "lstsq sketched", ["tall", "unknown"], lambda X: rq.lstsq(X, _beside(X, 2), method="sketched")
    yield "svd", PLAIN, rq.svd
    yield "svd leading", ["tall", "wide", "many columns", "graded columns"], lambda X: rq.svd(X, k=8)
    yield "svd iterative", SAMPLES, lambda X: rq.svd(X, k=2, method="iterative")


def _model_calls():
    for method in ("exact", "iterative"):
        for name, matrices, options in [
            ("", SAMPLES, {}),
            (" raw", ["tall", "wide", "sparse", "wide sparse"], {"center": False, "scale": True}),
            (" weighted", ["tall", "wide", "sparse", "wide sparse"], {"scale": True, "weights": True}),
            (" gaps", ["gaps", "wide gaps"], {"missing": "drop"}),
            (" weighted gaps", ["gaps", "wide gaps"], {"missing": "drop", "scale": True, "weights": True}),
        ]:
            yield f"pca {method}{name}", matrices, lambda X, method=method, options=options: _pca(X, method, **options)
    yield "summary", PLAIN, lambda X: _regress(X)
    yield "summary weighted", ["tall", "sparse"], lambda X: _regress(X, weights=_beside(X, 1)[:, 0])
    yield "summary gaps", ["gaps"], lambda X: _regress(X[:, 3:], missing="drop")


def _pca(X, method, weights=None, **options):
    p = rq.pca(X, 2, method=method, weights=weights and _beside(X, 1)[:, 0], **options)
    return p.components, p.singular_values, p.mean, p.scale, p.total_variance, p.rows, p.scores.compute()


def _regress(X, **options):
    summary = rq.summarize(X, _beside(X, 2), **options)
    fit = summary.regress()
    return fit.coef, fit.stderr, fit.r2, fit.rows, summary.pca(2).components, fit.predict(X).compute()


def _note(block, log, block_id=None):
    if not any(block_id):
        log.add("read")
    return block


class _Source:
    """A matrix that counts the reads of its first chunk."""

    def __init__(self, name, folder):
        values, chunks = MATRICES[name]
        if scipy.sparse.issparse(values):
            values = values.tocsr()
        self._log = Log(folder / "reads.log")
        self.in_memory = da.from_array(values, chunks=chunks, asarray=False).persist()
        self.lazy = self.in_memory.map_blocks(_note, self._log, meta=self.in_memory._meta)
        if name == "unknown":
            self.lazy = self.lazy[_KEPT]
            self.in_memory = self.in_memory[_KEPT].persist()

    def measure(self, compute):
        self._log.clear()
        digest = hashlib.sha256()
        for value in map(np.asarray, compute()):
            digest.update(repr((value.shape, value.dtype)).encode() + value.tobytes())
        return {"bits": digest.hexdigest()[:16], "reads": self._log.counts()["read"]}


class _Checkpoints(LocalStore):
    labels = frozenset()

    async def set(self, key, value):
        if "/checkpoints/" in key:
            self.labels |= {key.rpartition("/")[2]}
        await super().set(key, value)


def _record_lazy(call, source, folder):
    record = {
        "lazy": source.measure(lambda: dask.compute(*_fields(call(source.lazy)))),
        "held": source.measure(lambda: call(source.lazy).compute()),
        "in memory": source.measure(lambda: call(source.in_memory).compute()),
    }
    if hasattr(call(source.in_memory), "to_zarr"):
        store = _Checkpoints(folder / "out")
        record["stored"] = source.measure(lambda: call(source.lazy).to_zarr(store).compute())
        record["stored"]["checkpoints"] = " ".join(sorted(store.labels))
    return record


def _fields(result):
    return (result.U, result.S, result.T, result.R) if isinstance(result, rq.Householder) else tuple(result)


def _record_model(call, source, folder):
    return {"now": source.measure(lambda: call(source.lazy))}


CASES = {
    f"{name}: {matrix}": (recorder, call, matrix)
    for recorder, calls in ((_record_lazy, _lazy_calls()), (_record_model, _model_calls()))
    for name, matrices, call in calls
    for matrix in matrices
}


def record(case):
    """For each use of this call, the bits of its result and the reads that it took. Set GROUP_BYTES first."""
    recorder, call, matrix = CASES[case]
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return recorder(call, _Source(matrix, Path(folder)), Path(folder))


if __name__ == "__main__":
    groups.GROUP_BYTES = GROUP_BYTES
    least_squares._ORTHOGONAL_TO = np.inf  # the release left inaccurate eigenvectors of singular groups as they were
    with contextlib.suppress(ImportError):  # the release sketched every group, as today's does where it cannot guess
        importlib.import_module("rhqr_dask._core.guessing").sample_size = lambda rows, m: 0
        importlib.import_module("rhqr_dask._kernels.factors").substitute = blas.trsm  # and it solved by BLAS
    Path(sys.argv[1]).write_text(json.dumps({case: record(case) for case in CASES}, indent=1))
