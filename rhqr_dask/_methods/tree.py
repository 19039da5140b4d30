"""Merging the factors of groups of rows up a tree: one read gives an R without a sketch of all rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef

from .._core import Projection, Tiles, guessing, project_rows
from .._kernels import Array, double
from .._reads import Chunk, Function, Groups, Lazy, Reader, Span, Subtotal, attribute, fan_in, tasks
from .._sketch import Psi, SketchSpec

# A sample is taken in this many runs of rows, evenly apart, so that it sees the trends of sorted rows.
_SAMPLED_RUNS = 16


class Group:
    """Consecutive chunks that a task holds together, with rows counted from the first of them."""

    def __init__(self, chunks: Iterator[Chunk]) -> None:
        self.chunks = list(chunks)
        self.rows = sum(chunk.rows for chunk in self.chunks)
        self.width = self.chunks[0].width
        self.dtype = self.chunks[0].dtype

    def tiles(self, *, gaps: bool = False, single: bool = False) -> Iterator[tuple[int, Array]]:
        return (tile for chunk in self.chunks for tile in chunk.tiles(chunk.offset, gaps=gaps, single=single))

    def sample(self, m: int) -> Array | None:
        """Unchecked rows to guess a triangle of m columns from, or None if the group is too short for that to pay."""
        if not (size := guessing.sample_size(self.rows, m)):
            return None
        parts = []
        for i in range(_SAMPLED_RUNS):
            first = self.rows * i // _SAMPLED_RUNS
            end = first + size * (i + 1) // _SAMPLED_RUNS - size * i // _SAMPLED_RUNS
            for chunk in self.chunks:
                if rows := range(max(first - chunk.offset, 0), min(end - chunk.offset, chunk.rows)):
                    parts.append(chunk.peek(rows))
        return np.concatenate(parts)

    def sampled(self, m: int) -> "Group | None":
        """The `sample` as a group of its own. Reading that raises BadEntryError with places that mean nothing."""
        if (rows := self.sample(m)) is None:
            return None
        return Group(iter([Chunk([rows], [Span(None, 0, self.width)], self.dtype, 0, 0, sparse=False)]))

    def sketch(self, psi: Psi) -> Array:
        pieces = (piece for chunk in self.chunks for piece in chunk.pieces(chunk.offset))
        return psi.of_tiles(pieces, self.width, self.dtype)

    def project(self, tiles: Callable[[], Tiles], m: int, width: int) -> Projection:
        """The triangle of [A b], with m columns in A and `width` in all. Its `tiles` are made twice."""
        Z = self.psi(SketchSpec.default(m)).of_tiles(tiles(), width, self.dtype)
        return project_rows(Z, tiles(), m, self.dtype)

    def psi(self, spec: SketchSpec) -> Psi:
        """The Psi of this group, which is independent of that of any other."""
        return spec.psi(self.rows, self.chunks[0].index)


class Forked(NamedTuple):
    """The result of a merge that keeps something for the way down the tree. `kept` has one item for each child."""

    value: object
    kept: list


class Merged(NamedTuple):
    """A node of the tree: the subtotal that goes up to its parent, and the items that are kept for the way down."""

    subtotal: Subtotal
    kept: list


class Node(NamedTuple):
    merged: TaskRef
    children: range  # the nodes of the level below; on the lowest level, the groups


class Tree(NamedTuple):
    root: Lazy
    levels: list[list[Node]]  # lowest first


def tree_width(m: int, dtype: np.dtype) -> int:
    """Half the usual fan-in by bytes: a merge holds several copies of its children's R factors."""
    return fan_in(2 * m * m * double(dtype).itemsize)


def merge_up(
    reader: Reader,
    groups: Groups,
    leaf: Function,
    *args: object,
    merge: Function,
    columns: int,
    runs: Groups = (),
    tall: bool = True,
) -> Tree:
    """leaf(Group, *args) for each group, in one read. merge(values) gives their joint value, or a Forked.

    The values are triangles with this many `columns`. With `tall`, fewer rows than that are an error.
    Within each of the `runs` of groups a leaf also takes the value before it, and the last is merged on its own.
    """
    graph = reader.graph
    width = tree_width(columns, reader.dtype)
    read = reader.identify("local")
    subtotals = reader.leaves("local", _leaf, groups, (leaf, *args), runs)
    levels: list[list[Node]] = []
    while len(subtotals) > 1 or not levels:
        depth = len(levels)
        of_runs = bool(runs) and not depth
        step = 1 if of_runs else width
        below = range(len(subtotals))
        nodes = []
        for i, first in enumerate(below[::step]):
            children = runs[i] if of_runs else below[first : first + step]
            values = List(*subtotals[first : first + step])
            first_chunk = None if depth else groups[children.start].start
            merged = graph.add("merge", _merge, merge, values, read, first_chunk, at=(depth, i), small=True)
            nodes.append(Node(merged, children))
        levels.append(nodes)
        subtotals = [graph.add("up", getattr, node.merged, "subtotal", at=(depth, i)) for i, node in enumerate(nodes)]
    root = graph.add("root", _check_root, subtotals[0], read, columns if tall else 0, small=True)
    reader.ledger = graph.add("ledger", getattr, root, "ledger", small=True)
    return Tree(attribute(root, "value"), levels)


def _leaf(chunks: Iterator[Chunk], leaf: Callable[..., object], *args: object) -> object:
    return leaf(Group(chunks), *args)


def _merge(merge: Function, children: list[Subtotal], read: tasks.Read, first_chunk: int | None) -> Merged:
    total = tasks.join(merge, children)
    if not isinstance(total.value, Forked):
        return Merged(total, [])
    if first_chunk is not None:  # what the lowest level keeps does not pass the check at the root on its way down
        tasks.require_as_before(total.ledger, read, first_chunk)
    return Merged(total._replace(value=total.value.value), total.value.kept)


def _check_root(root: Subtotal, read: tasks.Read, least_rows: int) -> Subtotal:
    tasks.require_tall(tasks.finish(root, read).ledger.rows_before(), least_rows)
    return root
