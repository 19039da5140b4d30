"""Many workers on one machine, with storage whose latency is simulated by sleeping."""

from __future__ import annotations

import time
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np

import rhqr_dask as rq

from .harness import Table, cluster, race

CHUNKS, ROWS, COLUMNS, LATENCY = 128, 2048, 64, 0.5


def _load(i: int) -> Any:
    time.sleep(LATENCY)
    return np.random.default_rng(i).random((ROWS, COLUMNS))


def many_workers() -> None:
    """128 chunks of 1 MB that each take 0.5 s to load, on 2 to 32 workers: R beside one read and Dask's QR."""
    columns = "one read, s", "R, s", "/ read", "speed-up of R", "orthonormal, persisted, s", "Dask's QR, s"
    table, first = Table("Storage with latency", "workers", *columns), None
    W = da.concatenate([da.from_delayed(dask.delayed(_load)(i), (ROWS, COLUMNS), float) for i in range(CHUNKS)])
    for workers in (2, 8, 32):
        jobs = {"read": lambda: W.sum().compute(), "R": lambda: rq.qr(W).R.compute()}
        if workers == 32:
            jobs["Q"] = lambda: distributed.wait(rq.qr(W, basis="orthonormal").persist()) and None
            jobs["Dask"] = lambda: distributed.wait(dask.persist(*da.linalg.qr(W))) and None
        # 32 idle processes would fill 2 cores by themselves, so the workers share one, and do not profile it.
        with (
            dask.config.set({"distributed.worker.profile.enabled": False}),
            cluster("0", workers, processes=False, protocol="tcp"),
        ):
            t = race(jobs, 3 if workers == 32 else 1)
        first = first or t["R"]
        table.row(workers, t["read"], t["R"], t["R"] / t["read"], first / t["R"], t.get("Q", ""), t.get("Dask", ""))
