"""Zarr's default layout at full size. The chunk files are hard links to a few real ones, and come from the cache."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import google_crc32c
import numpy as np
import psutil
import scipy.linalg
import zarr
from distributed import Client
from zarr.storage import LocalStore

import rhqr_dask as rq

from . import linked
from .harness import Table, _warm_up, _worker_usage, peak_bytes, scratch

KEPT_EVERY = 100


class Discarding(LocalStore):
    """Keeps every hundredth chunk of Q. Of the others it keeps the size and the checksum.

    Such a chunk comes back as zeros with a few bytes set to give that checksum, so a resumed run finds it sound.
    """

    @staticmethod
    def _discards(key: str) -> bool:
        return key.startswith("Q/c/") and int(key.split("/")[2]) % KEPT_EVERY != 0

    async def set(self, key: str, value: Any) -> None:
        if self._discards(key):
            value = type(value).from_bytes(len(value).to_bytes(8, "little") + value[len(value) - 4 :].to_bytes())
        await super().set(key, value)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None or not self._discards(key):
            return value
        stub = value.to_bytes()
        return type(value).from_bytes(_with_checksum(int.from_bytes(stub[:8], "little") - 4, stub[8:]) + stub[8:])


def _with_checksum(size: int, checksum: bytes) -> bytes:
    """The CRC is affine in the last 32 bits of the data, so elimination finds the bits that give any value."""
    zeros = bytes(size - 4)
    before = google_crc32c.value(zeros)
    origin = google_crc32c.extend(before, bytes(4))
    basis: list[tuple[int, int]] = []

    def reduced(change: int, bits: int) -> tuple[int, int]:
        for other, its_bits in basis:
            if change ^ other < change:
                change, bits = change ^ other, bits ^ its_bits
        return change, bits

    for bit in range(32):
        basis.append(reduced(google_crc32c.extend(before, (1 << bit).to_bytes(4, "little")) ^ origin, 1 << bit))
    return zeros + reduced(int.from_bytes(checksum, "little") ^ origin, 0)[1].to_bytes(4, "little")


def _log_fetches(folder: str) -> None:
    """Note the size of each chunk file of W that this process opens. Each is read whole."""
    log = os.open(f"{folder}/fetches", os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def hook(event: str, args: tuple[Any, ...]) -> None:
        if event == "open" and str(args[0]).startswith(f"{folder}/W/c/"):
            os.write(log, f"{os.path.getsize(args[0])}\n".encode())

    sys.addaudithook(hook)


def _client(job: str, folder: Path) -> None:
    """The user's process."""
    with Client(scheduler_file=folder / "scheduler.json") as client:
        client.wait_for_workers(2)
        client.run(_warm_up)
        client.run(_log_fetches, str(folder))
        (folder / "started").write_text(str(time.time()))
        W = da.from_zarr(folder / "W")
        if job == "R":
            report = {"R": rq.qr(W).R.compute().tolist()}
        else:
            f = rq.qr(W, basis="orthonormal").to_zarr(Discarding(folder / "out"), verify=True, resume=True)
            assert f.measured is not None
            report = {"R": f.R.compute().tolist(), "measured": f.measured._asdict()}
        spilled = sum(spill for _, spill in client.run(_worker_usage).values())
        (folder / "report").write_text(json.dumps(report | {"ended": time.time(), "spilled": spilled}))


@contextlib.contextmanager
def _processes(job: str, folder: Path) -> Iterator[dict[str, subprocess.Popen[bytes]]]:
    """A scheduler, 2 workers of 1 GB and a client. All are killed at the end."""
    (address := folder / "scheduler.json").unlink(missing_ok=True)
    common = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        str(address),
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    sizes = [
        "--nworkers",
        "2",
        "--nthreads",
        "1",
        "--memory-limit",
        "1GB",
        "--local-directory",
        str(folder / "workers"),
    ]
    commands = {
        "scheduler": ["distributed.cli.dask_scheduler", "--port", "0", *common],
        "workers": ["distributed.cli.dask_worker", *sizes, *common],
        "client": [__spec__.name, job, str(folder)],
    }
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "DASK_LOGGING__DISTRIBUTED": "warning"}
    started = {
        role: subprocess.Popen([sys.executable, "-m", *command], env=environment, start_new_session=True)
        for role, command in commands.items()
    }
    try:
        yield started
    finally:
        for process in started.values():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Run(NamedTuple):
    seconds: float
    fetched_gb: float
    worker_mb: int
    scheduler_mb: int
    client_mb: int
    scratch_gb: float


