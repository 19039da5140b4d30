"""Running part of a graph now, on whichever scheduler is in use, and leaving the results where they are."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import dask.threaded
import distributed
from dask.base import get_scheduler
from dask.diagnostics import ProgressBar
from dask.task_spec import DataNode
from dask.typing import Key

from .graph import ancestors


def current_client() -> distributed.Client | None:
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def persist(tasks: Mapping[Key, Any], keys: Iterable[Key], *, progress: bool = False) -> dict[Key, Any]:
    """Graph entries for `keys` that hold their results: futures, not yet waited for, or data."""
    keys = list(keys)
    needed, client = ancestors(tasks, keys), current_client()
    if client is None:
        with ProgressBar() if progress else nullcontext():
            values = (get_scheduler() or dask.threaded.get)(needed, keys)
        return {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}
    futures = client.get(needed, keys, sync=False)
    if progress:
        distributed.progress(futures, notebook=False)
    return dict(zip(keys, futures, strict=True))


def fetch(entries: Iterable[Any]) -> list[Any]:
    """Wait for some of the entries from `persist` and bring their values here."""
    entries = list(entries)
    futures = [entry for entry in entries if isinstance(entry, distributed.Future)]
    values = iter(futures[0].client.gather(futures) if futures else ())
    return [next(values) if isinstance(entry, distributed.Future) else entry.value for entry in entries]
