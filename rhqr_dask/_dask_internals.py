"""Everything that touches a private part of Dask."""

import asyncio
import dataclasses
import math
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import distributed
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.array.core import getter, getter_inline, getter_nofancy
from dask.blockwise import Blockwise
from dask.layers import ArraySliceDep
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Key
from distributed.core import Status
from distributed.protocol import to_serialize
from distributed.threadpoolexecutor import thread_state as pool_state
from distributed.utils import sync
from distributed.worker import thread_state

T = TypeVar("T")

_BARRIERS = ("barrier-", "shuffle-barrier-")
_GETTERS = (getter, getter_inline, getter_nofancy)

_POLL_SECONDS = 0.2

# A task gives up after it has found the same value lost this often.
_MOST_LOSSES = 5

# Any graph as task objects. Keys that stand for futures are left out.
as_nodes: Callable[[Mapping[Key, object]], dict[Key, GraphNode]] = convert_legacy_graph


def loads_data(node: GraphNode) -> bool:
    return node.data_producer


def slice_arguments(node: GraphNode, given: Mapping[Key, object], *own: object) -> list | None:
    """(source, index), if all that this task does is source[index]. `own` are other functions that do that."""
    if isinstance(node, Task) and any(node.func is f for f in (getter, *own)) and len(node.args) == 2:
        return None if node.kwargs else List(*node.args)(given)
    return None


def as_loading(task: Task) -> Task:
    """Have the scheduler queue this task until a thread is free, wherever its small inputs are."""
    task._data_producer = True
    return task


class UnfusedTask(Task):
    """A task that keeps its key, since Dask's optimizer merges it with no other."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True


def is_barrier(node: GraphNode) -> bool:
    """Whether this is the barrier of a peer-to-peer shuffle. Its neighbours must stay tasks of their own."""
    return node.block_fusion and not isinstance(node, UnfusedTask)


def shuffle_id(node: GraphNode) -> str | None:
    """The name by which the tasks of a peer-to-peer rechunk find each other."""
    spec = getattr(node, "spec", None)
    return spec.id if spec is not None and type(spec).__name__ == "ArrayRechunkSpec" else None


def names_shuffle(node: GraphNode, names: Mapping[str, str]) -> bool:
    return isinstance(node, Task) and any(isinstance(arg, str) and arg in names for arg in node.args)


def rename_shuffle(node: Task, names: Mapping[str, str]) -> Task:
    """The same task as part of another run of its rechunk."""
    args = [names.get(arg, arg) if isinstance(arg, str) else arg for arg in node.args]
    return Task(node.key, node.func, *args, **node.kwargs)


def copy_barrier(node: Any, key: Key, name: str, inputs: list[Key]) -> Task:
    spec = dataclasses.replace(node.spec, id=name)
    return type(node)(key, node.func, name, *map(TaskRef, inputs), spec=spec)


def unordered_shuffles(graph: Mapping[Key, Any]) -> set[Key]:
    """The barriers of the graph's data frame shuffles, on disk or peer to peer, whose rows arrive in any order."""
    names = {key: key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in graph}
    barriers = (key for key, name in names.items() if isinstance(name, str) and name.startswith(_BARRIERS))
    return {key for key in barriers if not shuffle_id(graph[key])}


def have_same_rows(*frames: Any) -> bool:
    """Whether these Dask frames come from one frame, partition by partition."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return are_co_aligned(*(frame.expr for frame in frames))


class TextFiles(NamedTuple):
    """A call of dask.dataframe.read_csv or its like. The files are fsspec's OpenFile."""

    reader: Callable[..., Any]
    options: dict[str, object]  # those of the reader that bear on the header
    first: Any
    cut: list[Any]  # the other files that are read in several blocks
    used: list[Hashable]  # the columns that the frame needs
    has_usecols: bool  # without it, pandas takes a field that the header lacks for the index


def _steps(expr: Any) -> Iterator[Any]:
    """The steps of a frame's expression, with fused ones taken apart."""
    for step in expr.walk():
        yield from step.exprs if type(step).__name__ == "Fused" else [step]


def text_files(frame: Any) -> Iterator[TextFiles]:
    """The calls that read text files for this Dask frame."""
    for step in _steps(frame.expr.simplify()):
        read = step.operand("func") if type(step).__name__.startswith("FromMap") else None
        if read is not None and getattr(getattr(read, "func", None), "__name__", None) == "_read_csv":
            blocks, places = step.operand("iterables")
            placed = zip(blocks, places, strict=True)
            (first, _), *others = [(block.args[0], is_last) for block, (_, is_first, is_last) in placed if is_first]
            unused = ("nrows", "skipfooter", "usecols", "engine", "dtype", "converters", "parse_dates")
            options = {name: value for name, value in read.keywords["kwargs"].items() if name not in unused}
            cut = [file for file, is_whole in others if not is_whole]
            has_usecols = read.keywords["kwargs"].get("usecols") is not None
            yield TextFiles(read.keywords["reader"], options, first, cut, step.columns, has_usecols)


