"""A file of scratch that the task which wrote it hands to other tasks, wherever they run.

The file has no name, so the system frees it when its process closes it or dies. That process closes it once no task
can need it. Other processes of the machine read it through /proc, and other machines ask its worker.
"""

import errno
import functools
import multiprocessing
import os
import socket
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, NoReturn

import dask
import numpy as np
from dask.utils import format_bytes

from .. import _dask_internals as internals
from .._kernels.arrays import Array, aligned_empty

_HANDLER = "rhqr_dask_scratch"
_HEAD_BYTES = 64

_open: "weakref.WeakValueDictionary[str, _File]" = weakref.WeakValueDictionary()
_lent: dict[str, "_File"] = {}  # files that other processes know of, which their own handles therefore cannot close


class ScratchError(OSError):
    """Scratch could not be written, or is gone."""


def scratch_folder() -> str:
    """The folder on whose disk a task that runs here writes its scratch."""
    task = internals.running_task()
    return task.folder if task else dask.config.get("temporary-directory", None) or tempfile.gettempdir()


class _File:
    """An open file without a name. It starts with its `token`, by which other processes know it."""

    def __init__(self, folder: str) -> None:
        os.makedirs(folder, exist_ok=True)
        self.file = tempfile.TemporaryFile(prefix="rhqr-", dir=folder)  # noqa: SIM115
        weakref.finalize(self, _close, self.file)
        self.token = uuid.uuid4().hex
        self.file.write(self.token.encode().ljust(_HEAD_BYTES))
        _open[self.token] = self


def _free(token: str) -> None:
    """Empty a file, whatever still refers to it: a traceback does. Closing it could give a reader another file."""
    _lent.pop(token, None)
    if own := _open.pop(token, None):
        os.ftruncate(own.file.fileno(), 0)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing flushes, which a full disk refuses
        file.close()


def _read(descriptor: int, offsets: Array, lengths: Array, data: Array, starts: Array) -> bool:
    """Copy these ranges of a file to the `starts` in `data`. False if the file is too short."""
    view = data.data
    for offset, length, start in zip(offsets.tolist(), lengths.tolist(), starts.tolist(), strict=True):
        done = 0
        while done < length:
            if not (count := os.preadv(descriptor, [view[start + done : start + length]], offset + done)):
                return False
            done += count
    return True


def _serve(token: str, offsets: Sequence[int], lengths: Sequence[int]) -> Array | None:
    """These ranges of a file of this process, one after the other. None if it is gone."""
    if (own := _open.get(token)) is None:
        return None
    data = np.empty(sum(lengths), np.uint8)
    sizes = np.array(lengths)
    return data if _read(own.file.fileno(), np.array(offsets), sizes, data, sizes.cumsum() - sizes) else None


class Spool:
    """Bytes that one task appends and many read. It is cheap to pickle, unless it is kept in memory."""

    def __init__(self, need: int, in_memory: bool) -> None:
        """`need` is the scratch of the whole job at any one time, for messages."""
        self._need = need
        self._folder = scratch_folder()
        self._memory = bytearray() if in_memory else None
        self._size = 0 if in_memory else _HEAD_BYTES
        self._own: _File | None = None
        if in_memory:
            return
        try:
            self._own = _File(self._folder)
        except OSError as error:
            self._cannot_write(error)
        self._token = self._own.token
        self._host = socket.gethostname()
        self._path = f"/proc/{os.getpid()}/fd/{self._own.file.fileno()}"
        self._task = internals.running_task()
        if self._task:
            internals.serve(_HANDLER, _serve)
            internals.when_forgotten(functools.partial(_free, self._token))

    def __sizeof__(self) -> int:
        return len(self._memory or b"")

    def __getstate__(self) -> dict[str, object]:
        """A copy does not hold the file open, so the file is lent: it stays until it is freed, or this process ends."""
        if self._own and self._token in _open and (self._task or multiprocessing.parent_process()):
            _lent[self._token] = self._own
        return vars(self) | {"_own": None}

    def free(self) -> None:
        if self._own:
            _free(self._own.token)

    def append(self, data: Array | bytes) -> int:
        """Add these bytes, and return their offset."""
        offset = self._size
        view = memoryview(data).cast("B")
        self._size += len(view)
        if self._own is None:
            assert self._memory is not None
            self._memory += view
            return offset
        try:
            self._own.file.write(view)
            self._own.file.flush()
        except OSError as error:
            self._cannot_write(error)
        return offset

    def _cannot_write(self, error: OSError) -> NoReturn:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if full else error.strerror
        message = (
            f"Scratch cannot be written in {self._folder} on {socket.gethostname()}: {cause}. The stored chunks of "
            f"this matrix are too long to be read side by side, so about {format_bytes(self._need)} of it pass through "
            "scratch at a time. Free that much, or choose another disk: give the workers a local_directory "
            "(--local-directory), or without a cluster call dask.config.set({'temporary-directory': folder})."
        )
        self.free()
        raise ScratchError(error.errno, message) from None

    def read(self, offsets: Array, lengths: Array, data: Array, starts: Array) -> None:
        """Copy the ranges with these offsets and lengths to the `starts` in the bytes `data`."""
        if self._memory is not None:
            return _scatter(np.frombuffer(self._memory, np.uint8), offsets, lengths, data, starts)
        if (own := _open.get(self._token)) and _read(own.file.fileno(), offsets, lengths, data, starts):
            return None
        if self._read_next_door(offsets, lengths, data, starts):
            return None
        if self._task and internals.running_task():
            request = {"token": self._token, "offsets": offsets.tolist(), "lengths": lengths.tolist()}
            if (sent := internals.ask(self._task.address, _HANDLER, **request)) is not None:
                return _scatter(sent, lengths.cumsum() - lengths, lengths, data, starts)
            internals.compute_again(self._task.key, self._token)
        raise ScratchError(
            f"The scratch that a task wrote on {self._host} cannot be read on {socket.gethostname()}. Use Dask's "
            "threaded scheduler, or a distributed cluster whose workers reach each other."
        )

    def _read_next_door(self, offsets: Array, lengths: Array, data: Array, starts: Array) -> bool:
        """Read the file of another process of this machine, if the system lets us and it is still the same file."""
        with suppress(OSError):
            # The number of a closed file may have passed to anything, and opening that could have effects.
            if self._host != socket.gethostname() or not os.path.isfile(self._path):
                return False
            with open(self._path, "rb", buffering=0) as file:
                same = file.read(len(self._token)) == self._token.encode()
                return same and _read(file.fileno(), offsets, lengths, data, starts)
        return False


def _scatter(source: Array, offsets: Array, lengths: Array, data: Array, starts: Array) -> None:
    for offset, length, start in zip(offsets.tolist(), lengths.tolist(), starts.tolist(), strict=True):
        data[start : start + length] = source[offset : offset + length]


def spaced(lengths: Array) -> tuple[Array, Array]:
    """Room for ranges of these lengths, and where each starts: on a cache line, and not a power of two apart."""
    steps = (lengths + 127) // 64 * 64
    return aligned_empty((int(steps.sum()),), np.uint8), steps.cumsum() - steps
