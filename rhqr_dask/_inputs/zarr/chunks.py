"""Reading the chunks of a Zarr array straight into the rows that a task wants.

Zarr gives each chunk a thread hop and two new buffers, which together cost as much as the codec.
"""

import functools
import io
import json
import math
import os
import socket
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice, tee
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore

from ... import _zarr_internals
from ..._kernels.arrays import Array, aligned_empty, place
from ..base import DamagedError
from ..boxes import Index, counted_from, moved, shape_of
from ..retry import Retrying, retried
from .codecs import DAMAGE, Codec, Codecs, TruncatedError, codecs_of
from .grid import Cell, batches, cells, object_counts, stated_ends

# The offset and the length that the index of a shard gives an absent chunk.
_ABSENT = 2**64 - 1

# A task asks a store for objects of at most so many decoded bytes at a time, or for one.
_UNDER_WAY_BYTES = 2**27

# So many chunks are looked for, to tell an array that only its group describes from one that was deleted.
_PROBES = 64


class _Object(NamedTuple):
    """A stored chunk or shard. What `load(offset, length)` returns is good until the next call."""

    size: int
    load: Callable[[int, int], Array]


def local_folder(array: zarr.Array) -> Path | None:
    """The folder of the chunk files, or None. A subclass or wrapper of a store may do more than read files."""
    store = array.store
    if type(store) is LocalStore:
        return store.root / array.path
    # This is how dask.array.from_zarr opens a path.
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        return Path(store.path) / array.path
    return None


def name_of(array: zarr.Array) -> str:
    """The path or URL of the array, for messages."""
    store = _zarr_internals.unwrapped(array.store)
    root = store.root if isinstance(store, LocalStore) else store.path if isinstance(store, FsspecStore) else store
    return f"{root}/{array.path}".rstrip("/")


def is_overridden(array: zarr.Array) -> bool:
    """Whether a subclass has its own say in what a slice gives."""
    return type(array).__getitem__ is not zarr.Array.__getitem__


def fill_value(array: zarr.Array) -> object:
    return 0 if array.fill_value is None else array.fill_value


def fetch_object(array: zarr.Array, name: str, span: range | None = None) -> Array | None:
    """The bytes of one of the array's objects, or those in the `span`. None if it is absent."""
    return retried(_zarr_internals.get, array.store, f"{array.path}/{name}".lstrip("/"), span)


def require_present(array: zarr.Array) -> None:
    """Raise if the array is gone, smaller or cut otherwise. Zarr would take its absent chunks for the fill value."""
    name = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
    data: bytes | Array | None
    if folder := local_folder(array):
        data = retried((folder / name).read_bytes) if (folder / name).is_file() else None
    else:
        data = fetch_object(array, name)
    with suppress(ValueError):
        if data is not None and _still_holds(array, json.loads(bytes(data))):
            return
    if (reopened := _reopened(array)) is None and data is None:
        raise FileNotFoundError(
            f"The Zarr array {name_of(array)} is not there on {socket.gethostname()}. It has been moved or "
            "deleted since it was opened, or it is on storage that this worker does not see. Put it where all "
            "workers reach it by that path."
        )
    if reopened is None or not _still_holds(array, _as_stored(reopened)):
        raise RuntimeError(f"The Zarr array {name_of(array)} has been replaced since it was opened. Open it again.")


def _reopened(array: zarr.Array) -> Any:
    """The array as Zarr finds it now, perhaps only in the consolidated metadata of a group above it, or None."""
    store = Retrying(array.store)
    version = array.metadata.zarr_format
    with suppress(FileNotFoundError, ValueError):
        return _zarr_internals.open_array(store, array.path, version)
    parts = array.path.split("/")
    for depth in range(len(parts)) if array.path and _has_chunks(array) else ():
        with suppress(FileNotFoundError, ValueError, KeyError):
            return _zarr_internals.consolidated_group(store, "/".join(parts[:depth]), version)["/".join(parts[depth:])]
    return None


def _has_chunks(array: zarr.Array) -> bool:
    counts = object_counts(array)
    numbers = np.unique(np.linspace(0, math.prod(counts) - 1, _PROBES).astype(int)) if all(counts) else ()
    names = (array.metadata.encode_chunk_key(tuple(map(int, np.unravel_index(i, counts)))) for i in numbers)
    return any(fetch_object(array, name, range(1)) is not None for name in names)