def sliced_whole(array: da.Array) -> Any:
    """The object that dask.array.from_array or from_zarr cut into this array, or None if more was done to it."""
    return _sliced_whole(array.dask.layers, array.name, array.chunks)


def transposed_whole(array: da.Array) -> Any:
    """As `sliced_whole`, for the transpose of such a matrix."""
    layers = dict(array.dask.layers)
    layer = layers.pop(array.name, None)
    if not isinstance(layer, Blockwise) or layer.annotations or array.ndim != 2 or len(layer.indices) != 1:
        return None
    name, axes = layer.indices[0]
    swaps = layer.task.func is np.transpose and tuple(axes or ())[::-1] == tuple(layer.output_indices)
    return _sliced_whole(layers, str(name), array.chunks[::-1]) if swaps else None


def _sliced_whole(layers: Mapping[str, Any], name: str, chunks: tuple[tuple[int, ...], ...]) -> Any:
    layer = layers.get(name)
    if not isinstance(layer, Blockwise) or layers.keys() - {name, f"original-{name}"} or layer.annotations:
        return None
    if layer.task.func is not getter or layer.task.kwargs or len(layer.indices) != 2:
        return None
    slices = [dep for dep in layer.io_deps.values() if type(dep) is ArraySliceDep and dep.chunks == chunks]
    source = _source(layers, name)
    return source if slices and getattr(source, "shape", None) == tuple(map(sum, chunks)) else None


class Sliced(NamedTuple):
    name: str  # of the Dask array
    source: Any
    chunks: tuple[tuple[int, ...], ...]


def sliced_in(array: da.Array) -> Iterator[Sliced]:
    """The objects that dask.array.from_array or from_zarr cut into chunks anywhere in the graph of this array."""
    layers = array.dask.layers
    for name, layer in layers.items():
        if isinstance(layer, Blockwise) and layer.task.func in _GETTERS and len(layer.indices) >= 2:
            slices = (dep for dep in layer.io_deps.values() if type(dep) is ArraySliceDep)
            yield from (Sliced(name, _source(layers, name), dep.chunks) for dep in slices)


def _source(layers: Mapping[str, Any], name: str) -> Any:
    original = f"original-{name}"
    source = layers[original][original] if original in layers else layers[name].indices[0][0]
    return source.value if isinstance(source, DataNode) else source


def _callers() -> list[str | None]:
    """The module of each frame of this thread, from the function that asks outward."""
    return [frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe(1))]


def asked_by_delayed() -> bool:
    """Whether the caller, a __dask_graph__, was called by dask.is_dask_collection on behalf of dask.delayed."""
    return _callers()[2:4] == ["dask.base", "dask.delayed"]


class Pool(NamedTuple):
    """The thread pool of a worker, and the bytes that the worker may use."""

    address: str
    threads: int
    memory_limit: float


def _worker() -> distributed.Worker | None:
    """The worker that runs this task, if it is one."""
    return getattr(thread_state, "execution_state", {}).get("worker")


def pooled_worker() -> Pool | None:
    """The worker in whose thread pool this task runs, unless it runs elsewhere or has ever left the pool."""
    worker = _worker()
    if worker is None or not getattr(pool_state, "proceed", False):
        return None
    if getattr(worker.state.tasks.get(thread_state.key), "state", None) == "long-running":
        return None
    return Pool(worker.address, worker.state.nthreads, worker.memory_manager.memory_limit or math.inf)


@contextmanager
def outside_the_pool() -> Iterator[None]:
    """If this is a task that occupies a thread of a worker, let other tasks have that thread meanwhile."""
    leaves = _worker() is not None and getattr(pool_state, "proceed", False)
    if leaves:
        distributed.secede()
    try:
        yield
    finally:
        if leaves:
            distributed.rejoin()


def first_value(name: Hashable, value: T) -> T:
    """The value that this task gave under `name` when it first ran. The scheduler forgets it with the task."""
    # Under a local scheduler inside a user's task, the task that the cluster knows is not this one.
    if (worker := _worker()) is None or "dask.local" in _callers():
        return value
    return pickle.loads(_on_scheduler(worker, _remember, thread_state.key, name, pickle.dumps(value)))


def _on_scheduler(worker: distributed.Worker, function: Callable[..., T], *args: object) -> T:
    """function(*args, dask_scheduler), called on the scheduler from a task."""
    answer = sync(worker.loop, worker.scheduler.run_function, function=pickle.dumps(function), args=pickle.dumps(args))
    return answer["result"]


