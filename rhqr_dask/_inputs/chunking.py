"""Cutting an input into the chunks of a Dask array, and finding the input behind such an array."""

import math
import uuid
from collections.abc import Iterable, Iterator, Sequence, Set
from functools import cached_property
from itertools import accumulate, pairwise, product

import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.typing import Key
from distributed import Future

from .._kernels import working_dtype
from .._types import Block, Size
from .base import Index, Input, Lengths, RowChunks
from .formats.arrays import MemoryArray, is_pydata_sparse

CHUNK_BYTES = 2**26

# 100 TB take 1.5 million chunks of that size, and 3 million where stored chunks fill them only by half.
MOST_CHUNKS = 4_000_000

# A stored row chunk up to this size is read whole; a larger one is cut, and decoded once for each piece.
_LARGEST_STORED_BYTES = 2**28


def check_chunk_count(count: float, fix: str) -> None:
    if count > MOST_CHUNKS:
        raise MemoryError(
            f"The matrix would have {count:,} chunks, and a scheduler cannot hold the tasks of more than "
            f"{MOST_CHUNKS:,}. {fix}"
        )


def split(length: int, step: int) -> tuple[int, ...]:
    fix = f"Check that it really has {length:,} rows or columns. If so, use larger chunks."
    check_chunk_count(-(-length // step), fix)
    count, rest = divmod(length, step)
    return (step,) * count + (rest,) if rest or not count else (step,) * count


def runs_within(sizes: Sequence[int], most: int) -> list[range]:
    """Runs of consecutive chunks whose sizes add up to at most `most`. A larger chunk is a run of its own."""
    runs = []
    first = total = 0
    for i, size in enumerate(sizes):
        if total and size and total + size > most:
            runs.append(range(first, i))
            first = i
            total = 0
        total += size
    return [*runs, range(first, len(sizes))]


def run_sizes(sizes: Sequence[Size], runs: Sequence[range]) -> list:
    return [sum(sizes[run.start : run.stop]) for run in runs]


def joined(sizes: Sequence[int], most: int) -> tuple[int, ...]:
    """The sizes after small neighbours have been joined, up to `most`."""
    return tuple(run_sizes(sizes, runs_within(sizes, most)))


def row_chunks(n: int, row_bytes: int, rows: RowChunks, stored: Lengths = 1) -> tuple[int, ...]:
    """`rows` if they fit n rows, and otherwise about CHUNK_BYTES in whole `stored` chunks, unless those are huge."""
    if isinstance(rows, int):
        return split(n, rows)
    if rows and sum(rows) == n:
        return tuple(map(int, rows))
    most = max(CHUNK_BYTES // max(row_bytes, 1), 1)
    largest = _LARGEST_STORED_BYTES // max(row_bytes, 1)
    if isinstance(stored, tuple):
        return joined([piece for size in stored for piece in (split(size, most) if size > largest else [size])], most)
    return split(n, most if stored > largest else _multiple(stored, most))


def _multiple(stored: Lengths, most: int) -> int:
    """The length of as many regular stored chunks as fit in `most`, and at least of one."""
    unit = 1 if isinstance(stored, tuple) else max(stored, 1)
    return max(most // unit, 1) * unit


def sparse_chunks(value: Input) -> list[tuple[int, ...]]:
    """Chunks sized by their nonzeros, for a job that never makes a chunk dense."""
    n, m = value.shape
    least_row_bytes = 128 * 8  # a chunk has no more rows than a dense one of 128 columns
    long = row_chunks(max(n, m), max(12 * (value.nonzeros or 0) // max(n, m, 1), least_row_bytes), None)
    return [(n,), long] if n < m else [long, (m,)]


def choose_chunks(value: Input, panel: int | None, rows: RowChunks) -> list[tuple[int, ...]]:
    """Chunks of about CHUNK_BYTES, made of whole stored chunks."""
    n, m = (*value.shape, 1)[:2]
    stored_rows, stored_columns = (*value.stored_chunks, 1)[:2]
    itemsize = working_dtype(value.dtype).itemsize
    width = max(m, 1)
    if m > n:
        width = _multiple(stored_columns, CHUNK_BYTES // (itemsize * max(n, 1)))
    elif panel:
        width = _multiple(stored_columns, panel)
    irregular = joined(stored_columns, width) if isinstance(stored_columns, tuple) else ()
    width = max(irregular, default=0) or width
    sizes = row_chunks(n, max(min(width, m), 1) * itemsize, rows, stored_rows)
    check_chunk_count(len(sizes) * (len(irregular) or -(-m // width)), "Check that its shape is right.")
    return [sizes, irregular or split(m, width)][: len(value.shape)]


def read_slice(value: Input, index: Index) -> Block:
    return value[index]


class _InputLayer(Layer):
    """The blocks of an input, or the tasks that read them. They are made on first use, so a refusal need not wait."""

    def __init__(self, value: Input, name: str, chunks: Sequence[tuple[int, ...]]) -> None:
        super().__init__()
        self.value = value
        self._name = name
        self._chunks = chunks

    @cached_property
    def _tasks(self) -> dict[Key, GraphNode]:
        axes = [[slice(int(a), int(b)) for a, b in pairwise(accumulate(sizes, initial=0))] for sizes in self._chunks]
        keys = product([self._name], *(range(len(axis)) for axis in axes))
        blocks: Iterable[tuple] = zip(keys, product(*axes), strict=True)
        if self.value.in_memory:
            nodes: dict[Key, GraphNode] = {key: DataNode(key, self.value[index]) for key, index in blocks}
            self.value = MemoryArray(self.value[(slice(0),) * len(axes)].copy())  # or the data would be held twice
            return nodes
        origin = DataNode(f"rhqr-origin-{self._name}", self.value)
        return {origin.key: origin} | {key: Task(key, read_slice, TaskRef(origin.key), index) for key, index in blocks}

    def __getitem__(self, key: Key) -> GraphNode:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return (0 if self.value.in_memory else 1) + math.prod(map(len, self._chunks))

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set[Key]:
        return self.keys()


def chunked(value: Input, chunks: Sequence[tuple[int, ...]], token: str | None = None) -> da.Array:
    """Unlike dask.array.from_array this neither copies nor hashes. By default the name is new, as the data may be."""
    name = f"rhqr-input-{token or uuid.uuid4().hex}"
    meta = np.empty((0,) * len(chunks), value.dtype)
    return da.Array(_InputLayer(value, name, chunks), name, tuple(chunks), meta=meta)


def input_of(array: da.Array) -> Input | None:
    """The stored input that `array` is made of. Of data in memory and of a user's Dask graph nothing is known."""
    layer = array.dask.layers.get(array.name)
    return layer.value if isinstance(layer, _InputLayer) and not layer.value.in_memory else None


def is_sparse(array: da.Array) -> bool:
    """Whether the blocks of `array` are known to be sparse."""
    layer = array.dask.layers.get(array.name)
    if isinstance(layer, _InputLayer):
        return layer.value.nonzeros is not None
    first = layer.get((array.name, 0, 0)) if isinstance(layer, MaterializedLayer) else None
    blocks = [array._meta, first.value if isinstance(first, DataNode) else first]
    return any(scipy.sparse.issparse(block) or is_pydata_sparse(block) for block in blocks)


def is_in_memory(array: da.Array) -> bool:
    """Whether all blocks are there already, in this process or on the workers."""
    layer = array.dask.layers.get(array.name)
    if not isinstance(layer, MaterializedLayer):
        return isinstance(layer, _InputLayer) and layer.value.in_memory
    blocks = (layer.get((array.name, *index)) for index in np.ndindex(*array.numblocks))
    return all(isinstance(block, DataNode | Future | np.ndarray) or scipy.sparse.issparse(block) for block in blocks)
