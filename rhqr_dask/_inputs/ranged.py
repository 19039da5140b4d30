"""A remote file for libraries that seek and read, such as HDF5 and Arrow, and telling their errors from its own."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager

import fsspec

from .base import DamagedError, replaced
from .collector import PAUSE
from .retry import retried
from .versions import Version

_LEAST_BYTES = 2**12
_MOST_AHEAD_BYTES = 2**22

# It reads ahead by this share of what has just been read in a row. No more than that can be wasted.
_AHEAD_SHARE = 1 / 16


@contextmanager
def naming_damage(name: str, *kinds: type[Exception]) -> Iterator[None]:
    """Arrow and HDF5 raise OSError for bytes that they cannot decode, and other `kinds`. Trying again is of no use.

    An error of the storage has the system's number, or has come through a RangedFile.
    """
    try:
        yield
    except Exception as error:
        of_storage = (getattr(error, "errno", None) or 0) > 0 or hasattr(error, "_rhqr_fetching")
        if of_storage or type(error) not in (OSError, *kinds):
            raise
        raise DamagedError(f"{name} is damaged ({error}). Write it again.") from None


class RangedFile(io.RawIOBase):
    """It fetches little that is not asked for, where fsspec's own files read ahead by megabytes. It retries."""

    def __init__(
        self, filesystem: fsspec.AbstractFileSystem, path: str, size: int | None = None, reads_ahead: bool = True
    ) -> None:
        self._filesystem = filesystem
        self._path = path
        self._size = Version.of(filesystem, path).size if size is None else size
        self._reads_ahead = reads_ahead
        self._failure: Exception | None = None
        self._position = 0
        self._held = b""
        self._held_at = 0
        self._in_a_row = 0

    def __reduce__(self) -> tuple:
        return RangedFile, (self._filesystem, self._path, self._size, self._reads_ahead)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """A library may put an error of its own in the place of that of a fetch."""
        self.close()
        if error and self._failure and error is not self._failure:
            raise self._failure from None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        if self._reads_ahead or size <= 0 or self._position >= self._size:
            return super().read(size) or b""
        data = self._fetched(self._position, min(self._position + size, self._size))  # which spares two copies
        self._position += len(data)
        return data

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        done = 0
        # The traceback of a retried fetch can keep this frame alive, and a buffer with a view on it cannot be resized.
        with memoryview(buffer).cast("B") as view:
            end = min(self._position + len(view), self._size)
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
        self._held = self._fetched(start, stop)
        self._held_at = start
        self._in_a_row += len(self._held)

    def _fetched(self, start: int, stop: int) -> bytes:
        try:
            with PAUSE:  # for reads that are not ours, as of the coordinates of a result
                return fetch_range(self._filesystem, self._path, start, stop)
        except Exception as error:
            vars(error)["_rhqr_fetching"] = True
            self._failure = error
            raise


def fetch_range(filesystem: fsspec.AbstractFileSystem, path: str, start: int, stop: int) -> bytes:
    """These bytes, which the file had when it was opened."""
    data = retried(filesystem.cat_file, path, start=start, end=stop)
    if len(data) > stop - start:
        raise ValueError(f"The server of {path} does not serve byte ranges. Download the file, and give its path.")
    if len(data) < stop - start:
        raise replaced(path)
    return data
