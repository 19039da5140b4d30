"""Turning an array: fetching each stored chunk once, into scratch, and taking other chunks from there.

The stored chunks that share rows are a slab. A task that writes some stored chunks of a slab to scratch gives a
bundle. Each new chunk is read from the bundles that it meets, and a bundle is freed when those reads are done.

Dask takes the slabs in an order of its own. So a chunk that straddles two slabs does not keep the first until the
second comes: its rows are copied to a small bundle, a seam.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product
from typing import Self, TypeVar

import numpy as np
import scipy.sparse
from dask.task_spec import GraphNode, List, Task, TaskRef
from dask.typing import Key

from .._dask_internals import UnfusedTask, as_loading
from .._types import Block
from .base import Input, Placed
from .boxes import Chunks, Index, Lengths, boxes_of, edge_before, edges_of, joined_cells, largest, shape_of, slices_of
from .bundle import Bundle, read_box, write_bundle
from .spool import Spool
from .sweeping import sweep_after_failures

T = TypeVar("T")

# A bundle is about this large, unless a slab would then have more than _MOST_BUNDLES. Every new chunk needs them all.
BUNDLE_BYTES = 2**27
_MOST_BUNDLES = 64

# Bundles stay in memory if a slab has no more than this, or all of them if they are kept from read to read.
IN_MEMORY_BYTES = 2**24

# The slabs that are in scratch at a time: Dask may write two side by side, while a third is being read.
_SLABS_AT_A_TIME = 3

# The seams that wait at a time. There are a few for each level of a reduction's tree.
_SEAMS_AT_A_TIME = 24

# A slab of fewer chunks than this is not worth a seam.
_LEAST_CHUNKS_FOR_SEAMS = 3


class BundleTask(UnfusedTask):
    """A task that gives a Bundle. The scratch is kept for as long as the scheduler keeps the key of this task.

    Its arguments are those of `bundle_of_input`, `bundle_of_blocks` or `bundle_of_seam`.
    """

    __slots__ = ()

    @property
    def once(self) -> bool:
        return self.args[0].once

    @property
    def urgent(self) -> bool:
        return self.args[0].urgent

    @property
    def blocks(self) -> list[Key]:
        """The keys of the blocks that the task takes all at once."""
        listed = self.args[2]
        return [ref.key for ref in listed.args] if isinstance(listed, List) else []

    def taking(self, blocks: GraphNode) -> "BundleTask":
        """The same task with its blocks from an iterator."""
        return BundleTask(self.key, self.func, *self.args[:2], blocks)

    def copied(self, names: Mapping[Key, Key], gate: Sequence[TaskRef], unless: object) -> "BundleTask":
        """The same task, with these new names for it and its dependencies, and with this `gate` and `unless`."""
        own = self.substitute({key: names[key] for key in self.dependencies if key in names})
        options: dict = own.kwargs | ({} if unless is None or self.once else {"unless": unless})
        return BundleTask(names[self.key], self.func, *own.args, *gate, **options)


@dataclass(frozen=True)
class Writing:
    """What a task must know to write a bundle."""

    axes: tuple[int, ...]  # the order of the axes in scratch
    need: int  # the bytes of scratch that the whole job needs at a time
    in_memory: bool
    once: bool  # whether all reads of a job share the bundle
    urgent: bool  # whether the tasks that read it must go before other bundles, so that it is freed soon

    def write(self, blocks: Iterable[Placed]) -> Bundle:
        spool = Spool(self.need, self.in_memory)
        try:
            return write_bundle(spool, blocks, self.axes)
        except BaseException:
            spool.free()
            raise


def bundle_of_input(writing: Writing, value: Input, index: Index, *gate: object, unless: bool = False) -> Bundle | None:
    """The task waits for the values of the `gate`. `unless` says that the read is skipped."""
    return None if unless else writing.write(value.scan(index))


def bundle_of_blocks(
    writing: Writing, places: Sequence[Index], blocks: Iterable[Block], *gate: object, unless: bool = False
) -> Bundle | None:
    loaded = iter(blocks)  # zip would hold each block while the next is loaded
    return None if unless else writing.write(Placed(index, next(loaded)) for index in places)


def bundle_of_seam(
    writing: Writing, bundles: list[Bundle], index: Index, long: int, *gate: object, unless: bool = False
) -> Bundle | None:
    if unless:
        return None
    block = read_box(bundles, index, long, np.dtype(float)).reshape(shape_of(index))
    return replace(writing, axes=tuple(range(len(index)))).write([Placed(index, block)])


def chunk_from(bundles: list[Bundle], index: Index, long: int, wide: bool, ndim: int, dtype: np.dtype) -> Block:
    block = read_box(bundles, index, long, dtype)
    if wide:
        return block.T.tocsr() if isinstance(block, scipy.sparse.csr_array) else block.T
    return block if ndim == 2 else block[:, 0]


@dataclass(frozen=True)
class Turn:
    """How an array of any dimension becomes a matrix, or a vector, with other chunks.

    `units`, `chunks` and `bundles` have the axes in the order of the scratch, which is `axes`. The first `long` of
    them make up the long side, which is the columns if the matrix is `wide`.
    """

    axes: tuple[int, ...]
    long: int
    wide: bool
    entry_bytes: float
    units: Sequence[Lengths]  # the pieces that can only be fetched whole
    chunks: Chunks
    bundles: Chunks

    @classmethod
    def of(
        cls,
        units: Sequence[Lengths],
        chunks: Chunks,
        entry_bytes: float,
        long: Sequence[int],
        short: Sequence[int] | None = None,
        wide: bool = False,
    ) -> Self:
        """`units` and `chunks` are by the array's own axes. On each side, a chunk must be a run of its entries.

        `long` and `short` are the axes of the two sides. By default the short side has all the others.
        """
        if short is None:
            short = [axis for axis in range(len(chunks)) if axis not in long]
        axes = (*long, *short)
        units = [units[axis] for axis in axes]
        chunks = [chunks[axis] for axis in axes]
        shape = list(map(sum, chunks))
        slab = largest(units[0], shape[0]) * math.prod(shape[1:])
        entries = max(BUNDLE_BYTES / entry_bytes, min(slab, _entries_across(units, chunks, len(long))) / _MOST_BUNDLES)
        bundles = joined_cells(list(map(_between_common_edges, units, chunks)), units, entries)
        return cls(axes, len(long), wide, entry_bytes, units, chunks, bundles)

    @property
    def matrix_chunks(self) -> list[tuple[int, ...]]:
        sides = [self.chunks[: self.long], self.chunks[self.long :]]
        flat = [tuple(map(math.prod, product(*side))) for side in sides]
        return flat[::-1] if self.wide else flat

    @property
    def nbytes(self) -> int:
        return math.ceil(math.prod(map(sum, self.chunks)) * self.entry_bytes)

    @property
    def unit_bytes(self) -> int:
        return math.ceil(math.prod(map(largest, self.units, map(sum, self.chunks))) * self.entry_bytes)

    @property
    def bundle_bytes(self) -> int:
        return math.ceil(math.prod(map(max, self.bundles)) * self.entry_bytes)

    @property
    def in_memory(self) -> bool:
        return (self.nbytes if self.once else self._slab_bytes) <= IN_MEMORY_BYTES

    @property
    def _slab_bytes(self) -> int:
        """The bytes of the bundles that the chunks of one run of rows need, or more."""
        rows = max(max(self.bundles[0]), max(self.chunks[0]))
        return math.ceil(rows * math.prod(map(sum, self.chunks[1:])) * self.entry_bytes)

    @functools.cached_property
    def once(self) -> bool:
        """Whether all is kept from read to read: if that takes no more room, or if strips of columns share bundles."""
        sides = zip(self.bundles[self.long :], self.chunks[self.long :], strict=True)
        shared = any(not set(edges_of(chunks)) <= set(edges_of(bundles)) for bundles, chunks in sides)
        return (shared and not self.wide) or self.nbytes <= _SLABS_AT_A_TIME * self._slab_bytes

    def scratch_bytes(self, threads: int) -> int:
        """About the most that is on disk at a time. Dask starts up to two tasks for each thread."""
        if self.in_memory:
            return 0
        if self.once:
            return self.nbytes
        chunk = math.prod(map(max, self.chunks)) * self.entry_bytes
        ahead = 2 * threads * max(self.bundle_bytes, chunk)
        seams = _SEAMS_AT_A_TIME * (chunk / 2 if self._has_seams else self._slab_bytes)
        return min(self.nbytes, math.ceil(_SLABS_AT_A_TIME * self._slab_bytes + ahead + seams))

    @property
    def _has_seams(self) -> bool:
        return not self.once and max(self.bundles[0]) >= _LEAST_CHUNKS_FOR_SEAMS * max(self.chunks[0])

    def _own_order(self, values: Sequence[T]) -> tuple[T, ...]:
        """Values for the axes of the scratch, in the order of the array's own axes."""
        return tuple(values[self.axes.index(axis)] for axis in range(len(values)))

    def tasks(self, name: str, source: TaskRef | str, ndim: int, dtype: np.dtype) -> dict[Key, GraphNode]:
        """The tasks of the array `name`. `source` refers to an Input, or names an array whose blocks are `units`."""
        sweep_after_failures()
        urgent = ndim == 2 and not self.once
        writing = Writing(self.axes, self.scratch_bytes(1), self.in_memory, self.once, urgent)
        token = name.rpartition("-")[2]
        bundles = f"rhqr-bundle-{token}"
        tasks: dict[Key, GraphNode] = {}
        calls = self._of_input(writing, source) if isinstance(source, TaskRef) else self._of_blocks(writing, source)
        for position, call in zip(np.ndindex(*map(len, self.bundles)), calls, strict=True):
            key: Key = (bundles, *position)
            tasks[key] = as_loading(BundleTask(key, *call))
        grid = [len(sizes) for sizes in self.matrix_chunks]
        met = product(*map(_cells_met, self.bundles, self.chunks))
        slabs = slices_of(self.bundles[0]) if self._has_seams else []
        for i, (index, (own_slabs, *across)) in enumerate(zip(boxes_of(self.chunks), met, strict=True)):
            needed = [[TaskRef((bundles, slab, *rest)) for rest in product(*across)] for slab in own_slabs]
            if slabs and len(own_slabs) > 1:  # a seam takes the place of each slab's bundles
                for j, slab in enumerate(own_slabs):
                    key = (f"rhqr-seam-{token}", i, j)
                    box = _within_rows(index, slabs[slab])
                    tasks[key] = BundleTask(key, bundle_of_seam, writing, List(*needed[j]), box, self.long)
                    needed[j] = [TaskRef(key)]
            at = divmod(i, grid[0])[::-1] if self.wide else divmod(i, grid[1])
            key = (name, *at[:ndim])
            tasks[key] = Task(key, chunk_from, List(*chain(*needed)), index, self.long, self.wide, ndim, dtype)
        return tasks

    def _of_input(self, writing: Writing, origin: TaskRef) -> Iterator[tuple]:
        return ((bundle_of_input, writing, origin, self._own_order(index)) for index in boxes_of(self.bundles))

    def _of_blocks(self, writing: Writing, name: str) -> Iterator[tuple]:
        sizes = [unit for unit in self.units if isinstance(unit, tuple)]
        parts = self._own_order(list(map(slices_of, sizes)))
        for cells in product(*map(_cells_met, sizes, self.bundles)):
            positions = list(product(*self._own_order(cells)))
            places = [tuple(axis[i] for axis, i in zip(parts, position, strict=True)) for position in positions]
            yield bundle_of_blocks, writing, places, List(*(TaskRef((name, *position)) for position in positions))


