"""Taking a shift from rows, and measuring on the way what their Gram matrix will lose in single precision.

The probe S adds each column, with a random sign, into one of a few buckets. S^T G S is cheap to sum in double
precision. Its difference from that of the rounded G is S^T E S for the error E, whose norm is about that of E or more.
"""

import numpy as np

from . import draws
from .arrays import Array, aligned_empty, read_only, tile_rows
from .jit import compiled
from .sums import Gram

BUCKETS = 64


class ProbedGram:
    """Accumulates the Gram matrix of real rows less a shift, with products in `dtype`.

    The `sums` and `squares` of each column are taken in double precision.
    """

    def __init__(self, shift: Array, dtype: np.dtype) -> None:
        m = len(shift)
        self.sums = np.zeros(m)
        self.squares = np.zeros(m)
        self._shift = read_only(shift.astype(float))
        self._signs = 1.0 - 2.0 * (draws.draw_many(np.uint64(m), 0, m) >> np.uint64(63))
        self._gram = Gram(m, dtype)
        self._probed = Gram(BUCKETS, float)
        self._rows = aligned_empty((tile_rows(m, dtype), m), dtype)
        self._buckets = aligned_empty((len(self._rows), BUCKETS), float)

    def add(self, tile: Array) -> None:
        if tile.shape[1:] != self._shift.shape:
            raise ValueError(f"Rows of shape {tile.shape} do not fit a shift of shape {self._shift.shape}.")
        for first in range(0, len(tile), len(self._rows)):
            values = read_only(tile[first : first + len(self._rows)])
            rows, buckets = self._rows[: len(values)], self._buckets[: len(values)]
            _shift_and_probe(rows, buckets, self.sums, self.squares, values, self._shift, self._signs)
            self._gram.add(rows)
            self._probed.add(buckets)

    def upper_and_error(self) -> tuple[Array, Array]:
        """The upper triangle of the Gram matrix, and S^T E S. Ends the accumulation."""
        G = self._gram.upper()
        half = np.zeros((BUCKETS, BUCKETS))
        _probe_triangle(half, G, self._signs)
        return G, half + half.T - self._probed.total()


@compiled
def _shift_and_probe(
    rows: Array, buckets: Array, sums: Array, squares: Array, values: Array, shift: Array, signs: Array
) -> None:
    signed = np.zeros((len(shift) + BUCKETS - 1) // BUCKETS * BUCKETS)
    for i in range(len(values)):
        source, target, bucket = values[i], rows[i], buckets[i]
        for j in range(len(shift)):
            rest = source[j] - shift[j]
            target[j] = rest
            signed[j] = rest * signs[j]
        for j in range(len(shift)):
            rest = signed[j]
            sums[j] += rest * signs[j]
            squares[j] += rest * rest
        _fold(bucket, signed)


@compiled
def _fold(bucket: Array, signed: Array) -> None:
    for j in range(BUCKETS):
        bucket[j] = signed[j]
    for first in range(BUCKETS, len(signed), BUCKETS):
        part = signed[first:]
        for j in range(BUCKETS):
            bucket[j] += part[j]


@compiled
def _probe_triangle(half: Array, G: Array, signs: Array) -> None:
    """S^T G S for a G that is zero under its diagonal, of which half counts."""
    signed = np.zeros((len(G) + BUCKETS - 1) // BUCKETS * BUCKETS)
    bucket = np.empty(BUCKETS)
    for i in range(len(G)):
        for j in range(len(G)):
            signed[j] = G[i, j] * signs[j]
        signed[i] /= 2
        _fold(bucket, signed)
        for j in range(BUCKETS):
            half[i % BUCKETS, j] += signs[i] * bucket[j]
