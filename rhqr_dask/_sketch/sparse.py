"""The sparse sign sketch: eight entries of +-1/sqrt(8) per column."""

import math

import numpy as np

from .._kernels.arrays import Array, aligned_empty, read_only
from .._kernels.draws import NONZEROS, sparse_codes
from .._kernels.scatter import scatter_rows, scatter_sparse, scatter_vector
from .._kernels.sums import PairwiseSum
from .._types import SparseMatrix
from .omega import Accumulator, Omega

# Terms added into one entry before it moves to the pairwise sum. The floor needs the sketch right to a
# few eps; one running sum over a million rows is off by tens of eps.
_TERMS = 128
_MOST_ROWS = 2**13


class SparseSign(Omega):
    _codes = np.empty((0, NONZEROS), np.uint32)

    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        return _SparseSignSum(self, columns, dtype)

    def remember(self, count: int) -> None:
        self._codes = self.codes(0, count)

    def codes(self, first: int, count: int) -> Array:
        if first + count <= len(self._codes):
            return self._codes[first : first + count]
        return sparse_codes(self.key, self.size, first, count)


class _SparseSignSum(Accumulator):
    def __init__(self, omega: SparseSign, columns: int, dtype: np.dtype) -> None:
        self._omega = omega
        self._sum = PairwiseSum((omega.size, columns), np.float64)
        self._recent = aligned_empty((omega.size, columns), np.float64 if columns == 1 else dtype)
        self._recent.fill(0)
        # A vector has two bins per entry, and its flushes cost more than its additions.
        self._period = (4 if columns == 1 else 1) * _TERMS * omega.size // NONZEROS
        self._room = self._period

    def add(self, X: Array, first: int) -> None:
        X = read_only(X)
        codes = self._omega.codes(first, len(X))
        while len(X):
            self._make_room()
            count = min(self._room, len(X))
            if X.shape[1] == 1:
                scatter_vector(self._recent.reshape(-1), X[:count].reshape(-1), codes[:count])
            else:
                scatter_rows(self._recent, X[:count], codes[:count])
            X = X[count:]
            codes = codes[count:]
            self._room = self._room - count

    def add_sparse(self, X: SparseMatrix, first: int) -> None:
        """Only rows with an entry count toward a flush, so the time follows the nonzeros."""
        row = 0
        n, m = X.shape
        fullest = int(np.bincount(X.indices, minlength=m).max(initial=1)) / max(n, 1)
        while row < n:
            self._make_room()
            count = min(math.ceil(self._room / fullest), n - row, _MOST_ROWS)
            arrays = map(read_only, (X.data, X.indices, X.indptr[row : row + count + 1]))
            scatter_sparse(self._recent, *arrays, self._omega.codes(first + row, count))
            row = row + count
            self._room = max(self._room - math.ceil(count * fullest), 0)

    def _make_room(self) -> None:
        if not self._room:
            self._sum.add(self._recent.astype(np.float64))
            self._recent.fill(0)
            self._room = self._period

    def total(self) -> Array:
        self._sum.add(self._recent)
        total = self._sum.total()
        total /= math.sqrt(NONZEROS)
        return total
