"""Everything that touches a private part of Dask."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.array.core import getter
from dask.task_spec import GraphNode, List, Task, TaskRef
from dask.typing import Key


def as_nodes(graph: Mapping[Key, Any]) -> dict[Key, GraphNode]:
    """Any graph as task objects. Keys that stand for futures are left out."""
    return convert_legacy_graph(graph)


def loads_data(node: GraphNode) -> bool:
    return node.data_producer


def slice_arguments(node: GraphNode, given: Mapping[Key, Any], *own: Any) -> Any:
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


def rename_shuffle(node: Any, names: Mapping[str, str]) -> Task:
    """The same task as part of another run of its rechunk."""
    args = [names.get(arg, arg) if isinstance(arg, str) else arg for arg in node.args]
    return Task(node.key, node.func, *args, **node.kwargs)


def copy_barrier(node: Any, key: Key, name: str, inputs: list[Key]) -> Task:
    spec = dataclasses.replace(node.spec, id=name)
    return type(node)(key, node.func, name, *map(TaskRef, inputs), spec=spec)
