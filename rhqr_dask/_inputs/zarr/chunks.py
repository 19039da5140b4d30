"""Reading the chunks of a Zarr array straight into the rows that a task wants.

Zarr gives each chunk a thread hop and two new buffers, which together cost as much as the codec.
"""

from __future__ import annotations

import functools
import json
import math
import os
import socket
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore

from ... import _zarr_internals
from ..._kernels.arrays import Array, aligned_empty, place
from ..base import Index
from ..retry import Retrying, retried
from .codecs import DAMAGE, Codec, DamagedError, codecs_of

_ABSENT = 2**64 - 1


class _Object(NamedTuple):
    """A stored chunk or shard. What `load(offset, length)` returns is good until the next call."""

    size: int
    load: Callable[[int, int], Array]


def cells(index: Index, unit: Sequence[int]) -> Iterator[tuple[Any, ...]]:
    """The cells of a grid that `index` meets: each one's position, the part met, and its place in the result."""
    axes: list[list[tuple[int, slice, slice]]] = []
    for part, size in zip(index, unit, strict=True):
        axes.append([])
        for i in range(part.start // size, -(-part.stop // size)):
            first, end = max(part.start, i * size), min(part.stop, (i + 1) * size)
            axes[-1].append((i, slice(first - i * size, end - i * size), slice(first - part.start, end - part.start)))
    return (tuple(zip(*cell, strict=True)) for cell in product(*axes))


def local_folder(array: Any) -> Path | None:
    """Where its chunk files are. A subclass or wrapper may do more than read files, so it is never bypassed."""
    store = array.store
    if type(store) is LocalStore:
        return store.root / array.path
    # This is how dask.array.from_zarr opens a path.
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        return Path(store.path) / array.path
    return None


def name_of(array: Any) -> str:
    """Where it is, for messages."""
    store = _zarr_internals.unwrapped(array.store)
    root = store.root if isinstance(store, LocalStore) else store.path if isinstance(store, FsspecStore) else store
    return f"{root}/{array.path}".rstrip("/")


def require_present(array: Any) -> None:
    """Zarr takes absent chunks for the fill value, even if the whole array is gone."""
    name, folder = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray", local_folder(array)
    data: Any
    if folder:
        data = retried((folder / name).read_bytes) if (folder / name).is_file() else None
    else:
        data = retried(_zarr_internals.get, array.store, f"{array.path}/{name}".lstrip("/"))
    if data is not None:
        _require_same(array, json.loads(bytes(data)))
    else:
        raise FileNotFoundError(
            f"The Zarr array {name_of(array)} is not there on {socket.gethostname()}. It has been moved or "
            "deleted since it was opened, or it is on storage that this worker does not see. Put it where all "
            "workers reach it by that path."
        )


def _require_same(array: Any, now: dict[str, Any]) -> None:
    """An array may grow, but a smaller one or other chunks would leave absent what is to be read."""
    then = json.loads(json.dumps(array.metadata.to_dict(), default=str))
    shape = now.get("shape", ())
    covers = len(shape) == array.ndim and all(new >= old for new, old in zip(shape, array.shape, strict=True))
    if not covers or any(now.get(part) != then.get(part) for part in ("chunks", "chunk_grid")):
        raise RuntimeError(f"The Zarr array {name_of(array)} has been replaced since it was opened. Open it again.")


def read_through_zarr(array: zarr.Array, index: Index) -> Array:
    block = _read_batch(_zarr_internals.in_store(array, Retrying(array.store)), index)
    require_present(array)
    return block


def _read_batch(array: zarr.Array, index: Index) -> Array:
    try:
        return np.asarray(array[index])
    except Exception as raised:
        error = raised
    while isinstance(error, ExceptionGroup):  # Zarr groups the errors of the requests for one shard
        error = error.exceptions[0]
    if isinstance(error, DAMAGE) and not isinstance(error, DamagedError):
        span = ", ".join(f"{part.start}:{part.stop}" for part in index)
        raise DamagedError(f"A chunk of {name_of(array)} in [{span}] is damaged ({error}). Write it again.") from error
    raise error


def _from_files(folder: Path, names: list[str]) -> Iterator[_Object | None]:
    """One buffer serves them all, since new memory costs a page fault for every 4 kB."""
    buffer = np.empty(0, np.uint8)
    file: Any

    def load(offset: int, length: int) -> Array:
        nonlocal buffer
        if length > len(buffer):
            buffer = np.empty(length + length // 8, np.uint8)
        file.seek(offset)
        return buffer[: file.readinto(buffer[:length].data)]

    for name in names:
        try:
            file = retried((folder / name).open, "rb")
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            yield None
            continue
        with file:
            yield _Object(file.seek(0, os.SEEK_END), functools.partial(retried, load))


def _from_store(array: Any, names: list[str]) -> Iterator[_Object | None]:
    """In order, with as many requests under way as Zarr would have."""

    def fetch(name: str) -> _Object | None:
        data = retried(_zarr_internals.get, array.store, f"{array.path}/{name}".lstrip("/"))
        return None if data is None else _Object(len(data), lambda offset, length: data[offset : offset + length])

    width = zarr.config.get("async.concurrency") or 10
    with ThreadPoolExecutor(width) as pool:
        requests = (pool.submit(fetch, name) for name in names)
        under_way = deque(islice(requests, width))
        while under_way:
            found = under_way.popleft().result()
            under_way.extend(islice(requests, 1))
            yield found


@dataclass(frozen=True)
class StoredChunks:
    array: Any
    folder: Path | None
    codec: Codec
    index_codec: Codec | None
    """That of the index at the end of each shard, if there are shards."""

    @classmethod
    def of(cls, array: Any) -> StoredChunks | None:
        """None unless the array has a regular grid and common codecs."""
        codecs = codecs_of(array) if type(array) is zarr.Array else None
        return None if codecs is None else cls(array, local_folder(array), *codecs)

    def read(self, index: Index) -> Array:
        """array[index], for slices of step 1 within its shape."""
        array = self.array
        if array.shards and not self.folder and not self._covers_shards(index):
            return read_through_zarr(array, index)  # which asks for byte ranges
        out = aligned_empty(tuple(part.stop - part.start for part in index), array.dtype)
        parts, decoded = list(cells(index, array.shards or array.chunks)), np.empty(array.chunks, array.dtype)
        names = [array.metadata.encode_chunk_key(position) for position, _, _ in parts]
        objects: Any = _from_files(self.folder, names) if self.folder else _from_store(array, names)
        absent = False
        with closing(objects):
            for name, (_, inside, target), found in zip(names, parts, objects, strict=True):
                absent |= found is None
                try:
                    self._decode(found, inside, out[target], decoded)
                except DAMAGE as error:
                    raise DamagedError(
                        f"The chunk {name_of(array)}/{name} is damaged ({error}). Write it again."
                    ) from None
        if absent:
            require_present(array)
        return out

    def _covers_shards(self, index: Index) -> bool:
        axes = zip(index, self.array.shards, self.array.shape, strict=True)
        return all(part.start % unit == 0 and (part.stop % unit == 0 or part.stop == size) for part, unit, size in axes)

    def _decode(self, found: _Object | None, index: Index, out: Array, decoded: Array) -> None:
        if found is None:
            out[...] = 0 if self.array.fill_value is None else self.array.fill_value
        elif self.index_codec is None:
            place(out, self.codec.decode(found.load(0, found.size), decoded)[index])
        else:
            table = self._shard_index(found, self.index_codec)
            for position, inside, target in cells(index, decoded.shape):
                offset, length = map(int, table[position])
                if offset == length == _ABSENT:
                    self._decode(None, inside, out[target], decoded)
                elif offset + length > found.size:
                    raise ValueError("its index points past its end")
                else:
                    place(out[target], self.codec.decode(found.load(offset, length), decoded)[inside])

    def _shard_index(self, shard: _Object, codec: Codec) -> Array:
        """The offset and length of each chunk."""
        grid = [outer // inner for outer, inner in zip(self.array.shards, self.array.chunks, strict=True)]
        length = min(16 * math.prod(grid) + 4 * codec.checksum, shard.size)
        return codec.decode(shard.load(shard.size - length, length), np.empty((*grid, 2), np.uint64)).copy()
