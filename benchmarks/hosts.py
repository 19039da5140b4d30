"""A scheduler and three workers on hosts of their own, which are network namespaces. It needs root and iproute2.

The namespaces are joined to each other and to nothing else. The scheduler's also holds the client, and a moto server
as the one store that all share.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client

import rhqr_dask as rq

from .harness import Table, normal, scratch

HUB, WORKERS, SECONDS = "10.213.0.1", 3, 420
S3 = {
    "key": "dummy",
    "secret": "dummy",
    "endpoint_url": f"http://{HUB}:5000",
    "client_kwargs": {"region_name": "eu-west-1"},
}

# Dask takes minutes to give up on a silent worker unless it is told otherwise.
SETTINGS = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
}


def _ip(line: str) -> None:
    subprocess.run(["ip", *line.split()], check=True)


@contextlib.contextmanager
def _network() -> Iterator[list[str]]:
    """The names of the namespaces, the scheduler's first. Host i has the address 10.213.0.(i + 1)."""
    prefix = f"rhqr-{uuid.uuid4().hex[:8]}"
    hub, *others = names = [f"{prefix}-{i}" for i in range(WORKERS + 1)]
    with contextlib.ExitStack() as stack:
        for name in names:
            _ip(f"netns add {name}")
            stack.callback(_ip, f"netns delete {name}")
            _ip(f"-n {name} link set lo up")
        for line in ("link add hub type bridge", f"addr add {HUB}/24 dev hub", "link set hub up"):
            _ip(f"-n {hub} {line}")
        for i, name in enumerate(others, 1):
            _ip(f"-n {hub} link add to{i} type veth peer name wire netns {name}")
            _ip(f"-n {hub} link set to{i} master hub up")
            _ip(f"-n {name} addr add 10.213.0.{i + 1}/24 dev wire")
            _ip(f"-n {name} link set wire up")
        yield names


@contextlib.contextmanager
def _running(namespace: str, folder: Path, line: str, quiet: bool = True) -> Iterator[subprocess.Popen[bytes]]:
    (folder := folder / uuid.uuid4().hex).mkdir()
    root = str(Path(__file__).resolve().parents[1])
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "TMPDIR": str(folder),
        "PYTHONPATH": root,
        **SETTINGS,
    }
    words = [
        "ip",
        "netns",
        "exec",
        namespace,
        "timeout",
        "-s",
        "KILL",
        str(SECONDS),
        sys.executable,
        "-m",
        *line.split(),
    ]
    output = subprocess.DEVNULL if quiet else None
    with subprocess.Popen(
        words, env=environment, cwd=folder, stdout=output, stderr=output, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def hosts() -> None:
    """S3 to S3 on three workers in network namespaces, one of which is cut off halfway. Needs root and iproute2."""
    if sys.platform != "linux" or os.geteuid() or not shutil.which("ip"):
        print("\nhosts was not run: it needs Linux, root and iproute2.")
        return
    with _network() as (hub, *others), scratch() as folder, contextlib.ExitStack() as stack:
        stack.enter_context(_running(hub, folder, f"moto.server -H {HUB} -p 5000"))
        stack.enter_context(_running(hub, folder, f"distributed.cli.dask_scheduler --host {HUB} --no-dashboard"))
        for i, name in enumerate(others, 2):
            options = f"--host 10.213.0.{i} --nthreads 1 --memory-limit 1GB --no-dashboard --no-nanny"
            stack.enter_context(_running(name, folder, f"distributed.cli.dask_worker tcp://{HUB}:8786 {options}"))
        if stack.enter_context(_running(hub, folder, "benchmarks.hosts", quiet=False)).wait():
            raise SystemExit("hosts failed")


def _cut_halfway(filesystem: Any, chunks: int, found: list[int]) -> None:
    deadline = time.monotonic() + SECONDS
    while time.monotonic() < deadline:
        filesystem.invalidate_cache()
        if (written := len(filesystem.find("bucket/cut/Q/c"))) >= chunks // 3:
            _ip(f"link set to{WORKERS} down")
            return found.append(written)
        time.sleep(0.1)


def _client() -> None:
    """Runs on the scheduler's host."""
    import s3fs

    with Client(f"tcp://{HUB}:8786", timeout=90) as client:
        client.wait_for_workers(WORKERS, timeout=90)
        (filesystem := s3fs.S3FileSystem(**S3)).mkdir("bucket")
        W, cut_at = normal(2**19, 128, 2**24).round(3), list[int]()
        da.to_zarr(W, "s3://bucket/W", storage_options=S3)
        table, results = Table(f"{W.nbytes / 1e6:.0f} MB from S3 to S3", "run", "seconds", "workers at the end"), []
        for name in ("whole", "cut"):
            if name == "cut":
                threading.Thread(target=_cut_halfway, args=(filesystem, W.npartitions, cut_at), daemon=True).start()
            f, start = (
                rq.qr(da.from_zarr("s3://bucket/W", storage_options=S3), basis="orthonormal"),
                time.perf_counter(),
            )
            results.append(f.to_zarr(f"s3://bucket/{name}", storage_options=S3))
            table.row(name, time.perf_counter() - start, len(client.nthreads()))
        same = all(
            bool(da.all(one.view(np.uint64) == other.view(np.uint64)).compute())
            for one, other in zip(*results, strict=True)
        )
        print(f"\nCut off after {cut_at[0]} of {W.npartitions} chunks. Q and R have the same bits: {same}")
        if not same or len(client.nthreads()) != WORKERS - 1:
            raise SystemExit(1)


if __name__ == "__main__":
    _client()