def _as_stored(array: zarr.Array) -> dict[str, Any]:
    return json.loads(json.dumps(array.metadata.to_dict(), default=str))


def _still_holds(array: zarr.Array, now: dict[str, Any]) -> bool:
    """Whether an array with the metadata `now` has all the chunks of `array`."""
    shape = now.get("shape", ())
    covers = len(shape) == array.ndim and all(new >= old for new, old in zip(shape, array.shape, strict=True))
    return covers and _keeps_grid(array, now)


def _keeps_grid(array: zarr.Array, now: dict[str, Any]) -> bool:
    """Whether the metadata `now` still has the chunks of `array`. A rectilinear grid gains lengths as it grows."""
    then = _as_stored(array)
    if any(metadata.get("chunk_grid", {}).get("name") != "rectilinear" for metadata in (then, now)):
        return all(now.get(part) == then.get(part) for part in ("chunks", "chunk_grid"))
    before, after = (metadata["chunk_grid"]["configuration"]["chunk_shapes"] for metadata in (then, now))
    axes = zip(before, after, array.shape, strict=True)
    return all(new == old or stated_ends(new, size) == stated_ends(old, size) for old, new, size in axes)


def read_through_zarr(array: zarr.Array, index: Index) -> Array:
    """array[index], decoded by Zarr."""
    # By default Zarr also fetches what lies between the wanted chunks of a shard, which other tasks fetch again.
    retrying = _zarr_internals.in_store(array, Retrying(array.store), sharding_coalesce_max_gap_bytes=0)
    parts = [index] if is_overridden(array) else batches(array, index)
    if len(parts) == 1:
        block = _read_batch(retrying, index)
    else:
        block = np.empty(shape_of(index), array.dtype, array.order)
        for part in parts:
            block[counted_from(part, index)] = _read_batch(retrying, part)
    require_present(array)
    return block


def _read_batch(array: zarr.Array, index: Index) -> Array:
    try:
        return np.asanyarray(array[index])
    except Exception as raised:
        error = raised
    while isinstance(error, ExceptionGroup):  # Zarr groups the errors of the requests for one shard
        error = error.exceptions[0]
    if isinstance(error, DAMAGE) and not isinstance(error, DamagedError):
        span = ", ".join(f"{part.start}:{part.stop}" for part in index)
        raise DamagedError(f"A chunk of {name_of(array)} in [{span}] is damaged ({error}). Write it again.") from error
    raise error


