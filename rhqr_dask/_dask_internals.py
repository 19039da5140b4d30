"""Everything that touches a private part of Dask."""

import dataclasses
import math
import pickle
import sys
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import distributed
from dask._task_spec import convert_legacy_graph
from dask.array.core import getter
from dask.blockwise import Blockwise
from dask.layers import ArraySliceDep
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Key
from distributed.threadpoolexecutor import thread_state as pool_state
from distributed.utils import sync
from distributed.worker import thread_state

T = TypeVar("T")

_BARRIERS = ("barrier-", "shuffle-barrier-")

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


def is_barrier(node: GraphNode) -> bool:
    """Whether this is the barrier of a peer-to-peer shuffle. Its neighbours must stay tasks of their own."""
    return node.block_fusion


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


def sliced_whole(array: da.Array) -> Any:
    """The object that dask.array.from_array or from_zarr cut into this array, or None if more was done to it."""
    layers = array.dask.layers
    original = f"original-{array.name}"
    layer = layers.get(array.name)
    if not isinstance(layer, Blockwise) or layers.keys() - {array.name, original} or layer.annotations:
        return None
    if layer.task.func is not getter or layer.task.kwargs or len(layer.indices) != 2:
        return None
    slices = [dep for dep in layer.io_deps.values() if type(dep) is ArraySliceDep and dep.chunks == array.chunks]
    source = layers[original][original] if original in layers else layer.indices[0][0]
    source = source.value if isinstance(source, DataNode) else source
    return source if slices and getattr(source, "shape", None) == array.shape else None


def _callers() -> list[str | None]:
    """The module of each frame of this thread, from the function that asks outward."""
    return [frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe(1))]


def asked_by_delayed() -> bool:
    """Whether the caller, a __dask_graph__, was called by dask.is_dask_collection on behalf of dask.delayed."""
    return _callers()[2:4] == ["dask.base", "dask.delayed"]


class Pool(NamedTuple):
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
    args = pickle.dumps((thread_state.key, name, pickle.dumps(value)))
    answer = sync(worker.loop, worker.scheduler.run_function, function=pickle.dumps(_remember), args=args)
    return pickle.loads(answer["result"])


def _remember(key: Key, name: Hashable, value: bytes, dask_scheduler: distributed.Scheduler) -> bytes:
    if key not in dask_scheduler.tasks:  # it has been cancelled
        return value
    return dask_scheduler.task_metadata.setdefault(key, {}).setdefault(f"rhqr {name}", value)
