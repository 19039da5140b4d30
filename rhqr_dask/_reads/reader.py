"""Reads of a row-chunked matrix: reductions and maps, each checked against the reads before it.

The tasks of a read get their chunks from a source: storage, the scheduler, or a product with another matrix.
"""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, islice
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key

from .._inputs import run_sizes, streams_through_scratch
from .._kernels import double, working_dtype
from .._sketch import Psi, SketchSpec, join_parts
from .._types import Size, is_known
from . import tasks
from .chunk import Span, names_of
from .graph import Function, Graph, Lazy, attribute, item, lazily
from .groups import Groups, chains, few, grouped, pieces, singles
from .ledger import Ledger
from .loading import Gate, Loader, block_keys, loaders, loads_one_by_one
from .shapes import adjoint_of
from .tasks import Assignment


class Needs(NamedTuple):
    """What the tasks of a read take beside their chunks."""

    values: Sequence[TaskRef]
    unless: Lazy | None = None  # if this turns out true, the read is skipped


class StoredSource(NamedTuple):
    """Blocks of Dask arrays. Every read runs the tasks that load them again."""

    keys: Sequence[list[Key]]

    def loaders(self, reader: "Reader", step: str, groups: Groups, needs: Needs) -> list[Loader]:
        """A Loader for each group. After the first read, loading waits for the small values that it `needs`."""
        gate = [reader.ledger, *needs.values] if reader.ledger else []
        tag = tokenize(reader.graph.token, reader.graph.scope, step)
        return loaders(
            reader.graph, [self.keys[group.start : group.stop] for group in groups], tag, Gate(gate, needs.unless)
        )

    def only(self, blocks: Sequence[int]) -> "StoredSource":
        return StoredSource([[keys[j] for j in blocks] for keys in self.keys])


class HeldSource(NamedTuple):
    """Chunks that the scheduler holds, each as a list of blocks."""

    chunks: Sequence[Lazy]
    unpack: Lazy | None = None  # a function that turns each value that is held into a block

    def loaders(self, reader: "Reader", step: str, groups: Groups, needs: Needs) -> list[Loader]:
        held = (List(*self.chunks[group.start : group.stop]) for group in groups)
        return [Loader(lazily(tasks.unpacked, chunks, self.unpack), loads=False) for chunks in held]

    def only(self, blocks: Sequence[int]) -> "HeldSource":
        return self._replace(chunks=[List(*(item(chunk, j) for j in blocks)) for chunk in self.chunks])


class ProductSource(NamedTuple):
    """The matrix of another Reader times the small matrix M. Every read forms the product again."""

    left: "Reader"
    M: Lazy

    def loaders(self, reader: "Reader", step: str, groups: Groups, needs: Needs) -> list[Loader]:
        left = self.left
        return [
            own._replace(chunks=lazily(tasks.multiplied, left.assignment(group), own.chunks, left.ledger, self.M))
            for group, own in zip(groups, left.source.loaders(left, step, groups, needs), strict=True)
        ]


