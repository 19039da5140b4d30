"""Applying a sparse sign matrix given by its codes (2 * row + sign bit, eight per column)."""

import numpy as np

from .arrays import Array
from .jit import compiled


@compiled
def scatter_rows(out: Array, X: Array, codes: Array) -> None:
    """Add each row of X, with its signs, to its eight rows of `out`."""
    real = out.dtype.type
    for i in range(X.shape[0]):
        x = X[i]
        for t in range(0, 8, 4):
            c0, c1, c2, c3 = codes[i, t], codes[i, t + 1], codes[i, t + 2], codes[i, t + 3]
            y0, y1, y2, y3 = out[c0 >> 1], out[c1 >> 1], out[c2 >> 1], out[c3 >> 1]
            s0, s1 = real(1 - 2 * np.int32(c0 & 1)), real(1 - 2 * np.int32(c1 & 1))
            s2, s3 = real(1 - 2 * np.int32(c2 & 1)), real(1 - 2 * np.int32(c3 & 1))
            for j in range(X.shape[1]):
                value = x[j]
                y0[j] += s0 * value
                y1[j] += s1 * value
                y2[j] += s2 * value
                y3[j] += s3 * value


@compiled
def scatter_sparse(out: Array, data: Array, indices: Array, indptr: Array, codes: Array) -> None:
    """The same for the rows of a CSR matrix."""
    real = out.dtype.type
    for i in range(indptr.size - 1):
        for t in range(8):
            y, sign = out[codes[i, t] >> 1], real(1 - 2 * np.int32(codes[i, t] & 1))
            for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                y[np.uint64(indices[p])] += sign * data[p]


@compiled
def scatter_vector(out: Array, x: Array, codes: Array) -> None:
    """The same for one column. Each sign has a bin of its own, so the inner loop only adds."""
    bins = np.zeros(2 * out.size)
    for i in range(x.size):
        value = x[i]
        for t in range(8):
            bins[codes[i, t]] += value
    for row in range(out.size):
        out[row] += bins[2 * row] - bins[2 * row + 1]
