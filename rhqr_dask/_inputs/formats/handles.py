"""Arrays whose handles cannot travel, so that a worker opens their file again. It must then find the same file."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import fsspec
import numpy as np

from ..base import DamagedError, Input, replaced
from ..paths import Location, Remote, plain_filesystem
from ..versions import Version

NETCDF_3_SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")

_DESCRIPTORS = "/proc/self/fd"


class File(NamedTuple):
    """A file as it was when it was opened. A local one may be written to meanwhile, as HDF5 and NetCDF allow."""

    filesystem: Remote
    path: str
    version: Version | None  # that of a remote file
    inode: tuple[str, int] | None  # the host and inode of a local one

    @classmethod
    def at(cls, filesystem: Remote, path: str) -> Self:
        if filesystem:
            return cls(filesystem, path, Version.of(filesystem, path), None)
        return cls(None, os.path.abspath(path), None, (socket.gethostname(), os.stat(path).st_ino))

    @classmethod
    def held(cls, name: str, descriptor: int | None = None, agrees: Callable[[str], bool] | None = None) -> Self | None:
        """The local file that a library opened by this `name`, perhaps in another folder. None if no path leads to it.

        Without the library's `descriptor`, it is sought among the files that this process has open. If that leaves a
        doubt, `agrees` says whether the file at a path holds what the library's does.
        """
        files = _descriptors_named(name) if descriptor is None else {descriptor: os.fstat(descriptor)}
        places = ((files[own], path) for own in files for path in (name, os.path.realpath(f"{_DESCRIPTORS}/{own}")))
        paths = [path for status, path in places if _is_at(status, path)] if files else filter(os.path.isfile, [name])
        is_sure = len({(status.st_dev, status.st_ino) for status in files.values()}) == 1
        return next((cls.at(None, path) for path in paths if is_sure or not agrees or agrees(path)), None)

    @contextmanager
    def naming_lock(self) -> Iterator[None]:
        """netCDF4 gives the same error for a file that its writer has locked as for a damaged one."""
        try:
            yield
        except DamagedError:
            if self.filesystem is None and _is_locked(self.path):
                raise being_written(self.path) from None
            raise

    def require_same(self) -> None:
        if self.version:
            self.version.require(self.filesystem, self.path)
        elif self.inode and self.inode[0] == socket.gethostname() and self.inode[1] != os.stat(self.path).st_ino:
            raise replaced(self.path)

    def location(self) -> Location:
        """It has no view, since an array may lie in other files, which links and virtual layouts name."""
        return Location(plain_filesystem(self.filesystem or fsspec.filesystem("file")), self.path)


def being_written(path: str) -> PermissionError:
    return PermissionError(f"{path} is open for writing. Close it there, and open it to read.")


def unreachable(title: str) -> RuntimeError:
    return RuntimeError(
        f"{title} cannot be opened again, as workers must: its file is in memory or behind a file object, or was "
        "replaced or deleted after it was opened. Pass its path or URL, or load it first: numpy.ma.asarray(array[...])."
    )


def _is_locked(path: str) -> bool:
    with suppress(ImportError, OSError), open(path, "rb") as file:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _is_at(status: os.stat_result, path: str) -> bool:
    return os.path.isfile(path) and os.path.samestat(status, os.stat(path))


def _descriptors_named(name: str) -> dict[int, os.stat_result]:
    """Those of the open files that may have had this name. Any may be closed later, so each comes with its status."""
    tail = os.sep + os.sep.join(part for part in os.path.normpath(name).split(os.sep) if part not in ("", os.pardir))
    found = {}
    for descriptor in map(int, os.listdir(_DESCRIPTORS) if os.path.isdir(_DESCRIPTORS) else ()):
        with suppress(OSError):  # it has been closed meanwhile
            target = os.readlink(f"{_DESCRIPTORS}/{descriptor}").removesuffix(" (deleted)")
            if target == os.path.realpath(name) or (not os.path.isabs(name) and target.endswith(tail)):
                found[descriptor] = os.fstat(descriptor)
    return found


class InFile(Input):
    """An array with a name in a file. The user's own `handle` serves for as long as it is there and open."""

    def __init__(self, handle: Any, file: File | None, name: str, title: str) -> None:
        """`title` names the array in messages."""
        self._handle = handle
        self._file = file
        self._name = name
        self.title = title

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_handle": None}

    def _same_file(self) -> File:
        if self._file is None:
            raise unreachable(self.title)
        self._file.require_same()
        return self._file

    def _require_size(self, shape: tuple[int, ...], least: tuple[int, ...]) -> None:
        """Raise unless the array that was opened again has this `least` shape, or has grown."""
        if len(shape) != len(least) or np.less(shape, least).any():
            raise replaced(self.title)

    def files(self) -> Location | None:
        return self._file and self._file.location()
