"""Long sums whose rounding error does not grow with the number of rows."""

import functools

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from . import blas
from .arrays import Array, adjoint, double, read_only, tile_rows
from .jit import compiled
from .sparse import add_sparse_gram

_GRAM_ROWS = 4096
_ANGLES = 1024
_BLAS_IS_FASTER = 40  # than the sparse loop, for each product


class PairwiseSum:
    """Adds arrays in double precision up a binary tree, holding one array per level."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape = shape
        self._dtype = double(dtype)
        self._levels: list[Array] = []
        self.terms = 0

    def add(self, term: Array) -> None:
        """Take ownership of `term` and add it."""
        term = term.astype(self._dtype, copy=False)
        self.terms += 1
        carry = self.terms
        while carry % 2 == 0:
            term += self._levels.pop()
            carry //= 2
        self._levels.append(term)

    def total(self) -> Array:
        """The sum. Ends the accumulation."""
        total = self._levels.pop() if self._levels else np.zeros(self._shape, self._dtype)
        while self._levels:
            total += self._levels.pop()
        return total


class Gram:
    """Accumulates X^H X over row tiles."""

    def __init__(self, columns: int, dtype: DTypeLike) -> None:
        self._sum = PairwiseSum((columns, columns), dtype)
        self._recent = np.zeros((columns, columns), dtype)
        self._rows = 0

    def add(self, tile: Array) -> None:
        for row in range(0, len(tile), _GRAM_ROWS):
            part = tile[row : row + _GRAM_ROWS]
            blas.add_gram(self._recent, part)
            self._rows += len(part)
            if self._rows >= _GRAM_ROWS:
                self._sum.add(self._recent)
                self._recent = np.zeros(self._recent.shape, self._recent.dtype)  # costs nothing until it is used
                self._rows = 0

    def upper(self) -> Array:
        """The upper triangle of the sum. Ends the accumulation."""
        if self._rows or not self._sum.terms:
            self._sum.add(self._recent)
        return self._sum.total()

    def total(self) -> Array:
        upper = self.upper()
        return upper + adjoint(np.triu(upper, 1))


class CarefulGram(Gram):
    """Right to a few eps for any data, dense or CSR. Dense rows are `rotated`, in a copy."""

    _lost: Array | None = None

    def add(self, tile: Array | scipy.sparse.csr_array) -> None:
        n, m = tile.shape
        if isinstance(tile, np.ndarray):
            super().add(rotated(tile.copy()))
        elif np.square(np.diff(tile.indptr), dtype=float).sum() * _BLAS_IS_FASTER > n * m * m:
            for row in range(0, n, step := tile_rows(m, tile.dtype)):
                self.add(tile[row : row + step].toarray())
        else:
            self._lost = np.zeros_like(self._recent) if self._lost is None else self._lost
            add_sparse_gram(self._recent, self._lost, *map(read_only, (tile.data, tile.indices, tile.indptr)))
            self._rows = max(self._rows, 1)


def rotated(tile: Array) -> Array:
    """Rotate pairs of rows in place by varying angles, which leaves their Gram matrix as it is.

    Equal terms all round the same way, which costs BLAS's sums 100 eps or more. Rotated ones differ.
    """
    _rotate_pairs(tile, _rotations(tile.real.dtype))
    return tile


@functools.cache
def _rotations(dtype: np.dtype) -> Array:
    angles = np.arange(1, _ANGLES + 1)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)


@compiled
def _rotate_pairs(X: Array, rotations: Array) -> None:
    for pair in range(len(X) // 2):
        a, b = X[2 * pair], X[2 * pair + 1]
        cosine, sine = rotations[pair % _ANGLES, 0], rotations[pair % _ANGLES, 1]
        for j in range(X.shape[1]):
            a[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]
