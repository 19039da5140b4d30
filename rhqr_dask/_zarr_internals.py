"""Everything that touches a private part of Zarr."""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any, TypeVar

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import WrapperStore

from ._kernels.arrays import Array

T = TypeVar("T")


def wait_for(call: Coroutine[Any, Any, T]) -> T:
    """Run a store's method on the event loop to which its connections belong."""
    return sync(call)


def get(store: Store, key: str) -> Array | None:
    """The bytes of an object, or None if there is none."""
    buffer = sync(store.get(key, default_buffer_prototype()))
    return None if buffer is None else buffer.as_numpy_array().view("u1")


def put(store: Store, key: str, value: Any) -> None:
    sync(store.set(key, default_buffer_prototype().buffer.from_bytes(value)))


def unwrapped(store: Store) -> Store:
    while isinstance(store, WrapperStore):
        store = store._store
    return store
