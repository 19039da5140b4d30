"""Giving each read its own copy of the tasks that load the input.

If two reads shared those tasks, the scheduler would hold all of W between them. So the tasks that serve
one consumer alone run inside it, and their results never reach the scheduler. Tasks that serve several
(under a rechunk, say) are copied under new keys, and wait until the read may start. Data that is already in
memory, and the results of reductions, are used as they are.

The bundles of a turned input are shared tasks too. Each in its turn is the consumer of the blocks that it writes.
"""

import math
import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Key

from .. import _dask_internals as internals
from .._inputs import (
    BundleTask,
    RawRows,
    Scan,
    ZarrArray,
    chunk_from,
    guarded_slice,
    raw_rows,
    read_slice,
    require_present,
    retried,
)
from .blocks import Delivered, Fresh, in_memory
from .graph import Annotations, Graph, Lazy, ancestors, lazily, run

# The keys of the blocks of each chunk that one consumer takes.
BlockKeys = Sequence[Sequence[Key]]

# Beyond these, per block, loading is a computation in its own right and stays with the scheduler.
_MOST_STEPS = 16
_MOST_INPUTS = 2

_LARGEST_BATCH_BYTES = 2**27

Box = tuple[range, ...]


def block_keys(arrays: Sequence[da.Array]) -> list[list[Key]]:
    """For each row chunk, the keys of its blocks in all the arrays."""
    rows = range(arrays[0].numblocks[0])
    return [[(array.name, i, j) for array in arrays for j in range(array.numblocks[1])] for i in rows]


def _box(array: zarr.Array, index: object) -> Box | None:
    if not isinstance(index, tuple) or len(index) != array.ndim or not all(type(part) is slice for part in index):
        return None
    box = tuple(range(*part.indices(size)) for part, size in zip(index, array.shape, strict=True))
    return box if box and all(axis and axis.step == 1 for axis in box) else None


def _index(box: Box, corner: Box | None = None) -> tuple[slice, ...]:
    origin = [axis.start for axis in corner] if corner else [0] * len(box)
    return tuple(slice(axis.start - first, axis.stop - first) for axis, first in zip(box, origin, strict=True))


def _hull(boxes: list[Box]) -> Box | None:
    """The box that the `boxes` fill as a grid, or None if they leave gaps or overlap."""
    axes = [sorted(set(axis), key=lambda part: part.start) for axis in zip(*boxes, strict=True)]
    if any(before.stop != after.start for parts in axes for before, after in pairwise(parts)):
        return None
    cells = math.prod(map(len, axes))
    return tuple(range(p[0].start, p[-1].stop) for p in axes) if cells == len(boxes) == len(set(boxes)) else None


class Batches:
    """The steps of a task that only slice a Zarr array, given as (array, index) by key.

    They are read in one request, however small Dask's chunks are.
    """

    def __init__(self, slices: Mapping[Key, list]) -> None:
        self._wanted: dict[Key, tuple[zarr.Array, Box]] = {}
        self._ready: dict[Key, Fresh | RawRows] = {}
        for key, (source, index) in slices.items():
            array = source.array if isinstance(source, ZarrArray) else source
            if type(array) is zarr.Array and array.dtype.kind in "biufc" and (box := _box(array, index)):
                self._wanted[key] = array, box

    def __contains__(self, key: Key) -> bool:
        return key in self._wanted or key in self._ready

    def take(self, key: Key) -> Fresh | RawRows:
        if key not in self._ready:
            self._read(key)
        return self._ready.pop(key)

    def _read(self, key: Key) -> None:
        array, box = self._wanted[key]
        if rows := raw_rows(array, box):
            del self._wanted[key]
            self._ready[key] = rows
            return
        boxes = {name: part for name, (other, part) in self._wanted.items() if other is array}
        hull = _hull(list(boxes.values()))
        if hull is None or math.prod(map(len, hull)) * array.dtype.itemsize > _LARGEST_BATCH_BYTES:
            boxes = {key: box}
            hull = box
        data = ZarrArray(array)[_index(hull)]
        for name, part in boxes.items():
            del self._wanted[name]
            self._ready[name] = Fresh(data[_index(part, hull)])


