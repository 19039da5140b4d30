"""A remote file for libraries that seek and read, such as HDF5. It fetches little that they do not ask for."""

import gc
import io
import os
import threading

import fsspec

from .retry import retried

_LEAST_BYTES = 2**12
_MOST_AHEAD_BYTES = 2**22

# It reads ahead by this share of what has just been read in a row. No more than that can be wasted.
_AHEAD_SHARE = 1 / 16


class _NoCollection:
    """Pauses the garbage collector while any thread is inside.

    h5py holds its lock while it waits for a fetch. If the thread that does the fetch collected an h5py object
    meanwhile, it would wait for that lock for ever.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._was_enabled = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._was_enabled = gc.isenabled()
                gc.disable()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._was_enabled:
                gc.enable()


_NO_COLLECTION = _NoCollection()


class RangedFile(io.RawIOBase):
    """fsspec's own files read ahead by megabytes, even where the library then jumps elsewhere."""

    def __init__(self, filesystem: fsspec.AbstractFileSystem, path: str, size: int | None = None) -> None:
        self._filesystem = filesystem
        self._path = path
        if size is None:
            filesystem.invalidate_cache(path)
            size = retried(filesystem.size, path)
        if size is None:
            raise ValueError(f"The server of {path} does not give its size. Download the file, and give its path.")
        self._size: int = size
        self._position = 0
        self._held = b""
        self._held_at = 0
        self._in_a_row = 0

    def __reduce__(self) -> tuple:
        return RangedFile, (self._filesystem, self._path, self._size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        end = min(self._position + len(view), self._size)
        done = 0
        while self._position < end:
            if not self._held_at <= self._position < self._held_at + len(self._held):
                self._fetch(end)
            part = memoryview(self._held)[self._position - self._held_at : end - self._held_at]
            view[done : done + len(part)] = part
            done += len(part)
            self._position += len(part)
        if len(self._held) > 2 * _MOST_AHEAD_BYTES:
            self._held = self._held[self._position - self._held_at :]
            self._held_at = self._position
        return done

    def _fetch(self, end: int) -> None:
        start = self._position
        follows = 0 <= start - self._held_at - len(self._held) <= _LEAST_BYTES
        self._in_a_row = self._in_a_row * follows
        ahead = min(int(self._in_a_row * _AHEAD_SHARE), _MOST_AHEAD_BYTES)
        stop = min(max(end + ahead, start + _LEAST_BYTES), self._size)
        with _NO_COLLECTION:
            data = retried(self._filesystem.cat_file, self._path, start=start, end=stop)
        if len(data) > stop - start:
            raise ValueError(
                f"The server of {self._path} does not serve byte ranges. Download the file, and give its path."
            )
        if not data:
            raise OSError(f"{self._path} has become shorter since it was opened. Open it again.")
        self._held = data
        self._held_at = start
        self._in_a_row += len(data)
