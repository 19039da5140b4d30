"""Timing, clusters, accuracy and tables."""

from __future__ import annotations

import contextlib
import gc
import logging
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster, default_client
from threadpoolctl import threadpool_limits

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
ACCURACY = ("cond(Q)", "backward error, eps", "Q^T Q - I, eps")


class Table:
    """Prints Markdown, a row at a time."""

    def __init__(self, title: str, *columns: str) -> None:
        print(f"\n### {title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: Any) -> None:
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def _let_cluster_forget() -> None:
    """Or a job could be served from the results of its last run."""
    with contextlib.suppress(ValueError):
        client = default_client()
        while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
            time.sleep(0.05)


def timed(job: Callable[[], Any], forget: bool = True) -> tuple[float, Any]:
    """Without `forget`, the cluster may hold persisted input."""
    gc.collect()
    _let_cluster_forget() if forget else time.sleep(0.3)
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def race(jobs: Mapping[str, Callable[[], Any]], rounds: int = 5, forget: bool = True) -> dict[str, float]:
    """Median seconds. The jobs take turns, so that a slow spell of the machine hits them alike."""
    times = [{name: timed(job, forget)[0] for name, job in jobs.items()} for _ in range(rounds)]
    return {name: statistics.median(one[name] for one in times) for name in jobs}


def normal(n: int, m: int, chunk_bytes: int = 2**26) -> da.Array:
    return da.random.default_rng(0).standard_normal((n, m), chunks=(chunk_bytes // (8 * m), m))


def accuracy(W: da.Array, Q: da.Array, R: Any) -> tuple[float, float, float]:
    """cond(Q); the column-wise backward error and |Q^T Q - I|_2, both in eps. Measured without rhqr_dask."""
    eps, R = float(np.finfo(Q.dtype).eps), np.asarray(R, float)

    def sums(W: Any, Q: Any) -> Any:
        W, Q = np.asarray(W, float), np.asarray(Q, float)
        E = Q @ R
        E -= W
        return np.vstack([Q.T @ Q, np.einsum("ij,ij->j", E, E), np.einsum("ij,ij->j", W, W)])

    W, Q = W.rechunk((Q.chunks[0], -1)), Q.rechunk({1: -1})
    pairs = zip(W.to_delayed().ravel(), Q.to_delayed().ravel(), strict=True)
    terms = [da.from_delayed(dask.delayed(sums)(*pair), (len(R) + 2, len(R)), float) for pair in pairs]
    with threadpool_limits(1):
        total = da.stack(terms).sum(axis=0).compute(scheduler="threads")
    values = np.linalg.eigvalsh(total[:-2])
    loss = np.abs(np.linalg.eigvalsh(total[:-2] - np.eye(len(R)))).max()
    return float(np.sqrt(values[-1] / values[0])), float(np.sqrt(total[-2] / total[-1]).max() / eps), float(loss / eps)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rhqr-benchmark-") as folder:
        yield Path(folder)


class Usage(NamedTuple):
    seconds: float
    peak_mb: int
    spilled_mb: int


def written_bytes() -> int:
    """To files, by the workers of the current cluster since they started. Linux counts them."""
    return sum(default_client().run(lambda: psutil.Process().io_counters().write_chars).values())


def sent_bytes() -> int:
    """By the workers of the current cluster to each other."""
    return sum(default_client().run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def peak_bytes(pid: int) -> int:
    """The most resident memory that a process has had. Linux keeps it."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])


def _worker_usage(dask_worker: Any) -> tuple[int, int]:
    """Peak resident bytes, and the bytes spilled."""
    return peak_bytes(os.getpid()), dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)


def _warm_up() -> None:
    import rhqr_dask as rq

    rq.qr(np.ones((600, 2)), basis="orthonormal").compute(scheduler="synchronous")


@contextlib.contextmanager
def cluster(memory: str, workers: int = 2, **more: Any) -> Iterator[Client]:
    """Fresh workers of one thread, which have imported the library and loaded its kernels."""
    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **options, **more) as local,
        Client(local) as client,
    ):
        client.run(_warm_up)
        yield client


def on_cluster(job: Callable[[], Any], memory: str = "800MB", outputs: Sequence[Path] = ()) -> tuple[Usage, Any]:
    for path in outputs:
        shutil.rmtree(path, ignore_errors=True)
    os.sync()
    with cluster(memory) as client:
        workers = client.run(os.getpid)
        elapsed, result = timed(job)
        if client.run(os.getpid) != workers:
            raise RuntimeError("a worker was killed")
        peaks, spills = zip(*client.run(_worker_usage).values(), strict=True)
    return Usage(elapsed, round(max(peaks) / 1e6), round(sum(spills) / 1e6)), result


def each_on_cluster(
    jobs: Mapping[str, Callable[[], Any]], memory: str, outputs: Sequence[Path] = ()
) -> dict[str, Usage]:
    """One run of each job, on fresh workers."""
    return {name: on_cluster(job, memory, outputs)[0] for name, job in jobs.items()}
