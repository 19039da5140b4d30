"""Which consecutive row chunks share a task. That depends on the chunks alone, never on the cluster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

# Small chunks are taken together, up to this much per task: a task and its partial result can outweigh them.
GROUP_BYTES = 2**25

# A group grows beyond that, up to this, to reach the rows that were asked for.
TALL_GROUP_BYTES = 2**27


def singles(count: int) -> list[range]:
    return [range(i, i + 1) for i in range(count)]


def grouped(sizes: Sequence[Any], row_bytes: int, rows: int = 0) -> list[range]:
    """Groups of chunks with these numbers of rows, each of `rows` rows or more where it can be."""
    if math.isnan(sum(sizes)):
        return singles(len(sizes))
    groups, first, total = [], 0, 0
    for i, size in enumerate(sizes):
        if i > first and (total + size) * row_bytes > (GROUP_BYTES if total >= rows else TALL_GROUP_BYTES):
            groups.append(range(first, i))
            first, total = i, 0
        total += size
    return [*groups, range(first, len(sizes))]


def heights(sizes: Sequence[Any], groups: Sequence[range]) -> list[Any]:
    return [sum(sizes[group.start : group.stop]) for group in groups]
