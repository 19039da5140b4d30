"""Arrays of other libraries that read a slice on demand, such as an xarray variable on a file."""

from typing import Any

import numpy as np

from ..._kernels.arrays import Array
from ..base import Index, Input


class Sliceable(Input):
    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        return getattr(self._array, "chunks", None) or getattr(self._array, "encoding", {}).get("chunks") or (1, 1)

    def __getitem__(self, index: Index) -> Array:
        return np.asarray(self._array[index])