@dataclass(frozen=True)
class Program:
    """The steps that load one consumer's chunks, in order, from the values of `inputs`."""

    steps: Sequence[tuple[Key, GraphNode]]
    request: BlockKeys
    inputs: Sequence[Key]

    def chunks(self, given: list) -> Iterator[list[Delivered]]:
        """The blocks of each chunk, which may be Fresh or RawRows. A value is dropped once nothing else needs it."""
        values = dict(zip(self.inputs, given, strict=True))
        uses = Counter(key for _, node in self.steps for key in node.dependencies)
        uses.update(key for keys in self.request for key in keys)

        def take(key: Key) -> Delivered:
            uses[key] -= 1
            return values[key] if uses[key] else values.pop(key)

        slices = dict(self._slices(values))
        steps = iter(self.steps)
        batches = Batches(slices)
        behind = self._arrays_behind(values, batches)
        for count, keys in enumerate(self.request, 1):
            while not all(key in values for key in keys):
                key, node = next(steps)
                arguments = {name: in_memory(take(name)) for name in node.dependencies}
                if key in batches:
                    values[key] = batches.take(key)
                elif key in slices:  # a slice has no effects, so it can be tried again
                    values[key] = retried(guarded_slice, partial(node, arguments), *slices[key])
                else:
                    values[key] = node(arguments)
                del arguments
                if getattr(node, "func", None) is chunk_from and type(values[key]) is np.ndarray:
                    values[key] = Fresh(values[key])
                if uses[key] > 1 and isinstance(values[key], Fresh):
                    values[key] = in_memory(values[key])
            for array in behind if count == len(self.request) else ():
                require_present(array)
            yield [take(key) for key in keys]

    def _arrays_behind(self, given: dict[Key, object], batches: Batches) -> list[zarr.Array]:
        """The Zarr arrays that other libraries' steps read, which would not notice if one were gone."""
        others = (node for key, node in self.steps if key not in batches)
        foreign = [node for node in others if getattr(node, "func", None) not in (run, chunk_from)]
        inputs = [given[key] for node in foreign for key in node.dependencies if key in given]
        return list(Scan([foreign, *inputs]).arrays.values()) if foreign else []

    def _slices(self, given: dict[Key, object]) -> Iterator[tuple[Key, list]]:
        """The steps that only slice one of the inputs, with what they slice and the index."""
        for key, node in self.steps:
            if node.dependencies <= given.keys() and (sliced := internals.slice_arguments(node, given, read_slice)):
                yield key, sliced


class Loader(NamedTuple):
    chunks: Lazy  # stands for Program.chunks(...)
    loads: bool  # it brings data in, rather than working on data that a worker holds
    annotations: Annotations | None = None  # of the tasks that it runs

    def mark(self, graph: Graph, consumer: TaskRef, *, may_queue: bool = True) -> None:
        """Tell the scheduler what the task that takes these chunks does."""
        graph.annotate(consumer.key, self.annotations)
        if self.loads and may_queue:
            internals.as_loading(graph.tasks[consumer.key])


def _evaluate(program: Program, given: list, *gate: object) -> object:
    return in_memory(next(program.chunks(given))[0])


def _blocks(chunks: Iterator[list[Delivered]]) -> Iterator[object]:
    return map(in_memory, map(operator.itemgetter(0), chunks))


class Gate(NamedTuple):
    """What the shared tasks of a read wait for."""

    values: Sequence[TaskRef] = ()
    unless: Lazy | None = None  # if this turns out true, no bundle is written


_OPEN = Gate()


def loaders(graph: Graph, requests: Sequence[BlockKeys], tag: str = "", gate: Gate = _OPEN) -> list[Loader]:
    """One Loader per consumer. With a tag, shared tasks are copied under it, and wait for the gate."""
    return _Read(graph, requests).loaders(tag, gate)


