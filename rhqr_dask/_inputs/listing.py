"""What the listing of an input's files tells: whether they have changed, and whether chunks are absent."""

import hashlib
import math
import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import dask.array as da
import zarr
from fsspec import AbstractFileSystem
from zarr.codecs import ShardingCodec
from zarr.storage import LocalStore

from .._dask_internals import sliced_in
from .._warnings import warn
from .._zarr_internals import unwrapped, wait_for
from .base import absence
from .behind import stored_behind
from .layers import input_of
from .paths import Location, is_bare, location
from .retry import retried
from .scan import ScanOfArrays
from .zarr.chunks import name_of
from .zarr.grid import object_counts

# The name of a chunk or shard within its array, in Zarr v3 or v2.
CHUNK_KEY = re.compile(r"c([./]\d+)*|\d+([./]\d+)*")

# Clocks that count in seconds hide a change that comes this soon after the last.
_COARSE_SECONDS = 3

# A longer listing is sorted in parts. Should its order change, so does the stamp, and then the contents decide.
SORTED_AT_ONCE = 50_000


def stamp(arrays: Sequence[da.Array]) -> str | None:
    """A text that changes whenever the values or chunks of these arrays do, or None if only their contents can tell."""
    digest = hashlib.sha256()
    for array in arrays:
        value = input_of(array)
        files = value.files() if value else None
        if not files or not files.view:
            return None
        entries = _entries(files)
        if not (part := list(islice(entries, SORTED_AT_ONCE))):
            return None
        while part:
            if None in part:
                return None
            digest.update(repr((files.view, array.chunks, sorted(part, key=repr))).encode())
            part = list(islice(entries, SORTED_AT_ONCE))
    return digest.hexdigest()


def _entries(files: Location) -> Iterator[tuple[object, ...] | None]:
    """For each file its name and whatever changes with its contents, or None if nothing does."""
    if files.is_local:
        yield from map(_local_entry, local_paths(files.path))
    elif "http" not in files.filesystem.protocol:  # a web server's listings are guessed from the links on a page
        for info in _remote_files(files.filesystem, files.path):
            tag = info.get("ETag") or info.get("etag")
            telling = tag and info.get("size") is not None and not info.get("islink")
            yield (info["name"], info["size"], tag) if telling else None


def _remote_files(filesystem: AbstractFileSystem, path: str) -> Iterator[dict[str, object]]:
    """What fsspec's find tells of each file. As find holds a whole listing, a folder on S3 is listed by pages."""
    filesystem.invalidate_cache()
    if not hasattr(filesystem, "call_s3") or retried(filesystem.isfile, path):
        yield from retried(filesystem.find, path, detail=True).values()
        return
    bucket, _, prefix = f"{path.rstrip('/')}/".partition("/")
    request = {"Bucket": bucket, "Prefix": prefix, **filesystem.req_kw}
    while True:
        page = retried(filesystem.call_s3, "list_objects_v2", **request)
        for file in page.get("Contents", ()):
            yield {"name": f"{bucket}/{file['Key']}", "size": file["Size"], "ETag": file.get("ETag")}
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]


def local_paths(path: str, *, follow_links: bool = False) -> Iterator[str]:
    """The files and links at or under `path`. Unlike os.walk, this never holds all the names in a folder."""
    if not os.path.isdir(path):
        yield path
        return
    with suppress(OSError), os.scandir(path) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False) or (follow_links and entry.is_symlink()):
                yield from local_paths(entry.path, follow_links=follow_links)
            else:
                yield entry.path


def _local_entry(path: str) -> tuple[object, ...] | None:
    try:
        status = os.lstat(path)
    except FileNotFoundError:
        return None
    changed = max(status.st_mtime_ns, status.st_ctime_ns)
    coarse = changed % 10**9 == 0 and time.time() - changed / 1e9 < _COARSE_SECONDS
    if os.path.islink(path) or coarse or not changed:
        return None
    return path, status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def _count_present(array: zarr.Array) -> int | None:
    """The number of chunks or shards that are there, or None if the store cannot say."""
    store = unwrapped(array.store)
    if not store.supports_listing or "http" in getattr(getattr(store, "fs", None), "protocol", ()):
        return None
    if hasattr(store, "fs"):
        store.fs.invalidate_cache()
    if isinstance(store, LocalStore):  # whose own listing leaves out what lies behind links
        root = str(store.root / array.path)
        return sum(_is_chunk(path, root) for path in local_paths(root, follow_links=True))
    if is_bare(store) and (place := location(store)) and hasattr(place.filesystem, "call_s3"):
        root = f"{place.path}/{array.path}".rstrip("/")
        return sum(_is_chunk(str(info["name"]), root) for info in _remote_files(place.filesystem, root))

    async def count() -> int:
        total = 0
        async for key in store.list_prefix(f"{array.path}/".lstrip("/")):
            total += _is_chunk(key.lstrip("/"), array.path)
        return total

    return retried(lambda: wait_for(count()))


def _is_chunk(path: str, root: str) -> bool:
    return bool(CHUNK_KEY.fullmatch(path.removeprefix(root).replace(os.sep, "/").lstrip("/")))


def _absence(array: zarr.Array) -> str | None:
    try:
        present = _count_present(array)
    except (OSError, NotImplementedError):  # reading may be allowed where listing is not
        return None
    if present is None or not array.ndim:
        return None
    total = math.prod(object_counts(array))
    sharded = [type(codec) for codec in getattr(array.metadata, "codecs", ())] == [ShardingCodec]
    return absence(total - present, total, "shards" if sharded else "chunks", name_of(array), array.fill_value)


def warn_of_absent_chunks(arrays: Sequence[da.Array]) -> None:
    scan = ScanOfArrays.of_graphs(arrays)
    sliced = (stored_behind(own.source) for array in arrays for own in sliced_in(array))
    texts = [value.unwritten() for value in (*scan.inputs, *filter(None, sliced))]
    texts += map(_absence, {name_of(array): array for array in scan.arrays.values()}.values())
    for text in dict.fromkeys(filter(None, texts)):
        warn(text)
