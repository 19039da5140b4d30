"""What the listing of an input's files tells: whether they have changed, and whether chunks are absent."""

import hashlib
import math
import os
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import dask.array as da
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import LocalStore

from .._zarr_internals import listed, unwrapped
from .base import Files
from .chunking import input_of
from .retry import retried
from .scan import Scan
from .zarr.chunks import name_of

CHUNK_KEY = re.compile(r"c([./]\d+)*|\d+([./]\d+)*")

# Clocks that count in seconds hide a change that comes this soon after the last.
_COARSE_SECONDS = 3


def stamp(arrays: Sequence[da.Array]) -> str | None:
    """A text that changes whenever the values or chunks of these arrays do, or None if only their contents can tell."""
    digest = hashlib.sha256()
    for array in arrays:
        value = input_of(array)
        files = value.files() if value else None
        entries = list(_entries(files)) if files and files.view else []
        if not files or not entries or None in entries:
            return None
        digest.update(repr((files.view, array.chunks, sorted(entries, key=repr))).encode())
    return digest.hexdigest()


def _entries(files: Files) -> Iterator[tuple[Any, ...] | None]:
    """None stands for a file whose entry would not show a change."""
    filesystem, path, _ = files
    if type(filesystem) is LocalFileSystem:
        yield from map(_local_entry, local_paths(path))
        return
    if "http" in filesystem.protocol:  # its listings are guessed from the links on a page
        return
    filesystem.invalidate_cache()
    for name, info in retried(filesystem.find, path, detail=True).items():
        tag = info.get("ETag") or info.get("etag")
        yield (name, info["size"], tag) if tag and info.get("size") is not None and not info.get("islink") else None


def local_paths(path: str) -> Iterator[str]:
    """The files and links at or under `path`. Links are not followed."""
    if not os.path.isdir(path):
        yield path
    for folder, folders, names in os.walk(path):
        links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
        yield from (os.path.join(folder, name) for name in [*names, *links])


def _local_entry(path: str) -> tuple[Any, ...] | None:
    try:
        status = os.lstat(path)
    except FileNotFoundError:
        return None
    changed = max(status.st_mtime_ns, status.st_ctime_ns)
    coarse = changed % 10**9 == 0 and time.time() - changed / 1e9 < _COARSE_SECONDS
    if os.path.islink(path) or coarse or not changed:
        return None
    return path, status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def chunk_keys(array: zarr.Array) -> list[str] | None:
    """The chunks or shards that are there, or None if the store cannot say."""
    store = unwrapped(array.store)
    if not store.supports_listing or "http" in getattr(getattr(store, "fs", None), "protocol", ()):
        return None
    if hasattr(store, "fs"):
        store.fs.invalidate_cache()
    prefix = f"{array.path}/".lstrip("/")
    if isinstance(store, LocalStore):  # whose own listing leaves out what lies behind links
        root = store.root / array.path
        names = [
            os.path.relpath(f"{at}/{name}", root) for at, _, found in os.walk(root, followlinks=True) for name in found
        ]
    else:
        names = [name.lstrip("/").removeprefix(prefix) for name in retried(listed, store.list_prefix, prefix)]
    return [name for name in (name.replace(os.sep, "/") for name in names) if CHUNK_KEY.fullmatch(name)]


def warn_of_absent_chunks(arrays: Sequence[da.Array]) -> None:
    """They are legal Zarr, but more often the mark of a write that did not finish."""
    stored = {name_of(array): array for array in Scan.of_graphs(arrays).arrays.values()}
    for name, array in stored.items():
        try:
            unit, present = array.shards or array.chunks, chunk_keys(array)
        except (OSError, NotImplementedError):  # reading may be allowed where listing is not
            continue
        total = math.prod(-(-size // max(step, 1)) for size, step in zip(array.shape, unit, strict=True))
        if present is not None and array.ndim and len(present) < total:
            warnings.warn(
                f"{total - len(present):,} of the {total:,} {'shards' if array.shards else 'chunks'} of {name} are "
                f"absent, and count as its fill value {array.fill_value}. That is right if they hold only that "
                "value; otherwise the array was not written to the end.",
                stacklevel=4,
            )