def loads_one_by_one(graph: Graph, requests: Sequence[BlockKeys]) -> bool:
    """Whether each consumer would load its chunks itself, or find them among the data that the graph holds anyway."""
    wanted = [key for request in requests for keys in request for key in keys]
    if any(isinstance(node, BundleTask) for node in ancestors(graph.tasks, wanted).values()):
        return False
    read = _Read(graph, requests)
    inputs = (key for keys in read.outputs for key in read._held(read._inputs(read._private(keys), keys)))
    return all(isinstance(graph.tasks.get(key), DataNode) for key in inputs)


class _Read:
    def __init__(self, graph: Graph, requests: Sequence[BlockKeys], apart: Sequence[Key] = ()) -> None:
        """The tasks `apart` are shared, even if only one consumer takes them."""
        self.graph = graph
        self.requests = requests
        self._kept_bundles = set(graph.bundles.values())  # once these have run, data or futures stand for their tasks
        self.outputs = [[key for keys in request for key in keys] for request in requests]
        wanted = [key for keys in self.outputs for key in keys]
        self.nodes: dict[Key, GraphNode] = ancestors(graph.tasks, wanted, only=self._can_run_again)
        if self._load_in_bundles(wanted):
            self.nodes = ancestors(graph.tasks, wanted, only=self._can_run_again)
        self.shared: dict[Key, GraphNode] = {}
        self._share(self._settle_shuffles())
        self._share([*apart, *(key for key, node in self.nodes.items() if isinstance(node, BundleTask))])
        owners: dict[Key, int] = {}
        for consumer, keys in enumerate(self.outputs):
            self._share([key for key in self._private(keys) if owners.setdefault(key, consumer) != consumer])
        for keys in self.outputs:
            private = self._private(keys)
            held = self._held(self._inputs(private, keys))
            large = len(private) > _MOST_STEPS * len(keys) or len(held) > _MOST_INPUTS * len(keys)
            if large or self._annotations(private) is None:
                self._share(keys)

    def _load_in_bundles(self, wanted: Sequence[Key]) -> bool:
        """Move the loading of blocks into the bundles that take them, to go one at a time. False if none does."""
        bundles = [node for node in self.nodes.values() if isinstance(node, BundleTask) and node.blocks]
        if not bundles:
            return False
        # What the consumers also load for themselves, as for a b that is computed from A, stays a task of its own.
        beside = ancestors(self.nodes, wanted, only=lambda key: not isinstance(self.nodes[key], BundleTask))
        behind = ancestors(self.nodes, (key for node in bundles for key in node.blocks))
        requests = [[[key] for key in node.blocks] for node in bundles]
        read = _Read(self.graph, requests, apart=[key for key in beside if key in behind])
        for node, loader in zip(bundles, read.loaders("", _OPEN), strict=True):
            self.graph.tasks[node.key] = node.taking(lazily(_blocks, loader.chunks))
            loader.mark(self.graph, TaskRef(node.key))
        return True

    def _held(self, inputs: Iterable[Key]) -> list[Key]:
        """The inputs that may be large. A bundle is only a handle, which serves on any worker."""
        large = (key for key in inputs if key not in self.graph.small and key not in self._kept_bundles)
        return [key for key in large if not isinstance(self.graph.tasks.get(key), BundleTask)]

    def _annotations(self, keys: Iterable[Key]) -> Annotations | None:
        """The annotations for one task that runs all of `keys`. None if they ask for unlike workers or resources."""
        found: dict[str, Any] = {}
        for key in keys if self.graph.annotations else ():
            for name, value in self.graph.annotations.get(key, {}).items():
                if name in ("retries", "priority"):
                    found[name] = max(found.setdefault(name, value), value)
                elif found.setdefault(name, value) != value:
                    return None
        return found

    def _can_run_again(self, key: Key) -> bool:
        node = self.graph.tasks[key]
        kept = key in self.graph.small or key in self.graph.bundles
        return not kept and isinstance(node, GraphNode) and not isinstance(node, DataNode)

    def _settle_shuffles(self) -> list[Key]:
        """The receiving tasks of peer-to-peer rechunks. Other shuffles cannot run twice, and are not copied."""
        barriers = {key: node for key, node in self.nodes.items() if internals.is_barrier(node)}
        receivers = []
        for key, node in list(self.nodes.items()) if barriers else []:
            for barrier in (barriers[name] for name in node.dependencies if name in barriers):
                name = internals.shuffle_id(barrier)
                if name and internals.names_shuffle(node, {name: name}):
                    receivers.append(key)
                else:
                    self.nodes.pop(key, None)
        return receivers

    def _share(self, keys: Sequence[Key]) -> None:
        for key in ancestors(self.nodes, keys):
            self.shared[key] = self.nodes.pop(key)

    def _private(self, keys: Sequence[Key]) -> dict[Key, GraphNode]:
        """The unshared tasks behind `keys`, each after its dependencies."""
        order: dict[Key, GraphNode] = {}
        stack = [(key, False) for key in reversed(keys)]
        while stack:
            key, ready = stack.pop()
            if ready:
                order[key] = self.nodes[key]
            elif key in self.nodes and key not in order:
                stack.append((key, True))
                stack.extend((name, False) for name in sorted(self.nodes[key].dependencies, key=str))
        return order

    @staticmethod
    def _inputs(steps: dict[Key, GraphNode], keys: Sequence[Key]) -> list[Key]:
        needed = {*keys, *(key for node in steps.values() for key in node.dependencies)}
        return sorted(needed - steps.keys(), key=str)

    def loaders(self, tag: str, gate: Gate) -> list[Loader]:
        renamed = self.graph.bundles | self._copy_shared(tag, gate) if tag else {}
        programs = []
        for request, keys in zip(self.requests, self.outputs, strict=True):
            steps = self._private(keys)
            programs.append(Program(list(steps.items()), request, self._inputs(steps, keys)))
        users = Counter(key for program in programs for key in program.inputs)
        result = []
        for program in programs:
            given = List(*(TaskRef(renamed.get(key, key)) for key in program.inputs))
            loads = bool(program.steps) and all(users[key] == len(programs) > 1 for key in self._held(program.inputs))
            # Dask runs a task that it need not queue before any that it must, such as those of the next bundles.
            bundles = (self.graph.tasks.get(key) for key in program.inputs)
            loads = loads and not any(isinstance(node, BundleTask) and node.urgent for node in bundles)
            annotations = self._annotations(key for key, _ in program.steps)
            result.append(Loader(Task(None, Program.chunks, program, given), loads, annotations))
        return result

    def _copy_shared(self, tag: str, gate: Gate) -> dict[Key, Key]:
        renamed: dict[Key, Key] = {
            key: (f"{key[0]}-{tag}", *key[1:]) if isinstance(key, tuple) else f"{key}-{tag}" for key in self.shared
        }
        names = self.graph.bundles | renamed
        shuffles = {name: f"{name}-{tag}" for name in map(internals.shuffle_id, self.shared.values()) if name}
        for key, node in self.shared.items():
            inputs = sorted(node.dependencies, key=str)
            copies = [names.get(name, name) for name in inputs]
            waits = () if any(name in renamed for name in inputs) else gate.values
            task: Task
            if name := internals.shuffle_id(node):
                task = internals.copy_barrier(node, renamed[key], shuffles[name], copies)
            elif isinstance(node, BundleTask):
                task = node.copied(names, waits, gate.unless)
                if node.once or self.graph.in_parts:
                    self.graph.bundles[key] = renamed[key]
            else:
                if isinstance(node, Task) and internals.names_shuffle(node, shuffles):
                    node = internals.rename_shuffle(node, shuffles)
                program = Program([(key, node)], [[key]], inputs)
                task = Task(renamed[key], _evaluate, program, List(*map(TaskRef, copies)), *waits)
            if internals.loads_data(node) or not inputs:
                internals.as_loading(task)
            self.graph.tasks[renamed[key]] = task
            self.graph.annotate(renamed[key], self.graph.annotations.get(key))
        return renamed
