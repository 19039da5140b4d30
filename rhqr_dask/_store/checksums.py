"""The size and checksum of every stored chunk: taken as it is written, and compared whenever it is read.

A chunk ends in a CRC-32C, which plain Zarr checks too. The table of each array also ties its chunks to this
run, so that a sound chunk of another run does not pass.
"""

import os
import uuid
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

from .._inputs.retry import retried
from .._inputs.zarr.chunks import cells
from .._inputs.zarr.codecs import Codec, DamagedError, codecs_of, crc32c
from .._kernels.arrays import Array
from .._zarr_internals import in_store
from .keys import StoreKeys

# The size and checksum of chunks or shards, by their keys within their array.
Entries = dict[str, tuple[int, int]]

REPAIR = "To write it again, delete it and repeat the call with resume=True (--resume)."


def missing(key: str, store: str) -> DamagedError:
    return DamagedError(
        f"The chunk {key} of {store} is missing. To write it again, repeat the call with resume=True (--resume)."
    )


def grid(array: Any) -> tuple[int, ...]:
    return tuple(-(-size // step) for size, step in zip(array.shape, array.shards or array.chunks, strict=True))


def chunk_names(array: Any) -> list[str]:
    return [array.metadata.encode_chunk_key(position) for position in np.ndindex(*grid(array))]


def ends_in_crc(array: Any) -> bool:
    return not array.shards and [codec.to_dict()["name"] for codec in array.compressors[-1:]] == ["crc32c"]


def _entry(data: Array, has_crc: bool) -> tuple[int, int]:
    """A shard's own CRC covers only its index."""
    return len(data), int.from_bytes(data[-4:].tobytes(), "little") if has_crc else zlib.crc32(data.data)


def encode_table(array: Any, entries: Mapping[str, tuple[int, int]]) -> bytes:
    return np.array([entries[name] for name in chunk_names(array)], "<u8").tobytes()


def decode_table(array: Any, data: bytes) -> Array:
    return np.frombuffer(data, "<u8").reshape(*grid(array), 2)


class Recording(WrapperStore):
    """Notes what Zarr writes to one array."""

    def __init__(self, store: Any, array: Any) -> None:
        super().__init__(store)
        self.entries: Entries = {}
        self._prefix, self._ends_in_crc = f"{array.path}/", ends_in_crc(array)

    async def set(self, key: str, value: Any) -> None:
        await super().set(key, value)
        self.entries[key.removeprefix(self._prefix)] = _entry(value.as_numpy_array().view("u1"), self._ends_in_crc)


def write_block(keys: StoreKeys, array: Any, corner: tuple[int, ...], block: Array) -> Entries:
    """array[corner:] = block, for a block of whole chunks or shards."""
    index = tuple(slice(first, first + size) for first, size in zip(corner, block.shape, strict=True))
    if not block.size:
        return {}
    if type(keys.store) is LocalStore and block.ndim and codecs_of(array) == (Codec(None, True), None):
        return dict(_write_files(keys.store.root / array.path, array, index, block))
    store = Recording(keys.retrying, array)
    in_store(array, store, write_empty_chunks=True)[index] = block
    return store.entries


def _write_files(folder: Path, array: Any, index: Any, block: Array) -> Iterable[tuple[str, tuple[int, int]]]:
    """Zarr would copy each chunk to append its checksum."""
    for position, inside, target in cells(index, array.chunks):
        chunk = np.ascontiguousarray(block[target], array.dtype)
        if chunk.shape != array.chunks:
            chunk = np.full(array.chunks, array.fill_value, array.dtype)
            chunk[inside] = block[target]
        name, data = array.metadata.encode_chunk_key(position), chunk.reshape(-1).view("u1")
        checksum = crc32c(data)
        retried(replace_file, folder / name, data.data, checksum.to_bytes(4, "little"))
        yield name, (len(data) + 4, checksum)


def replace_file(path: Path, *parts: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


class Checked(WrapperStore):
    """Refuses a chunk of one array that is absent, or not the one in its table. Format version 1 has no table."""

    def __init__(self, store: Any, name: str, array: Any, table: Array | None) -> None:
        super().__init__(store)
        self._name, self._prefix, self._table, self._ends_in_crc = name, f"{array.path}/c", table, ends_in_crc(array)
        self.entries: Entries | None = None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if key != self._prefix and not key.startswith(f"{self._prefix}/"):
            return value
        if value is None:
            raise missing(key, self._name)
        if byte_range is None and (self._table is not None or self.entries is not None):
            entry = _entry(value.as_numpy_array().view("u1"), self._ends_in_crc)
            position = tuple(map(int, key.removeprefix(self._prefix).split("/")[1:]))
            if self._table is not None and entry != tuple(self._table[position]):
                raise DamagedError(f"The chunk {key} of {self._name} is damaged: it is not what was written. {REPAIR}")
            if self.entries is not None:
                self.entries[key.split("/", 1)[1]] = entry
        return value


def checked(keys: StoreKeys, array: Any, table: Array | None) -> zarr.Array:
    return in_store(array, Checked(keys.store, keys.name, array, table))
