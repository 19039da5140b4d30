"""Merging the factors of groups of rows up a tree: one read gives an R without a sketch of all rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef

from .._kernels.arrays import Array, double
from .._reads.chunk import BadEntry, BadEntryError, Chunk
from .._reads.graph import Lazy, fan_in, field
from .._reads.reader import Reader
from .._reads.tasks import Subtotal, require_tall, total_rows
from .._sketch import Psi, SketchSpec


class Group:
    """Consecutive chunks that a task holds together, with rows counted from the first of them."""

    def __init__(self, chunks: Iterator[Chunk]) -> None:
        self.chunks = list(chunks)
        self.rows, self.width = sum(chunk.rows for chunk in self.chunks), self.chunks[0].width
        self.dtype = self.chunks[0].dtype

    def tiles(self, *, gaps: bool = False) -> Iterator[tuple[int, Array]]:
        return (tile for chunk in self.chunks for tile in chunk.tiles(chunk.offset, gaps=gaps))

    def sketch(self, psi: Psi) -> Array:
        pieces = (piece for chunk in self.chunks for piece in chunk.pieces(chunk.offset))
        return psi.finish(psi.part(pieces, self.width, self.dtype))

    def psi(self, spec: SketchSpec) -> Psi:
        """A Psi of its own."""
        return spec.psi(self.rows, self.chunks[0].index)


class Merged(NamedTuple):
    """A node: what goes up to its parent, and what it keeps for the way down."""

    subtotal: Subtotal
    kept: list[Any]


class Tree(NamedTuple):
    root: Lazy
    levels: list[list[TaskRef]]
    """The Merged of each node, from the lowest level up. Node i has the children from i * width on."""
    width: int
    reader: Reader


def tree_width(m: int, dtype: np.dtype) -> int:
    """Half the usual fan-in by bytes: a merge holds several copies of its children's R factors."""
    return fan_in(2 * m * m * double(dtype).itemsize)


def merge_up(
    reader: Reader,
    groups: Sequence[range],
    leaf: Callable[..., Any],
    *args: Lazy,
    merge: Callable[[list[Any]], tuple[Any, list[Any]]],
    columns: int,
    tall: bool = True,
) -> Tree:
    """leaf(Group, *args) for each group, in one read. merge(values) gives their joint value and what to keep.

    The values are triangles with this many `columns`. With `tall`, fewer rows than that are an error.
    """
    graph, width = reader.graph, tree_width(columns, reader.dtype)
    subtotals, reader = reader.leaves("local", _leaf, groups, (leaf, *args))
    levels: list[list[TaskRef]] = []
    while len(subtotals) > 1 or not levels:
        depth, starts = len(levels), range(0, len(subtotals), width)
        children = [List(*subtotals[i : i + width]) for i in starts]
        levels.append([graph.add("merge", _merge, merge, c, at=(depth, i), small=True) for i, c in enumerate(children)])
        subtotals = [graph.pick("up", node, 0, at=(depth, i)) for i, node in enumerate(levels[-1])]
    root = graph.add("root", _check_root, subtotals[0], columns * tall, small=True)
    ledger = graph.add("ledger", getattr, root, "ledger", small=True)
    return Tree(field(root, "value"), levels, width, reader.after(ledger))


def _leaf(chunks: Iterator[Chunk], leaf: Callable[..., Any], *args: Any) -> Any:
    group = Group(chunks)
    try:
        return leaf(group, *args)
    except BadEntryError as error:
        if group.chunks[0].start is not None:
            raise
        # Its row in W is known only at the root, once the chunks before it have been counted.
        return error.args[0]


def _merge(merge: Callable[[list[Any]], tuple[Any, list[Any]]], children: list[Subtotal]) -> Merged:
    ledger, before = np.concatenate([child.ledger for child in children]), 0
    for value, rows in children:
        if isinstance(value, BadEntry):
            return Merged(Subtotal(value._replace(row=before + value.row), ledger), [])
        before += total_rows(rows)
    value, kept = merge([child.value for child in children])
    return Merged(Subtotal(value, ledger), kept)


def _check_root(root: Subtotal, least_rows: int) -> Subtotal:
    if isinstance(root.value, BadEntry):
        raise BadEntryError(root.value)
    require_tall(total_rows(root.ledger), least_rows)
    return root
