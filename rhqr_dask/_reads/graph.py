"""Building task graphs: named steps, trees, annotations, and Dask arrays over them."""

import copy
import operator
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from dask.core import toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key
from distributed import Future, futures_of
from numpy.typing import DTypeLike

from .._dask_internals import as_nodes
from .._kernels import narrow, one_blas_thread
from .._types import Size
from .cluster import workers
from .progress import Meter, step_of

# Dask's annotations (workers, resources, retries, priority). They pass from the input's tasks to those that run them.
Annotations = Mapping[str, Any]

# What stands for a value in the arguments of a task: a reference to another task, or a nested one.
Lazy: TypeAlias = TaskRef | GraphNode

# Tasks by their keys. A future stands for a task that has been submitted.
Tasks: TypeAlias = dict[Key, Any]

Function: TypeAlias = Callable[..., object]

# The values that one task of a tree joins take up to this much together, unless they are only two.
_JOIN_BYTES = 2**26

# A task of a tree is saved as a checkpoint if it is the root, or if its level joins this many leaves or more.
_LEAVES_PER_CHECKPOINT = 64


def annotations_of(graph: Mapping[Key, object]) -> dict[Key, Annotations]:
    layers = (layer for layer in getattr(graph, "layers", {}).values() if layer.annotations)
    return {
        key: {name: value(key) if callable(value) else value for name, value in layer.annotations.items()}
        for layer in layers
        for key in layer
    }


def layered(tasks: dict[Key, Any], annotations: Mapping[Key, Annotations], name: str) -> dict | HighLevelGraph:
    """A graph that gives the scheduler the annotations of the tasks. The tasks called `name` are its last layer.

    Only a layer can be annotated, and layers must not depend on each other in a circle. So a task moves up a level
    wherever its annotations have other names than the annotations of a task that it needs.
    """
    if annotations.keys().isdisjoint(tasks):
        return tasks
    needs = {key: set(getattr(node, "dependencies", ())) & tasks.keys() for key, node in tasks.items()}
    names = {key: sorted(annotations.get(key, ())) for key in tasks}
    levels: dict[Key, int] = {}
    for key in toposort(tasks, dependencies=needs):
        levels[key] = max((levels[k] + (names[k] != names[key]) for k in needs[key]), default=0)
    titles = {key: f"{name}-{level}-{'-'.join(names[key])}" for key, level in levels.items()}
    titles |= {key: name for key in tasks if isinstance(key, tuple) and key[0] == name}
    layers: dict[str, dict] = {}
    for key, title in titles.items():
        layers.setdefault(title, {})[key] = tasks[key]
    return HighLevelGraph(
        {title: MaterializedLayer(layer, _of_layer(layer, annotations)) for title, layer in layers.items()},
        {title: {titles[k] for key in layer for k in needs[key]} - {title} for title, layer in layers.items()},
    )


def _of_layer(layer: Mapping[Key, object], annotations: Mapping[Key, Annotations]) -> Annotations:
    found = dict(dask.get_annotations())
    for name in set.intersection(*(set(annotations.get(key, ())) for key in layer)):
        values = {key: annotations[key][name] for key in layer}
        first = next(iter(values.values()))
        found[name] = first if all(value == first for value in values.values()) else values.get
    return found


class ReducedTask(Task):
    """A task whose result is small but took a reduction. Later reads share that result, and checkpoints save it."""

    __slots__ = ()


def realigned(value: Any) -> Any:
    """The value with a copy in place of each unaligned array in it, at any depth of lists and tuples.

    Dask delivers arrays from other processes at any address, and NumPy rounds differently for unaligned ones.
    """
    if isinstance(value, np.ndarray):
        return value if value.flags.aligned else value.copy(order="K")
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(realigned, value))
    return type(value)(map(realigned, value)) if type(value) in (list, tuple) else value


def run(function: Function, *args: object) -> object:
    with one_blas_thread():
        return function(*map(realigned, args))


def itself(value: object) -> object:
    return value