def _from_files(folder: Path, names: Iterator[str]) -> Generator[_Object | None, None, None]:
    """The objects with these names. One buffer serves all, since new memory costs a page fault for every 4 kB."""
    buffer = np.empty(0, np.uint8)

    def load(file: io.RawIOBase, offset: int, length: int) -> Array:
        nonlocal buffer
        if length > len(buffer):
            buffer = np.empty(length + length // 8, np.uint8)
        return buffer[: read_into(buffer[:length], file, offset)]

    for name in names:
        try:
            file = retried(open, os.path.join(folder, name), "rb", buffering=0)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            yield None
            continue
        with file:
            yield _Object(file.seek(0, os.SEEK_END), functools.partial(retried, load, file))


def _from_store(array: zarr.Array, names: Iterator[str]) -> Generator[_Object | None, None, None]:
    """The objects with these names, in order, with as many requests under way as Zarr would have, if they fit."""

    def fetch(name: str) -> _Object | None:
        data = fetch_object(array, name)
        return None if data is None else _Object(len(data), lambda offset, length: data[offset : offset + length])

    nbytes = math.prod(array.shards or array.chunks) * array.dtype.itemsize
    width = min(zarr.config.get("async.concurrency") or 10, max(_UNDER_WAY_BYTES // nbytes, 1))
    with ThreadPoolExecutor(width) as pool:
        requests = (pool.submit(fetch, name) for name in names)
        under_way = deque(islice(requests, width))
        while under_way:
            found = under_way.popleft().result()
            under_way.extend(islice(requests, 1))
            yield found


@dataclass(frozen=True)
class StoredChunks:
    """A reader of a Zarr array that decodes the chunks itself."""

    array: zarr.Array
    folder: Path | None
    codecs: Codecs

    @classmethod
    def of(cls, array: zarr.Array) -> Self | None:
        """None unless the array has a regular grid and common codecs."""
        codecs = codecs_of(array) if type(array) is zarr.Array else None
        return None if codecs is None else cls(array, local_folder(array), codecs)

    @property
    def raw_folder(self) -> Path | None:
        """The folder, if the array is local and its files hold the bare entries."""
        return self.folder if self.codecs == Codecs(Codec(None, False)) else None

    def read(self, index: Index) -> Array:
        """array[index], for slices of step 1 within its shape."""
        array = self.array
        if array.shards and not self.folder and not self.covers(index):
            return read_through_zarr(array, index)  # which asks for byte ranges
        out = aligned_empty(shape_of(index), array.dtype)
        decoded = out if out.shape == array.chunks and self.covers(index) else np.empty(array.chunks, array.dtype)
        for cell, found in self.objects(index):
            try:
                self._decode(found, cell.inside, out[cell.target], decoded)
            except DAMAGE as error:
                out[cell.target] = self.left_to_zarr(cell, index, error)
        return out

    def left_to_zarr(self, cell: Cell, index: Index, error: Exception) -> Array:
        """The part of `index` in a chunk or shard that could not be decoded here. It is damaged only if Zarr agrees."""
        if not isinstance(error, TruncatedError):
            with suppress(DamagedError):
                return read_through_zarr(self.array, moved(cell.target, index))
        raise self._damaged(cell, error) from None

    def _damaged(self, cell: Cell, error: Exception) -> DamagedError:
        name = f"{name_of(self.array)}/{self.array.metadata.encode_chunk_key(cell.position)}"
        return DamagedError(f"The chunk {name} is damaged ({error}). Write it again.")

    def objects(self, index: Index) -> Iterator[tuple[Cell, _Object | None]]:
        """The stored chunks or shards that `index` meets. None stands for an absent one."""
        array = self.array
        to_fetch, to_decode = tee(cells(index, array.shards or array.chunks))
        names = (array.metadata.encode_chunk_key(cell.position) for cell in to_fetch)
        absent = False
        with closing(_from_files(self.folder, names) if self.folder else _from_store(array, names)) as objects:
            for cell, found in zip(to_decode, objects, strict=True):
                absent |= found is None
                yield cell, found
        if absent:
            require_present(array)

    @contextmanager
    def naming_damage(self, cell: Cell) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise self._damaged(cell, error) from None

    def covers(self, index: Index) -> bool:
        """Whether `index` consists of whole stored chunks or shards."""
        axes = zip(index, self.array.shards or self.array.chunks, self.array.shape, strict=True)
        return all(part.start % unit == 0 and (part.stop % unit == 0 or part.stop == size) for part, unit, size in axes)

    def _decode(self, found: _Object | None, index: Index, out: Array, decoded: Array) -> None:
        codec, index_codec = self.codecs
        if found is None:
            out[...] = fill_value(self.array)
        elif index_codec is None:
            place(out, codec.decode(found.load(0, found.size), decoded)[index])
        else:
            table = self._shard_index(found, index_codec)
            for cell in cells(index, decoded.shape):
                offset, length = map(int, table[cell.position])
                if offset == length == _ABSENT:
                    self._decode(None, cell.inside, out[cell.target], decoded)
                elif offset + length > found.size:
                    raise TruncatedError("its index points past its end")
                else:
                    place(out[cell.target], codec.decode(found.load(offset, length), decoded)[cell.inside])

    def _shard_index(self, shard: _Object, codec: Codec) -> Array:
        """The offset and length of each chunk, in 8 bytes each. A checksum of 4 bytes may follow them."""
        grid = [outer // inner for outer, inner in zip(self.array.shards or (), self.array.chunks, strict=True)]
        if (length := 16 * math.prod(grid) + 4 * codec.checksum) > shard.size:
            raise TruncatedError("it is shorter than its index")
        return codec.decode(shard.load(shard.size - length, length), np.empty((*grid, 2), np.uint64)).copy()


def read_into(part: Array, file: io.RawIOBase, offset: int) -> int:
    """Fill a contiguous array as far as the file reaches, and return the number of bytes.

    The file has no buffer, which would read up to 128 kB, or a block of the file system, beyond each range.
    """
    file.seek(offset)
    target = part.view(np.uint8).reshape(-1)
    done = 0
    while done < len(target) and (count := file.readinto(target[done:].data)):
        done += count
    return done
