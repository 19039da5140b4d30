"""What is known of where tasks run: the cluster in use, or this machine."""

import weakref
from collections.abc import Callable
from contextlib import suppress

import distributed
import distributed.system
import psutil
from dask.base import get_scheduler

from .._version import __version__

# The addresses that have been found to run this release.
_checked: weakref.WeakKeyDictionary[distributed.Client, set[str]] = weakref.WeakKeyDictionary()


def _asynchronous_client() -> distributed.Client | None:
    with suppress(ValueError):
        if (client := distributed.default_client()).asynchronous:
            return client
    return None


def current_client() -> distributed.Client | None:
    """The Client in use, or None. The caller is about to wait, so an asynchronous Client is an error."""
    if _asynchronous_client():
        raise RuntimeError(
            "This call waits for its result, which would block an asynchronous Client. Run it in a thread, as in "
            "await asyncio.to_thread(rhqr_dask.summarize, A, b)."
        )
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def runs_here(scheduler: object = None) -> bool:
    """Whether tasks run on this machine, without a cluster."""
    if scheduler is None and _asynchronous_client():
        return False
    get = get_scheduler(scheduler=scheduler)
    return get is None or getattr(get, "__module__", "").startswith("dask.")


def local_memory() -> int:
    """The bytes that this process may use."""
    limit = distributed.system.memory_limit()
    with suppress(AttributeError):  # only Linux and FreeBSD have these
        if (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limit = min(limit, cap)
    return limit


def workers() -> list[dict]:
    """What the scheduler says of each worker. With a synchronous Client, a worker on another release is an error."""
    if client := _asynchronous_client():
        return list(client.scheduler_info().get("workers", {}).values())
    if (client := current_client()) is None:
        return []
    info = client.scheduler_info(-1)
    _require_release(client, info["address"], list(info["workers"]))
    return list(info["workers"].values())


def _probe() -> Callable[[], str]:
    """A local function travels as code, so it runs where this package is absent."""

    def release() -> str:
        try:
            return "has " + __import__("rhqr_dask").__version__
        except Exception as error:
            return f"cannot import it ({error})"

    return release


def _require_release(client: distributed.Client, scheduler: str, addresses: list[str]) -> None:
    checked = _checked.setdefault(client, set())
    found = {} if scheduler in checked else {scheduler: client.run_on_scheduler(_probe())}
    if new := [address for address in addresses if address not in checked]:
        found |= client.run(_probe(), workers=new, on_error="ignore")
    if wrong := {address: text for address, text in found.items() if text != f"has {__version__}"}:
        address, text = next(iter(wrong.items()))
        others = f", and {len(wrong) - 1} more differ too" if len(wrong) > 1 else ""
        role = "scheduler" if address == scheduler else "worker"
        raise ImportError(
            f"This is rhqr_dask {__version__}, but the {role} at {address} {text}{others}. Install this release for "
            "the scheduler and every worker, and start them again."
        )
    checked.update(found)
