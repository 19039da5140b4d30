"""Krylov vectors as NumPy arrays."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._kernels.arrays import Array
from .._sketch import Psi
from .finite import as_finite


def applied(result: ArrayLike, dtype: np.dtype) -> Array:
    """A product with an operator, as a vector of `dtype`."""
    result = np.asarray(result).reshape(-1)
    if result.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("A or M gave a complex product but declares a real dtype. Give it a complex dtype.")
    return result.astype(dtype, copy=False)


class MemoryVectors:
    def __init__(self, n: int, dtype: np.dtype) -> None:
        self.n = n
        self.dtype = dtype
        self._rows = np.empty((0, n), dtype)

    def prepared(self, psi: Psi) -> Psi:
        return psi.remember(self.n)

    def vector(self, x: ArrayLike, label: str) -> Array:
        return as_finite(x, label, (1,)).astype(self.dtype)

    def operator(self, A: LinearOperator) -> Callable[[Array], Array]:
        matvec = aslinearoperator(A).matvec
        return lambda x: applied(matvec(x), self.dtype)

    def result(self, x: Array, columns: int | None = None) -> Array:
        return x.T

    def each(self, function: Callable[..., Array], *args: object) -> Array:
        return function(0, *args)

    def total(self, join: Callable[..., object], function: Callable[..., object], *args: object) -> object:
        return join([function(0, *args)])

    def stack(self, U: Array | None, u: Array, most: int) -> Array:
        if len(self._rows) < most:
            self._rows = np.empty((most, self.n), self.dtype)
        count = 0 if U is None else len(U)
        self._rows[count] = u
        return self._rows[: count + 1]
