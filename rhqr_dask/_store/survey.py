"""Reading stored chunks back, to find those that are sound."""

import math
from collections.abc import Sequence

import numpy as np
import zarr

from .._inputs.zarr.array import ZarrArray
from .._reads import groups
from .._reads.execute import now
from .._reads.graph import Graph
from .._zarr_internals import in_store
from .checksums import Checked, Entries, ends_in_crc
from .keys import StoreKeys


def joined(parts: list[Entries]) -> Entries:
    return {name: entry for part in parts for name, entry in part.items()}


def survey(keys: StoreKeys, array: zarr.Array, names: Sequence[str], *, progress: bool = False) -> Entries:
    """The entries of the named chunks, without any that is absent or fails to decode. The workers read them."""
    nbytes = math.prod(array.shards or array.chunks) * array.dtype.itemsize
    graph = Graph()
    step = max(groups.GROUP_BYTES // nbytes, 1)
    leaves = [
        graph.add("survey", _sound, keys, array, names[i : i + step], at=(i,)) for i in range(0, len(names), step)
    ]
    if not leaves:
        return {}
    graph.meter("survey", f"check {array.path}", nbytes * len(names))
    return now(graph, graph.tree("surveyed", joined, leaves), progress=progress)[0]


def _sound(keys: StoreKeys, array: zarr.Array, names: Sequence[str]) -> Entries:
    unit = array.shards or array.chunks
    entries: Entries = {}
    reader = ZarrArray(in_store(array, Checked(keys, array, None, seen=entries)))
    for name in names:
        corner = [int(i) * size for i, size in zip(name.split("/")[1:], unit, strict=True)]
        index = tuple(slice(i, min(i + size, end)) for i, size, end in zip(corner, unit, array.shape, strict=True))
        try:
            # A result has NaN only where its source has gaps, and such a result has checksums and no shards.
            if np.isnan(reader[index]).any() and not ends_in_crc(array):
                entries.pop(name, None)
        except ValueError:
            entries.pop(name, None)
    return entries
