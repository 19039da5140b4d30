"""The stored size of a Zarr array."""

import math
import os

import numpy as np
import zarr
from zarr.storage import FsspecStore

from ..._zarr_internals import unwrapped, wait_for
from ..retry import in_threads, retried
from .chunks import local_folder
from .grid import object_counts

# The sizes of so many chunks are asked for, and that of the array is estimated from them if it has more.
_MOST_LOCAL = 200_000
_MOST_REMOTE = 1000

# Stores that give a size at little cost. Zarr's default is to fetch the object.
_KNOW_SIZES = ("LocalStore", "MemoryStore", "ObjectStore", "ZipStore")


def stored_size(array: zarr.Array) -> int | None:
    """The bytes of its chunks or shards. None if the store cannot tell them without fetching."""
    counts = object_counts(array)
    folder = local_folder(array)
    store = unwrapped(array.store)
    if not (total := math.prod(counts)) or not array.ndim:
        return 0
    if not folder and not isinstance(store, FsspecStore) and type(store).__name__ not in _KNOW_SIZES:
        return None
    most = _MOST_LOCAL if folder else _MOST_REMOTE
    chosen = np.arange(total) if total <= most else np.random.default_rng(0).integers(total, size=most)
    positions = np.column_stack(np.unravel_index(chosen, counts)).tolist()
    names = [array.metadata.encode_chunk_key(tuple(position)) for position in positions]

    def size(name: str) -> int:
        try:
            if folder:
                return os.path.getsize(os.path.join(folder, name))
            return retried(lambda: wait_for(store.getsize(f"{array.path}/{name}".lstrip("/"))))
        except (FileNotFoundError, NotADirectoryError):
            return 0

    try:
        sizes = list(map(size, names)) if folder else in_threads(size, names)
    except (OSError, TypeError, ValueError):  # a server may refuse to tell, or give no size
        return None
    return round(sum(sizes) * total / len(names))
