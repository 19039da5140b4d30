""".npy files, local or behind a URL, and memory maps."""

from __future__ import annotations

import math
import mmap
import os
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
from numpy.lib import format as npy

from .._kernels.arrays import Array
from .base import Files, Index, Input
from .memory import MemoryArray


@dataclass(frozen=True)
class MappedFile(Input):
    """An array in a local file. Each read maps it anew, so its pages leave the worker with the chunk."""

    path: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> Array:
        mapped = np.memmap(self.path, np.uint8, mode="r")
        return np.ndarray(self.shape, self.dtype, mapped, self.offset, self.strides)[index]

    def files(self) -> Files:
        return Files(fsspec.filesystem("file"), os.path.realpath(self.path), repr(self))


@dataclass(frozen=True)
class RemoteFile(Input):
    """A .npy file behind a URL, read by byte ranges."""

    filesystem: Any
    path: str
    offset: int
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    def _ranges(self, starts: list[int], count: int) -> Array:
        size = self.dtype.itemsize
        begin = [self.offset + start * size for start in starts]
        ends = [first + count * size for first in begin]
        parts = self.filesystem.cat_ranges([self.path] * len(begin), begin, ends, on_error="raise")
        return np.frombuffer(b"".join(parts), self.dtype)

    def __getitem__(self, index: Index) -> Array:
        (n, m), rows = (*self.shape, 1)[:2], index[0]
        count = rows.stop - rows.start
        if not count * m:
            return np.empty(self.shape, self.dtype)[index]
        if self.fortran and len(index) == 2:
            starts = [column * n + rows.start for column in range(m)[index[1]]]
            return self._ranges(starts, count).reshape(-1, count).T
        return self._ranges([rows.start * m], count * m).reshape(count, *self.shape[1:])[:, *index[1:]]

    def files(self) -> Files:
        return Files(self.filesystem, self.path, self.path)


def _not_npy(path: str, error: Exception) -> ValueError:
    return ValueError(f"{path} is not a complete .npy file of numbers ({error}). Write it with numpy.save.")


def open_npy(path: str) -> Any:
    try:
        return npy.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise _not_npy(path, error) from None


def open_remote_npy(url: str, options: dict[str, Any]) -> RemoteFile:
    filesystem, path = fsspec.url_to_fs(url, **options)
    if not filesystem.exists(path):
        raise FileNotFoundError(f"{url} does not exist. Give the URL of a Zarr array or a .npy file.")
    with filesystem.open(path, "rb", block_size=2**16) as file:
        try:
            header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, fortran, dtype = header(file)
            if filesystem.size(path) < file.tell() + math.prod(shape) * dtype.itemsize:
                raise ValueError("it is shorter than its header says")
        except (ValueError, EOFError) as error:
            raise _not_npy(url, error) from None
        return RemoteFile(filesystem, path, file.tell(), shape, fortran, dtype)


def mapped_input(array: np.memmap) -> Input:
    """A description of a memory-mapped view that workers can open, so that its bytes stay out of the graph."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    on_disk = isinstance(root.base, mmap.mmap) and root.filename and os.path.exists(root.filename)
    if not on_disk or root.mode == "c" or not array.size:
        return MemoryArray(np.asarray(array))
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return MappedFile(os.fspath(root.filename), offset, array.shape, array.strides, array.dtype)
