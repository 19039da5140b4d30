"""The loops that draw and apply Omega.

Every random number is `draw(key, counter)`, so any row can be drawn alone. Stored results depend on these
streams: they must never change. They share one file because Numba's cache does not see edits to a callee
in another file.
"""

import math
from typing import Any

import numpy as np
from numba import types

from .arrays import Array
from .jit import compiled
from .vectors import Vectors, emitted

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
    # A draw gives two codes. Tables for a run of draws make this one flat loop, which the compiler vectorizes.
    run, per_column, half = 64, NONZEROS // 2, np.uint64(32)
    starts, spans = np.empty((2, run), np.uint32), np.empty((2, run), np.uint32)
    for t in range(2 * run):
        low, high = t % NONZEROS * size // NONZEROS, (t % NONZEROS + 1) * size // NONZEROS
        starts[t % 2, t // 2], spans[t % 2, t // 2] = 2 * low, 2 * (high - low)
    codes = np.empty(count * NONZEROS, np.uint32)
    for done in range(0, count * per_column, run):
        part = codes[2 * done : 2 * (done + run)]
        for p in range(len(part) // 2):
            bits = draw(key, first * per_column + done + p)
            part[2 * p] = starts[0, p] + (((bits & np.uint64(0xFFFFFFFF)) * spans[0, p]) >> half)
            part[2 * p + 1] = starts[1, p] + (((bits >> half) * spans[1, p]) >> half)
    return codes.reshape(count, NONZEROS)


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
    signs = np.array([1, -1], out.dtype)
    m = X.shape[1]
    for i in range(len(X)):
        for j in range(0, m - 15, 16):
            _scatter(out, X, codes, signs, i, j, 16)
        if m & 8:
            _scatter(out, X, codes, signs, i, m & -16, 8)
        if m & 4:
            _scatter(out, X, codes, signs, i, m & -8, 4)
        if m & 2:
            _scatter(out, X, codes, signs, i, m & -4, 2)
        if m & 1:
            _scatter(out, X, codes, signs, i, m & -2, 1)


def _scatter_plainly(out: Array, X: Array, codes: Array, signs: Array, i: int, j: int, count: int) -> None:
    for code in codes[i]:
        out[code >> 1, j : j + count] += signs[code & 1] * X[i, j : j + count]


@emitted(_scatter_plainly)
def _scatter(_: Any, out: Any, X: Any, codes: Any, signs: Any, i: Any, j: Any, count: Any) -> Any:
    """The entries go as one vector, since a loop over so few would be all overhead."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = Vectors(context, builder, signature.args, arguments, count.literal_value)
        out, X, codes, signs, i, j, _ = arguments
        values = vectors.load(X, i, j)
        for t in range(NONZEROS):
            code = builder.zext(vectors.entry(codes, i, i.type(t)), i.type)
            row, sign = builder.lshr(code, i.type(1)), vectors.entry(signs, builder.and_(code, i.type(1)))
            vectors.store(vectors.add(vectors.load(out, row, j), sign, values), out, row, j)
        return context.get_dummy_value()

    if X.dtype != out.dtype or not X.layout == out.layout == "C":
        return None  # Numba then refuses the call
    return types.none(out, X, codes, signs, types.intp, types.intp, count), emit


@compiled
def scatter_sparse(out: Array, data: Array, indices: Array, indptr: Array, codes: Array) -> None:
    """As `scatter_rows`, for the rows of a CSR matrix."""
    real = out.dtype.type
    for i in range(indptr.size - 1):
        for t in range(NONZEROS):
            y, sign = out[codes[i, t] >> 1], real(1 - 2 * np.int32(codes[i, t] & 1))
            for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                y[np.uint64(indices[p])] += sign * data[p]


@compiled
def scatter_vector(out: Array, x: Array, codes: Array) -> None:
    """As `scatter_rows`, for one column. Each sign has a bin of its own, so the inner loop only adds."""
    bins = np.zeros(2 * out.size)
    for i in range(x.size):
        value = x[i]
        for t in range(NONZEROS):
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
