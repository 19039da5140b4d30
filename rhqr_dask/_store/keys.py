"""A Zarr store as plain named objects."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from .._inputs import locate
from .._zarr_internals import get, put, wait_for


async def _listed(names: AsyncIterator[str]) -> list[str]:
    try:
        return [name async for name in names]
    except FileNotFoundError:
        return []


@dataclass(frozen=True)
class StoreKeys:
    store: Store
    name: str

    @classmethod
    def open(cls, store: Any, storage_options: Mapping[str, Any] | None) -> StoreKeys:
        """Nothing is created yet."""
        if isinstance(store, LocalStore) and not store.root.is_absolute():
            return cls(type(store)(store.root.absolute(), read_only=store.read_only), str(store.root))
        if isinstance(store, Store):
            return cls(store, str(store))
        if not isinstance(store, str | os.PathLike):
            raise TypeError(f"store must be a path, a URL or a Zarr store, not {type(store).__name__}.")
        path = locate(store)
        if "://" in path:
            return cls(FsspecStore.from_url(path, storage_options=dict(storage_options or {})), path)
        if os.path.isfile(path):
            raise FileExistsError(f"{path} is a file, but a Zarr store is a folder. Choose another path.")
        return cls(LocalStore(path), path)

    @property
    def absent(self) -> bool:
        """Asking a local store anything would create its folder."""
        return isinstance(self.store, LocalStore) and not self.store.root.exists()

    def get(self, key: str) -> bytes | None:
        buffer = None if self.absent else get(self.store, key)
        return None if buffer is None else buffer.tobytes()

    def put(self, key: str, value: bytes) -> None:
        put(self.store, key, value)

    def children(self, folder: str = "") -> list[str]:
        self._forget_listings()
        return [] if self.absent else wait_for(_listed(self.store.list_dir(folder)))

    def below(self, folder: str) -> list[str]:
        self._forget_listings()
        return [] if self.absent else wait_for(_listed(self.store.list_prefix(folder + "/")))

    def delete(self, key: str) -> None:
        """Remove an object, or a folder with all it holds."""
        if self.below(key):
            wait_for(self.store.delete_dir(key))
        wait_for(self.store.delete(key))

    def _forget_listings(self) -> None:
        """Workers write behind the back of this process's cache."""
        if isinstance(self.store, FsspecStore):
            self.store.fs.invalidate_cache()
