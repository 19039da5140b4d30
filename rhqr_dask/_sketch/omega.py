"""What all distributions of Omega share."""

from abc import ABC, abstractmethod

import numpy as np

from .._kernels.arrays import Array, tile_rows
from .._types import SparseMatrix


class Accumulator(ABC):
    """Sums Omega[:, rows] X over real, C-ordered tiles X that come in row order."""

    @abstractmethod
    def add(self, X: Array, first: int) -> None: ...

    def add_sparse(self, X: SparseMatrix, first: int) -> None:
        """For a CSR matrix, which by default is made dense a tile at a time."""
        step = tile_rows(X.shape[1], X.dtype)
        for row in range(0, X.shape[0], step):
            self.add(X[row : row + step].toarray(), first + row)

    @abstractmethod
    def total(self) -> Array: ...


class Omega(ABC):
    """A real random matrix with `size` rows and as many columns as needed; E|Omega x|^2 = |x|^2."""

    def __init__(self, size: int, key: int) -> None:
        self.size = size
        self.key = np.uint64(key)

    @abstractmethod
    def accumulator(self, columns: int, dtype: np.dtype) -> Accumulator:
        """An empty sum for tiles of this width and real dtype. Its total is float64."""

    @abstractmethod
    def remember(self, count: int) -> None:
        """Keep what was drawn for the first `count` columns, for algorithms that sketch many times."""
