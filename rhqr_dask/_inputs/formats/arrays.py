"""Arrays of other libraries, which slice themselves."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._kernels.arrays import Array
from ..._types import Block
from ..base import Index, Input


class MemoryArray(Input):
    """A NumPy, masked or sparse array."""

    in_memory = True

    def __init__(self, array: Block) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.nonzeros = array.size if scipy.sparse.issparse(array) else None  # SciPy's size counts stored entries

    def __getitem__(self, index: Index) -> Block:
        return self._array[index]


class Sliceable(Input):
    """An array that reads a slice on demand, such as an xarray variable on a file."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.stored_chunks = getattr(array, "chunks", None) or getattr(array, "encoding", {}).get("chunks") or (1, 1)

    def __getitem__(self, index: Index) -> Array:
        return np.asarray(self._array[index])
