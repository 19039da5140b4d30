"""The arrays of pydata's `sparse`, whose absent entries may stand for any value."""

from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import scipy.sparse

from ..._extras import is_instance
from ..._kernels.arrays import Array
from ..._types import SparseMatrix

if TYPE_CHECKING:
    import sparse


def is_pydata_sparse(value: object) -> TypeGuard["sparse.SparseArray"]:
    return is_instance(value, "sparse", "SparseArray")


class Filled:
    """A sparse matrix whose absent entries are `fill`, with as much of SciPy's interface as a block needs."""

    def __init__(self, present: SparseMatrix, fill: complex) -> None:
        self._present = present
        self._fill = fill
        self.shape = present.shape
        self.dtype = present.dtype

    def __getitem__(self, index: object) -> "Filled":
        return Filled(self._present[index], self._fill)

    @property
    def T(self) -> "Filled":
        return Filled(self._present.T.tocsr(), self._fill)

    def conj(self) -> "Filled":
        return Filled(self._present.conj(), np.conj(self._fill))

    def toarray(self) -> Array:
        dense = np.full(self.shape, self._fill, self.dtype)
        entries = self._present.tocoo()
        dense[entries.row, entries.col] = entries.data
        return dense


def converted(array: "sparse.SparseArray") -> Any:
    """A matrix in SciPy's form, or Filled; a vector as a dense one."""
    if array.ndim != 2:
        return array.todense()
    entries = array.asformat("coo")
    present = scipy.sparse.csr_array((entries.data, tuple(entries.coords)), shape=entries.shape)
    return present if array.fill_value == 0 else Filled(present, array.fill_value)
