"""Telling a file from another that has taken its name, on any filesystem."""

import os
import socket
import zlib
from typing import Any, NamedTuple, Self

import fsspec
from fsspec.implementations.local import LocalFileSystem

from .base import replaced
from .retry import retried

_ETAGS = ("ETag", "etag")
_TIMES = ("LastModified", "Last-Modified", "last_modified", "mtime", "created")
_SAMPLE_BYTES = 64


class Version(NamedTuple):
    """What is known of a file's contents without reading them."""

    size: int
    tags: tuple[str, ...]  # the file has changed if all of these have
    host: str | None  # that of a local file, whose tags hold there alone
    sample: int | None  # a checksum of a few bytes, unless an object store gives an ETag

    @classmethod
    def of(cls, filesystem: fsspec.AbstractFileSystem, path: str) -> Self:
        if type(filesystem) is LocalFileSystem:
            return retried(cls._of_local, path)
        info = retried(_info, filesystem, path)
        if (size := info.get("size")) is None:
            raise ValueError(f"The server of {path} does not give its size. Download the file, and give its path.")
        etags, times = (tuple(str(info[name]) for name in names if info.get(name)) for names in (_ETAGS, _TIMES))
        if etags and "http" not in filesystem.protocol:  # the nodes of a web server may each have their own
            return cls(size, etags, None, None)
        parts = (retried(filesystem.cat_file, path, start=part.start, end=part.stop) for part in _sampled(size))
        return cls(size, etags + times, None, zlib.crc32(b"".join(parts)))

    @classmethod
    def _of_local(cls, path: str) -> Self:
        with open(path, "rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            parts = [os.pread(file.fileno(), len(part), part.start) for part in _sampled(status.st_size)]
        tag = f"{status.st_ino} {status.st_mtime_ns}"
        return cls(status.st_size, (tag,), socket.gethostname(), zlib.crc32(b"".join(parts)))

    def require(self, filesystem: fsspec.AbstractFileSystem, path: str) -> None:
        """Raise unless the file is still this one."""
        now = self.of(filesystem, path)
        retagged = now.host == self.host and self.tags and not set(now.tags) & set(self.tags)
        if retagged or now.size != self.size or now.sample != self.sample:
            raise replaced(path)


def _sampled(size: int) -> list[range]:
    return [range(first, min(first + _SAMPLE_BYTES, size)) for first in (size // 4, size * 5 // 8) if first < size]


def _info(filesystem: fsspec.AbstractFileSystem, path: str) -> dict[str, Any]:
    filesystem.invalidate_cache(path)
    try:
        return filesystem.info(path)
    except FileNotFoundError as error:  # over HTTP, fsspec calls every failure that
        cause = error.__cause__
        if "http" not in filesystem.protocol or cause is None or getattr(cause, "status", None) in (404, 410):
            raise
        raise cause from None
