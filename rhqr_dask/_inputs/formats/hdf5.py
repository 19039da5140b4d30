"""HDF5 datasets and netCDF4 variables. Their handles cannot travel, so a worker opens the file again."""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

import fsspec
import numpy as np

from ..._extras import require
from ..._kernels import Array
from .. import base
from ..base import Input, Placed, replaced
from ..boxes import Chunks, Index, Lengths, boxes_within
from ..paths import Location, Remote, plain_filesystem
from ..ranged import RangedFile

if TYPE_CHECKING:
    import h5py
    import netCDF4

# HDF5 reads a dataset without chunks in pieces of at least this size.
_SIEVE_BYTES = 2**16

# The netCDF library must not be entered by two threads at once.
_NETCDF_LOCK = threading.Lock()


@contextmanager
def open_hdf5(path: str, filesystem: Remote = None) -> Iterator["h5py.File"]:
    h5py = require("h5py", "hdf5")
    with RangedFile(filesystem, path) if filesystem else nullcontext(path) as source:
        try:
            file = h5py.File(source, "r")
        except BlockingIOError:  # the user's process has it open for writing
            file = h5py.File(source, "r", locking=False)
        with file:
            yield file


class InFile(Input):
    """An array with a name in a file. The user's own `handle` serves for as long as it is there and open."""

    def __init__(self, handle: Any, path: str, name: str, filesystem: Remote = None) -> None:
        self._handle = handle
        self._name = name
        self._filesystem = filesystem
        self._path = path if filesystem else os.path.abspath(path)
        self._host = socket.gethostname()
        self._inode = None if filesystem or not os.path.isfile(path) else os.stat(path).st_ino

    def __getstate__(self) -> dict[str, object]:
        if not self._filesystem and self._inode is None:
            raise TypeError(f"{self._name} is not in a file that workers can open. Load it first, with [...].")
        return vars(self) | {"_handle": None}

    def _require_same(self, shape: tuple[int, ...]) -> None:
        """Raise unless the array that was opened again, with this shape, is the same one or has only grown."""
        comparable = self._inode is not None and self._host == socket.gethostname()
        moved = comparable and self._inode != os.stat(self._path).st_ino
        if moved or len(shape) != len(self.shape) or np.less(shape, self.shape).any():
            raise replaced(self._path)

    def files(self) -> Location:
        # A dataset may lie in other files, which links and virtual layouts name.
        return Location(plain_filesystem(self._filesystem or fsspec.filesystem("file")), self._path)


class HDF5Dataset(InFile):
    def __init__(self, dataset: "h5py.Dataset", path: str | None = None, filesystem: Remote = None) -> None:
        if dataset.file.mode != "r":
            dataset.file.flush()
        super().__init__(dataset, path or dataset.file.filename, dataset.name, filesystem)
        self.shape = dataset.shape or ()
        self.dtype = dataset.dtype
        self.stored_chunks = dataset.chunks or (1, 1)
        self._contiguous = dataset.chunks is None

    def __getitem__(self, index: Index) -> Array:
        with self._dataset() as dataset:
            return dataset[index]

    @contextmanager
    def _dataset(self) -> Iterator["h5py.Dataset"]:
        if self._handle:
            yield self._handle
            return
        with open_hdf5(self._path, self._filesystem) as file:
            self._require_same(file[self._name].shape)
            yield file[self._name]

    @property
    def units(self) -> tuple[Lengths, ...]:
        if not self._contiguous or len(self.shape) != 2:
            return super().units
        return 1, min(self.shape[1], 32 * _SIEVE_BYTES // self.dtype.itemsize)

    def fetches(self, chunks: Chunks) -> float:
        if not self._contiguous or len(self.shape) != 2:
            return super().fetches(chunks)
        least = min(self.shape[1], _SIEVE_BYTES // self.dtype.itemsize)
        return sum(max(width, least) for width in chunks[1]) / self.shape[1]

    def scan(self, index: Index) -> Iterator[Placed]:
        with self._dataset() as dataset:  # opened once, so that the table of its chunks is fetched once
            for box in boxes_within(index, self.units, base.SCAN_BYTES / self.entry_bytes):
                yield Placed(box, dataset[box])

    def stored_bytes(self) -> int | None:
        with self._dataset() as dataset:
            return None if dataset.is_virtual else dataset.id.get_storage_size()


class NetCDFVariable(InFile):
    """A variable of the netCDF4 library, masked and unpacked as the variable itself gives its values."""

    def __init__(self, variable: "netCDF4.Variable") -> None:
        group = variable.group()
        super().__init__(variable, group.filepath(), f"{group.path}/{variable.name}".lstrip("/"))
        self.shape = variable.shape
        self.stored_chunks = tuple(chunks) if isinstance(chunks := variable.chunking(), list) else (1, 1)
        self._scale = variable.scale
        self._mask = variable.mask
        with _NETCDF_LOCK:
            self.dtype = np.asarray(variable[tuple(slice(0, 1) for _ in self.shape)]).dtype

    def __getitem__(self, index: Index) -> Array:
        with _NETCDF_LOCK:
            if self._handle is not None and _root(self._handle.group()).isopen():
                return self._handle[index]
            with require("netCDF4", "netcdf").Dataset(self._path) as file:
                variable = file[self._name]
                self._require_same(variable.shape)
                variable.set_auto_mask(self._mask)
                variable.set_auto_scale(self._scale)
                return variable[index]

    def stored_bytes(self) -> int | None:
        return size_in_file(self._path, self._name)


def size_in_file(path: str, name: str) -> int | None:
    """The stored bytes of a variable of a local NetCDF 4 file. None without h5py, and for any other file."""
    with suppress(ImportError, OSError, KeyError), open_hdf5(path) as file:
        return file[name].id.get_storage_size()
    return None


def _root(group: "netCDF4.Dataset") -> "netCDF4.Dataset":
    return group if group.parent is None else _root(group.parent)
