"""Paths and URLs, and the filesystems behind Zarr stores."""

import os
from typing import NamedTuple

import fsspec
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from .._types import FilePath
from .._zarr_internals import unwrapped

# The filesystem of a file behind a URL, or None for a local file.
Remote = fsspec.AbstractFileSystem | None


class Location(NamedTuple):
    """A file or folder on an fsspec filesystem.

    `view` tells apart the arrays that the same bytes can hold. It is None if the values can change while the
    listing of the files stays the same.
    """

    filesystem: fsspec.AbstractFileSystem
    path: str
    view: str | None = None

    @property
    def is_local(self) -> bool:
        return type(self.filesystem) is LocalFileSystem


def locate(path: FilePath) -> str:
    """A URL as it is; a local path made absolute, because workers have other working directories."""
    path = os.fspath(path).removeprefix("file://")
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def plain_filesystem(filesystem: fsspec.AbstractFileSystem) -> fsspec.AbstractFileSystem:
    """The filesystem under any caches."""
    while isinstance(filesystem, CachingFileSystem) or "sync_fs" in vars(filesystem):
        filesystem = vars(filesystem).get("sync_fs") or filesystem.fs
    return filesystem


def location(store: Store) -> Location | None:
    """Where the store lies, or None if that is not known. A local path has no links in it."""
    store = unwrapped(store)
    path: FilePath | None = None
    if isinstance(store, LocalStore | ZipStore):
        path = store.root if isinstance(store, LocalStore) else store.path
    elif type(inner := getattr(store, "store", None)).__name__ == "LocalStore":  # obstore's, in an ObjectStore
        path = getattr(inner, "prefix", None) or os.sep
    elif isinstance(store, FsspecStore):
        inner = plain_filesystem(store.fs)
        if not isinstance(inner, LocalFileSystem):
            options = {name: value for name, value in inner.storage_options.items() if name != "asynchronous"}
            return Location(type(inner)(*inner.storage_args, **options), store.path.rstrip("/"))
        path = store.path
    return None if path is None else Location(fsspec.filesystem("file"), os.path.realpath(path))


def is_bare(store: Store) -> bool:
    """Whether the store gives the bytes that are at its `location` now. A cache or a wrapper may give others."""
    if type(store) is FsspecStore:
        return vars(store.fs).get("sync_fs", store.fs) is plain_filesystem(store.fs)
    return type(store) in (LocalStore, ZipStore)
