"""Long sums whose rounding error does not grow with the number of rows."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from . import blas
from .arrays import Array, adjoint, double

_GRAM_ROWS = 4096


class PairwiseSum:
    """Adds arrays in double precision up a binary tree, holding one array per level."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape, self._dtype = shape, double(dtype)
        self._levels: list[Array] = []
        self._count = 0

    def add(self, term: Array) -> None:
        """Take ownership of `term` and add it."""
        term = term.astype(self._dtype, copy=False)
        self._count += 1
        carry = self._count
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
                self._recent, self._rows = np.zeros_like(self._recent), 0

    def total(self) -> Array:
        upper = self._sum.total() + self._recent
        return upper + adjoint(np.triu(upper, 1))
