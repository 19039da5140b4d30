"""Everything that touches a private part of Zarr."""

import asyncio
import copy
import dataclasses
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, StorePath, WrapperStore, ZipStore

from ._kernels import Array

# Runs a store's method on the event loop to which its connections belong.
wait_for = sync


class ReadsThroughGet(WrapperStore):
    """A wrapper whose `get` sees every read. Zarr's own hands its other read methods straight to the inner store."""

    _supports_sync_io = False  # Zarr then never calls get_sync, get_ranges_sync or set_sync
    _get_many = Store._get_many
    get_ranges: Any = getattr(Store, "get_ranges", None)  # older releases have none

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))


def get(store: Store, key: str, span: range | None = None) -> Array | None:
    """The bytes of an object, or those in the `span`. None if there is no such object."""
    if not store._is_open:
        sync(store._ensure_open())
    request = () if span is None else (RangeByteRequest(span.start, span.stop),)
    buffer = sync(store.get(key, default_buffer_prototype(), *request))
    return None if buffer is None else buffer.as_numpy_array().view("u1")


def put(store: Store, key: str, value: bytes) -> None:
    sync(store.set(key, default_buffer_prototype().buffer.from_bytes(value)))


def unwrapped(store: Store) -> Store:
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def is_writable_zip(store: Store) -> bool:
    return isinstance(inner := unwrapped(store), ZipStore) and inner._zmode != "r"


def listed(listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    """What a store's list_dir or list_prefix gives."""

    async def names() -> list[str]:
        return [name async for name in listing(prefix)]

    try:
        return sync(names())
    except (FileNotFoundError, NotADirectoryError):
        return []


def remove_literally(store: Store, key: str) -> None:
    """An FsspecStore's own delete takes * ? and [ ] in its path for patterns, and removes whatever they match."""
    if isinstance(inner := unwrapped(store), FsspecStore):
        sync(inner.fs._rm_file(f"{inner.path.rstrip('/')}/{key}"))
    else:
        sync(store.delete(key))


def open_array(store: Store, path: str, zarr_format: Any) -> zarr.Array:
    """Unlike zarr.open_array, this never creates one, and takes a store that has no read-only form."""
    return zarr.Array(sync(zarr.AsyncArray.open(StorePath(store, path), zarr_format)))


def consolidated_group(store: Store, path: str, zarr_format: Any) -> zarr.Group:
    return zarr.Group(sync(zarr.AsyncGroup.open(StorePath(store, path), zarr_format, use_consolidated=True)))


def in_store(array: zarr.Array, store: Store, **config: object) -> zarr.Array:
    """The same array, of the same class, through another store, without a request for its metadata.

    Older releases lack some of the `config`, and the behaviour that it sets.
    """
    inner: Any = array._async_array
    own = inner.config if hasattr(inner, "config") else inner._config
    own = dataclasses.replace(own, **{name: value for name, value in config.items() if hasattr(own, name)})
    clone = copy.copy(array)
    object.__setattr__(clone, "_async_array", zarr.AsyncArray(array.metadata, StorePath(store, array.path), own))
    return clone