def _remember(key: Key, name: Hashable, value: bytes, dask_scheduler: distributed.Scheduler) -> bytes:
    if key not in dask_scheduler.tasks:  # it has been cancelled
        return value
    return dask_scheduler.task_metadata.setdefault(key, {}).setdefault(f"rhqr {name}", value)


class Running(NamedTuple):
    """A task of a cluster, and the address and local directory of its worker."""

    key: Key
    address: str
    folder: str


class _Watched(NamedTuple):
    """What to call when the scheduler has forgotten a key."""

    key: Key
    callback: Callable[[], object]


# By the address of the worker that watches them.
_watched: dict[str, list[_Watched]] = {}


def running_task() -> Running | None:
    """The task of a cluster that this thread runs, if there is one."""
    if (worker := _worker()) is None:
        return None
    return Running(thread_state.key, worker.address, worker.local_directory)


def _own_worker() -> distributed.Worker:
    worker = _worker()
    assert worker is not None
    return worker


def serve(name: str, function: Callable[..., object]) -> None:
    """Have the worker of this task answer `ask` with `function`, in a thread."""

    async def handler(request: dict[str, object]) -> object:
        return to_serialize(await asyncio.to_thread(function, **request))

    _own_worker().handlers[name] = handler


def ask(address: str, name: str, **request: object) -> Any:
    """The answer of the function that another worker serves, or None if that worker has left the cluster."""
    worker = _own_worker()

    async def answer() -> object:
        call = asyncio.ensure_future(getattr(worker.rpc(address), name)(request=request))
        try:
            # A connection to a dead worker fails only after long, and one to a silent worker never.
            while not (await asyncio.wait([call], timeout=5 * _POLL_SECONDS))[0]:
                if not await worker.scheduler.ncores(workers=[address]):
                    return None
            return call.result()
        except OSError:
            return None
        finally:
            call.cancel()

    return sync(worker.loop, answer)


def when_forgotten(callback: Callable[[], object]) -> None:
    """Call back once this task has ended and no worker holds its result, or its own worker stops."""
    worker = _own_worker()
    worker.loop.add_callback(_watch, worker, thread_state.key, callback)


def _has(worker: distributed.Worker, key: Key) -> bool:
    state = getattr(worker.state.tasks.get(key), "state", None)
    return state in ("executing", "long-running", "cancelled", "resumed", "memory")


def _is_stopping(worker: distributed.Worker) -> bool:
    return worker.status in (Status.closing, Status.closed, Status.failed)


async def _watch(worker: distributed.Worker, key: Key, callback: Callable[[], object]) -> None:
    watched = _watched.setdefault(worker.address, [])
    watched.append(_Watched(key, callback))
    if len(watched) > 1:  # the first call watches for all
        return
    try:
        while watched and not _is_stopping(worker):
            await asyncio.sleep(_POLL_SECONDS)
            if elsewhere := [entry for entry in watched if not _has(worker, entry.key)]:
                holders = await worker.scheduler.who_has(keys=[entry.key for entry in elsewhere])
                for entry in elsewhere:
                    if not holders[entry.key] and not _has(worker, entry.key):  # it may have come back meanwhile
                        watched.remove(entry)
                        entry.callback()
    except OSError:  # the scheduler is gone
        pass
    except RuntimeError:  # its pool of connections raises that once it is closed
        if not _is_stopping(worker):
            raise
    finally:
        for entry in _watched.pop(worker.address):
            entry.callback()


def compute_again(key: Key, version: str) -> None:
    """Have the scheduler take this version of a value as lost, and run the current task again after that.

    It returns only if that has been of no use several times.
    """
    if _on_scheduler(_own_worker(), _lose, key, version, thread_state.key) <= _MOST_LOSSES:
        raise distributed.Reschedule


def _lose(key: Key, version: str, asker: Key, dask_scheduler: distributed.Scheduler) -> int:
    """How often `asker` has now found a value of `key` lost."""
    if asker not in dask_scheduler.tasks:  # it has been cancelled
        return 0
    if task := dask_scheduler.tasks.get(key):
        lost = dask_scheduler.task_metadata.setdefault(key, {}).setdefault("rhqr lost", set())
        if task.state == "memory" and version not in lost:
            stimulus = f"rhqr-lost-{time.time()}"
            dask_scheduler.transitions({key: "released"}, stimulus)
            dask_scheduler.stimulus_queue_slots_maybe_opened(stimulus_id=stimulus)
        lost.add(version)
    counts = dask_scheduler.task_metadata.setdefault(asker, {}).setdefault("rhqr losses", {})
    counts[key] = counts.get(key, 0) + 1
    return counts[key]
