"""Running part of a graph now, on whichever scheduler is in use, and leaving the results where they are."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import dask.array as da
import dask.threaded
import distributed
import numpy as np
from dask.base import get_scheduler
from dask.core import flatten
from dask.task_spec import DataNode, List
from dask.typing import Key

from .._dask_internals import outside_the_pool
from .cluster import current_client
from .graph import Graph, Lazy, Tasks, ancestors, layered, realigned
from .progress import Progress

# A large array comes from the cluster in batches of blocks of about this size.
_FETCH_BYTES = 2**26


def persist(graph: Graph, keys: Iterable[Key], *, progress: bool = False) -> Tasks:
    """Run the tasks of `keys`, and return their data or futures. Futures are waited for only with `progress`."""
    keys = list(keys)
    needed = ancestors(graph.tasks, keys)
    client = current_client()
    bars = Progress(needed if progress else (), graph.meters, graph.reads_before)
    finished = False
    try:
        if client is None:
            with bars if progress else nullcontext():
                values = (get_scheduler() or dask.threaded.get)(needed, keys)
            finished = True
            return {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}
        futures = client.get(layered(needed, graph.annotations, graph.name("run")), keys, sync=False)
        if progress:
            with outside_the_pool():
                bars.follow(futures)
            finished = all(future.status == "finished" for future in futures)
        return dict(zip(keys, futures, strict=True))
    finally:
        bars.end(finished)


def _gather(values: list) -> list:
    """The values, or those of these futures. Inside a task, waiting gives up its thread, which others may need."""
    if not values or not isinstance(values[0], distributed.Future):
        return values
    with outside_the_pool():
        return values[0].client.gather(values)


def fetch(entries: Iterable[DataNode | distributed.Future]) -> list:
    """Wait for some of the entries from one `persist` and bring their values here."""
    return realigned(_gather([entry.value if isinstance(entry, DataNode) else entry for entry in entries]))


def now(graph: Graph, *values: Lazy | None, progress: bool = False) -> list:
    """Compute small values of a graph, and bring them here."""
    key = graph.add("result", list, List(*values)).key
    return fetch(persist(graph, [key], progress=progress).values())[0]


def collect(arrays: list[da.Array], **kwargs: Any) -> list:
    """Like dask.compute, but a large array is put together chunk by chunk, so that it never exists twice."""
    if not any(isinstance(array, da.Array) and array.npartitions > 1 for array in arrays):
        return list(dask.compute(*arrays, **kwargs))
    held = list(dask.persist(*arrays, **kwargs))
    blocks = [_blocks(array) if isinstance(array, da.Array) else None for array in held]
    # A persisted array would keep its blocks alive while they are assembled.
    held = [array if found is None else None for array, found in zip(held, blocks, strict=True)]
    return [
        dask.compute(other, **kwargs)[0] if found is None else _assemble(found, array)
        for array, other, found in zip(arrays, held, blocks, strict=True)
    ]


def _blocks(array: da.Array) -> list | None:
    """The futures or NumPy blocks of a persisted matrix."""
    if array.ndim != 2 or np.isnan(array.shape[1]):
        return None
    blocks = [array.dask[key] for key in flatten(array.__dask_keys__())]
    return blocks if all(type(block) in (np.ndarray, distributed.Future) for block in blocks) else None


def _heights(blocks: list) -> tuple[int, ...]:
    remote = isinstance(blocks[0], distributed.Future)
    return tuple(_gather(blocks[0].client.map(len, blocks)) if remote else map(len, blocks))


def _assemble(blocks: list, array: da.Array) -> np.ndarray:
    """Empties `blocks`. The pages of the result are first touched as the blocks are freed."""
    chunks = (_heights(blocks[:: array.numblocks[1]]), array.chunks[1]) if np.isnan(array.size) else array.chunks
    result = np.empty(tuple(map(sum, chunks)), array.dtype)
    places = da.core.slices_from_chunks(chunks)
    step = max(_FETCH_BYTES * len(blocks) // max(result.nbytes, 1), 1)
    while blocks:
        batch = _gather(blocks[-step:])
        del blocks[-step:]
        while batch:
            result[places.pop()] = batch.pop()
    return result
