"""Zarr arrays, in any store."""

import math
from collections.abc import Iterator

import zarr
from zarr.storage import LocalStore, ZipStore

from ..._kernels import Array
from ..._types import StorageOptions
from ..._zarr_internals import in_store, is_writable_zip
from .. import base
from ..base import Input, Placed
from ..boxes import Chunks, Index, overlap_factor, shape_of
from ..paths import Location, is_bare, location
from ..retry import retried
from .chunks import StoredChunks, is_overridden, name_of, read_through_zarr
from .grid import chunk_lengths, object_counts, object_lengths
from .raw import read_ranges, run_units
from .scanning import goes_by_chunks, is_streamed, scan_chunks
from .sizes import stored_size

# An array in more objects than this is refused if they are tiny. A terabyte in objects of 100 kB has half as many.
MOST_TINY_OBJECTS = 20_000_000
_TINY_BYTES = 2**14


class ZarrArray(Input):
    def __init__(self, array: zarr.Array) -> None:
        store = array.store
        if type(store) is LocalStore and not store.root.is_absolute():  # workers have other working directories
            array = in_store(array, LocalStore(store.root.absolute(), read_only=True))
        elif type(store) is ZipStore and store.read_only and store.path and not store.path.is_absolute():
            array = in_store(array, ZipStore(store.path.absolute(), mode="r"))
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        if is_overridden(array) and array.size:
            self.dtype = read_through_zarr(array, (slice(0, 1),) * array.ndim).dtype
        self.stored_chunks = chunk_lengths(array)

    def __getitem__(self, index: Index) -> Array:
        if (chunks := StoredChunks.of(self.array)) is None:
            return read_through_zarr(self.array, index)
        if (folder := chunks.raw_folder) and not chunks.covers(index) and all(shape_of(index)):
            return read_ranges(self.array, folder, index)
        return chunks.read(index)

    def fetches(self, chunks: Chunks) -> float:
        whole = overlap_factor(self.units, chunks)
        if whole == 1 or (stored := StoredChunks.of(self.array)) is None or not stored.raw_folder:
            return whole
        padded = math.prod(object_counts(self.array)) * math.prod(self.array.chunks)
        return overlap_factor(run_units(self.array.chunks), chunks) * self.array.size / padded

    def scan(self, index: Index) -> Iterator[Placed]:
        chunks = StoredChunks.of(self.array)
        return scan_chunks(chunks, index) if chunks and goes_by_chunks(chunks) else super().scan(index)

    def scanned_at_once(self) -> int:
        chunks = StoredChunks.of(self.array)
        return base.SCAN_BYTES if chunks and is_streamed(chunks) else super().scanned_at_once()

    def stored_bytes(self) -> int | None:
        return stored_size(self.array)

    def files(self) -> Location | None:
        store = self.array.store
        if (place := location(store)) is None:
            return None
        path = place.path if isinstance(store, ZipStore) else f"{place.path}/{self.array.path}".rstrip("/")
        view = repr((self.array.path, self.array.metadata.to_dict()))
        return Location(place.filesystem, path, view if is_bare(store) and not is_overridden(self.array) else None)


def refuse_unreadable(array: zarr.Array) -> None:
    refuse_open_zip(array)
    _refuse_tiny_objects(array)


def refuse_open_zip(array: zarr.Array) -> None:
    if is_writable_zip(array.store):
        raise ValueError(
            f"{name_of(array)} is in a ZipStore that was opened for writing. Each worker would open it so again, "
            "which can empty the file. Close the store, and pass its path or a ZipStore with mode='r'."
        )


def _refuse_tiny_objects(array: zarr.Array) -> None:
    """Raise if the array lies in so many tiny objects that no read would end in reasonable time."""
    counts = object_counts(array)
    count = math.prod(counts)
    if count <= MOST_TINY_OBJECTS or (nbytes := array.nbytes // count) >= _TINY_BYTES:
        return
    larger = [max(lengths) if isinstance(lengths, tuple) else lengths for lengths in object_lengths(array)]
    larger[counts.index(max(counts))] *= 2**20 // max(nbytes, 1)  # for objects of about 1 MB
    raise ValueError(
        f"{name_of(array)} is stored in {count:,} objects of {nbytes:,} bytes, and every read would take a request "
        f"for each. Write it again with chunks={tuple(larger)} or larger. If its source is gone, copy it in one slow "
        f"pass: dask.array.from_zarr(path, chunks={tuple(larger)}).to_zarr(new_path)."
    )


def open_node(path: str, options: StorageOptions) -> zarr.Array | zarr.Group:
    try:
        return retried(zarr.open, path, mode="r", storage_options=options if options and "://" in path else None)
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no Zarr array at {path}. Give the path of a Zarr array.") from None
