"""Which consecutive row chunks share a task. That depends on the chunks alone, never on the cluster."""

import math
from collections.abc import Sequence

from .._types import Size

# Small chunks are taken together, up to this much per task: a task and its partial result can outweigh them.
GROUP_BYTES = 2**25

# A group that has too few rows may grow beyond GROUP_BYTES, up to this size.
TALL_GROUP_BYTES = 2**27

# Partial results from this size on are added up where they arise, rather than sent.
HEAVY_BYTES = 2**21

# A long task takes up to this many groups, which is some seconds of work.
_MOST_JOINED = 64

# For each task of a read, the numbers of its chunks.
Groups = Sequence[range]


def singles(count: int) -> list[range]:
    return [range(i, i + 1) for i in range(count)]


def grouped(sizes: Sequence[Size], row_bytes: int, rows: int = 0) -> list[range]:
    """Groups of the chunks that have these `sizes`. Each group has at least `rows` rows, if that fits a task."""
    if math.isnan(sum(sizes)):
        return singles(len(sizes))
    groups = []
    first = 0
    total: Size = 0
    for i, size in enumerate(sizes):
        if i > first and (total + size) * row_bytes > (GROUP_BYTES if total >= rows else TALL_GROUP_BYTES):
            groups.append(range(first, i))
            first = i
            total = 0
        total += size
    return [*groups, range(first, len(sizes))]


def _even_parts(count: int, parts: int) -> list[range]:
    parts = max(min(parts, count), 1)
    return [range(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def few(groups: Groups, threads: int) -> list[range]:
    """The groups, joined into an equal number for each thread."""
    parts = _even_parts(len(groups), threads * -(-len(groups) // (threads * _MOST_JOINED)))
    return [range(groups[part[0]].start, groups[part[-1]].stop) for part in parts]


def chains(count: int, total_bytes: float, result_bytes: int) -> list[range]:
    """Runs of groups whose results are added one to the next, and so stay on one worker.

    Only the last sum of each run is sent. Together these sums are under a quarter of the matrix, and that share
    falls to 1/32 as rows are added.
    """
    if result_bytes < HEAVY_BYTES:
        return singles(count)
    ratio = (count * 2 * GROUP_BYTES if math.isnan(total_bytes) else total_bytes) / result_bytes
    return _even_parts(count, max(2 * int(math.sqrt(ratio) / 3), int(ratio / 32), 2))


def pieces(groups: Groups, threads: int) -> list[list[range]]:
    """Cut each group into parts that are loaded in parallel, if there are too few groups for the threads.

    This alone depends on the cluster. It moves the loading, and changes no arithmetic.
    """
    parts = -(-4 * threads // len(groups)) if threads > 2 and len(groups) < 2 * threads else 1
    return [[group[part.start : part.stop] for part in _even_parts(len(group), parts)] for group in groups]
