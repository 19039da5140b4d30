"""The size and checksum of every stored chunk: taken as it is written, and compared whenever it is read.

A chunk ends in a CRC-32C, which plain Zarr checks too. The table of each array also ties its chunks to this
run, so that a sound chunk of another run does not pass.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from .._inputs import Codec, DamagedError, Index, Retrying, ZarrArray, cells, codecs_of, crc32c, object_counts, retried
from .._kernels import Array
from .._reads import Graph, groups, now
from .._zarr_internals import Buffer, BufferPrototype, ReadsThroughGet, in_store
from .keys import StoreKeys, replace_file

REWRITE = "To write it again, repeat the call with resume=True (--resume)."
REPAIR = "To write it again, delete it and repeat the call with resume=True (--resume)."


class TableEntry(NamedTuple):
    size: int
    checksum: int


# The entries of chunks or shards, by their keys within their array.
Entries = dict[str, TableEntry]


def missing(key: str, store: str) -> DamagedError:
    return DamagedError(f"The chunk {key} of {store} is missing. {REWRITE}")


def chunk_names(array: zarr.Array) -> list[str]:
    return [array.metadata.encode_chunk_key(position) for position in np.ndindex(*object_counts(array))]


def ends_in_crc(array: zarr.Array) -> bool:
    """Whether each stored object ends in a CRC-32C of all its bytes. A shard's own CRC covers only its index."""
    return not array.shards and any(isinstance(codec, Crc32cCodec) for codec in array.compressors[-1:])


class _Watching(ReadsThroughGet):
    """A store that takes the entries of the chunks of one array."""

    def __init__(self, store: Store, array: zarr.Array) -> None:
        super().__init__(store)
        self._prefix = f"{array.path}/"
        self._ends_in_crc = ends_in_crc(array)

    def _entry(self, value: Buffer) -> TableEntry:
        data = value.as_numpy_array().view("u1")
        checksum = int.from_bytes(data[-4:].tobytes(), "little") if self._ends_in_crc else zlib.crc32(data.data)
        return TableEntry(len(data), checksum)


class Recording(_Watching):
    """Notes the entry of each chunk that Zarr writes."""

    def __init__(self, keys: StoreKeys, array: zarr.Array) -> None:
        super().__init__(Retrying(keys.store), array)
        self.entries: Entries = {}

    async def set(self, key: str, value: Buffer) -> None:
        await super().set(key, value)
        self.entries[key.removeprefix(self._prefix)] = self._entry(value)


class Checked(_Watching):
    """Refuses a chunk that is absent, or not the one in the `table`. Adds each chunk that it reads whole to `seen`."""

    def __init__(self, keys: StoreKeys, array: zarr.Array, table: Array | None, seen: Entries | None = None) -> None:
        super().__init__(keys.store, array)
        self._name = keys.name
        self._table = table
        self._seen = seen

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        value = await super().get(key, prototype, byte_range)
        name = key.removeprefix(self._prefix)
        folder, *position = name.split("/")
        if folder != "c":
            return value
        if value is None:
            raise missing(key, self._name)
        if byte_range is None:
            entry = self._entry(value)
            if self._table is not None and entry != tuple(self._table[tuple(map(int, position))]):
                raise DamagedError(f"The chunk {key} of {self._name} is damaged: it is not what was written. {REPAIR}")
            if self._seen is not None:
                self._seen[name] = entry
        return value


def write_block(keys: StoreKeys, array: zarr.Array, corner: tuple[int, ...], block: Array) -> Entries:
    """array[corner:] = block, for a block of whole chunks or shards."""
    index = tuple(slice(first, first + size) for first, size in zip(corner, block.shape, strict=True))
    if not block.size:
        return {}
    if type(keys.store) is LocalStore and block.ndim and codecs_of(array) == (Codec(None, True), None):
        return dict(_write_files(keys.store.root / array.path, array, index, block))
    store = Recording(keys, array)
    in_store(array, store, write_empty_chunks=True)[index] = block
    return store.entries


def _write_files(folder: Path, array: zarr.Array, index: Index, block: Array) -> Iterator[tuple[str, TableEntry]]:
    """Write uncompressed chunks without Zarr, which would copy each one to append its checksum."""
    for position, inside, target in cells(index, array.chunks):
        chunk = np.ascontiguousarray(block[target], array.dtype)
        if chunk.shape != array.chunks:
            chunk = np.full(array.chunks, array.fill_value, array.dtype)
            chunk[inside] = block[target]
        name = array.metadata.encode_chunk_key(position)
        data = chunk.reshape(-1).view("u1")
        checksum = crc32c(data)
        retried(replace_file, folder / name, data.data, checksum.to_bytes(4, "little"))
        yield name, TableEntry(len(data) + 4, checksum)


def joined(parts: list[Entries]) -> Entries:
    return {name: entry for part in parts for name, entry in part.items()}


def survey(keys: StoreKeys, array: zarr.Array, names: Sequence[str], *, progress: bool = False) -> Entries:
    """The entries of the named chunks, without any that is absent or fails to decode. The workers read them."""
    if not names:
        return {}
    nbytes = math.prod(array.shards or array.chunks) * array.dtype.itemsize
    graph = Graph()
    step = max(groups.GROUP_BYTES // nbytes, 1)
    firsts = range(0, len(names), step)
    leaves = [graph.add("survey", _sound, keys, array, names[i : i + step], at=(i,)) for i in firsts]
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
