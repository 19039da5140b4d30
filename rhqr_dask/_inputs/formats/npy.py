""".npy files, local or behind a URL, and memory maps."""

import io
import math
import mmap
import os
import socket
import weakref
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import fsspec
import numpy as np
from numpy.lib import format as npy

from ..._kernels.arrays import Array, owner
from ..base import Input, replaced
from ..boxes import Index, Lengths, shape_of
from ..paths import Location, plain_filesystem
from ..retry import is_passing, retried
from .arrays import MemoryArray

_HEAD_BYTES = 2**14

# A part of a row is fetched by a request of its own if the whole row has this many bytes.
_LONG_LINE_BYTES = 2**20


@dataclass(frozen=True)
class FileMark:
    """What tells a file from another that has taken its name. Inodes and times hold on one machine only."""

    host: str
    inode: int
    size: int
    header: int  # the number of first bytes in the checksum
    header_checksum: int
    modified: int

    @classmethod
    def of(cls, file: BinaryIO, header: int) -> Self:
        status = os.fstat(file.fileno())
        header = min(header, _HEAD_BYTES)
        checksum = zlib.crc32(file.read(header))
        return cls(socket.gethostname(), status.st_ino, status.st_size, header, checksum, status.st_mtime_ns)

    def matches(self, file: BinaryIO, writable: bool) -> bool:
        now = self.of(file, self.header)
        same_inode = now.host != self.host or (now.inode == self.inode and (writable or now.modified == self.modified))
        return same_inode and now.size >= self.size and now.header_checksum == self.header_checksum


@dataclass(frozen=True)
class MappedFile(Input):
    """An array in a local file. Each read maps it anew, so its pages leave the worker with the chunk."""

    path: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    mark: FileMark
    writable: bool

    def __getitem__(self, index: Index) -> Array:
        with open(self.path, "rb") as file:
            if not self.mark.matches(file, self.writable):
                raise replaced(self.path)
            mapped = np.memmap(file, np.uint8, mode="r")
        return np.ndarray(self.shape, self.dtype, mapped, self.offset, self.strides)[index]

    def stored_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def files(self) -> Location:
        # Writing through a map need not change the file's times.
        view = None if self.writable else repr((self.offset, self.shape, self.strides, self.dtype))
        return Location(fsspec.filesystem("file"), os.path.realpath(self.path), view)


@dataclass(frozen=True)
class RemoteFile(Input):
    """A .npy file behind a URL, read by byte ranges. Listings and sizes are never asked for: they may be stale."""

    filesystem: fsspec.AbstractFileSystem
    path: str
    head: bytes  # the header and the first entries, which tell the file from another that has taken its name
    offset: int
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    def _ranges(self, starts: list[int], count: int) -> Array:
        """`count` entries from each of these `starts`. The head is fetched with them, and must be the same."""
        size = self.dtype.itemsize
        begin = [0, *(self.offset + start * size for start in starts)]
        ends = [len(self.head), *(first + count * size for first in begin[1:])]
        parts = self.filesystem.cat_ranges([self.path] * len(begin), begin, ends, on_error="return")
        for i, part in enumerate(parts):
            if isinstance(part, Exception):
                if not is_passing(part):
                    raise part
                parts[i] = retried(self.filesystem.cat_file, self.path, start=begin[i], end=ends[i])
        if parts[0] != self.head or any(len(part) != count * size for part in parts[1:]):
            raise replaced(self.path)
        return np.frombuffer(b"".join(parts[1:]), self.dtype)

    def __getitem__(self, index: Index) -> Array:
        n, m = (*self.shape, 1)[:2]
        rows = index[0]
        count = rows.stop - rows.start
        if not count * m:
            return np.empty(shape_of(index), self.dtype)
        if len(index) == 1:
            return self._ranges([rows.start], count)
        return self._lines(index[1], rows, n).T if self.fortran else self._lines(rows, index[1], m)

    def _lines(self, lines: slice, along: slice, length: int) -> Array:
        """A line is a row, or in Fortran order a column. Each is a run of `length` entries of the file."""
        numbers = range(lines.start, lines.stop)
        if (count := along.stop - along.start) < length and length * self.dtype.itemsize >= _LONG_LINE_BYTES:
            return self._ranges([line * length + along.start for line in numbers], count).reshape(len(numbers), count)
        return self._ranges([lines.start * length], len(numbers) * length).reshape(len(numbers), length)[:, along]

    @property
    def units(self) -> tuple[Lengths, ...]:
        if len(self.shape) == 1:
            return (1,)
        length = self.shape[0 if self.fortran else 1]
        unit = 1 if length * self.dtype.itemsize >= _LONG_LINE_BYTES else length
        return (unit, 1) if self.fortran else (1, unit)

    def stored_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def files(self) -> Location:
        plain = plain_filesystem(self.filesystem)
        return Location(plain, self.path, self.path if plain is self.filesystem else None)


