"""HDF5 datasets and netCDF4 variables. Their handles cannot travel, so a worker opens the file again."""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import fsspec
import numpy as np

from ..._extras import require
from ..base import Files, Index, Input, replaced
from ..paths import plain_filesystem

# The netCDF library must not be entered by two threads at once.
_NETCDF_LOCK = threading.Lock()


@contextmanager
def open_hdf5(path: str, filesystem: Any = None) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    with ExitStack() as stack:
        source = (
            stack.enter_context(filesystem.open(path, cache_type="bytes", block_size=2**20)) if filesystem else path
        )
        try:
            file = h5py.File(source, "r")
        except BlockingIOError:  # the user's process has it open for writing
            file = h5py.File(source, "r", locking=False)
        yield stack.enter_context(file)


class InFile(Input):
    """An array with a name in a file. The user's own `handle` serves for as long as it is there and open."""

    def __init__(self, handle: Any, path: str, name: str, filesystem: Any = None) -> None:
        self._handle, self._name, self._filesystem = handle, name, filesystem
        self._path = path if filesystem else os.path.abspath(path)
        self._inode = None if filesystem or not os.path.isfile(path) else (socket.gethostname(), os.stat(path).st_ino)

    def __getstate__(self) -> dict[str, Any]:
        if not self._filesystem and self._inode is None:
            raise TypeError(f"{self._name} is not in a file that workers can open. Load it first, with [...].")
        return vars(self) | {"_handle": None}

    def _check(self, found: Any) -> Any:
        host, inode = self._inode or (None, None)
        moved = host == socket.gethostname() and inode != os.stat(self._path).st_ino
        if moved or len(found.shape) != len(self.shape) or np.less(found.shape, self.shape).any():
            raise replaced(self._path)
        return found

    def files(self) -> Files:
        # A dataset may lie in other files, which links and virtual layouts name.
        return Files(plain_filesystem(self._filesystem or fsspec.filesystem("file")), self._path, None)


class HDF5Dataset(InFile):
    def __init__(self, dataset: Any, path: str | None = None, filesystem: Any = None) -> None:
        if dataset.file.mode != "r":
            dataset.file.flush()
        super().__init__(dataset, path or dataset.file.filename, dataset.name, filesystem)
        self.shape, self.dtype, self._chunks = dataset.shape or (), dataset.dtype, dataset.chunks

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        return self._chunks or (1, 1)

    def __getitem__(self, index: Index) -> Any:
        if self._handle:
            return self._handle[index]
        with open_hdf5(self._path, self._filesystem) as file:
            return self._check(file[self._name])[index]


class NetCDFVariable(InFile):
    """Masked and unpacked, as the variable itself gives its values."""

    def __init__(self, variable: Any) -> None:
        group = variable.group()
        super().__init__(variable, group.filepath(), f"{group.path}/{variable.name}".lstrip("/"))
        self.shape, self._scale, self._chunks = variable.shape, variable.scale, variable.chunking()
        self._mask = variable.mask
        with _NETCDF_LOCK:
            self.dtype = np.asarray(variable[tuple(slice(0, 1) for _ in self.shape)]).dtype

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        return tuple(self._chunks) if isinstance(self._chunks, list) else (1, 1)

    def __getitem__(self, index: Index) -> Any:
        with _NETCDF_LOCK:
            if self._handle is not None and _root(self._handle.group()).isopen():
                return self._handle[index]
            with require("netCDF4", "netcdf").Dataset(self._path) as file:
                variable = self._check(file[self._name])
                variable.set_auto_mask(self._mask)
                variable.set_auto_scale(self._scale)
                return variable[index]


def _root(group: Any) -> Any:
    return group if group.parent is None else _root(group.parent)
