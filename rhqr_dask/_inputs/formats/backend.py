"""An Input as a lazy variable of xarray. This file imports xarray, so it is imported only when it is used."""

from collections.abc import Hashable, Mapping, Sequence

import xarray
from xarray.core import indexing  # as xarray's guide to new backends has it

from ..._kernels import Array
from ..base import Input


class _Backend(xarray.backends.BackendArray):
    def __init__(self, value: Input) -> None:
        self._value = value
        self.shape = value.shape
        self.dtype = value.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        """xarray asks for numbers, and for slices with a positive step."""
        wanted = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        box = (
            slice(own, own + 1) if isinstance(own, int) else slice(own.start, max(own.stop, own.start))
            for own in wanted
        )
        inside = (0 if isinstance(own, int) else slice(None, None, own.step) for own in wanted)
        return self._value[tuple(box)][(*inside, ...)]


def lazy_variable(value: Input, dims: Sequence[Hashable], attributes: Mapping[str, object]) -> xarray.Variable:
    encoding = {"preferred_chunks": dict(zip(dims, value.units, strict=True))}
    return xarray.Variable(dims, indexing.LazilyIndexedArray(_Backend(value)), attributes, encoding)
