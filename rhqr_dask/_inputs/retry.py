"""Requests to storage: making several at once, and repeating one that failed for a passing reason."""

import asyncio
import errno
import itertools
import random
import time
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from zarr.abc.store import ByteRequest

from .._zarr_internals import Buffer, BufferPrototype, ReadsThroughGet

S = TypeVar("S")
T = TypeVar("T")

ATTEMPTS = 7
FIRST_PAUSE = 0.1

_LASTING = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL, errno.ENAMETOOLONG, errno.EFBIG, errno.ELOOP}

# The network errors of libraries that need not be installed, by package and class.
_NETWORK_ERRORS = {
    "aiohttp": ("ClientConnectionError", "ClientPayloadError"),
    "botocore": ("ConnectionError", "HTTPClientError", "IncompleteReadError"),
    "obstore": ("GenericError",),
}


def is_passing(error: BaseException) -> bool:
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int) and 400 <= status < 600:
        return status in (408, 429) or status >= 500
    if any(kind.__name__ in _NETWORK_ERRORS.get(kind.__module__.split(".")[0], ()) for kind in type(error).__mro__):
        return True
    return isinstance(error, OSError) and not isinstance(error, _LASTING) and error.errno not in _LASTING_CODES


def _pause_after(error: Exception, attempt: int) -> float | None:
    """The seconds to wait after this failed attempt, counted from 1, or None if the error is final."""
    if not is_passing(error) or hasattr(error, "_rhqr_retried"):
        return None
    if attempt < ATTEMPTS:
        # The jitter keeps workers that failed together from coming back together.
        return FIRST_PAUSE * 2 ** (attempt - 1) * random.SystemRandom().uniform(0.5, 1.5)
    vars(error)["_rhqr_retried"] = True  # so that a caller further up makes no more attempts
    error.add_note(f"The request failed {ATTEMPTS} times. Once the storage is back, repeat the call.")
    return None


def retried(request: Callable[..., T], *args: object, **kwargs: object) -> T:
    attempts = itertools.count(1)
    while True:
        try:
            return request(*args, **kwargs)
        except Exception as error:
            if (pause := _pause_after(error, next(attempts))) is None:
                raise
        time.sleep(pause)


def in_threads(request: Callable[[S], T], names: Iterable[S]) -> list[T]:
    """The request for each name, with several under way at once."""
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(request, names))


async def retried_async(request: Callable[..., Awaitable[T]], *args: object) -> T:
    attempts = itertools.count(1)
    while True:
        try:
            return await request(*args)
        except Exception as error:
            if (pause := _pause_after(error, next(attempts))) is None:
                raise
        await asyncio.sleep(pause)


class Retrying(ReadsThroughGet):
    """A store that repeats the requests that Zarr makes on our behalf."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        return await retried_async(super().get, key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return await retried_async(super().exists, key)

    async def set(self, key: str, value: Buffer) -> None:
        await retried_async(super().set, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await retried_async(super().set_if_not_exists, key, value)
