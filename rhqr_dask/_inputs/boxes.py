"""Grids of boxes: how often one grid cuts the cells of another, and joining cells into larger boxes."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product

import numpy as np

from .._kernels import Array
from .._types import Size

# A box of an array: for each axis, a slice with a start and a stop.
Index = tuple[slice, ...]

# How one axis is cut into stored chunks: their common length, or on an irregular grid the length of each.
Lengths = int | tuple[int, ...]

# For each axis, the length of each chunk.
Chunks = Sequence[tuple[int, ...]]


def edges_of(sizes: Sequence[int]) -> Array:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def shape_of(index: Index) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in index)


def whole_index(shape: Sequence[int]) -> Index:
    return tuple(slice(0, size) for size in shape)


def moved(index: Index, corner: Index) -> Index:
    """`index`, which is counted from the start of `corner`, counted as that is."""
    return tuple(slice(part.start + by.start, part.stop + by.start) for part, by in zip(index, corner, strict=True))


def counted_from(index: Index, corner: Index) -> Index:
    """`index`, counted from the start of `corner`. It undoes `moved`."""
    return tuple(slice(part.start - by.start, part.stop - by.start) for part, by in zip(index, corner, strict=True))


def slices_of(sizes: Sequence[int]) -> list[slice]:
    return [slice(int(first), int(end)) for first, end in pairwise(accumulate(sizes, initial=0))]


def boxes_of(chunks: Chunks) -> Iterator[Index]:
    """The box of each chunk, in C order."""
    return product(*map(slices_of, chunks))


def edge_before(points: Array, unit: Lengths) -> Array:
    """For each point, the last edge of a cell that is at or before it."""
    if not isinstance(unit, tuple):
        return points // max(unit, 1) * max(unit, 1)
    edges = edges_of(unit)
    return edges[np.searchsorted(edges, points, "right") - 1]


def edge_after(points: Array, unit: Lengths) -> Array:
    """For each point, the first edge of a cell that is at or after it."""
    if not isinstance(unit, tuple):
        return -edge_before(-points, unit)
    edges = edges_of(unit)
    return edges[np.minimum(np.searchsorted(edges, points), len(unit))]


def overlap_factor(units: Sequence[Lengths], chunks: Chunks) -> float:
    """How often the average entry is fetched, if each of the `chunks` fetches all the `units` that it meets."""
    factor = 1.0
    for unit, sizes in zip(units, chunks, strict=True):
        edges = edges_of([size for size in sizes if size])
        ends = np.minimum(edge_after(edges[1:], unit), edges[-1])
        factor *= (ends - edge_before(edges[:-1], unit)).sum(dtype=float) / edges[-1] if edges[-1] else 1
    return float(factor)


def largest(unit: Lengths, size: int) -> int:
    """The length of the largest cell on an axis of this size."""
    return min(max(unit, default=1) if isinstance(unit, tuple) else max(unit, 1), size)


def runs_within(sizes: Sequence[int], most: int) -> list[range]:
    """Runs of consecutive chunks whose sizes add up to at most `most`. A larger chunk is a run of its own."""
    runs = []
    first = total = 0
    for i, size in enumerate(sizes):
        if total and size and total + size > most:
            runs.append(range(first, i))
            first = i
            total = 0
        total += size
    return [*runs, range(first, len(sizes))]


def run_sizes(sizes: Sequence[Size], runs: Sequence[range]) -> list:
    return [sum(sizes[run.start : run.stop]) for run in runs]


def joined(sizes: Sequence[int], most: int) -> tuple[int, ...]:
    """The sizes after small neighbours have been joined, up to `most`."""
    return tuple(run_sizes(sizes, runs_within(sizes, most)))


def _runs_of_cells(part: slice, unit: Lengths, most: int) -> list[int]:
    """The lengths of runs of whole cells that cover `part`. Only a single cell can be longer than `most`."""
    if not isinstance(unit, tuple):
        step = max(most // max(unit, 1), 1) * max(unit, 1)
        start = part.start // max(unit, 1) * max(unit, 1)
        return np.diff([part.start, *range(start + step, part.stop, step), part.stop]).tolist()
    return list(joined(np.diff(np.unique(np.clip(edges_of(unit), part.start, part.stop))).tolist(), most))


def joined_cells(parts: Sequence[Sequence[slice]], units: Sequence[Lengths], entries: float) -> list[tuple[int, ...]]:
    """Chunks of whole cells and at most so many `entries`, unless one cell has more. The last axes are filled first.

    `parts` has the stretches of each axis, and no chunk reaches from one into the next.
    """
    lengths = [largest(unit, max(shape_of(tuple(own)))) for unit, own in zip(units, parts, strict=True)]
    chunks: list[tuple[int, ...]] = []
    for axis in reversed(range(len(units))):
        most = int(min(entries // max(math.prod(lengths[:axis] + lengths[axis + 1 :]), 1), 2**62))
        chunks.insert(0, tuple(size for part in parts[axis] for size in _runs_of_cells(part, units[axis], most)))
        lengths[axis] = max(chunks[0])
    return chunks


def boxes_within(index: Index, units: Sequence[Lengths], entries: float) -> Iterator[Index]:
    """`index` cut into `joined_cells`, in C order. With units of 1, each box is a run of a C-ordered array."""
    if all(shape_of(index)):
        chunks = joined_cells([[part] for part in index], units, entries)
        yield from (moved(box, index) for box in boxes_of(chunks))


def spot_checks(shape: Sequence[int]) -> list[Index]:
    """Small boxes at the start, the middle and the end of an array."""
    return [tuple(slice(max(size * i // 2 - 1, 0), min(size * i // 2 + 1, size)) for size in shape) for i in range(3)]