def _not_npy(path: str, error: Exception) -> ValueError:
    return ValueError(f"{path} is not a complete .npy file of numbers ({error}). Write it with numpy.save.")


def open_npy(path: str) -> np.memmap:
    try:
        return npy.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise _not_npy(path, error) from None


def open_remote_npy(url: str, options: Mapping[str, object]) -> RemoteFile:
    filesystem, path = fsspec.url_to_fs(url, **options)
    filesystem.invalidate_cache()
    try:
        file = io.BytesIO(head := retried(filesystem.cat_file, path, start=0, end=_HEAD_BYTES))
    except FileNotFoundError:
        raise FileNotFoundError(f"{url} does not exist. Give the URL of a Zarr array or a .npy file.") from None
    try:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
        end = file.tell() + math.prod(shape) * dtype.itemsize
        if not (count := _bytes_at(filesystem, path, end - 1)):
            raise ValueError("it is shorter than its header says")
    except (ValueError, EOFError) as error:
        raise _not_npy(url, error) from None
    if count > 1:
        raise ValueError(f"The server of {url} does not serve byte ranges. Download the file, and give its path.")
    return RemoteFile(filesystem, path, head[: file.tell() + 64], file.tell(), shape, fortran, dtype)


def _bytes_at(filesystem: fsspec.AbstractFileSystem, path: str, offset: int) -> int:
    """How many bytes come back when one is asked for."""
    try:
        return len(retried(filesystem.cat_file, path, start=offset, end=offset + 1))
    except Exception as error:
        if getattr(error, "status", None) == 416 or "satisfiable" in str(error):
            return 0
        raise


def mapped_input(array: np.memmap) -> Input:
    """A description of a memory-mapped view that workers can open, so that its bytes stay out of the graph."""
    root: Any = owner(array)
    if not isinstance(root.base, mmap.mmap) or root.mode == "c" or not array.size or not _maps_its_file(root):
        return MemoryArray(np.asarray(array))
    path = os.fspath(root.filename)
    offset = root.offset + array.ctypes.data - root.ctypes.data
    with open(path, "rb") as file:
        mark = FileMark.of(file, root.offset)
    mapped = MappedFile(path, offset, array.shape, array.strides, array.dtype, mark, root.mode != "r")
    # While the map lives, no new file can get its inode.
    weakref.finalize(mapped, id, root.base)
    return mapped


def _maps_its_file(root: Any) -> bool:
    """Whether a memory map still maps the file that now has its filename."""
    if not root.filename or not os.path.isfile(root.filename):
        return False
    if (maps := Path("/proc/self/maps")).exists():
        for line in maps.read_bytes().splitlines():
            addresses, *_, name = line.split(maxsplit=5)
            first, end = (int(address, 16) for address in addresses.split(b"-"))
            if first <= root.ctypes.data < end:
                return os.fsdecode(name) == os.path.realpath(root.filename)
    mapped = root.base  # without /proc, only the bytes can tell
    with open(root.filename, "rb") as file:
        file.seek(root.offset - root.offset % mmap.ALLOCATIONGRANULARITY)
        return all((part := mapped[i : i + 2**24]) == file.read(len(part)) for i in range(0, len(mapped), 2**24))
