"""Repeating a request that storage failed for a passing reason."""

import asyncio
import errno
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

from zarr.storage import WrapperStore

T = TypeVar("T")

ATTEMPTS = 7
FIRST_PAUSE = 0.1

_LASTING = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL, errno.ENAMETOOLONG, errno.EFBIG, errno.ELOOP}

# The network errors of libraries that need not be installed, by package and class.
_NETWORK_ERRORS = {
    ("aiohttp", "ClientConnectionError"),
    ("aiohttp", "ClientPayloadError"),
    ("botocore", "ConnectionError"),
    ("botocore", "HTTPClientError"),
    ("botocore", "IncompleteReadError"),
    ("obstore", "GenericError"),
}


def is_passing(error: BaseException) -> bool:
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int) and 400 <= status < 600:
        return status in (408, 429) or status >= 500
    if any((kind.__module__.split(".")[0], kind.__name__) in _NETWORK_ERRORS for kind in type(error).__mro__):
        return True
    return isinstance(error, OSError) and not isinstance(error, _LASTING) and error.errno not in _LASTING_CODES


def _pauses() -> Iterator[float]:
    """They double. The jitter keeps workers that failed together from coming back together."""
    return (FIRST_PAUSE * 2**attempt * random.SystemRandom().uniform(0.5, 1.5) for attempt in range(ATTEMPTS - 1))


def _give_up(error: Exception) -> None:
    """An error that has had its attempts gets no more from a caller further up."""
    if is_passing(error) and not getattr(error, "_rhqr_retried", False):
        error._rhqr_retried = True  # type: ignore[attr-defined]
        error.add_note(f"The request failed {ATTEMPTS} times. Once the storage is back, repeat the call.")


def _worth_repeating(error: Exception) -> bool:
    return is_passing(error) and not getattr(error, "_rhqr_retried", False)


def retried(request: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    pauses = _pauses()
    while True:
        try:
            return request(*args, **kwargs)
        except Exception as error:
            if not _worth_repeating(error) or (pause := next(pauses, None)) is None:
                _give_up(error)
                raise
        time.sleep(pause)


async def retried_async(request: Callable[..., Awaitable[T]], *args: Any) -> T:
    pauses = _pauses()
    while True:
        try:
            return await request(*args)
        except Exception as error:
            if not _worth_repeating(error) or (pause := next(pauses, None)) is None:
                _give_up(error)
                raise
        await asyncio.sleep(pause)


class Retrying(WrapperStore):
    """For requests that Zarr makes on our behalf."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(super().get, key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return await retried_async(super().exists, key)

    async def set(self, key: str, value: Any) -> None:
        await retried_async(super().set, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        await retried_async(super().set_if_not_exists, key, value)
