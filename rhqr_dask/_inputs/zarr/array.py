"""Zarr arrays, in any store."""

from typing import Any

import zarr
from zarr.storage import LocalStore, ZipStore

from ..._kernels.arrays import Array
from ..base import Files, Index, Input
from ..paths import is_bare, location
from ..retry import retried
from .chunks import StoredChunks, read_through_zarr


class ZarrArray(Input):
    def __init__(self, array: zarr.Array) -> None:
        self.array, self.shape, self.dtype = _anchored(array), array.shape, array.dtype

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    def __getitem__(self, index: Index) -> Array:
        if chunks := StoredChunks.of(self.array):
            return chunks.read(index)
        return read_through_zarr(self.array, index)

    def files(self) -> Files | None:
        if (place := location(self.array.store)) is None:
            return None
        path = place[1] if isinstance(self.array.store, ZipStore) else f"{place[1]}/{self.array.path}".rstrip("/")
        view = repr((self.array.path, self.array.metadata.to_dict())) if is_bare(self.array.store) else None
        return Files(place[0], path, view)


def _anchored(array: zarr.Array) -> zarr.Array:
    """The same array, wherever the working directory is."""
    store = array.store
    if type(store) is not LocalStore or store.root.is_absolute():
        return array
    return zarr.open_array(store.root.absolute(), path=array.path, mode="r", zarr_format=array.metadata.zarr_format)


def open_node(path: str, options: dict[str, Any]) -> zarr.Array | zarr.Group:
    try:
        return retried(zarr.open, path, mode="r", storage_options=options if options and "://" in path else None)
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no Zarr array at {path}. Give the path of a Zarr array.") from None
