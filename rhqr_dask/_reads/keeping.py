"""Chunks that outlast the task that loaded them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .blocks import in_memory


def _owner(block: np.ndarray) -> np.ndarray:
    while isinstance(block.base, np.ndarray):
        block = block.base
    return block


def lasting(chunks: Iterable[list[Any]]) -> list[list[Any]]:
    """The blocks of the chunks, in memory. A view that would keep a larger array or a file alive is copied."""
    kept = [[in_memory(block) for block in blocks] for blocks in chunks]
    used: dict[int, int] = {}
    for block in (block for blocks in kept for block in blocks if isinstance(block, np.ndarray)):
        used[id(_owner(block))] = used.get(id(_owner(block)), 0) + block.nbytes

    def compact(block: Any) -> Any:
        if not isinstance(block, np.ndarray):
            return block
        owner = _owner(block)
        return block.copy() if isinstance(owner, np.memmap) or owner.nbytes > 1.1 * used[id(owner)] + 64 else block

    return [[compact(block) for block in blocks] for blocks in kept]
