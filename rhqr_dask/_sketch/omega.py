"""The three distributions of Omega, and summing their products with tiles."""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np

from .._kernels import PairwiseSum, draws
from .._kernels.arrays import Array, aligned_empty, read_only, tile_rows
from .._types import SparseMatrix

# Terms added into one entry before it moves to the pairwise sum. The floor needs the sketch right to a
# few eps; one running sum over a million rows is off by tens of eps.
_TERMS = 128

# The columns of Omega that are drawn at a time: as a dense matrix, and as codes for the rows of a CSR matrix.
_DRAWN_AT_ONCE = 512
_CODED_AT_ONCE = 2**13

_REMEMBERED_BYTES = 2**30
_LEAST_SRHT_BLOCK = 4096


class Accumulator:
    """Sums Omega[:, rows] X in float64, over real, C-ordered tiles X that come in row order."""

    def __init__(self, omega: "Omega", columns: int) -> None:
        self._omega = omega
        self._sum = PairwiseSum((omega.size, columns), np.float64)

    def add(self, X: Array, first: int) -> None:
        """By default, as a product with the columns that Omega draws."""
        for row in range(0, len(X), _DRAWN_AT_ONCE):
            part = X[row : row + _DRAWN_AT_ONCE]
            self._sum.add(self._omega.drawn(first + row, len(part)).T @ part)

    def add_sparse(self, X: SparseMatrix, first: int) -> None:
        """As `add`, for a CSR matrix. By default the matrix is made dense a tile at a time."""
        step = tile_rows(X.shape[1], X.dtype)
        for row in range(0, X.shape[0], step):
            self.add(X[row : row + step].toarray(), first + row)

    def total(self) -> Array:
        return self._sum.total() / math.sqrt(self._omega.size)


class Omega(ABC):
    """A real random matrix with `size` rows and as many columns as needed; E|Omega x|^2 = |x|^2."""

    def __init__(self, size: int, key: int) -> None:
        self.size = size
        self.key = np.uint64(key)
        self._remembered = np.empty(0)

    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        """An empty sum for tiles of this width and real dtype."""
        return Accumulator(self, columns)

    @abstractmethod
    def _draw(self, first: int, count: int) -> Array:
        """The random numbers that define `count` columns of Omega, with a row for each."""

    def drawn(self, first: int, count: int) -> Array:
        if first + count <= len(self._remembered):
            return self._remembered[first : first + count]
        return self._draw(first, count)

    def remember(self, count: int) -> None:
        """Keep what was drawn for the first `count` columns, for algorithms that sketch many times."""
        self._remembered = self.drawn(0, count)


class SparseSign(Omega):
    """The sparse sign sketch: eight entries of +-1/sqrt(8) per column."""

    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        return _SparseSignSum(self, columns, dtype)

    def _draw(self, first: int, count: int) -> Array:
        return draws.sparse_codes(self.key, self.size, first, count)


class _SparseSignSum(Accumulator):
    def __init__(self, omega: SparseSign, columns: int, dtype: np.dtype) -> None:
        super().__init__(omega, columns)
        self._recent = aligned_empty((omega.size, columns), np.float64 if columns == 1 else dtype)
        self._recent.fill(0)
        # A vector has two bins per entry, and its flushes cost more than its additions.
        self._period = (4 if columns == 1 else 1) * _TERMS * omega.size // draws.NONZEROS
        self._room = self._period

    def add(self, X: Array, first: int) -> None:
        X = read_only(np.ascontiguousarray(X))
        codes = self._omega.drawn(first, len(X))
        while len(X):
            self._make_room()
            count = min(self._room, len(X))
            if X.shape[1] == 1:
                draws.scatter_vector(self._recent.reshape(-1), X[:count].reshape(-1), codes[:count])
            else:
                draws.scatter_rows(self._recent, X[:count], codes[:count])
            X = X[count:]
            codes = codes[count:]
            self._room -= count

    def add_sparse(self, X: SparseMatrix, first: int) -> None:
        """Only rows with an entry count toward a flush, so the time follows the nonzeros."""
        row = 0
        n, m = X.shape
        fullest = int(np.bincount(X.indices, minlength=m).max(initial=1)) / max(n, 1)
        while row < n:
            self._make_room()
            count = min(math.ceil(self._room / fullest), n - row, _CODED_AT_ONCE)
            arrays = map(read_only, (X.data, X.indices, X.indptr[row : row + count + 1]))
            draws.scatter_sparse(self._recent, *arrays, self._omega.drawn(first + row, count))
            row += count
            self._room = max(self._room - math.ceil(count * fullest), 0)

    def _make_room(self) -> None:
        if not self._room:
            self._sum.add(self._recent.astype(np.float64))
            self._recent.fill(0)
            self._room = self._period

    def total(self) -> Array:
        self._sum.add(self._recent)
        total = self._sum.total()
        total /= math.sqrt(draws.NONZEROS)
        return total


class SRHT(Omega):
    """The block subsampled randomized Hadamard transform.

    Rows are cut into blocks of a fixed power-of-two length, whatever the chunks, and block i is sketched by E_i P H Pi
    D_i / sqrt(size): signs D_i, a permutation Pi, the transform H, a sample P of its rows, and signs E_i. The textbook
    SRHT has no Pi. Without it m adjacent rows meet only m distinct rows of H, a sample of 4m misses some of them, and
    the sketch of an identity block loses rank.
    """

    def __init__(self, size: int, key: int) -> None:
        super().__init__(size, key)
        self.block = 1 << (max(_LEAST_SRHT_BLOCK, 2 * size) - 1).bit_length()

    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        return _SRHTSum(self, columns)

    def _stream(self, number: int, first: int, count: int) -> Array:
        return draws.draw_many(draws.draw_many(self.key, number, 1)[0], first, count)

    def _draw(self, first: int, count: int) -> Array:
        """The signs D."""
        return 1.0 - 2.0 * (self._stream(0, first, count) >> np.uint64(63))

    def sample_signs(self, block: int) -> Array:
        """The signs E."""
        return 1.0 - 2.0 * (self._stream(1, block * self.size, self.size) >> np.uint64(63))

    @functools.cached_property
    def places(self) -> Array:
        """The permutation Pi."""
        return np.argsort(self._stream(2, 0, self.block))

    @functools.cached_property
    def sample(self) -> Array:
        """The rows P."""
        return np.argsort(self._stream(3, 0, self.block))[: self.size]


class _SRHTSum(Accumulator):
    _omega: SRHT

    def __init__(self, omega: SRHT, columns: int) -> None:
        super().__init__(omega, columns)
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
            signs = omega.drawn(first, count)
            draws.place_rows(self._buffer, read_only(X[:count]), places, signs)
            X = X[count:]
            first += count

    def _close_block(self) -> None:
        if self._open is not None:
            draws.walsh_hadamard(self._buffer)
            sampled = self._buffer[self._omega.sample]
            sampled *= self._omega.sample_signs(self._open)[:, None]
            self._sum.add(sampled)
            self._buffer.fill(0)

    def total(self) -> Array:
        self._close_block()
        return super().total()


class Gaussian(Omega):
    """The Gaussian sketch: independent normal entries of variance 1 / size."""

    def remember(self, count: int) -> None:
        super().remember(min(count, _REMEMBERED_BYTES // (8 * self.size)))

    def _draw(self, first: int, count: int) -> Array:
        return draws.gaussian_columns(self.key, self.size, first, count)
