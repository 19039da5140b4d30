"""Reads of a row-chunked matrix: reductions and maps, each checked against the reads before it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from .._kernels.arrays import Array, double, working_dtype
from .._sketch import Psi, SketchSpec, join_parts
from . import tasks
from .chunk import ROWS, Columns
from .graph import Graph, Lazy, field, item, lazily
from .groups import chains, heights, singles
from .shapes import adjoint_of
from .wiring import Wiring, block_keys


@dataclass(frozen=True)
class Reader(Wiring):
    """A read returns the Reader for the next one, which knows what this one found."""

    @classmethod
    def of(cls, graph: Graph, arrays: dict[str, da.Array], *, dtype: Any = None, keep: bool = False) -> Reader:
        """`arrays` are keyed by the names that errors give them. The graph must include them."""
        if dtype is None:
            dtype = np.result_type(*(working_dtype(array.dtype, label) for label, array in arrays.items()))
        columns = [
            Columns(label, end - count, count)
            for label, array in arrays.items()
            for count, end in zip(array.chunks[1], accumulate(array.chunks[1]), strict=True)
        ]
        listed = list(arrays.values())
        return cls(graph, dtype, listed[0].chunks[0], block_keys(listed), columns, keep)

    @classmethod
    def of_adjoint(cls, graph: Graph, A: da.Array, label: str, *, dtype: Any = None, keep: bool = False) -> Reader:
        """A^H, for a wide A. Bad entries are reported where they stand in A."""
        flipped = adjoint_of(A)
        graph.include(flipped.__dask_graph__())
        reader = cls.of(graph, {label: flipped}, dtype=dtype, keep=keep)
        return replace(reader, columns=[part._replace(transposed=True) for part in reader.columns])

    @property
    def k(self) -> int:
        """The number of columns of Q."""
        return min(self.n, self.width) if self.known else self.width

    def record(self) -> da.Array:
        """The ledger as an array."""
        return self.graph.small_array("record", self.ledger, (len(self.sizes), 3), np.uint64)

    def in_double(self) -> Reader:
        """Single precision would leave errors above the rounding of the data, where they hide its rank."""
        return self if self.dtype == double(self.dtype) else replace(self, dtype=double(self.dtype), rounded=self.dtype)

    def choose(self, graph: Graph, blocks: Sequence[int]) -> Reader:
        """Any of the column chunks, for a first read."""
        keys = [[keys[j] for j in blocks] for keys in self.keys]
        return replace(self, graph=graph, columns=[self.columns[j] for j in blocks], keys=keys)

    def strip(self, graph: Graph, blocks: slice) -> Reader:
        """Some of the column chunks."""
        held = self.held and [item(chunk, blocks) for chunk in self.held]
        keys = [keys[blocks] for keys in self.keys]
        return replace(self, graph=graph, columns=self.columns[blocks], keys=keys, held=held)

    def times(self, graph: Graph, M: Lazy, width: int, *, keep: bool) -> Reader:
        """This matrix times a small one. Each read forms it anew, unless it is kept."""
        columns = [self.columns[0]._replace(first=0, width=width)]
        reader = replace(
            self, graph=graph, columns=columns, ledger=None, keep=keep, product=(replace(self, graph=graph), M)
        )
        return reader if self.known else reader.counted_by(self.ledger)

    def intermediate(self, graph: Graph, chunks: Sequence[TaskRef], width: int, unpack: Lazy) -> Reader:
        """Another matrix with the same row chunks, whose chunks are computed once for all its reads."""
        keys, held = [[chunk.key] for chunk in chunks], [List(chunk) for chunk in chunks]
        reader = Reader(graph, self.dtype, self.sizes, keys, [Columns(None, 0, width)], held=held, unpack=unpack)
        return reader if self.known else reader.counted_by(self.ledger)

    def after(self, ledger: TaskRef) -> Reader:
        return replace(self, ledger=ledger)

    def with_ledger(self, ledger: Array) -> Reader:
        """Go on from a read that has already run."""
        return replace(self, sizes=tuple(map(int, ledger[:, ROWS])), ledger=self.graph.constant("earlier", ledger))

    def counted_by(self, ledger: Lazy) -> Reader:
        """Take unknown chunk sizes from the ledger of another matrix with the same rows."""
        return self.after(self.graph.add("sizes", tasks.sizes_only, ledger, small=True))

    def counted(self) -> Reader:
        """A Reader that knows where each chunk starts. Unknown chunk sizes cost a read."""
        if self.known or self.ledger is not None:
            return self
        return self.reduce("count", tasks.count, join=sum, nbytes=0)[1]

    def psi(self, spec: SketchSpec) -> Lazy:
        """Psi for all rows, which must have been counted."""
        assert self.known or self.ledger is not None
        return spec.psi(self.n) if self.known else lazily(tasks.psi_for, spec, self.ledger)

    def sketch(self, spec: SketchSpec) -> tuple[Lazy, Reader]:
        """Psi X, in one read."""
        reader = self.counted()
        psi, nbytes = reader.psi(spec), self.sketch_bytes(spec)
        part, reader = reader.reduce(
            "sketch", tasks.sketch, psi, self.width, self.dtype, join=join_parts, nbytes=nbytes
        )
        return lazily(Psi.finish, psi, part), reader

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
        unless: Lazy = None,
    ) -> tuple[Lazy, Reader]:
        """join([leaf(chunks, *args), ...]) up a tree, for values of about `nbytes`.

        If `unless` turns out true, nothing is read and the result is None.
        """
        groups = self.groups()
        runs, reader = chains(len(groups), self.n * self._row_bytes, nbytes), self._loaded(groups)
        call, args = ((tasks.reduce, leaf), args) if unless is None else ((tasks.reduce_unless, leaf), (unless, *args))
        joins = {i: join for run in runs for i in run[1:]}
        leaves = reader._read(step, call, groups, args, beside=beside, joins=joins, counts=unless is None)
        name = f"{step}-total" if joins else f"{step}-sum"
        root = self.graph.tree(name, functools.partial(tasks.join, join), [leaves[run[-1]] for run in runs], nbytes)
        return field(root, "value"), reader.after(self.graph.add(f"{step}-ledger", getattr, root, "ledger", small=True))

    def leaves(
        self,
        step: str,
        leaf: Callable[..., Any],
        groups: Sequence[range],
        args: Sequence[Lazy],
    ) -> tuple[list[TaskRef], Reader]:
        """A Subtotal of leaf(chunks, *args) for each group. The Reader has yet to be given their ledger."""
        reader = self._loaded(groups)
        return reader._read(step, (tasks.reduce, leaf), groups, args), reader

    def _loaded(self, groups: Sequence[range]) -> Reader:
        if not self.keep or self.held:
            return self
        parts = [part for own in self._pieces(groups) for part in own]
        loaded = self._read("load", (tasks.load,), parts, (), whole=True)
        return replace(
            self, held=[item(chunks, j) for chunks, part in zip(loaded, parts, strict=True) for j in range(len(part))]
        )

    def map(
        self,
        step: str,
        function: Callable[..., Any],
        *args: Lazy,
        groups: Sequence[range] | None = None,
        each: Sequence[Lazy] | None = None,
        beside: Sequence[da.Array] = (),
    ) -> list[TaskRef]:
        """function(chunk, *args) for each chunk: the blocks (i, 0) of `step`.

        `each` has one more argument for each of the `groups`, or without them for each chunk.
        """
        if groups is None:
            groups = self.groups() if each is None else singles(len(self.sizes))
        if len(groups) == len(self.sizes):
            return self._read(step, (tasks.map_chunk, function), groups, args, each, beside)
        results = self._read(f"{step}-group", (tasks.map_group, function), groups, args, each, beside)
        return [
            self.graph.pick(step, result, j, at=(i, 0))
            for result, group in zip(results, groups, strict=True)
            for j, i in enumerate(group)
        ]

    def matrix(
        self,
        step: str,
        columns: int,
        function: Callable[..., Any],
        *args: Lazy,
        groups: Sequence[range] | None = None,
        each: Sequence[Lazy] | None = None,
    ) -> da.Array:
        """The results of `map` as an array.

        Where the chunks are kept, the whole result is about to be computed. It then has one block for each
        group, since a task for each small chunk would take as long as the read.
        """
        groups, sizes, dtype = groups or self.groups(), self.sizes, self.dtype if self.rounded is None else self.rounded
        if dtype != self.dtype:
            function = functools.partial(tasks.rounding, function, dtype, step)
        if self.keep and len(groups) < len(sizes) and not self.columns[0].transposed:
            self._read(step, (tasks.map_joined, function), groups, (columns, dtype, *args), each)
            sizes = tuple(heights(sizes, groups))
        else:
            self.map(step, function, *args, groups=groups, each=each)
        return self.graph.array(step, (sizes, (columns,)), dtype)
