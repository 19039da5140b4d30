"""xarray variables that are still in their files."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from ..behind import stored_behind
from ..boxes import Lengths
from .arrays import Sliceable
from .hdf5 import size_in_file

if TYPE_CHECKING:
    import xarray


class OnFile(Sliceable):
    def __init__(self, labelled: "xarray.DataArray | xarray.Variable") -> None:
        super().__init__(getattr(labelled, "variable", labelled))
        self._name: Hashable = getattr(labelled, "name", None)

    @property
    def units(self) -> tuple[Lengths, ...]:
        """A variable that has been loaded or sliced keeps the encoding of its file."""
        variable = self._array
        stored = {} if getattr(variable, "_in_memory", False) else variable.encoding.get("preferred_chunks", {})
        lengths = [(stored.get(dim, 1), size) for dim, size in variable.sizes.items()]
        return tuple(unit if not isinstance(unit, tuple) or sum(unit) == size else 1 for unit, size in lengths)

    def stored_bytes(self) -> int | None:
        if stored := stored_behind(self._array):
            return stored.stored_bytes()
        encoding = self._array.encoding
        if "source" not in encoding or encoding.get("original_shape", self.shape) != self.shape:
            return None
        if not encoding.get("chunksizes") and "dtype" in encoding and "chunks" not in encoding:
            return math.prod(self.shape) * np.dtype(encoding["dtype"]).itemsize
        return size_in_file(encoding["source"], str(self._name))
