"""Parking arrays outside the workers' memory between their uses.

A run to a store parks them in that store. Any other run parks them in a temporary folder if all its tasks run on
one machine, and otherwise leaves them with the scheduler.
"""

import mmap
import os
import shutil
import socket
import tempfile
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import dask
import distributed
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed.comm import get_address_host

from .._inputs import DamagedError, crc32c
from .._kernels import Array
from .blocks import Fresh
from .graph import Graph, itself

# Under this, the whole matrix may as well stay in memory.
LEAST_BYTES = 2**27

_STEP = "scratch"


class Lot(Protocol):
    """A place to park arrays: a Temporary, or the folder of a run to a store."""

    def park(self, name: str, data: Array) -> str:
        """Keep these bytes, and return the name to give to `unpark`."""

    def unpark(self, name: str) -> Array: ...


class Parked(NamedTuple):
    name: str
    shape: Sequence[int]
    dtype: str
    checksum: int


def park(lot: Lot | None, name: str | None, X: Array) -> Parked | Array:
    """Without a lot or a name, X stays in memory."""
    if lot is None or name is None:
        return X
    data = np.ascontiguousarray(X).reshape(-1).view(np.uint8)
    return Parked(lot.park(name, data), X.shape, X.dtype.str, crc32c(data))


def unpark(lot: Lot | None, value: Parked | Array) -> Array:
    if not isinstance(value, Parked):
        return value
    assert lot is not None
    if crc32c(data := lot.unpark(value.name)) != value.checksum:
        raise DamagedError(f"The scratch file {value.name} is damaged. Start again with overwrite, without resume.")
    return data.view(value.dtype).reshape(value.shape)


def unpark_block(lot: Lot | None, value: Parked | Array) -> Fresh | Array:
    return Fresh(unpark(lot, value)) if isinstance(value, Parked) else value


def read_file(path: Path) -> Array:
    """The bytes of a file. They are mapped, which takes a third of the time of a copy."""
    try:
        with path.open("rb") as file:
            if not os.fstat(file.fileno()).st_size:
                return np.empty(0, np.uint8)
            if not hasattr(mmap, "MAP_POPULATE"):
                return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
            flags = mmap.MAP_SHARED | mmap.MAP_POPULATE
            return np.frombuffer(mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ), np.uint8)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"The scratch file {path} is not there on {socket.gethostname()}. If it was deleted, start again, "
            "without resume. If this worker does not share that disk, write the result to a store that all share."
        ) from None


class Temporary:
    """A Lot in a temporary folder of this machine."""

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="rhqr-scratch-", dir=dask.config.get("temporary-directory", None))

    def park(self, name: str, data: Array) -> str:
        descriptor, path = tempfile.mkstemp(prefix=name, dir=self.folder)
        with open(descriptor, "wb") as file:
            file.write(data.data)
        return path

    def unpark(self, name: str) -> Array:
        return read_file(Path(name))


class Sweeper(distributed.SchedulerPlugin):
    """Deletes a folder once no task needs the key that stands for it, whether they have succeeded or failed."""

    def __init__(self, key: Key, folder: str) -> None:
        self.name = os.path.basename(folder)
        self._key = key
        self._folder = folder

    def start(self, scheduler: distributed.Scheduler) -> None:  # type: ignore[override]
        self._scheduler = scheduler
        self.transition(self._key)

    def transition(self, key: Key, *args: object, **kwargs: object) -> None:
        if key != self._key:
            return
        task = self._scheduler.tasks.get(key)
        busy = ("waiting", "queued", "no-worker", "processing")
        if task is None or not (task.state in (*busy, "memory") or any(t.state in busy for t in task.dependents)):
            self._key = ""
            self._scheduler.loop.add_callback(self._scheduler.remove_plugin, self.name)
            threading.Thread(target=shutil.rmtree, args=(self._folder, True)).start()

    async def close(self) -> None:
        shutil.rmtree(self._folder, True)


def _temporary(key: Key, process: tuple[str, int]) -> Temporary | None:
    try:
        distributed.get_worker()
    except ValueError:
        if process != (socket.gethostname(), os.getpid()):
            return None
        weakref.finalize(lot := Temporary(), shutil.rmtree, lot.folder, True)
        return lot
    client = distributed.get_client()
    info = client.scheduler_info(-1)
    if len({get_address_host(address) for address in (info["address"], *info["workers"])}) > 1:
        return None
    lot = Temporary()
    client.register_plugin(Sweeper(key, lot.folder))
    return lot


def open_scratch(graph: Graph, *, stored: bool, held: bool, nbytes: float) -> TaskRef | None:
    """A task that gives the Lot for a matrix of `nbytes`. None if the matrix is small, or `held` in memory anyway."""
    if not stored and (held or nbytes < LEAST_BYTES):
        return None
    key = graph.name(_STEP)
    return graph.put_reduced(key, _temporary, key, (socket.gethostname(), os.getpid()))


def use_scratch(graph: Graph, lot: Lot) -> None:
    """Park in `lot` and not in a temporary folder, if the graph parks anything."""
    if (key := graph.name(_STEP)) in graph.tasks:
        graph.tasks[key] = Task(key, itself, lot)
