"""Arrays that read their own slices from storage, such as xarray variables that are still in their files."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._kernels import Array
from ..base import Input, Placed
from ..behind import stored_behind
from ..boxes import Index, Lengths
from ..chunking import split
from ..scan import Scan
from ..zarr.chunks import require_present

if TYPE_CHECKING:
    import xarray

    from .netcdf import Gaps


class Sliceable(Input):
    """An array that reads a slice on demand."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.stored_chunks = getattr(array, "chunks", None) or getattr(array, "encoding", {}).get("chunks") or (1, 1)

    def __getitem__(self, index: Index) -> Array:
        return np.asarray(self._array[index])

    @property
    def units(self) -> tuple[Lengths, ...]:
        """The `chunks` of an unknown kind of array may mean anything."""
        known = isinstance(self.stored_chunks, tuple) and len(self.stored_chunks) == len(self.shape)
        return super().units if known else (1,) * len(self.shape)

    def scan(self, index: Index) -> Iterator[Placed]:
        yield from super().scan(index)
        for array in Scan([self._array]).arrays.values():  # other libraries take a vanished array for its fill value
            require_present(array)


class OnFile(Sliceable):
    """A variable that xarray has opened without Dask. `gaps` finds the gaps that xarray does not."""

    def __init__(self, labelled: "xarray.DataArray | xarray.Variable", gaps: "Gaps | None") -> None:
        super().__init__(getattr(labelled, "variable", labelled))
        self._gaps = gaps
        self.dtype = gaps.dtype if gaps else self.dtype
        self.is_loaded: bool = getattr(self._array, "_in_memory", False)

    def __getitem__(self, index: Index) -> Array:
        return self._gaps(self._read(index)) if self._gaps else self._read(index)

    def _read(self, index: Index) -> Array:
        return super().__getitem__(index)

    @property
    def units(self) -> tuple[Lengths, ...]:
        """A variable keeps the encoding of its file when it is loaded, sliced, transposed or renamed."""
        variable = self._array
        stored = {} if self.is_loaded else variable.encoding.get("preferred_chunks", {})
        renamed = [dim for dim in variable.dims if dim not in stored]
        former = [unit for dim, unit in stored.items() if dim not in variable.dims]
        stored = {**stored, **dict(zip(renamed, former, strict=True))} if len(renamed) == len(former) else stored
        axes = zip(variable.dims, self.shape, _offsets(variable), strict=True)
        return tuple(_shifted(stored.get(dim, 1), size, offset) for dim, size, offset in axes)

    def stored_bytes(self) -> int | None:
        if stored := stored_behind(self._array):
            return stored.stored_bytes()
        encoding = self._array.encoding
        if "source" not in encoding or encoding.get("original_shape", self.shape) != self.shape:
            return None
        if not encoding.get("chunksizes") and "dtype" in encoding and "chunks" not in encoding:
            return math.prod(self.shape) * np.dtype(encoding["dtype"]).itemsize
        return None


def _offsets(variable: "xarray.Variable") -> list[int]:
    """Where the variable starts in its file, as far as xarray's wrappers for lazy indexing show it."""
    offsets = [0] * variable.ndim
    wrapper = getattr(variable, "_data", None)
    while wrapper is not None:
        parts = [part for part in getattr(getattr(wrapper, "key", None), "tuple", ()) if not isinstance(part, int)]
        for axis, part in enumerate(parts if len(parts) == variable.ndim else ()):
            offsets[axis] += (part.start or 0) if isinstance(part, slice) and part.step in (None, 1) else 0
        wrapper = getattr(wrapper, "array", None)
    return offsets


def _shifted(unit: Lengths, size: int, offset: int) -> Lengths:
    """The stored chunks of an axis that starts `offset` entries into them."""
    if isinstance(unit, tuple):
        return unit if sum(unit) == size else 1
    first = -offset % max(unit, 1)
    return unit if not 0 < first < size else (first, *split(size - first, unit))
