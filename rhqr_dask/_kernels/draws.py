"""The loops that draw and apply Omega.

Every random number is `draw(key, counter)`, so any row can be drawn alone. Stored results depend on these
streams: they must never change. They share one file because Numba's cache does not see edits to a callee
in another file.
"""

import math

import numpy as np

from .arrays import Array
from .jit import compiled

NONZEROS = 8


@compiled
def draw(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator (Steele, Lea and Flood) seeded with `key`."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def draw_many(key: np.uint64, first: int, count: int) -> Array:
    out = np.empty(count, np.uint64)
    for i in range(count):
        out[i] = draw(key, first + i)
    return out


@compiled
def sparse_codes(key: np.uint64, size: int, first: int, count: int) -> Array:
    """For `count` columns of Omega, 2 * row + sign bit of each nonzero: one in each eighth of the rows."""
    codes = np.empty((count, NONZEROS), np.uint32)
    for t in range(NONZEROS // 2):
        low, middle = np.uint64(2 * t * size // NONZEROS), np.uint64((2 * t + 1) * size // NONZEROS)
        high = np.uint64((2 * t + 2) * size // NONZEROS)
        two, half = np.uint64(2), np.uint64(32)
        for i in range(count):
            bits = draw(key, (first + i) * (NONZEROS // 2) + t)
            codes[i, 2 * t] = two * low + (((bits & np.uint64(0xFFFFFFFF)) * two * (middle - low)) >> half)
            codes[i, 2 * t + 1] = two * middle + (((bits >> half) * two * (high - middle)) >> half)
    return codes


@compiled
def gaussian_columns(key: np.uint64, size: int, first: int, count: int) -> Array:
    """`count` columns of a standard normal matrix with `size` rows, transposed (Box-Muller)."""
    pairs = (size + 1) // 2
    out = np.empty((count, size))
    for i in range(count):
        for p in range(pairs):
            bits = draw(key, (first + i) * pairs + p)
            radius = math.sqrt(-2.0 * math.log((float(bits >> np.uint64(32)) + 0.5) / 2.0**32))
            angle = float(bits & np.uint64(0xFFFFFFFF)) * (2.0 * math.pi / 2.0**32)
            out[i, 2 * p] = radius * math.cos(angle)
            if 2 * p + 1 < size:
                out[i, 2 * p + 1] = radius * math.sin(angle)
    return out


@compiled
def scatter_rows(out: Array, X: Array, codes: Array) -> None:
    """Apply a sparse sign matrix, by its codes: add each row of X, with its signs, to its eight rows of `out`."""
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


@compiled
def place_rows(out: Array, X: Array, places: Array, signs: Array) -> None:
    """out[places[i]] <- signs[i] * X[i]."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            out[places[i], j] = signs[i] * X[i, j]


@compiled
def walsh_hadamard(X: Array) -> None:
    """X <- H X in place, unnormalized, for a C-ordered X whose row count is a power of two."""
    flat = X.reshape(X.size)
    half = np.uint64(X.shape[1])
    size = np.uint64(X.size)
    while half < size:
        for start in range(np.uint64(0), size, half + half):
            for i in range(start, start + half):
                a, b = flat[i], flat[i + half]
                flat[i], flat[i + half] = a + b, a - b
        half += half
