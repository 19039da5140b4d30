"""Opening a path or URL: a Zarr array, or a .npy file."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import zarr
from numpy.lib import format as npy
from zarr.storage import LocalStore

from .._kernels.arrays import Array


@dataclass(frozen=True)
class MappedFile:
    """An array in a local file. Each read maps it anew, so its pages leave the worker with the chunk."""

    path: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        mapped = np.memmap(self.path, np.uint8, mode="r")
        return np.ndarray(self.shape, self.dtype, mapped, self.offset, self.strides)[index]


@dataclass(frozen=True)
class RemoteFile:
    """A .npy file behind a URL, read by byte ranges."""

    filesystem: Any
    path: str
    offset: int
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    chunks = None

    def _ranges(self, starts: list[int], count: int) -> Array:
        size = self.dtype.itemsize
        begin = [self.offset + start * size for start in starts]
        ends = [first + count * size for first in begin]
        parts = self.filesystem.cat_ranges([self.path] * len(begin), begin, ends, on_error="raise")
        return np.frombuffer(b"".join(parts), self.dtype)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        (n, m), rows = (*self.shape, 1)[:2], index[0]
        count = rows.stop - rows.start
        if not count * m:
            return np.empty(self.shape, self.dtype)[index]
        if self.fortran and len(index) == 2:
            starts = [column * n + rows.start for column in range(m)[index[1]]]
            return self._ranges(starts, count).reshape(-1, count).T
        return self._ranges([rows.start * m], count * m).reshape(count, *self.shape[1:])[:, *index[1:]]


def locate(path: str | os.PathLike[str]) -> str:
    """A URL as it is; a local path made absolute, because workers have other working directories."""
    path = os.fspath(path).removeprefix("file://")
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def anchored(array: zarr.Array) -> zarr.Array:
    """The same array, wherever the working directory is."""
    store = array.store
    if type(store) is not LocalStore or store.root.is_absolute():
        return array
    return zarr.open_array(store.root.absolute(), path=array.path, mode="r", zarr_format=array.metadata.zarr_format)


def open_path(path: Any, storage_options: Mapping[str, Any] | None) -> Any:
    path, options = locate(path), dict(storage_options or {})
    if "://" not in path and not os.path.exists(path):
        raise FileNotFoundError(f"{path} does not exist. Give the path of a Zarr array or a .npy file.")
    if path.endswith(".npy"):
        return _open_remote_npy(path, options) if "://" in path else _open_npy(path)
    if os.path.isfile(path):
        raise ValueError(
            f"{path} is neither a Zarr store nor a .npy file. Load it yourself (numpy.loadtxt reads text) "
            "and pass the array, or save it in one of those formats."
        )
    try:
        return zarr.open(path, mode="r", storage_options=options if options and "://" in path else None)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"There is no Zarr array at {path}. Give the path of a Zarr array or a .npy file."
        ) from None


def group_error(group: zarr.Group, label: str) -> ValueError:
    names = sorted(name for name, node in group.members(max_depth=None) if isinstance(node, zarr.Array))
    if not names:
        return ValueError(f"{label} is a Zarr group without arrays. Pass a Zarr array.")
    return ValueError(
        f"{label} is a Zarr group, not an array. Pass one of its arrays ({', '.join(names)}), "
        f"for example by adding /{names[0]} to the path."
    )


def _not_npy(path: str, error: Exception) -> ValueError:
    return ValueError(f"{path} is not a complete .npy file of numbers ({error}). Write it with numpy.save.")


def _open_npy(path: str) -> Any:
    try:
        return npy.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise _not_npy(path, error) from None


def _open_remote_npy(url: str, options: dict[str, Any]) -> RemoteFile:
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
