"""The computation behind a store: R first, with checkpoints, and then the pieces of Q that are missing."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import dask.array as da
import zarr
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from .._dask_internals import as_loading
from .._kernels.arrays import Array
from .._reads.chunk import ROWS, join_blocks
from .._reads.execute import fetch, persist
from .._reads.graph import Graph, ancestors, whole
from .._reads.loading import loaders
from .._reads.reader import block_keys
from .._reads.shapes import with_rows
from . import checkpoints
from .format import Contents
from .layout import pieces
from .run_folder import RunFolder


def _saving(folder: RunFolder, label: str, value: Any) -> Any:
    folder.check_current()
    folder.put(f"checkpoints/{label}", checkpoints.encode(value))
    return value


def _loading(folder: RunFolder, label: str) -> Any:
    return checkpoints.decode(folder.get(f"checkpoints/{label}"))


def _write_piece(
    folder: RunFolder, label: str, stored: zarr.Array, corner: tuple[int, int], loaded: Iterator[Any]
) -> int:
    piece = join_blocks(next(loaded), stored.dtype)
    folder.check_current()
    (row, column), (rows, columns) = corner, piece.shape
    if piece.size:
        stored[row : row + rows, column : column + columns] = piece
    folder.put(f"pieces/{label}", b"")
    return 1


class Stages:
    def __init__(self, contents: Contents, folder: RunFolder, progress: bool) -> None:
        self._contents, self._folder, self._progress = contents, folder, progress
        self._graph = Graph(uuid.uuid4().hex, inputs=contents[:3])
        self._own: dict[Key, Key] = {}
        self._add_checkpoints()

    def _add_checkpoints(self) -> None:
        """The factorization's tasks get new keys, since the scheduler may remember the old ones as failed."""
        graph, saved = self._graph, self._folder.names("checkpoints")
        suffix = "-" + self._contents.R.name.rsplit("-", 1)[-1]
        labels = {}
        for key, node in graph.tasks.items():
            name, *index = key if isinstance(key, tuple) else (key,)
            if isinstance(node, Task) and isinstance(name, str) and name.endswith(suffix):
                step = name.removeprefix("rhqr-").removesuffix(suffix)
                self._own[key] = (graph.name(step), *index)
                labels[key] = ".".join(map(str, [step, *index]))
        for key, node in list(graph.tasks.items()):
            new = self._own.get(key, key)
            if isinstance(node, Task) and (new != key or not node.dependencies.isdisjoint(self._own)):
                node = graph.tasks.pop(key).substitute(self._own, key=new)
                if key in labels and key in graph.small:
                    graph.small.add(new)
                    if labels[key] in saved:
                        node = Task(new, _loading, self._folder, labels[key])
                    else:
                        node = Task(new, _saving, self._folder, labels[key], node)
                graph.tasks[new] = node

    def _key(self, key: Key) -> Key:
        return self._own.get(key, key)

    def reduce(self) -> tuple[Array, Array]:
        """R and the ledger. What Q needs of the work behind them stays with the scheduler."""
        tasks, (Q, R, ledger, _) = self._graph.tasks, self._contents
        small = [self._key(whole(array).key) for array in (R, ledger)]
        before = ancestors(tasks, small)
        after = ancestors(tasks, [self._key(key) for keys in block_keys([Q]) for key in keys])
        used = {name for key in after.keys() - before.keys() for name in getattr(after[key], "dependencies", ())}
        kept = [key for key in used & before.keys() if isinstance(tasks[key], Task) and key not in small]
        results = persist(tasks, [*small, *kept], progress=self._progress)
        values = fetch(results[key] for key in small)
        tasks.update(results)
        return values[0], values[1]

    def write_q(self, stored: zarr.Array, ledger: Array) -> None:
        graph, Q = self._graph, self._contents.Q
        name = self._key((Q.name, 0, 0))[0]  # type: ignore[index]
        Q = da.Array({name: None}, name, (row_chunks(Q, ledger), Q.chunks[1]), dtype=Q.dtype)
        sizes, runs = pieces(stored.shards or stored.chunks, *Q.chunks)
        if sizes != Q.chunks[0]:
            Q = with_rows(Q, sizes)
            graph.include(Q.dask.layers[Q.name])
        rows, columns = [0, *accumulate(sizes)], [0, *accumulate(Q.chunks[1])]
        everything = {
            f"{i}.{j}": ((rows[i], columns[run.start]), keys[run])
            for i, keys in enumerate(block_keys([Q]))
            for j, run in enumerate(runs)
        }
        done = self._folder.names("pieces")
        missing = {label: piece for label, piece in everything.items() if label not in done}
        writes: list[TaskRef] = []
        readers = loaders(graph, [[keys] for _, keys in missing.values()], "")
        for (label, (corner, _)), (loaded, loads) in zip(missing.items(), readers, strict=True):
            writes.append(
                graph.add("write", _write_piece, self._folder, label, stored, corner, loaded, at=(len(writes),))
            )
            if loads:
                as_loading(graph.tasks[writes[-1].key])
        if writes:
            # One result to wait for, so that the first failure stops the other writes.
            fetch(persist(graph.tasks, [graph.tree("written", sum, writes, 0).key], progress=self._progress).values())
        if not everything.keys() <= self._folder.names("pieces"):
            raise self._folder.unreachable()


def row_chunks(Q: da.Array, ledger: Array) -> tuple[int, ...]:
    return tuple(map(int, ledger[:, ROWS])) if math.isnan(Q.shape[0]) else Q.chunks[0]
