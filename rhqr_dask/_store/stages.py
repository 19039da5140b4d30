"""The computation behind a store: R first, with checkpoints, and then the pieces of Q that are missing."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.task_spec import Task, TaskRef

from .._dask_internals import as_loading
from .._kernels.arrays import Array
from .._reads.blocks import join_blocks
from .._reads.chunk import ROWS
from .._reads.execute import fetch, persist
from .._reads.graph import Graph, ancestors, whole
from .._reads.loading import loaders
from .._reads.reader import block_keys
from .._reads.shapes import with_rows
from . import checkpoints
from .format import Contents
from .layout import Run, missing_runs, pieces
from .run_folder import RunFolder


def _saving(folder: RunFolder, label: str, value: Any) -> Any:
    folder.check_current()
    folder.put(f"checkpoints/{label}", checkpoints.encode(value))
    return value


def _loading(folder: RunFolder, label: str) -> Any:
    return checkpoints.decode(folder.get(f"checkpoints/{label}"))


def _write_pieces(folder: RunFolder, stored: zarr.Array, run: Run, loaded: Iterator[Any]) -> int:
    pieces = [join_blocks(blocks, stored.dtype) for blocks in loaded]
    block = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    del pieces
    folder.check_current()
    if block.size:
        stored[run.row : run.row + block.shape[0], run.column : run.column + block.shape[1]] = block
    folder.put(f"pieces/{run.label}", b"")
    return 1


class Stages:
    def __init__(self, contents: Contents, folder: RunFolder, progress: bool) -> None:
        self._contents, self._folder, self._progress = contents, folder, progress
        self._graph = contents.graph or Graph(uuid.uuid4().hex, inputs=contents[:3])
        self._small = [whole(array).key for array in (contents.R, contents.ledger)]
        self._add_checkpoints()

    def _add_checkpoints(self) -> None:
        graph, saved = self._graph, self._folder.names("checkpoints")
        for key in ancestors(graph.tasks, self._small).keys() & graph.small & graph.labels.keys():
            if (label := graph.labels[key]) in saved:
                graph.tasks[key] = Task(key, _loading, self._folder, label)
            else:
                graph.tasks[key] = Task(key, _saving, self._folder, label, graph.tasks[key])

    def reduce(self) -> tuple[Array, Array]:
        """R and the ledger. What Q needs of the work behind them stays with the scheduler."""
        tasks, small = self._graph.tasks, self._small
        before = ancestors(tasks, small)
        after = ancestors(tasks, [key for keys in block_keys([self._contents.Q]) for key in keys])
        used = {name for key in after.keys() - before.keys() for name in getattr(after[key], "dependencies", ())}
        kept = [key for key in used & before.keys() if isinstance(tasks[key], Task) and key not in small]
        results = persist(tasks, [*small, *kept], progress=self._progress)
        values = fetch(results[key] for key in small)
        tasks.update(results)
        return values[0], values[1]

    def write_q(self, stored: zarr.Array, ledger: Array) -> None:
        graph, folder, Q = self._graph, self._folder, self._contents.Q
        Q = da.Array({Q.name: None}, Q.name, (row_chunks(Q, ledger), Q.chunks[1]), dtype=Q.dtype)
        sizes, spans = pieces(stored.shards or stored.chunks, *Q.chunks)
        if sizes != Q.chunks[0]:
            Q = with_rows(Q, sizes)
            graph.include(Q.dask.layers[Q.name])
        keys = block_keys([Q])
        runs = missing_runs(Q, spans, folder.names("pieces"), lambda i: graph.picked_from(keys[i][0]))
        requests = [[keys[i][spans[run.span]] for i in run.pieces] for run in runs]
        writes: list[TaskRef] = []
        for run, (loaded, loads) in zip(runs, loaders(graph, requests, ""), strict=True):
            writes.append(graph.add("write", _write_pieces, folder, stored, run, loaded, at=(len(writes),)))
            if loads:
                as_loading(graph.tasks[writes[-1].key])
        if writes:
            # One result to wait for, so that the first failure stops the other writes.
            fetch(persist(graph.tasks, [graph.tree("written", sum, writes, 0).key], progress=self._progress).values())
        if not {run.label for run in runs} <= folder.names("pieces"):
            raise folder.unreachable()


def row_chunks(Q: da.Array, ledger: Array) -> tuple[int, ...]:
    return tuple(map(int, ledger[:, ROWS])) if math.isnan(Q.shape[0]) else Q.chunks[0]