def _peak_mb(pid: int) -> int:
    with contextlib.suppress(OSError, KeyError):
        return round(peak_bytes(pid) / 1e6)
    return 0


def _scratch_bytes(pid: int) -> int:
    """The open files that have no name."""
    total = 0
    with contextlib.suppress(OSError):
        for link in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                total += link.stat().st_size if str(link.readlink()).endswith("(deleted)") else 0
    return total


def _run(job: str, folder: Path, kill_if: Callable[[], bool] = lambda: False) -> Run:
    for name in ("fetches", "report"):
        (folder / name).unlink(missing_ok=True)
    peaks = dict.fromkeys(["workers", "scheduler", "client"], 0)
    on_disk = 0
    with _processes(job, folder) as started:
        while started["client"].poll() is None and not kill_if():
            workers = [child.pid for child in psutil.Process(started["workers"].pid).children(recursive=True)]
            for role, process in started.items():
                peaks[role] = max([peaks[role], *map(_peak_mb, workers if role == "workers" else [process.pid])])
            on_disk = max(on_disk, sum(map(_scratch_bytes, workers)))
            time.sleep(0.5)
        if started["client"].returncode:
            raise RuntimeError("the job failed")
        ended = _report(folder)["ended"] if (folder / "report").exists() else time.time()
    fetched = sum(map(int, (folder / "fetches").read_text().split()))
    return Run(ended - float((folder / "started").read_text()), fetched / 1e9, *peaks.values(), on_disk / 1e9)


def _report(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "report").read_text())


def _prepare(folder: Path, nbytes: float) -> tuple[Table, Any]:
    """Writes W, and returns the table and W's true R."""
    W = linked.write(folder / "W", linked.rows_of(nbytes), linked.default_chunks(nbytes))
    stored = linked.stored_bytes(W) / 1e9
    title = f"{nbytes / 1e9:,.0f} GB in chunks of {zarr.open_array(W).chunks}, stored in {stored:.1f} GB"
    true = scipy.linalg.cholesky(linked.gram(W))
    return Table(title, "job", *Run._fields), true


def terabyte(nbytes: float = 1e12) -> None:
    """The default R of 1 TB in Zarr's default layout, through from_zarr."""
    with scratch() as folder:
        table, true = _prepare(folder, nbytes)
        table.row("R", *_run("R", folder))
        report = _report(folder)
        print(f"\ncond(Q) = {np.linalg.cond(true @ np.linalg.inv(report['R'])):.2f}; spilled {report['spilled']} bytes")


def killed_and_resumed(nbytes: float = 1e11) -> None:
    """A verified orthonormal Q of 100 GB in that layout, killed when half is written, and resumed."""
    with scratch() as folder:
        table, true = _prepare(folder, nbytes)
        written = folder / "out" / "Q" / "c"
        table.row(
            "until killed", *_run("Q", folder, lambda: written.exists() and len(os.listdir(written)) * 2**27 > nbytes)
        )
        table.row("resumed", *_run("Q", folder))
        report = _report(folder)
        error = np.linalg.norm(report["R"] - true) / np.linalg.norm(true)
        print(f"\n{report['measured']}; R is off by {error:.1e}; spilled {report['spilled']} bytes")


if __name__ == "__main__":
    from benchmarks import terabyte as module  # so that workers can import what this process sends them

    module._client(sys.argv[1], Path(sys.argv[2]))