@dataclass
class Reader:
    """Adds reads of one matrix to a graph. The matrix may consist of several arrays, side by side.

    Each reduction updates the `ledger`, so the reads that are added after it wait for it and check their chunks.
    """

    graph: Graph
    source: StoredSource | HeldSource | ProductSource
    sizes: tuple[Size, ...]  # the rows of each chunk
    spans: list[Span]  # the columns of each block of a chunk
    dtype: np.dtype  # the dtype of the arithmetic
    data_dtype: np.dtype  # the dtype of the data; the results of `matrix` are rounded to it
    ledger: TaskRef | None = None
    hold: bool = False  # whether the first read leaves the chunks with the scheduler, for the later ones
    sparse: bool = True  # whether sparse blocks may stay sparse
    given_groups: Groups = ()  # a product keeps the groups of its left factor
    turned: bool = False  # whether the matrix passes through scratch a few slabs at a time
    witness: Lazy | None = None  # makes a Witness for each task of `map`

    @classmethod
    def of(
        cls,
        graph: Graph,
        arrays: Mapping[str, da.Array],
        *,
        dtype: np.dtype | None = None,
        in_double: bool = False,
        transposed: bool = False,
        ledger: Ledger | None = None,
    ) -> "Reader":
        """`arrays` are keyed by the names that errors give them, and the graph must include them.

        With `transposed` it reads the adjoint of the one array. A `ledger` comes from a read that has already run.
        Arithmetic `in_double` keeps its errors under the rounding of single-precision data, where they hide no rank.
        """
        if transposed:
            arrays = {label: adjoint_of(array) for label, array in arrays.items()}
            graph.include(next(iter(arrays.values())).__dask_graph__())
        if dtype is None:
            dtype = np.result_type(*(working_dtype(array.dtype, label) for label, array in arrays.items()))
        spans = [
            Span(label, end - width, width, transposed)
            for label, array in arrays.items()
            for width, end in zip(array.chunks[1], accumulate(array.chunks[1]), strict=True)
        ]
        listed = list(arrays.values())
        sizes = ledger.sizes if ledger else listed[0].chunks[0]
        earlier = graph.constant("earlier", ledger) if ledger else None
        source = StoredSource(block_keys(listed))
        turned = streams_through_scratch(listed[0])
        return cls(graph, source, sizes, spans, double(dtype) if in_double else dtype, dtype, earlier, turned=turned)

    @functools.cached_property
    def _starts(self) -> list[Size]:
        return [0, *accumulate(self.sizes)]

    @property
    def n(self) -> Size:
        return self._starts[-1]

    @property
    def width(self) -> int:
        return sum(span.width for span in self.spans)

    @property
    def k(self) -> int:
        """The number of columns of Q."""
        return min(self.n, self.width) if is_known(self.n) else self.width

    @functools.cached_property
    def groups(self) -> Groups:
        """For each task of a read, the numbers of its chunks."""
        return self.given_groups or grouped(self.sizes, self.width * self.dtype.itemsize)

    @property
    def is_held(self) -> bool:
        return isinstance(self.source, HeldSource)

    def record(self) -> da.Array:
        """The table of the ledger, as an array."""
        return self.graph.small_array("record", self.ledger, (len(self.sizes), 3), np.uint64)

    def use_few_groups(self) -> None:
        """Give each thread few and long groups, unless a task would then have to hold all of its chunks at once.

        The groups, and so the last bits of a result, then depend on the cluster.
        """
        threads = self.graph.threads or os.cpu_count() or 1
        groups = few(self.groups, threads)
        if isinstance(self.source, StoredSource) and not self.turned:
            numbers = [keys[: len(self.spans)] for keys in self.source.keys]
            if loads_one_by_one(self.graph, [numbers[group.start : group.stop] for group in groups]):
                self.groups = groups

    # Readers of related matrices

    def strip(self, graph: Graph, blocks: Sequence[int]) -> "Reader":
        """A Reader of the column chunks with the numbers `blocks`."""
        assert not isinstance(self.source, ProductSource)
        return replace(self, graph=graph, source=self.source.only(blocks), spans=[self.spans[j] for j in blocks])

    def beside(self, array: da.Array) -> "Reader":
        """A Reader of the same matrix, whose every Chunk also has the unchecked blocks of `array` as its `beside`."""
        assert isinstance(self.source, StoredSource)
        keys = [own + other for own, other in zip(self.source.keys, block_keys([array]), strict=True)]
        return replace(self, source=StoredSource(keys))

    def times(self, graph: Graph, M: Lazy, width: int) -> "Reader":
        """A Reader of this matrix times the small matrix M, which has `width` columns."""
        source = ProductSource(replace(self, graph=graph), M)
        spans = [self.spans[0]._replace(first=0, width=width)]
        product = replace(self, graph=graph, source=source, spans=spans, ledger=None, given_groups=self.groups)
        product.take_sizes(self.ledger)
        return product

    def intermediate(self, graph: Graph, chunks: Sequence[TaskRef], width: int, unpack: Lazy) -> "Reader":
        """A Reader of computed `chunks` that have the same rows. They are computed once for all reads."""
        source = HeldSource([List(chunk) for chunk in chunks], unpack)
        other = Reader(graph, source, self.sizes, [Span(None, 0, width)], self.dtype, self.dtype)
        other.take_sizes(self.ledger)
        return other

    # Chunks of unknown size

    def take_sizes(self, ledger: Lazy | None) -> None:
        """If the sizes of the chunks are unknown, take them from the ledger of a matrix with the same rows."""
        if ledger is not None and not is_known(self.n):
            self.ledger = self.graph.add("sizes", Ledger.of_columns, attribute(ledger, "sizes"), small=True)

    def count_rows(self) -> None:
        """If it is unknown where each chunk starts, find out. That costs a read."""
        if not is_known(self.n) and self.ledger is None:
            self.reduce("count", tasks.count, join=sum)

    # Reductions

    def psi(self, spec: SketchSpec) -> Psi | Lazy:
        """Psi for all rows, which must have been counted."""
        return spec.psi(self.n) if is_known(self.n) else lazily(tasks.psi_for, spec, self.ledger)

    def sketch_bytes(self, spec: SketchSpec) -> int:
        return spec.size * self.width * double(self.dtype).itemsize

    def sketch(self, spec: SketchSpec) -> Lazy:
        """Psi X, in one read."""
        self.count_rows()
        psi = self.psi(spec)
        nbytes = self.sketch_bytes(spec)
        part = self.reduce("sketch", tasks.sketch, psi, self.width, self.dtype, join=join_parts, nbytes=nbytes)
        return lazily(Psi.finish, psi, part)

    def reduce(
        self, step: str, leaf: Function, *args: object, join: Function, nbytes: int = 0, unless: Lazy | None = None
    ) -> Lazy:
        """join([leaf(chunks, *args), ...]) up a tree, for values of about `nbytes`.

        If `unless` turns out true, nothing is read and the result is None.
        """
        runs = chains(len(self.groups), self.n * self.width * self.dtype.itemsize, nbytes)
        followers = [i for run in runs for i in run[1:]]  # the groups that add to the result of the one before
        self._hold(self.groups)
        done = False if unless is None else unless
        inline = None if self.turned else dict.fromkeys(followers, (tasks.join_onto, join))
        leaves = self._read(step, (tasks.reduce, leaf), self.groups, (done, *args), follows=inline, unless=unless)
        join_some = functools.partial(tasks.join, join)
        if self.turned:
            # If each group waited for the one before, idle threads would fill scratch far ahead of the run.
            for i in followers:
                leaves[i] = self.graph.add(f"{step}-onto", join_some, List(leaves[i - 1], leaves[i]), at=(i,))
        join_all = functools.partial(join_some, at_root_of=self.identify(step))
        ends = [leaves[run[-1]] for run in runs]
        root = self.graph.tree(f"{step}-total" if followers else f"{step}-sum", join_some, ends, nbytes, join_all)
        self.ledger = self.graph.add(f"{step}-ledger", getattr, root, "ledger", small=True)
        return attribute(root, "value")

    def identify(self, step: str) -> tasks.Read:
        return tasks.Read(f"{self.graph.name(step)} {self.graph.scope}", names_of(self.spans))

    def leaves(
        self, step: str, leaf: Function, groups: Groups, args: Sequence[object], runs: Groups = ()
    ) -> list[TaskRef]:
        """A Subtotal for each group, or for each of the `runs` of groups. The caller joins them, and sets the ledger.

        The first group of a run gives leaf(chunks, *args), and each other one leaf(chunks, *args, the value before).
        """
        self._hold(groups)
        follows = {i: (tasks.carry_on,) for run in runs for i in run[1:]}
        done = False  # unlike that of `reduce`, this read is never skipped
        leaves = self._read(step, (tasks.reduce, leaf), groups, (done, *args), follows=follows)
        return [leaves[run[-1]] for run in runs] if runs else leaves

    def _hold(self, groups: Groups) -> None:
        if self.hold and not self.is_held:
            parts = [part for own in pieces(groups, self.graph.threads) for part in own]
            loaded = zip(self._read("load", (tasks.load,), parts, (), spread=False), parts, strict=True)
            self.source = HeldSource([item(chunks, j) for chunks, part in loaded for j in range(len(part))])

    # Maps

    def map(
        self, step: str, function: Function, *args: object, groups: Groups = (), each: Sequence = ()
    ) -> list[TaskRef]:
        """function(chunk, *args) for each chunk, as the blocks (i, 0) of `step`.

        `each` has one more argument for each of the `groups`, or without them for each chunk.
        """
        groups = groups or (singles(len(self.sizes)) if each else self.groups)
        call: tuple[Function | Lazy, ...]
        if len(groups) == len(self.sizes):
            call = (tasks.map_chunk,) if self.witness is None else (tasks.watch_chunk, self.witness)
            return self._read(step, (*call, function), groups, args, each=each)
        call = (tasks.map_group,) if self.witness is None else (tasks.watch_group, self.witness)
        results = self._read(f"{step}-group", (*call, function), groups, args, each=each)
        places = [(result, j, i) for result, group in zip(results, groups, strict=True) for j, i in enumerate(group)]
        return [self.graph.pick(step, result, j, at=(i, 0)) for result, j, i in places]

    def matrix(
        self, step: str, columns: int, function: Function, *args: object, groups: Groups = (), each: Sequence = ()
    ) -> da.Array:
        """The results of `map` as an array.

        Where the chunks are held, the whole result is about to be computed. It then has one block for each
        group, since a task for each small chunk would take as long as the read.
        """
        groups = groups or self.groups
        sizes = self.sizes
        if self.data_dtype != self.dtype:
            function = functools.partial(tasks.rounding, function, self.data_dtype, step)
        if self.hold and len(groups) < len(sizes) and not self.spans[0].transposed:
            self._read(step, (tasks.map_joined, function), groups, (columns, self.data_dtype, *args), each=each)
            sizes = tuple(run_sizes(sizes, groups))
        else:
            self.map(step, function, *args, groups=groups, each=each)
        return self.graph.array(step, (sizes, (columns,)), self.data_dtype)

    # The tasks of one read

    def assignment(self, group: range, loads: bool = False) -> Assignment:
        start = self._starts[group.start]
        sizes = self.sizes[group.start : group.stop]
        storage = self.graph.token if loads else None
        known_start = int(start) if is_known(self.n) else None
        return Assignment(group.start, known_start, sizes, self.spans, self.dtype, storage, self.sparse)

    def _read(
        self,
        step: str,
        call: tuple[Function | Lazy, ...],
        groups: Groups,
        args: Sequence[object],
        *,
        each: Sequence = (),
        follows: Mapping[int, tuple[Function, ...]] | None = None,
        unless: Lazy | None = None,
        spread: bool = True,
    ) -> list[TaskRef]:
        """A task for each group. That of a group in `follows` goes through that call, with the result before it.

        A read with an `unless` may turn out to be skipped, so it is not counted, and nothing is fetched ahead.
        """
        certain = unless is None
        needs = Needs([arg for arg in args if isinstance(arg, TaskRef)], unless)
        spread_out = self._spread(step, groups, needs) if certain and spread and not self.is_held else None
        refs: list[TaskRef] = []
        for i, loader in enumerate(spread_out or self.source.loaders(self, step, groups, needs)):
            own = each[i : i + 1]
            onto: tuple = (*follows[i], refs[-1]) if follows and i in follows else ()
            chunks = self.assignment(groups[i], loader.loads), loader.chunks, self.ledger
            refs.append(self.graph.add(step, *onto, *call, *chunks, *args, *own, at=(i, 0)))
            # A task that takes another large value as well belongs on the worker that holds that value.
            loader.mark(self.graph, refs[-1], may_queue=not onto and not any(isinstance(arg, TaskRef) for arg in own))
        if certain and not self.is_held:
            read = self.source.left if isinstance(self.source, ProductSource) else self
            label = self.spans[0].label
            rows = sum(run_sizes(self.sizes, groups))
            self.graph.meter(step, f"read {{}} of {label}", rows * read.width * read.data_dtype.itemsize)
            if not self.spans[0].first:
                self.graph.reads[refs[0].key] = label
        return refs

    def _spread(self, step: str, groups: Groups, needs: Needs) -> list[Loader] | None:
        """If a cluster has more threads than there are groups, add tasks that fetch parts of each. Otherwise None."""
        parts = pieces(groups, self.graph.threads)
        flat = [part for own in parts for part in own]
        if len(flat) == len(groups) or not (fetchers := self.source.loaders(self, step, flat, needs))[0].loads:
            return None
        refs = []
        for i, (part, loader) in enumerate(zip(flat, fetchers, strict=True)):
            chunks = self.assignment(part, loads=True), loader.chunks, self.ledger
            refs.append(self.graph.add(f"{step}-fetch", tasks.load, *chunks, *needs.values, at=(i,)))
            loader._replace(loads=True).mark(self.graph, refs[-1])
        fetched = iter(refs)
        return [Loader(lazily(chain.from_iterable, List(*islice(fetched, len(own)))), loads=False) for own in parts]
