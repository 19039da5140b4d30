"""The stored bytes that the reads of a matrix fetch, and a warning where a user's own graph multiplies them."""

import math
from collections import Counter
from typing import NamedTuple

import dask.array as da
import zarr
from dask.core import flatten

from .._dask_internals import Sliced, sliced_in
from .._inputs import (
    Input,
    ZarrArray,
    is_in_memory,
    run_sizes,
    source_layers,
    stays_in_scratch,
    stored_behind,
    turns_in,
)
from .._inputs.boxes import Chunks, overlap_factor
from .._reads import grouped
from .._warnings import warn

# A read may fetch the average byte this often without a warning.
_TOLERATED = 1.1


class Fetched(NamedTuple):
    """The bytes that one read fetches. With `once`, later reads of the same job take them from scratch."""

    nbytes: float
    once: bool = False

    def over(self, reads: int) -> int:
        return round(self.nbytes * (min(reads, 1) if self.once else reads))


def fetched(array: da.Array) -> Fetched | None:
    """None if the array comes from code or from storage whose size is not known."""
    if is_in_memory(array):
        return Fetched(0)
    costs: list[float | None] = []
    used = _used_blocks(array)
    for name, layer in source_layers(array).items():
        if layer.value and not layer.value.in_memory:
            share = used[name] / math.prod(map(len, layer.chunks))
            costs.append(_times(layer.value, share if layer.turn else share * layer.value.fetches(layer.chunks)))
    for sliced in sliced_in(array):
        if stored := stored_behind(sliced.source):
            share = used[sliced.name] / math.prod(map(len, sliced.chunks))
            costs.append(_times(stored, share * _repeats(stored, sliced, array)))
    if not costs or None in costs:
        return None
    return Fetched(sum(filter(None, costs)), stays_in_scratch(array))


def _times(stored: Input, factor: float) -> float | None:
    size = stored.stored_bytes()
    return None if size is None else size * factor


def _used_blocks(array: da.Array) -> Counter[str]:
    """For each array in the graph, how many of its blocks this one needs."""
    if len(array.dask.layers) == 1:
        return Counter({array.name: array.npartitions})
    needed = array.dask.cull(set(flatten(array.__dask_keys__())))
    return Counter(key[0] for key in needed if isinstance(key, tuple))


def _repeats(stored: Input, sliced: Sliced, array: da.Array) -> float:
    """How often a user's slices fetch the average byte. Those of a Zarr array that share a task are read as one."""
    chunks: Chunks = sliced.chunks
    if type(sliced.source) is not zarr.Array:
        return overlap_factor(stored.units, chunks)
    if chunks and chunks[0] == array.chunks[0] and not turns_in(array):
        groups = grouped(chunks[0], math.prod(stored.shape[1:]) * stored.dtype.itemsize)
        chunks = [tuple(run_sizes(chunks[0], groups)), *zip(stored.shape[1:])]
    return stored.fetches(chunks)


def warn_of_repeated_fetches(array: da.Array, label: str) -> None:
    for sliced in sliced_in(array):
        stored = stored_behind(sliced.source)
        if stored is None or overlap_factor(stored.units, sliced.chunks) <= _TOLERATED:
            continue
        if (count := _repeats(stored, sliced, array)) > _TOLERATED:
            own = tuple(max(unit) if isinstance(unit, tuple) else unit for unit in stored.units)
            opening = "from_zarr or open_zarr" if isinstance(stored, ZarrArray) else "from_array or open_dataset"
            warn(
                f"The Dask graph of {label} loads a stored array in chunks of {tuple(map(max, sliced.chunks))}, which "
                f"cut through its stored chunks of {own}. So each read fetches it {count:.1f} times. To fetch it "
                f"once, give {opening} chunks={own}, or multiples of those."
            )
