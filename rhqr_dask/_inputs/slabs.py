"""Cutting the chunks of a Dask array where those that share rows are too much for one task."""

import dask.array as da
from dask.tokenize import tokenize

from .._kernels import working_dtype
from .._types import is_known
from . import chunking
from .boxes import joined, largest
from .layers import chunked, input_of, is_in_memory, is_sparse, own_layer, turned
from .turning import Turn


def with_short_slabs(array: da.Array, *, wide: bool = False, panel: int | None = None) -> da.Array:
    """The array, in new chunks if its slabs are too long. Those of a `wide` one are the chunks that share columns.

    With a `panel`, a task takes about that many columns, and not all.
    """
    if array.ndim != 2 or not is_known(array.size) or not array.size:
        return array
    long = int(wide)
    widths = joined(array.chunks[1 - long], panel or array.shape[1 - long])
    across = max(widths) * working_dtype(array.dtype).itemsize
    if not chunking.is_too_long(max(array.chunks[long]) * across) or is_in_memory(array) or is_sparse(array):
        return array
    sizes = chunking.split(array.shape[long], max(chunking.CHUNK_BYTES // across, 1))
    chunks = [widths, sizes] if wide else [sizes, widths]
    if (value := input_of(array)) and value.shape == array.shape:
        if not chunking.is_too_long(largest(value.units[long], array.shape[long]) * across):
            return array  # the user chose these chunks
        return replacing(array, chunked(value, chunks, tokenize(array.name, chunks)))
    if widths == array.chunks[1 - long]:
        return array  # each block is too large by itself
    return replacing(array, turned(array, Turn.of(array.chunks, chunks, array.dtype.itemsize, [long], wide=wide)))


def replacing(old: da.Array, new: da.Array) -> da.Array:
    """`new`, which remembers the chunks of `old`."""
    layer = own_layer(new)
    assert layer is not None
    layer.uncut = uncut(old) if old.chunks != new.chunks else None
    return new


def uncut(array: da.Array) -> da.Array:
    """The array as it was before its slabs were cut. Release 0.2 did not cut them, and its runs must resume."""
    layer = own_layer(array)
    return array if layer is None or layer.uncut is None else layer.uncut
