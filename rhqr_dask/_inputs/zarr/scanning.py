"""Scanning a Zarr array: each stored chunk is decoded once, and handed on as it is."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import zarr
from fsspec.archive import AbstractArchiveFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, WrapperStore, ZipStore

from ..._kernels import Array
from .. import base
from ..base import Placed
from ..boxes import Index, boxes_within, moved, shape_of, whole_index
from ..paths import plain_filesystem
from . import streams
from .chunks import StoredChunks, fetch_object, fill_value, require_present
from .codecs import DAMAGE, Codec
from .grid import Cell, cells

# Smaller chunks are joined into blocks, and larger ones are streamed.
SMALL_BYTES = 2**20
LARGE_BYTES = 2**26


def _chunk_bytes(array: zarr.Array) -> int:
    return math.prod(array.chunks) * array.dtype.itemsize


def goes_by_chunks(chunks: StoredChunks) -> bool:
    return not chunks.array.shards and _chunk_bytes(chunks.array) >= SMALL_BYTES


def is_streamed(chunks: StoredChunks) -> bool:
    large = goes_by_chunks(chunks) and _chunk_bytes(chunks.array) > LARGE_BYTES
    return large and _serves_ranges(chunks.array.store) and streams.can_stream(chunks.codecs.chunk)


def _serves_ranges(store: Store) -> bool:
    """An archive unpacks all that comes before a range. A wrapper may check whole chunks, as a stored result's does."""
    if isinstance(store, FsspecStore):
        return not isinstance(plain_filesystem(store.fs), AbstractArchiveFileSystem)
    return not isinstance(store, WrapperStore | ZipStore)


def scan_chunks(chunks: StoredChunks, index: Index) -> Iterator[Placed]:
    array = chunks.array
    if is_streamed(chunks):
        for cell in cells(index, array.chunks):
            with chunks.naming_damage(cell):
                yield from _streamed(chunks, cell, moved(cell.target, index))
        return
    decoded = np.empty(array.chunks, array.dtype)
    for cell, found in chunks.objects(index):
        if found is None:
            decoded[...] = fill_value(array)
        try:
            whole = decoded if found is None else chunks.codecs.chunk.decode(found.load(0, found.size), decoded)
            block = whole[cell.inside]
        except DAMAGE as error:
            block = chunks.left_to_zarr(cell, index, error)
        yield Placed(moved(cell.target, index), block)


class _AbsentError(Exception):
    pass


class _Ranges:
    """Byte ranges of one object of a store. A server that knows no ranges sends all of it, which is then kept."""

    def __init__(self, array: zarr.Array, name: str) -> None:
        self._get = functools.partial(fetch_object, array, name)
        self._whole: Array | None = None
        self._begun = False

    def __call__(self, offset: int, length: int) -> Array:
        if self._whole is None:
            if (data := self._get(range(offset, offset + length))) is None:
                raise EOFError("it vanished as it was read") if self._begun else _AbsentError
            self._begun = True
            if len(data) <= length:
                return data
            self._whole = data
        return self._whole[offset : offset + length]


def _streamed(chunks: StoredChunks, cell: Cell, box: Index) -> Iterator[Placed]:
    """The part `box` of the array, which starts at the corner of the chunk `cell`."""
    array = chunks.array
    runs = _runs(array, chunks.codecs.chunk, _Ranges(array, array.metadata.encode_chunk_key(cell.position)))
    for run, block in runs:
        inside = [max(min(part.stop, own.stop) - part.start, 0) for part, own in zip(run, cell.inside, strict=True)]
        if all(inside):
            yield Placed(moved(moved(whole_index(inside), run), box), block[whole_index(inside)])


def _runs(array: zarr.Array, codec: Codec, load: streams.Load) -> Iterator[Placed]:
    stream = streams.decoded_stream(codec, load)
    absent = False
    for run in boxes_within(whole_index(array.chunks), [1] * array.ndim, base.SCAN_BYTES // array.dtype.itemsize):
        block = np.empty(shape_of(run), array.dtype)
        try:
            if not absent and stream.readinto(block.reshape(-1).view(np.uint8).data) != block.nbytes:
                raise EOFError("it holds too few entries")
        except _AbsentError:
            require_present(array)
            absent = True
        if absent:
            block[...] = fill_value(array)
        yield Placed(run, block)
    if not absent and stream.read(1):
        raise ValueError("it holds too many entries")
