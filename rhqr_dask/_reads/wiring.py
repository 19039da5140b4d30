"""The tasks of one read: a task for each group of chunks, and where it gets them from."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key

from .._dask_internals import as_loading
from . import tasks
from .chunk import Columns
from .graph import Graph, Lazy, lazily
from .groups import grouped, pieces
from .loading import Loader, loaders


def block_keys(arrays: Sequence[da.Array]) -> list[list[Key]]:
    """For each row chunk, the keys of its blocks in all the arrays."""
    return [
        [(array.name, i, j) for array in arrays for j in range(array.numblocks[1])]
        for i in range(arrays[0].numblocks[0])
    ]


@dataclass(frozen=True)
class Wiring:
    """Matrices with the same row chunks, side by side in one dtype. `Reader` builds the kinds of read on this."""

    graph: Graph
    dtype: np.dtype
    sizes: tuple[Any, ...]
    keys: Sequence[list[Key]]
    columns: Sequence[Columns]
    keep: bool = False
    """Whether the first read leaves the chunks with the scheduler for the later ones."""
    held: Sequence[Lazy] | None = None
    """The blocks of each chunk, where the scheduler holds them."""
    ledger: TaskRef | None = None
    rounded: np.dtype | None = None
    """The dtype of the results of `matrix`, if that is narrower."""
    sparse: bool = True
    """Whether sparse blocks may stay sparse."""
    product: tuple[Wiring, Lazy] | None = None
    """The matrix that is loaded, and the small one that it is multiplied by."""
    unpack: Lazy = None
    """A function that turns each value that is `held` into a block."""

    @functools.cached_property
    def n(self) -> Any:
        return sum(self.sizes)

    @property
    def known(self) -> bool:
        return not math.isnan(self.n)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.columns)

    def groups(self) -> list[range]:
        return self.product[0].groups() if self.product else grouped(self.sizes, self._row_bytes)

    @property
    def _itemsize(self) -> int:
        return (self.dtype if self.rounded is None else self.rounded).itemsize

    @property
    def _row_bytes(self) -> int:
        return self.width * self.dtype.itemsize

    def _pieces(self, groups: Sequence[range]) -> list[list[range]]:
        return pieces(groups, 0 if self.held else self.graph.threads)

    def _read(
        self,
        step: str,
        call: tuple[Callable[..., Any], ...],
        groups: Sequence[range],
        args: Sequence[Lazy],
        each: Sequence[Lazy] | None = None,
        beside: Sequence[da.Array] = (),
        joins: Mapping[int, Callable[[list[Any]], Any]] | None = None,
        counts: bool = True,
        whole: bool = False,
    ) -> list[TaskRef]:
        """A task for each group. Those in `joins` join their result to that of the one before."""
        graph, refs = self.graph, list[TaskRef]()
        loaded = (
            self._loaders(step, groups, args, beside)
            if whole or not counts
            else self._spread(step, groups, args, beside)
        )
        for i, (group, (chunks, loads, notes)) in enumerate(zip(groups, loaded, strict=True)):
            own = () if each is None else (each[i],)
            before = (tasks.onto, joins[i], refs[-1]) if joins and i in joins else ()
            arguments = self._place(group, loads), chunks, self.ledger, *args, *own
            refs.append(graph.add(step, *before, *call, *arguments, at=(i, 0)))
            graph.annotate(refs[-1].key, notes)
            # A task that takes another large value as well belongs on the worker that holds it.
            if loads and not before and not any(isinstance(arg, TaskRef) for arg in own):
                as_loading(graph.tasks[refs[-1].key])
        if counts and not self.held:
            source = self.product[0] if self.product else self
            graph.meter(step, f"read {{}} of {self.columns[0].label}", source.n * source.width * source._itemsize)
            if not self.columns[0].first:
                graph.reads[refs[0].key] = self.columns[0].label
        return refs

    @functools.cached_property
    def _starts(self) -> list[Any]:
        return [0, *accumulate(self.sizes)]

    def _place(self, group: range, loads: bool) -> tasks.Place:
        sizes = [self.sizes[c] if self.known else None for c in group]
        start, storage = self._starts[group.start] if self.known else None, self.graph.token if loads else None
        return tasks.Place(group.start, start, sizes, self.columns, self.dtype, storage, self.sparse)

    def _spread(
        self, step: str, groups: Sequence[range], args: Sequence[Lazy], beside: Sequence[da.Array]
    ) -> list[Loader]:
        """On a cluster with more threads than groups, other tasks load the pieces of each group."""
        parts = self._pieces(groups)
        flat = [part for own in parts for part in own]
        if len(flat) == len(groups) or not (loaded := self._loaders(step, flat, args, beside))[0].loads:
            return self._loaders(step, groups, args, beside)
        refs, gate = [], [arg for arg in args if isinstance(arg, TaskRef)]
        for i, (part, (chunks, _, notes)) in enumerate(zip(flat, loaded, strict=True)):
            arguments = self._place(part, True), chunks, self.ledger, *gate
            refs.append(self.graph.add(f"{step}-fetch", tasks.load, *arguments, at=(i,)))
            as_loading(self.graph.tasks[refs[-1].key])
            self.graph.annotate(refs[-1].key, notes)
        fetched = iter(refs)
        return [Loader(lazily(tasks.chained, List(*islice(fetched, len(own)))), False) for own in parts]

    def _loaders(
        self, step: str, groups: Sequence[range], args: Sequence[Lazy], beside: Sequence[da.Array]
    ) -> list[Loader]:
        if held := self.held:
            chunks = (List(*held[group.start : group.stop]) for group in groups)
            return [Loader(lazily(tasks.unpacked, own, self.unpack), False) for own in chunks]
        if self.product:
            source, M = self.product
            return [
                own._replace(chunks=lazily(tasks.multiplied, source._place(group, False), own.chunks, source.ledger, M))
                for group, own in zip(groups, source._loaders(step, groups, args, ()), strict=True)
            ]
        keys = self.keys
        if beside:
            keys = [own + other for own, other in zip(keys, block_keys(beside), strict=True)]
        gate = [self.ledger, *(arg for arg in args if isinstance(arg, TaskRef))] if self.ledger else []
        tag = tokenize(self.graph.token, self.graph.scope, step)
        return loaders(self.graph, [keys[group.start : group.stop] for group in groups], tag, gate)
