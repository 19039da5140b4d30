"""Every lazy solver, and every call that computes at once, as a function of the matrix alone."""

import dask.array as da
import numpy as np

import rhqr_dask as rq


def ones_beside(A):
    """A right-hand side with the row chunks of A, even if their sizes are unknown."""
    if isinstance(A, da.Array) and np.isnan(A.shape[0]):
        return A.map_blocks(lambda block: np.ones(len(block)), drop_axis=1, dtype=float)
    return np.ones(A.shape[0])


LAZY = {
    "qr": rq.qr,
    "qr orthonormal": lambda A: rq.qr(A, basis="orthonormal"),
    "qr tsqr": lambda A: rq.qr(A, method="tsqr"),
    "qr block": lambda A: rq.qr(A, method="block", block_size=4),
    "householder": rq.householder,
    "pivoted_qr": rq.pivoted_qr,
    "lstsq": lambda A: rq.lstsq(A, ones_beside(A)),
    "lstsq sketched": lambda A: rq.lstsq(A, ones_beside(A), method="sketched"),
    "svd": rq.svd,
    "svd gram": lambda A: rq.svd(A, k=2),  # with the fixture narrow_gram
    "svd iterative": lambda A: rq.svd(A, k=2, method="iterative"),
}

AT_ONCE = {
    "summarize": lambda A, **options: rq.summarize(A, **options).mean,
    "pca": lambda A, **options: rq.pca(A, 2, **options).components,
    "pca iterative": lambda A, **options: rq.pca(A, 2, method="iterative", **options).components,
}


def fields(result):
    return [result.U, result.S, result.T, result.R] if isinstance(result, rq.Householder) else list(result)


def run(name, A):
    """The NumPy arrays of any of these calls."""
    return list(LAZY[name](A).compute()) if name in LAZY else [AT_ONCE[name](A)]
