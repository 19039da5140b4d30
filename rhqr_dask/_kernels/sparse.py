"""Products with a CSR matrix, given by its arrays. `indptr` may be that of some of its rows."""

import numpy as np

from .arrays import Array
from .jit import compiled

_ROWS = 4096
_CACHE_BYTES = 2**19


@compiled
def add_sparse_gram(G: Array, lost: Array, data: Array, indices: Array, indptr: Array) -> None:
    """Add X^H X to the upper triangle of G, by Kahan's compensated sum. The indices of each row are sorted."""
    for i in range(indptr.size - 1):
        end = np.uint64(indptr[i + 1])
        for p in range(np.uint64(indptr[i]), end):
            sums, errors, value = G[np.uint64(indices[p])], lost[np.uint64(indices[p])], np.conj(data[p])
            for q in range(p, end):
                j = np.uint64(indices[q])
                term = value * data[q] + errors[j]
                total = sums[j] + term
                sums[j], errors[j] = total, term - (total - sums[j])


@compiled
def _column_step(indptr: Array, dense: Array) -> int:
    """Columns whose rows of `dense` stay in cache together, but enough to hold a few entries of a typical row."""
    entries = max(int(indptr[-1] - indptr[0]), 1)
    cached = _CACHE_BYTES // max(dense.shape[1] * dense.itemsize, 1)
    return max(cached, 4 * len(dense) * (indptr.size - 1) // entries, 1)


@compiled
def sparse_times(Y: Array, data: Array, indices: Array, indptr: Array, X: Array) -> None:
    """Y += A X for C-ordered X and Y, a tile of A at a time. The indices of each row are sorted."""
    n, m, width, step = len(Y), len(X), np.uint64(X.shape[1]), _column_step(indptr, X)
    x, y = X.reshape(X.size), Y.reshape(Y.size)
    for first in range(0, n, _ROWS):
        cursors = indptr[first : min(first + _ROWS, n)].astype(np.int64)
        for stop in range(step, m + step, step):
            for i in range(len(cursors)):
                p, end, row = cursors[i], indptr[first + i + 1], np.uint64(first + i) * width
                while p + 3 < end and indices[p + 3] < stop:
                    a, b, c, d = data[p], data[p + 1], data[p + 2], data[p + 3]
                    s, t = np.uint64(indices[p]) * width, np.uint64(indices[p + 1]) * width
                    u, v = np.uint64(indices[p + 2]) * width, np.uint64(indices[p + 3]) * width
                    for j in range(width):
                        y[row + j] += a * x[s + j] + b * x[t + j] + c * x[u + j] + d * x[v + j]
                    p += 4
                while stop >= m and p < end:
                    a, s = data[p], np.uint64(indices[p]) * width
                    for j in range(width):
                        y[row + j] += a * x[s + j]
                    p += 1
                cursors[i] = p


@compiled
def sparse_adjoint_times(Z: Array, data: Array, indices: Array, indptr: Array, Y: Array) -> None:
    """Z += A^H Y, in the same way."""
    n, m, width, step = len(Y), len(Z), np.uint64(Y.shape[1]), _column_step(indptr, Z)
    y, z = Y.reshape(Y.size), Z.reshape(Z.size)
    for first in range(0, n, _ROWS):
        cursors = indptr[first : min(first + _ROWS, n)].astype(np.int64)
        for stop in range(step, m + step, step):
            for i in range(len(cursors)):
                p, end, row = cursors[i], indptr[first + i + 1], np.uint64(first + i) * width
                while p < end and indices[p] < stop:
                    a, s = np.conj(data[p]), np.uint64(indices[p]) * width
                    for j in range(width):
                        z[s + j] += a * y[row + j]
                    p += 1
                cursors[i] = p
