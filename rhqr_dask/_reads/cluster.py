"""What is known of the cluster in use, if there is one."""

from __future__ import annotations

from typing import Any

import distributed
from dask.base import get_scheduler


def current_client() -> distributed.Client | None:
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def workers() -> list[dict[str, Any]]:
    client = current_client()
    return list(client.scheduler_info(-1)["workers"].values()) if client else []


def cluster_threads() -> int:
    return sum(worker["nthreads"] for worker in workers())