def lazily(function: Function, *args: object) -> Task:
    """A cheap call, made inside whichever task takes it as an argument."""
    return Task(None, function, *args)


def attribute(value: Lazy, name: str) -> Task:
    return lazily(getattr, value, name)


def item(values: Lazy, index: int | slice) -> Task:
    return lazily(operator.getitem, values, index)


def fan_in(nbytes: int) -> int:
    """How many values of this size one task of a tree takes."""
    return int(np.clip(_JOIN_BYTES // max(nbytes, 1), 2, 8))


def ancestors(tasks: Tasks, keys: Iterable[Key], only: Callable[[Key], bool] | None = None) -> Tasks:
    """The entries of `tasks` that `keys` need. The search stops short of each key that fails the test `only`."""
    found: Tasks = {}
    stack = list(keys)
    while stack:
        key = stack.pop()
        if key in tasks and key not in found and (only is None or only(key)):
            found[key] = node = tasks[key]
            if isinstance(node, GraphNode):
                stack.extend(node.dependencies)
    return found


class Graph:
    """The tasks of one call, and of its inputs. Keys are ("rhqr-<step>-<token>", *scope, *index).

    Graphs with the same `identity` share their keys, and so their work. Without an identity the keys are new.
    """

    def __init__(self, *identity: object, inputs: Iterable[da.Array] = ()) -> None:
        inputs = list(inputs)
        self.threads = sum(worker["nthreads"] for worker in workers()) if inputs else 0
        self.tasks: Tasks = {}
        self.small: set[Key] = set()  # the keys of its ReducedTasks
        self.labels: dict[Key, str] = {}  # the same in every run; a small task is checkpointed under its label
        self.reads: dict[Key, str | None] = {}  # the first task of each read, with the name of what it reads
        self.bundles: dict[Key, Key] = {}  # for each bundle that all reads share, the key of its one copy
        self.in_parts = False  # whether its reads are parts of one, which therefore share all bundles
        self.scope: tuple[int, ...] = ()
        self._saves = True
        self.annotations: dict[Key, Annotations] = {}
        self.meters: dict[str, Meter] = {}  # by the name of the step that they follow
        self.reads_before = 0  # by the same call, in other graphs
        for collection in inputs:
            self.include(collection.__dask_graph__())
        # An array keeps its name when it is persisted, but the tasks that read it are others then.
        held = Counter(step_of(key) for key, node in self.tasks.items() if isinstance(node, DataNode | Future))
        self.token = tokenize(*identity, self.threads, sorted(held.items(), key=str)) if identity else uuid.uuid4().hex

    def include(self, graph: Mapping[Key, object]) -> None:
        self.annotations.update(annotations_of(graph))
        graph = dict(graph.items())
        nodes = as_nodes(graph)
        self.small.update(key for key, node in nodes.items() if isinstance(node, ReducedTask))
        # A future keeps its data on the cluster only while some graph holds the object itself.
        self.tasks.update({future.key: future for future in futures_of(graph)} | nodes)

    def share_bundles(self, done: Tasks) -> None:
        """Take over the `bundles` of an earlier graph. `done` has their data or futures."""
        for key, entry in done.items():
            self.bundles[key] = entry.key
            self.tasks[entry.key] = entry

    def annotate(self, key: Key, annotations: Annotations | None) -> None:
        if annotations:
            self.annotations[key] = annotations

    def meter(self, step: str, title: str, nbytes: float) -> None:
        """Show a progress bar for this step, and add `nbytes` to the total of that bar."""
        name = self.name(step)
        self.meters[name] = Meter(title, nbytes + self.meters.get(name, Meter(title, 0)).nbytes)

    def scoped(self, *index: int, saves: bool = True) -> "Graph":
        """A view in which the same steps can be added under other keys. Unless it `saves`, none is a checkpoint."""
        view = copy.copy(self)
        view.scope = (*self.scope, *index)
        view._saves = saves
        return view

    def name(self, step: str) -> str:
        return f"rhqr-{step}-{self.token}"

    def add(self, step: str, function: Function, *args: object, at: Sequence[int] = (), small: bool = False) -> TaskRef:
        """Add function(*args) as the task with the index `at` in this step. If `small`, it is a ReducedTask."""
        key = self._key(step, (*self.scope, *at))
        if not small:
            self.tasks[key] = Task(key, run, function, *args)
            return TaskRef(key)
        if not self._saves:
            del self.labels[key]  # so it gets no checkpoint
        return self.put_reduced(key, run, function, *args)

    def put_reduced(self, key: Key, function: Function, *args: object) -> TaskRef:
        self.tasks[key] = ReducedTask(key, function, *args)
        self.small.add(key)
        return TaskRef(key)

    def reduced(self, ref: TaskRef) -> TaskRef:
        """Have later reads share the result of this task, and checkpoints save it."""
        task = self.tasks[ref.key]
        return self.put_reduced(ref.key, task.func, *task.args)

    def constant(self, step: str, value: object) -> TaskRef:
        """A value that is sent to the cluster once, however many tasks take it."""
        return self.put_reduced(self.name(step), itself, DataNode(None, value))

    def pick(self, step: str, values: TaskRef, index: int, at: Sequence[int]) -> TaskRef:
        """values[index] as a task with a key of its own, where another task returns the `values`."""
        key = self._key(step, (*self.scope, *at))
        self.tasks[key] = Task(key, operator.getitem, values, index)
        return TaskRef(key)

    def picked_from(self, key: Key) -> Key:
        """The task that does the work behind `key`: the one that `pick` took it from, or else its own."""
        node = self.tasks[key]
        picks = key in self.labels and isinstance(node, Task) and node.func is operator.getitem
        return node.args[0].key if picks else key

    def _key(self, step: str, index: tuple[int, ...]) -> Key:
        key: Any = (self.name(step), *index) if index else self.name(step)
        self.labels[key] = ".".join(map(str, [step, *index]))
        return key

    def count_reads(self, arrays: Iterable[da.Array], label: str) -> int:
        """How often the matrix called `label` is read when these arrays are computed together."""
        needed = {key for array in arrays for key in array.dask}
        return sum(key in needed and name == label for key, name in self.reads.items())

    def tree(
        self, step: str, join: Function, leaves: Sequence[Lazy], nbytes: int = 0, last_join: Function | None = None
    ) -> TaskRef:
        """Join leaves of about `nbytes` each in a fixed order, so that the same call gives the same bits."""
        width = fan_in(nbytes)
        level = 0
        while len(leaves) > 1 or not level:
            level += 1
            is_root = len(leaves) <= width
            small = is_root or width**level >= _LEAVES_PER_CHECKPOINT
            function = last_join if is_root and last_join else join
            leaves = joins = [
                self.add(step, function, List(*leaves[i : i + width]), at=(level, i // width), small=small)
                for i in range(0, len(leaves), width)
            ]
        return joins[0]

    def array(self, step: str, chunks: Sequence[Sequence[Size]], dtype: DTypeLike) -> da.Array:
        """The array whose blocks were added as `step`."""
        name = self.name(step)
        keys = [(name, *index) for index in np.ndindex(*map(len, chunks))]
        meta = np.empty((0,) * len(chunks), dtype)
        tasks = layered(ancestors(self.tasks, keys), self.annotations, name)
        return da.Array(tasks, name, tuple(map(tuple, chunks)), meta=meta)

    def small_array(self, step: str, value: Lazy | None, shape: Sequence[Size], dtype: DTypeLike) -> da.Array:
        """A one-chunk array, rounded to `dtype`. Overflow is an error."""
        key = (self.name(step),) if not shape else self._key(step, (0,) * len(shape))
        self.put_reduced(key, narrow, value, dtype, step)
        return self.array(step, [(size,) for size in shape], dtype)


def whole(array: da.Array) -> TaskRef:
    """The only chunk of a small array."""
    return TaskRef((array.name, *[0] * array.ndim))
