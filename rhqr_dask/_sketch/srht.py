"""The block subsampled randomized Hadamard transform.

Rows are cut into blocks of a fixed power-of-two length, whatever the chunks, and block i is sketched by
E_i P H Pi D_i / sqrt(size): signs D_i, a permutation Pi, the transform H, a sample P of its rows, and signs
E_i. The textbook SRHT has no Pi. Without it m adjacent rows meet only m distinct rows of H, a sample of 4m
misses some of them, and the sketch of an identity block loses rank.
"""

import functools
import math

import numpy as np

from .._kernels.arrays import Array, read_only
from .._kernels.draws import draw_many
from .._kernels.hadamard import place_rows, walsh_hadamard
from .._kernels.sums import PairwiseSum
from .omega import Accumulator, Omega


class SRHT(Omega):
    _row_signs = np.empty(0)

    def __init__(self, size: int, key: int, block: int = 4096) -> None:
        super().__init__(size, key)
        self.block = 1 << (max(block, 2 * size) - 1).bit_length()

    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        return _SRHTSum(self, columns)

    def remember(self, count: int) -> None:
        self._row_signs = self.row_signs(0, count)

    def _stream(self, number: int, first: int, count: int) -> Array:
        return draw_many(draw_many(self.key, number, 1)[0], first, count)

    def row_signs(self, first: int, count: int) -> Array:
        if first + count <= len(self._row_signs):
            return self._row_signs[first : first + count]
        return 1.0 - 2.0 * (self._stream(0, first, count) >> np.uint64(63))

    def sample_signs(self, block: int) -> Array:
        return 1.0 - 2.0 * (self._stream(1, block * self.size, self.size) >> np.uint64(63))

    @functools.cached_property
    def places(self) -> Array:
        return np.argsort(self._stream(2, 0, self.block))

    @functools.cached_property
    def sample(self) -> Array:
        return np.argsort(self._stream(3, 0, self.block))[: self.size]


class _SRHTSum(Accumulator):
    def __init__(self, omega: SRHT, columns: int) -> None:
        self._omega = omega
        self._sum = PairwiseSum((omega.size, columns), np.float64)
        self._buffer = np.zeros((omega.block, columns))
        self._open: int | None = None

    def add(self, X: Array, first: int) -> None:
        omega = self._omega
        while len(X):
            block, offset = divmod(first, omega.block)
            if block != self._open:
                self._close_block()
                self._open = block
            count = min(omega.block - offset, len(X))
            places = omega.places[offset : offset + count]
            signs = omega.row_signs(first, count)
            place_rows(self._buffer, read_only(X[:count]), places, signs)
            X = X[count:]
            first = first + count

    def _close_block(self) -> None:
        if self._open is not None:
            walsh_hadamard(self._buffer)
            sampled = self._buffer[self._omega.sample]
            sampled *= self._omega.sample_signs(self._open)[:, None]
            self._sum.add(sampled)
            self._buffer.fill(0)

    def total(self) -> Array:
        self._close_block()
        return self._sum.total() / math.sqrt(self._omega.size)
