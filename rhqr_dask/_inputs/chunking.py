"""Cutting an input into the chunks of a Dask array, and finding the input behind such an array."""

import uuid
from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Future

from .._kernels.arrays import working_dtype
from .base import Index, Input
from .formats.pydata_sparse import is_pydata_sparse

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
    check_chunk_count(
        -(-length // step), f"Check that it really has {length:,} rows or columns. If so, use larger chunks."
    )
    return tuple(min(step, length - start) for start in range(0, length, step)) or (0,)


def row_chunks(n: int, row_bytes: int, rows: tuple[int, ...] | int | None, unit: int = 1) -> tuple[int, ...]:
    """`rows` if they fit n rows, and otherwise about CHUNK_BYTES in multiples of `unit`."""
    if isinstance(rows, int):
        return split(n, rows)
    return rows if rows and sum(rows) == n else split(n, max(CHUNK_BYTES // max(row_bytes * unit, 1), 1) * unit)


def sparse_chunks(value: Input) -> list[tuple[int, ...]]:
    """By their nonzeros, for a job that never makes a chunk dense. A chunk has no more rows than a dense one of 128."""
    (n, m), assumed = value.shape, 128 * 8
    long = row_chunks(max(n, m), max(12 * (value.nonzeros or 0) // max(n, m, 1), assumed), None)
    return [(n,), long] if n < m else [long, (m,)]


def choose_chunks(value: Input, panel: int | None, rows: tuple[int, ...] | int | None) -> list[tuple[int, ...]]:
    """Chunks of about CHUNK_BYTES, made of whole stored chunks."""
    n, m = (*value.shape, 1)[:2]
    stored_rows, stored_columns = (max(size, 1) for size in (*value.stored_chunks, 1)[:2])
    itemsize = working_dtype(value.dtype).itemsize
    width = max(m, 1)
    if m > n:
        width = max(CHUNK_BYTES // (itemsize * max(n, 1)) // stored_columns, 1) * stored_columns
    elif panel:
        width = max(panel // stored_columns, 1) * stored_columns
    row_bytes = max(min(width, m), 1) * itemsize
    if stored_rows * row_bytes > _LARGEST_STORED_BYTES:
        stored_rows = 1
    sizes = row_chunks(n, row_bytes, rows, stored_rows)
    check_chunk_count(len(sizes) * -(-m // width), "Check that its shape is right.")
    return [sizes, split(m, width)][: len(value.shape)]


def read_slice(value: Input, index: Index) -> Any:
    return value[index]


def _origin(name: str) -> str:
    return f"rhqr-origin-{name}"


def chunked(value: Input, chunks: Sequence[tuple[int, ...]], token: str | None = None) -> da.Array:
    """Unlike dask.array.from_array this neither copies nor hashes. By default the name is new, as the data may be."""
    name = f"rhqr-input-{token or uuid.uuid4().hex}"
    origin = _origin(name)
    tasks: dict[Any, Any] = {} if value.in_memory else {origin: DataNode(origin, value)}
    slices = [[slice(int(a), int(b)) for a, b in pairwise(accumulate(sizes, initial=0))] for sizes in chunks]
    for index, where in zip(np.ndindex(*map(len, chunks)), product(*slices), strict=True):
        key = (name, *index)
        tasks[key] = DataNode(key, value[where]) if value.in_memory else Task(key, read_slice, TaskRef(origin), where)
    return da.Array(tasks, name, tuple(chunks), meta=np.empty((0,) * len(chunks), value.dtype))


def input_of(array: da.Array) -> Input | None:
    """The stored input that `array` is made of. Of data in memory and of a user's Dask graph nothing is known."""
    layer = array.dask.layers.get(array.name)
    node = layer.get(_origin(array.name)) if isinstance(layer, MaterializedLayer) else None
    return node.value if isinstance(node, DataNode) else None


def is_sparse(array: da.Array) -> bool:
    """Whether its blocks are known to be sparse."""
    if value := input_of(array):
        return value.nonzeros is not None
    layer = array.dask.layers.get(array.name)
    first = layer.get((array.name, 0, 0)) if isinstance(layer, MaterializedLayer) else None
    blocks = array._meta, first.value if isinstance(first, DataNode) else first
    return any(scipy.sparse.issparse(block) or is_pydata_sparse(block) for block in blocks)


def is_in_memory(array: da.Array) -> bool:
    """Whether all blocks are there already, in this process or on the workers."""
    layer = array.dask.layers.get(array.name)
    if not isinstance(layer, MaterializedLayer):
        return False
    blocks = (layer.get((array.name, *index)) for index in np.ndindex(*array.numblocks))
    return all(isinstance(block, DataNode | Future | np.ndarray) or scipy.sparse.issparse(block) for block in blocks)
