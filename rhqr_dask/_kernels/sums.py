"""Long sums whose rounding error does not grow with the number of rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import blas
from .arrays import Array, adjoint, double, read_only, tile_rows
from .sparse import add_sparse_gram

_GRAM_ROWS = 4096
_BLAS_IS_FASTER = 25  # than the sparse loop, for each product


class PairwiseSum:
    """Adds arrays in double precision up a binary tree, holding one array per level."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape, self._dtype = shape, double(dtype)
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

    def add(self, tile: Any) -> None:
        """For a C-ordered tile, or a CSR matrix with sorted indices."""
        if not isinstance(tile, np.ndarray):
            return self._add_sparse(tile)
        for row in range(0, len(tile), _GRAM_ROWS):
            part = tile[row : row + _GRAM_ROWS]
            blas.add_gram(self._recent, part)
            self._count(len(part))

    def _add_sparse(self, X: Any) -> None:
        (n, m), lengths = X.shape, np.diff(X.indptr).astype(float)
        if lengths @ lengths * _BLAS_IS_FASTER > n * m * m:
            for row in range(0, n, step := tile_rows(m, X.dtype)):
                self.add(X[row : row + step].toarray())
            return
        # One running sum loses more than BLAS's blocked ones, so it is ended after fewer terms.
        fullest = max(np.bincount(X.indices, minlength=m).max(initial=0), 1) / max(n, 1)
        for row in range(0, n, step := int(_GRAM_ROWS / 8 / fullest)):
            indptr = X.indptr[row : row + step + 1]
            add_sparse_gram(self._recent, *map(read_only, (X.data, X.indices, indptr)))
            self._count(math.ceil(8 * fullest * len(indptr)))

    def _count(self, rows: int) -> None:
        self._rows += rows
        if self._rows >= _GRAM_ROWS:
            self._sum.add(self._recent)
            self._recent, self._rows = np.zeros_like(self._recent), 0

    def upper(self) -> Array:
        """The upper triangle of the sum. Ends the accumulation."""
        if self._rows or not self._sum.terms:
            self._sum.add(self._recent)
        return self._sum.total()

    def total(self) -> Array:
        return mirrored(self.upper())


def mirrored(upper: Array) -> Array:
    return upper + adjoint(np.triu(upper, 1))
