"""Reads of a row-chunked matrix: reductions and maps, each checked against the reads before it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key

from .._dask_internals import as_loading
from .._kernels.arrays import Array, double, working_dtype
from .._sketch import Part, Psi, SketchSpec, join_parts
from .chunk import ROWS, Chunk, Columns
from .graph import Graph, Lazy, field, lazily
from .loading import loaders
from .shapes import adjoint_of

# A reduction takes small chunks together, up to this much per task: its partial result can outweigh them.
GROUP_BYTES = 2**25


class Subtotal(NamedTuple):
    value: Any
    ledger: Array


@dataclass(frozen=True)
class _Place:
    """Which chunks a task takes, and what is known of them when the graph is built."""

    first: int
    start: int | None
    sizes: Sequence[int | None]
    columns: Sequence[Columns]
    dtype: np.dtype

    def open(self, loaded: Iterator[list[Any]], ledger: Array | None, records: list[Any]) -> Iterator[Chunk]:
        start = self.start
        if start is None and ledger is not None:
            start = int(ledger[: self.first, ROWS].sum())
        for index, rows in enumerate(self.sizes, self.first):
            chunk = Chunk(next(loaded), self.columns, self.dtype, index, start)
            chunk.expect(rows, None if ledger is None else ledger[index])
            yield chunk
            records.append(chunk.release())
            start = None if start is None else start + chunk.rows


def _reduce(leaf: Callable[..., Any], place: _Place, loaded: Any, ledger: Array | None, *args: Any) -> Subtotal:
    records: list[Any] = []
    value = leaf(place.open(loaded, ledger, records), *args)
    return Subtotal(value, np.array(records, np.uint64).reshape(len(place.sizes), 3))


def _map(function: Callable[..., Any], place: _Place, loaded: Any, ledger: Array | None, *args: Any) -> Any:
    return function(next(place.open(loaded, ledger, [])), *args)


def _join(join: Callable[[list[Any]], Any], subtotals: list[Subtotal]) -> Subtotal:
    return Subtotal(
        join([subtotal.value for subtotal in subtotals]), np.concatenate([subtotal.ledger for subtotal in subtotals])
    )


def add_up(values: list[Any]) -> Any:
    return functools.reduce(np.add, values)


def _count(chunks: Iterator[Chunk]) -> int:
    return sum(chunk.rows for chunk in chunks)


def _sizes_only(ledger: Array) -> Array:
    return ledger * np.array([1, 0, 0], np.uint64)


def total_rows(ledger: Array) -> int:
    return int(ledger[:, ROWS].sum())


def require_tall(n: int, m: int) -> int:
    """With unknown chunk sizes the factors were declared as those of a tall matrix."""
    if n < m:
        raise ValueError(
            f"The matrix turned out to have {n} rows, fewer than its {m} columns, and its chunk sizes were "
            "unknown when the shapes of its factors were set. Call its compute_chunk_sizes() first."
        )
    return n


def _psi(spec: SketchSpec, ledger: Array) -> Psi:
    return spec.psi(require_tall(total_rows(ledger), spec.m))


def _sketch(chunks: Iterator[Chunk], psi: Psi, width: int, dtype: np.dtype) -> Part:
    return psi.part((tile for chunk in chunks for tile in chunk.tiles()), width, dtype)


def block_keys(arrays: Sequence[da.Array]) -> list[list[Key]]:
    """For each row chunk, the keys of its blocks in all the arrays."""
    return [
        [(array.name, i, j) for array in arrays for j in range(array.numblocks[1])]
        for i in range(arrays[0].numblocks[0])
    ]


class Reader:
    """Matrices with the same row chunks, read side by side in one dtype. The graph must include them."""

    def __init__(self, graph: Graph, **arrays: da.Array) -> None:
        self.graph = graph
        self.dtype = np.result_type(*(working_dtype(array.dtype, label) for label, array in arrays.items()))
        self.sizes: tuple[Any, ...] = next(iter(arrays.values())).chunks[0]
        self.keys = block_keys(list(arrays.values()))
        self.columns = [
            Columns(label, end - count, count)
            for label, array in arrays.items()
            for count, end in zip(array.chunks[1], accumulate(array.chunks[1]), strict=True)
        ]
        self.known = not math.isnan(self.n)
        self.ledger: TaskRef | None = None
        self.reads = 0
        self._held = False

    @classmethod
    def of_adjoint(cls, graph: Graph, A: da.Array, label: str) -> Reader:
        """A^H, for a wide A. Bad entries are reported where they stand in A."""
        flipped = adjoint_of(A)
        graph.include(flipped.__dask_graph__())
        source = cls(graph, **{label: flipped})
        source.columns = [part._replace(transposed=True) for part in source.columns]
        return source

    @property
    def n(self) -> Any:
        return sum(self.sizes)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.columns)

    @property
    def k(self) -> int:
        """The number of columns of Q."""
        return min(self.n, self.width) if self.known else self.width

    def strip(self, graph: Graph, blocks: slice) -> Reader:
        """Some of the column chunks."""
        strip = copy.copy(self)
        strip.graph, strip.columns = graph, self.columns[blocks]
        strip.keys = [keys[blocks] for keys in self.keys]
        return strip

    def held(self, graph: Graph, chunks: Sequence[TaskRef], width: int) -> Reader:
        """An intermediate matrix with the same row chunks, which the scheduler holds between its reads."""
        held = copy.copy(self)
        held.graph, held.columns, held._held = graph, [Columns(None, 0, width)], True
        held.keys = [[chunk.key] for chunk in chunks]
        held.ledger = None
        if not self.known:
            held.count_from(self.ledger)
        return held

    def count_from(self, ledger: Lazy) -> None:
        """Take unknown chunk sizes from the ledger of another matrix with the same rows."""
        self.ledger = self.graph.add("sizes", _sizes_only, ledger, small=True)

    def psi(self, spec: SketchSpec) -> Lazy:
        self.count()
        return spec.psi(self.n) if self.known else lazily(_psi, spec, self.ledger)

    def count(self) -> None:
        """Let later reads know where each chunk starts. Unknown chunk sizes cost a read."""
        if not self.known and self.ledger is None:
            self.reduce("count", _count, join=sum, nbytes=0)

    def sketch(self, spec: SketchSpec) -> Lazy:
        """Psi X, in one read."""
        psi = self.psi(spec)
        nbytes = self.sketch_bytes(spec)
        part = self.reduce("sketch", _sketch, psi, self.width, self.dtype, join=join_parts, nbytes=nbytes)
        return lazily(Psi.finish, psi, part)

    def sketch_bytes(self, spec: SketchSpec) -> int:
        return spec.size * self.width * double(self.dtype).itemsize

    def reduce(
        self,
        step: str,
        leaf: Callable[..., Any],
        *args: Lazy,
        join: Callable[[list[Any]], Any],
        nbytes: int,
        beside: Sequence[da.Array] = (),
    ) -> Lazy:
        """join([leaf(chunks, *args), ...]) up a tree, for values of about `nbytes`."""
        leaves = self.leaves(step, leaf, self.groups(), args, beside)
        root = self.graph.tree(f"{step}-sum", functools.partial(_join, join), leaves, nbytes)
        self.ledger = self.graph.add(f"{step}-ledger", getattr, root, "ledger", small=True)
        return field(root, "value")

    def leaves(
        self,
        step: str,
        leaf: Callable[..., Any],
        groups: Sequence[range],
        args: Sequence[Lazy],
        beside: Sequence[da.Array] = (),
    ) -> list[TaskRef]:
        """A Subtotal of leaf(chunks, *args) for each group."""
        return self._read(step, (_reduce, leaf), groups, args, beside=beside)

    def map(
        self,
        step: str,
        function: Callable[..., Any],
        *args: Lazy,
        each: Sequence[Lazy] | None = None,
        beside: Sequence[da.Array] = (),
    ) -> list[TaskRef]:
        """function(chunk, *args), or function(chunk, *args, each[i]): the blocks (i, 0) of `step`."""
        return self._read(step, (_map, function), self.singles(), args, each, beside)

    def singles(self) -> list[range]:
        return [range(i, i + 1) for i in range(len(self.sizes))]

    def groups(self) -> list[range]:
        """Consecutive chunks that share a task. They depend on the chunks alone, never on the cluster."""
        if not self.known:
            return self.singles()
        groups, first, nbytes = [], 0, 0
        for i, rows in enumerate(self.sizes):
            size = rows * self.width * self.dtype.itemsize
            if i > first and nbytes + size > GROUP_BYTES:
                groups.append(range(first, i))
                first, nbytes = i, 0
            nbytes += size
        return [*groups, range(first, len(self.sizes))]

    def _read(
        self,
        step: str,
        call: tuple[Callable[..., Any], Callable[..., Any]],
        groups: Sequence[range],
        args: Sequence[Lazy],
        each: Sequence[Lazy] | None = None,
        beside: Sequence[da.Array] = (),
    ) -> list[TaskRef]:
        graph, keys = self.graph, self.keys
        if beside:
            keys = [own + other for own, other in zip(keys, block_keys(beside), strict=True)]
        requests = [keys[group.start : group.stop] for group in groups]
        if self._held:
            loaded = [(lazily(iter, _lists(request)), False) for request in requests]
        else:
            gate = [self.ledger, *(arg for arg in args if isinstance(arg, TaskRef))] if self.ledger else []
            loaded = list(loaders(graph, requests, tokenize(graph.token, graph.scope, step), gate))
        starts = [0, *accumulate(self.sizes)]
        tasks = []
        for i, (group, (chunks, loads)) in enumerate(zip(groups, loaded, strict=True)):
            sizes = [self.sizes[c] if self.known else None for c in group]
            start = starts[group.start] if self.known else None
            place = _Place(group.start, start, sizes, self.columns, self.dtype)
            own = () if each is None else (each[i],)
            tasks.append(graph.add(step, *call, place, chunks, self.ledger, *args, *own, at=(i, 0)))
            # A task that takes another chunk as well belongs on the worker that holds it.
            if loads and not any(isinstance(arg, TaskRef) for arg in own):
                as_loading(graph.tasks[tasks[-1].key])
        self.reads += 1
        return tasks


def _lists(request: Sequence[Sequence[Key]]) -> List:
    return List(*(List(*map(TaskRef, keys)) for keys in request))
