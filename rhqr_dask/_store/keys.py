"""A Zarr store as plain keys and bytes. Requests are retried, and keys are never taken for patterns."""

import json
import os
import shutil
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from .._inputs import in_threads, locate, location, retried
from .._types import StorageOptions, StoreLike
from .._zarr_internals import get, listed, put, remove_literally, unwrapped, wait_for


def replace_file(path: Path, *parts: bytes | memoryview) -> None:
    """Write a file so that a reader, or a kill, finds the old file or the new one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class StoreKeys:
    store: Store
    name: str

    @classmethod
    def open(cls, store: StoreLike, storage_options: StorageOptions) -> "StoreKeys":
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
        """Many workers must be able to write, list and delete keys in the store at the same time."""
        store = unwrapped(self.store)
        protocol = store.fs.protocol if isinstance(store, FsspecStore) else ()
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
        """Where the store is, if it is a local folder."""
        place = location(self.store)
        return Path(place.path) if place and place.is_local and not os.path.isfile(place.path) else None

    def get(self, key: str) -> bytes | None:
        # Some local stores take a file in the place of a folder, or a loop of links, for a failure.
        if (folder := self.folder) and not os.path.isfile(folder / key):
            return None
        buffer = retried(get, self.store, key)
        return None if buffer is None else buffer.tobytes()

    def get_json(self, key: str) -> dict[str, Any]:
        """The JSON object under this key. It is empty if the key is absent or holds anything else."""
        try:
            found = json.loads(self.get(key) or b"{}")
        except ValueError:
            return {}
        return found if isinstance(found, dict) else {}

    def size(self, key: str) -> int | None:
        if (folder := self.folder) and not os.path.isfile(folder / key):
            return None
        try:
            return retried(lambda: wait_for(self.store.getsize(key)))
        except FileNotFoundError:
            return None

    def put(self, key: str, value: bytes | memoryview) -> None:
        if type(self.store) is LocalStore:  # Zarr 3.0 would empty the old file before it writes the new one
            retried(replace_file, self.store.root / key, value)
        else:
            retried(put, self.store, key, value)

    def children(self, folder: str = "") -> list[str]:
        """S3 consoles mark a folder with an empty object, which is no child."""
        names = [name.strip("/") for name in self._list(self.store.list_dir, folder)]
        return [name for name in dict.fromkeys(names) if name]

    def below(self, folder: str) -> list[str]:
        prefix = f"{folder}/".lstrip("/")
        names = [name.lstrip("/") for name in self._list(self.store.list_prefix, prefix)]
        return [name for name in names if name.startswith(prefix) and not name.endswith("/")]

    def _list(self, listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
        if isinstance(self.store, LocalStore) and not self.store.root.exists():
            return []  # asking the store would create its folder
        if isinstance(store := unwrapped(self.store), FsspecStore):
            store.fs.invalidate_cache()  # workers write behind the back of this process's cache
        return retried(listed, listing, prefix)

    def is_link(self, key: str) -> bool:
        return (folder := self.folder) is not None and (folder / key).is_symlink()

    def delete(self, key: str) -> None:
        """Remove an object, or a folder with all it holds. A link goes, and what it points to stays."""
        if (folder := self.folder) is None:
            in_threads(self._delete_object, [*self.below(key), key])
        elif (folder / key).is_symlink():
            retried((folder / key).unlink, missing_ok=True)
        else:
            with suppress(FileNotFoundError):
                if isinstance(self.store, LocalStore):
                    retried(lambda: wait_for(self.store.delete(key)))
                else:
                    retried(shutil.rmtree if (folder / key).is_dir() else os.unlink, folder / key)

    def _delete_object(self, key: str) -> None:
        with suppress(FileNotFoundError, IsADirectoryError):
            retried(remove_literally, self.store, key)
