"""The grid of the stored objects of a Zarr array: its shards if it has any, and otherwise its chunks."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product, takewhile
from typing import NamedTuple

import zarr

from ..boxes import Index, Lengths

# Zarr keeps some kilobytes for each chunk of a request.
BATCH_CHUNKS = 2**12


class Cell(NamedTuple):
    """A cell of a grid. Its part `inside` is the part `target` of the selection that meets the cell."""

    position: tuple[int, ...]
    inside: Index
    target: Index


def cells(index: Index, unit: Sequence[int]) -> Iterator[Cell]:
    """The cells of a regular grid that `index` meets, in C order and one at a time."""
    if not index:
        yield Cell((), (), ())
        return
    part = index[0]
    for i in range(part.start // unit[0], -(-part.stop // unit[0])):
        edge = i * unit[0]
        first = max(part.start, edge)
        end = min(part.stop, edge + unit[0])
        inside = slice(first - edge, end - edge)
        target = slice(first - part.start, end - part.start)
        for rest in cells(index[1:], unit[1:]):
            yield Cell((i, *rest.position), (inside, *rest.inside), (target, *rest.target))


def chunk_lengths(array: zarr.Array) -> tuple[Lengths, ...]:
    try:
        return array.chunks
    except NotImplementedError:  # the grid is rectilinear
        return array.read_chunk_sizes


def object_lengths(array: zarr.Array) -> tuple[Lengths, ...]:
    try:
        return array.shards or array.chunks
    except NotImplementedError:
        return array.write_chunk_sizes


def stated_ends(lengths: int | Sequence[int | Sequence[int]], size: int) -> list[int]:
    """Where the cells end that hold the first `size` places along an axis of a rectilinear grid.

    `lengths` is as in zarr.json, since Zarr's own classes for it differ between releases: one length for all cells,
    or a list of lengths and of pairs [length, count].
    """
    runs = [(lengths, size)] if isinstance(lengths, int) else [(n, 1) if isinstance(n, int) else n for n in lengths]
    edges = accumulate((length for length, count in runs for _ in range(count)), initial=0)
    return [end for _, end in takewhile(lambda cell: cell[0] < size, pairwise(edges))]


def cell_counts(shape: Sequence[int], grid: Sequence[Lengths]) -> list[int]:
    """The number of cells along each axis."""
    axes = zip(shape, grid, strict=True)
    return [len(lengths) if isinstance(lengths, tuple) else -(-size // max(lengths, 1)) for size, lengths in axes]


def object_counts(array: zarr.Array) -> list[int]:
    """The number of stored objects along each axis."""
    return cell_counts(array.shape, object_lengths(array))


def batches(array: zarr.Array, index: Index) -> list[Index]:
    """`index`, cut between stored objects into parts of at most BATCH_CHUNKS chunks, or of one shard."""
    grid = object_lengths(array)
    objects = math.prod(object_counts(array))
    chunks = math.prod(cell_counts(array.shape, chunk_lengths(array)))
    room = max(BATCH_CHUNKS * objects // max(chunks, 1), 1)
    axes: list[list[slice]] = []
    for part, lengths in zip(reversed(index), reversed(grid), strict=True):
        edges = _edges_within(part, lengths)
        step = min(len(edges) + 1, room)
        room //= step
        axes.insert(0, [slice(*ends) for ends in pairwise([part.start, *edges[step - 1 :: step], part.stop])])
    return list(product(*axes))


def _edges_within(part: slice, lengths: Lengths) -> Sequence[int]:
    if isinstance(lengths, tuple):
        return [edge for edge in accumulate(lengths) if part.start < edge < part.stop]
    step = max(lengths, 1)
    return range((part.start // step + 1) * step, part.stop, step)
