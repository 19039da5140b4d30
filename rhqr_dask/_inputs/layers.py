"""Dask arrays over an input or over a turned array, and finding what is behind such an array."""

import math
import uuid
from collections.abc import Iterable, Iterator, Set
from functools import cached_property
from itertools import product

import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key
from distributed import Future

from .._types import Block
from .base import Input
from .boxes import Chunks, Index, boxes_of
from .chunking import check_chunk_count
from .formats.arrays import MemoryArray, is_pydata_sparse
from .turning import Turn

# Chunks that would fetch the stored bytes more often than this are turned.
MOST_FETCHES = 1.03


def read_slice(value: Input, index: Index) -> Block:
    return value[index]


class SourceLayer(Layer):
    """The blocks of an input or of a turned array, or their tasks.

    They are made on first use, so that a job which is too large is refused without waiting for millions of them.
    """

    def __init__(self, source: Input | da.Array, name: str, chunks: Chunks, turn: Turn | None) -> None:
        super().__init__()
        self.value = source if isinstance(source, Input) else None
        self.chunks = chunks
        self.turn = turn
        self.uncut: da.Array | None = None  # the array before its long chunks were cut
        self._source_name = None if isinstance(source, Input) else source.name
        self._dtype = source.dtype
        self._name = name

    @cached_property
    def _tasks(self) -> dict[Key, GraphNode]:
        if self.value is None:
            assert self.turn and self._source_name
            return self.turn.tasks(self._name, self._source_name, len(self.chunks), self._dtype)
        keys = product([self._name], *(range(len(sizes)) for sizes in self.chunks))
        blocks: Iterable[tuple] = zip(keys, boxes_of(self.chunks), strict=True)
        if self.value.in_memory:
            nodes: dict[Key, GraphNode] = {key: DataNode(key, self.value[index]) for key, index in blocks}
            self.value = MemoryArray(self.value[(slice(0),) * len(self.chunks)].copy())  # or it would be held twice
            return nodes
        origin = DataNode(f"rhqr-origin-{self._name}", self.value)
        ref = TaskRef(origin.key)
        if self.turn:
            return {origin.key: origin} | self.turn.tasks(self._name, ref, len(self.chunks), self._dtype)
        return {origin.key: origin} | {key: Task(key, read_slice, ref, index) for key, index in blocks}

    def __getitem__(self, key: Key) -> GraphNode:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        if self.turn:
            return len(self._tasks)
        return (0 if self.value is None or self.value.in_memory else 1) + math.prod(map(len, self.chunks))

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set[Key]:
        return self.keys()


def _array(source: Input | da.Array, name: str, chunks: Chunks, turn: Turn | None) -> da.Array:
    layer = SourceLayer(source, name, chunks, turn)
    graph = HighLevelGraph.from_collections(name, layer, [] if isinstance(source, Input) else [source])  # type: ignore[list-item]
    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), source.dtype))


def chunked(value: Input, chunks: Chunks, token: str | None = None) -> da.Array:
    """Unlike dask.array.from_array this neither copies nor hashes. By default the name is new, as the data may be.

    If the chunks cut through the stored ones, the input is turned.
    """
    turn = None
    if not value.in_memory and all(value.shape) and value.fetches(chunks) > MOST_FETCHES:
        wide = len(chunks) == 2 and value.shape[0] < value.shape[1] and len(chunks[1]) >= len(chunks[0])
        turn = Turn.of(value.units, chunks, value.entry_bytes, [int(wide)], wide=wide)
    return _array(value, f"rhqr-input-{token or uuid.uuid4().hex}", chunks, turn)


def sliced(value: Input, chunks: Chunks) -> da.Array:
    """An input of any dimension in these chunks, each of which is read alone."""
    return _array(value, f"rhqr-input-{uuid.uuid4().hex}", chunks, None)


def turned(source: Input | da.Array, turn: Turn) -> da.Array:
    """The matrix that `turn` makes of an input, or of the blocks of a Dask array."""
    chunks = turn.matrix_chunks
    check_chunk_count(math.prod(map(len, chunks)), "Check that its shape is right.")
    token = uuid.uuid4().hex if isinstance(source, Input) else tokenize(source.name, turn)
    return _array(source, f"rhqr-turned-{token}", chunks, turn)


def own_layer(array: da.Array) -> SourceLayer | None:
    """The layer that gives the array's blocks, if it is one of ours."""
    layer = array.dask.layers.get(array.name)
    return layer if isinstance(layer, SourceLayer) else None


def source_layers(array: da.Array) -> dict[str, SourceLayer]:
    """All those of the array's graph, by the names of their arrays."""
    return {name: layer for name, layer in array.dask.layers.items() if isinstance(layer, SourceLayer)}


def turns_in(array: da.Array) -> list[Turn]:
    return [layer.turn for layer in source_layers(array).values() if layer.turn]


def stays_in_scratch(array: da.Array) -> bool:
    """Whether the array is turned, and all reads of a job take it from the same scratch."""
    turns = turns_in(array)
    return bool(turns) and all(turn.once for turn in turns)


def streams_through_scratch(array: da.Array) -> bool:
    """Whether the array is turned a few slabs at a time.

    If so, its groups must not wait for each other: idle threads would fill scratch far ahead of them.
    """
    return not all(turn.once for turn in turns_in(array))


def turned_at_once(array: da.Array) -> int:
    """The bytes of the largest block that is turned on the way to this array; 0 if none is."""
    own = source_layers(array).values()
    sizes = (layer.value.scanned_at_once() if layer.value else layer.turn.unit_bytes for layer in own if layer.turn)
    return max(sizes, default=0)


def input_of(array: da.Array) -> Input | None:
    """The stored input that `array` is made of. Of data in memory and of a user's Dask graph nothing is known."""
    layer = own_layer(array)
    return layer.value if layer is not None and layer.value and not layer.value.in_memory else None


def is_sparse(array: da.Array) -> bool:
    """Whether the blocks of `array` are known to be sparse."""
    layer = array.dask.layers.get(array.name)
    if isinstance(layer, SourceLayer):
        return layer.value is not None and layer.value.nonzeros is not None
    first = layer.get((array.name, 0, 0)) if isinstance(layer, MaterializedLayer) else None
    blocks = [array._meta, first.value if isinstance(first, DataNode) else first]
    return any(scipy.sparse.issparse(block) or is_pydata_sparse(block) for block in blocks)


def is_in_memory(array: da.Array) -> bool:
    """Whether all blocks are there already, in this process or on the workers."""
    layer = array.dask.layers.get(array.name)
    if not isinstance(layer, MaterializedLayer):
        return isinstance(layer, SourceLayer) and layer.value is not None and layer.value.in_memory
    blocks = (layer.get((array.name, *index)) for index in np.ndindex(*array.numblocks))
    return all(isinstance(block, DataNode | Future | np.ndarray) or scipy.sparse.issparse(block) for block in blocks)
