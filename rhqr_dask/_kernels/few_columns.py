"""The Gram matrix of X U^-1 for few columns, in one loop. BLAS is slow at such widths, above all its solve.

A block of rows is turned so that each column is contiguous. It stays in cache while it is solved and multiplied.
"""

import numpy as np

from .arrays import Array, aligned_empty
from .centring import Tile
from .jit import compiled, compiled_sums

MOST_COLUMNS = 66

_BLOCK_ROWS = 496  # columns a power of two apart would share cache lines


class NarrowGram:
    """Accumulates Y^T Y for Y = X diag(scale) U^-1, where X is real and U is upper triangular with a unit diagonal.

    The columns of U before `first` are those of the identity.
    """

    def __init__(self, scale: Array, U: Array, first: int) -> None:
        self._scale = scale
        self._first = first
        padded = len(U) + 2  # the loops take two or three columns at a time
        self._U = np.zeros((padded, padded))
        self._U[: len(U), : len(U)] = U
        self._block = aligned_empty((padded, _BLOCK_ROWS), float)
        self._block.fill(0)
        self._sums = np.zeros((2, padded, padded))

    def add(self, tile: Tile) -> None:
        _add_rows(self._sums, self._block, self._U, self._first, *tile.operands(self._scale))

    def upper(self) -> Array:
        width = len(self._scale)
        return np.triu(self._sums[0, :width, :width])


@compiled
def _add_rows(
    sums: Array, Y: Array, U: Array, first: int, values: Array, shift: Array, scale: Array, roots: Array
) -> None:
    """sums[0] is the total, and sums[1] what rounding has added to it."""
    width = len(scale)
    G = np.zeros_like(U)
    for row in range(0, len(values), _BLOCK_ROWS):
        _turn(Y, values[row : row + _BLOCK_ROWS], shift, scale, roots[row : row + _BLOCK_ROWS])
        _substitute(Y, U, first, width)
        _multiply(G, Y, width)
        for i in range(width):
            for j in range(i, width):
                term = G[i, j] - sums[1, i, j]
                total = sums[0, i, j] + term
                sums[1, i, j] = (total - sums[0, i, j]) - term
                sums[0, i, j] = total


@compiled
def _turn(Y: Array, values: Array, shift: Array, scale: Array, roots: Array) -> None:
    n = len(values)
    ones = len(scale) - len(shift)
    if ones:
        Y[0, :n] = scale[0]
    for j in range(len(shift)):
        target, source, less, factor = Y[ones + j], values[:, j], shift[j], scale[ones + j]
        for i in range(n):
            target[i] = (source[i] - less) * factor
    if len(roots):
        for j in range(len(scale)):
            for i in range(n):
                Y[j, i] *= roots[i]
    if n < _BLOCK_ROWS:
        Y[:, n:] = 0


@compiled_sums
def _substitute(Y: Array, U: Array, first: int, width: int) -> None:
    """Two columns at a time, each less four earlier ones at a time."""
    for k in range(first // 2 * 2, width if first < width else 0, 2):
        for i in range(0, k - 3, 4):
            p0, p1, p2, p3 = U[i, k], U[i + 1, k], U[i + 2, k], U[i + 3, k]
            q0, q1, q2, q3 = U[i, k + 1], U[i + 1, k + 1], U[i + 2, k + 1], U[i + 3, k + 1]
            for row in range(Y.shape[1]):
                a, b, c, d = Y[i, row], Y[i + 1, row], Y[i + 2, row], Y[i + 3, row]
                Y[k, row] = Y[k, row] - p0 * a - p1 * b - p2 * c - p3 * d
                Y[k + 1, row] = Y[k + 1, row] - q0 * a - q1 * b - q2 * c - q3 * d
        if k % 4:
            p0, p1, q0, q1 = U[k - 2, k], U[k - 1, k], U[k - 2, k + 1], U[k - 1, k + 1]
            for row in range(Y.shape[1]):
                a, b = Y[k - 2, row], Y[k - 1, row]
                Y[k, row] = Y[k, row] - p0 * a - p1 * b
                Y[k + 1, row] = Y[k + 1, row] - q0 * a - q1 * b
        q0 = U[k, k + 1]
        for row in range(Y.shape[1]):
            Y[k + 1, row] -= q0 * Y[k, row]


@compiled_sums
def _multiply(G: Array, Y: Array, width: int) -> None:
    """The upper triangle of Y Y^T, three by three entries at a time."""
    for i in range(0, width, 3):
        for j in range(i, width, 3):
            g00 = g01 = g02 = g10 = g11 = g12 = g20 = g21 = g22 = 0.0
            for row in range(Y.shape[1]):
                a0, a1, a2 = Y[i, row], Y[i + 1, row], Y[i + 2, row]
                b0, b1, b2 = Y[j, row], Y[j + 1, row], Y[j + 2, row]
                g00, g01, g02 = g00 + a0 * b0, g01 + a0 * b1, g02 + a0 * b2
                g10, g11, g12 = g10 + a1 * b0, g11 + a1 * b1, g12 + a1 * b2
                g20, g21, g22 = g20 + a2 * b0, g21 + a2 * b1, g22 + a2 * b2
            G[i, j], G[i, j + 1], G[i, j + 2] = g00, g01, g02
            G[i + 1, j], G[i + 1, j + 1], G[i + 1, j + 2] = g10, g11, g12
            G[i + 2, j], G[i + 2, j + 1], G[i + 2, j + 2] = g20, g21, g22
