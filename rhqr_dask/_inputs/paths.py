"""Paths and URLs, and the filesystems behind Zarr stores."""

from __future__ import annotations

import os
from typing import Any

import fsspec
from zarr.storage import FsspecStore, LocalStore

from .._zarr_internals import unwrapped


def locate(path: str | os.PathLike[str]) -> str:
    """A URL as it is; a local path made absolute, because workers have other working directories."""
    path = os.fspath(path).removeprefix("file://")
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def location(store: Any) -> tuple[Any, str] | None:
    """The fsspec filesystem and path behind a store, if it has them."""
    store = unwrapped(store)
    if isinstance(store, LocalStore):
        return fsspec.filesystem("file"), os.path.realpath(store.root)
    if not isinstance(store, FsspecStore):
        return None
    inner = getattr(store.fs, "sync_fs", store.fs)
    if "file" in inner.protocol:
        return fsspec.filesystem("file"), os.path.realpath(store.path)
    options = {name: value for name, value in inner.storage_options.items() if name != "asynchronous"}
    return type(inner)(**options), store.path.rstrip("/")
