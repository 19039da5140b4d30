"""Writing the arrays of any solver's result to a Zarr group, for the command line."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import zarr
from dask.array.core import slices_from_chunks
from dask.core import flatten
from dask.task_spec import TaskRef

from .._reads.execute import fetch, persist
from .._reads.graph import Graph, ancestors
from . import format
from .input_files import InputFiles
from .keys import StoreKeys
from .write import refuse_existing


def write_arrays(
    arrays: Mapping[str, tuple[da.Array, tuple[str, ...]]],
    sources: Sequence[da.Array],
    store: Any,
    *,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> zarr.Group:
    """Each array with its dimension names. The reductions run first, so bad input costs no earlier result."""
    output = StoreKeys.open(store, storage_options)
    for source in sources:
        InputFiles(source).refuse_overlap(output)
    refuse_existing(output, overwrite)
    graph = Graph(uuid.uuid4().hex, inputs=[array for array, _ in arrays.values()])
    outputs = [key for array, _ in arrays.values() for key in flatten(array.__dask_keys__())]
    reached = ancestors(graph.tasks | dict.fromkeys(graph.small), outputs)
    graph.tasks.update(reduced := persist(graph.tasks, reached.keys() & graph.small, progress=True))
    fetch(reduced.values())
    group = zarr.create_group(output.store, overwrite=True, attributes={"complete": False})
    writes: list[TaskRef] = []
    for name, (array, dimensions) in arrays.items():
        chunks = [max(*sizes, 1) for sizes in array.chunks]
        stored = format.create_array(output, name, dimensions, shape=array.shape, dtype=array.dtype, chunks=chunks)
        # The command line's own chunks are regular, so each block is one stored chunk.
        for index, where in zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True):
            writes.append(graph.add("write", _write, stored, where, TaskRef(index), at=(len(writes),)))
    fetch(persist(graph.tasks, [graph.tree("written", sum, writes, 0).key], progress=True).values())
    group.attrs["complete"] = True
    return group


def _write(stored: zarr.Array, where: tuple[slice, ...], block: Any) -> int:
    stored[where] = block
    return 1
