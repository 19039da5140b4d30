"""A Zarr store as plain keys and bytes. Requests are retried, and keys are never taken for patterns."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from .._inputs import locate
from .._inputs.paths import location
from .._inputs.retry import Retrying, retried
from .._zarr_internals import get, listed, put, remove_literally, unwrapped, wait_for

T = TypeVar("T")


def side_by_side(request: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(request, items))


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

    def require_writable(self) -> None:
        """Many workers must be able to write, list and delete keys in it at the same time."""
        store, protocol = unwrapped(self.store), getattr(getattr(unwrapped(self.store), "fs", None), "protocol", ())
        if self.store.read_only:
            raise ValueError(f"{self.name} is open for reading only. Open it for writing, or give its path.")
        if type(store).__module__.startswith("icechunk"):
            raise ValueError(
                "An Icechunk store cannot be the output, since what workers write never reaches its session. Write "
                "to a folder or bucket, then copy that: icechunk.xarray.to_icechunk(xarray.open_zarr(path), session)."
            )
        if not (store.supports_deletes and store.supports_listing) or "http" in protocol or "zip" in protocol:
            raise ValueError(
                f"{self.name} cannot be the output, since workers could not write, list and delete in it. Write to "
                "a folder or bucket, then copy that, or zip it with shutil.make_archive(name, 'zip', folder)."
            )

    @property
    def folder(self) -> Path | None:
        """Where it is, if it is a local folder."""
        place = location(self.store)
        return Path(place[1]) if place and type(place[0]) is LocalFileSystem and not os.path.isfile(place[1]) else None

    @property
    def retrying(self) -> Store:
        return Retrying(self.store)

    @property
    def _absent(self) -> bool:
        """Asking a local store anything would create its folder."""
        return isinstance(self.store, LocalStore) and not self.store.root.exists()

    def get(self, key: str) -> bytes | None:
        # Some local stores take a file in the place of a folder, or a loop of links, for a failure.
        if (folder := self.folder) and not os.path.isfile(folder / key):
            return None
        buffer = retried(get, self.store, key)
        return None if buffer is None else buffer.tobytes()

    def size(self, key: str) -> int | None:
        if (folder := self.folder) and not os.path.isfile(folder / key):
            return None
        try:
            return retried(lambda: wait_for(self.store.getsize(key)))
        except FileNotFoundError:
            return None

    def put(self, key: str, value: bytes | memoryview) -> None:
        retried(put, self.store, key, value)

    def children(self, folder: str = "") -> list[str]:
        """S3 consoles mark a folder with an empty object, which is no child."""
        names = [name.strip("/") for name in self._list(self.store.list_dir, folder)]
        return [name for name in dict.fromkeys(names) if name]

    def below(self, folder: str) -> list[str]:
        prefix = f"{folder}/".lstrip("/")
        names = [name.lstrip("/") for name in self._list(self.store.list_prefix, prefix)]
        return [name for name in names if name.startswith(prefix) and not name.endswith("/")]

    def _list(self, listing: Callable[[str], Any], prefix: str) -> list[str]:
        """Workers write behind the back of this process's cache."""
        if isinstance(store := unwrapped(self.store), FsspecStore):
            store.fs.invalidate_cache()
        return [] if self._absent else retried(listed, listing, prefix)

    def is_link(self, key: str) -> bool:
        folder = self.folder
        return folder is not None and (folder / key).is_symlink()

    def delete(self, key: str) -> None:
        """Remove an object, or a folder with all it holds. A link goes, and what it points to stays."""
        if (folder := self.folder) is None:
            side_by_side(self._delete_object, [*self.below(key), key])
        elif (folder / key).is_symlink():
            retried((folder / key).unlink, missing_ok=True)
        elif isinstance(self.store, LocalStore):
            with suppress(FileNotFoundError):
                retried(lambda: wait_for(self.store.delete(key)))
        else:
            with suppress(FileNotFoundError):
                retried(shutil.rmtree if (folder / key).is_dir() else os.unlink, folder / key)

    def _delete_object(self, key: str) -> None:
        with suppress(FileNotFoundError, IsADirectoryError):
            retried(remove_literally, self.store, key)
