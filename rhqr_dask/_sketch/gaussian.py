"""The Gaussian sketch: independent normal entries of variance 1 / size."""

import math

import numpy as np

from .._kernels.arrays import Array
from .._kernels.draws import gaussian_columns
from .._kernels.sums import PairwiseSum
from .omega import Accumulator, Omega

_STEP = 512
_REMEMBERED_BYTES = 2**30


class Gaussian(Omega):
    _columns = np.empty((0, 0))

    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        return _GaussianSum(self, columns)

    def remember(self, count: int) -> None:
        self._columns = self.columns(0, min(count, _REMEMBERED_BYTES // (8 * self.size)))

    def columns(self, first: int, count: int) -> Array:
        if first + count <= len(self._columns):
            return self._columns[first : first + count]
        return gaussian_columns(self.key, self.size, first, count)


class _GaussianSum(Accumulator):
    def __init__(self, omega: Gaussian, columns: int) -> None:
        self._omega = omega
        self._sum = PairwiseSum((omega.size, columns), np.float64)

    def add(self, X: Array, first: int) -> None:
        for row in range(0, len(X), _STEP):
            part = X[row : row + _STEP]
            self._sum.add(self._omega.columns(first + row, len(part)).T @ part)

    def total(self) -> Array:
        return self._sum.total() / math.sqrt(self._omega.size)
