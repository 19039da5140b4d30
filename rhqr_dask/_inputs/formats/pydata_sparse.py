"""The arrays of pydata's `sparse`, whose absent entries may stand for any value."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..._extras import is_instance
from ..._kernels.arrays import Array


def is_pydata_sparse(value: Any) -> bool:
    return is_instance(value, "sparse", "SparseArray")


class Filled:
    """A sparse matrix whose absent entries are `fill`, with as much of SciPy's interface as a block needs."""

    def __init__(self, present: Any, fill: Any) -> None:
        self._present, self._fill, self.shape, self.dtype = present, fill, present.shape, present.dtype

    def __getitem__(self, index: Any) -> Filled:
        return Filled(self._present[index], self._fill)

    @property
    def T(self) -> Filled:
        return Filled(self._present.T.tocsr(), self._fill)

    def conj(self) -> Filled:
        return Filled(self._present.conj(), np.conj(self._fill))

    def toarray(self) -> Array:
        dense, entries = np.full(self.shape, self._fill, self.dtype), self._present.tocoo()
        dense[entries.row, entries.col] = entries.data
        return dense


def converted(array: Any) -> Any:
    """A matrix in SciPy's form, or Filled; a vector as a dense one."""
    if array.ndim != 2:
        return array.todense()
    entries = array.asformat("coo")
    present = scipy.sparse.csr_array((entries.data, tuple(entries.coords)), shape=entries.shape)
    return present if array.fill_value == 0 else Filled(present, array.fill_value)