def _within_rows(index: Index, rows: slice) -> Index:
    return slice(max(rows.start, index[0].start), min(rows.stop, index[0].stop)), *index[1:]


def _entries_across(units: Sequence[Lengths], chunks: Chunks, long: int) -> int:
    """The entries of the stored chunks that one new chunk meets, about."""
    sizes = [max(largest(unit, sum(own)), max(own)) for unit, own in zip(units[:long], chunks, strict=False)]
    return math.prod(sizes) * math.prod(map(max, chunks[long:]))


def _between_common_edges(unit: Lengths, sizes: Sequence[int]) -> list[slice]:
    """The stretches of an axis between the places where both a stored chunk and a new one end."""
    edges = edges_of(sizes)
    common = np.unique([*edges[edge_before(edges, unit) == edges], edges[-1]])
    return [slice(*ends) for ends in pairwise(common.tolist())]


def _cells_met(cells: Sequence[int], chunks: Sequence[int]) -> list[range]:
    """For each chunk of an axis, the cells that it meets."""
    edges = edges_of(cells)
    ends = edges_of(chunks)
    firsts = np.searchsorted(edges, ends[:-1], "right") - 1
    return [range(*pair) for pair in zip(firsts.tolist(), np.searchsorted(edges, ends[1:]).tolist(), strict=True)]
