"""Products with a CSR matrix, given by its arrays. `indptr` may be that of some of its rows."""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .jit import compiled


@compiled
def add_sparse_gram(G: Array, data: Array, indices: Array, indptr: Array) -> None:
    """Add X^H X to the upper triangle of G. The indices of each row are sorted."""
    for i in range(indptr.size - 1):
        end = np.uint64(indptr[i + 1])
        for p in range(np.uint64(indptr[i]), end):
            row, value = G[np.uint64(indices[p])], np.conj(data[p])
            for q in range(p, end):
                row[np.uint64(indices[q])] += value * data[q]


@compiled
def sparse_times(Y: Array, data: Array, indices: Array, indptr: Array, X: Array) -> None:
    """Y += A X. Four rows of X are fetched at a time, since each is a cache miss."""
    for i in range(indptr.size - 1):
        y, p, end = Y[i], np.int64(indptr[i]), np.int64(indptr[i + 1])
        while p + 4 <= end:
            a, b, c, d = data[p], data[p + 1], data[p + 2], data[p + 3]
            s, t, u, v = X[indices[p]], X[indices[p + 1]], X[indices[p + 2]], X[indices[p + 3]]
            for j in range(y.size):
                y[j] += a * s[j] + b * t[j] + c * u[j] + d * v[j]
            p += 4
        for q in range(p, end):
            a, s = data[q], X[indices[q]]
            for j in range(y.size):
                y[j] += a * s[j]


@compiled
def sparse_adjoint_times(Z: Array, data: Array, indices: Array, indptr: Array, Y: Array) -> None:
    """Z += A^H Y."""
    for i in range(indptr.size - 1):
        y = Y[i]
        for p in range(indptr[i], indptr[i + 1]):
            a, z = np.conj(data[p]), Z[indices[p]]
            for j in range(y.size):
                z[j] += a * y[j]
