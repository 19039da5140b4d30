"""NumPy, masked and SciPy sparse arrays."""

from typing import Any

import scipy.sparse

from ..base import Index, Input


class MemoryArray(Input):
    in_memory = True

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.nonzeros = array.nnz if scipy.sparse.issparse(array) else None

    def __getitem__(self, index: Index) -> Any:
        return self._array[index]
