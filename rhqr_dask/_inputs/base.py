"""The interface of an array that is read by blocks. That of a table of named columns is in `table`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from .._types import Block, Size
from .boxes import Chunks, Index, Lengths, boxes_within, largest, overlap_factor
from .paths import Location

# The rows of each chunk, or of every chunk, or None to leave them to the input.
RowChunks = tuple[Size, ...] | int | None

# A scan holds about this much at a time, unless a stored chunk is larger.
SCAN_BYTES = 2**24

# What a sparse block takes for the place of each entry.
INDEX_BYTES = 8


class DamagedError(ValueError):
    """Something stored is not what was written."""


def replaced(path: str) -> RuntimeError:
    return RuntimeError(f"{path} has been replaced or changed since it was opened. Open it again, and repeat the call.")


def absence(count: int, total: int, what: str, name: str, fill: object) -> str | None:
    """A warning if any of an array's chunks are absent. That is legal, but more often the mark of a broken write."""
    if count <= 0:
        return None
    return (
        f"{count:,} of the {total:,} {what} of {name} are absent, and count as its fill value {fill}. That is right if "
        "they hold only that value; otherwise the array was not written to the end."
    )


class Placed(NamedTuple):
    """A block, and its place in the array."""

    box: Index
    block: Block


class Input(ABC):
    """An array that can be read a block at a time. Unless it is in memory it travels to the workers."""

    shape: tuple[int, ...]
    dtype: np.dtype
    in_memory: ClassVar[bool] = False
    parts: tuple["Input", ...] = ()  # the inputs that this one is made of
    nonzeros: int | None = None  # the number of stored entries if the blocks are sparse, and otherwise None
    stored_chunks: tuple[Lengths, ...] = (1, 1)  # for each axis, the lengths that its chunks are multiples of

    @abstractmethod
    def __getitem__(self, index: Index) -> Block: ...

    def files(self) -> Location | None:
        """Where all of the data lies, or None if that is not known."""
        return None

    def stored_bytes(self) -> int | None:
        """The size of the data as it is stored, or None if that is not known."""
        sizes = [part.stored_bytes() for part in self.parts]
        return None if not sizes or None in sizes else sum(filter(None, sizes))

    def unwritten(self) -> str | None:
        """A warning, if parts of the array were never written and count as numbers."""
        return None

    @property
    def entry_bytes(self) -> float:
        """The memory that the average entry of a block takes."""
        if self.nonzeros is None:
            return self.dtype.itemsize
        return max(self.nonzeros, 1) * (self.dtype.itemsize + INDEX_BYTES) / max(math.prod(self.shape), 1)

    @property
    def units(self) -> tuple[Lengths, ...]:
        """For each axis, the lengths of the pieces that cost as much to fetch in part as whole."""
        return (*self.stored_chunks, *[1] * len(self.shape))[: len(self.shape)]

    def fetches(self, chunks: Chunks) -> float:
        """How often the average stored byte is fetched if each of these chunks is read alone."""
        return overlap_factor(self.units, chunks)

    def scan(self, index: Index) -> Iterator[Placed]:
        """A box of whole `units` in small blocks, each stored byte fetched once. A block may overwrite the last."""
        return (Placed(box, self[box]) for box in boxes_within(index, self.units, SCAN_BYTES / self.entry_bytes))

    def scanned_at_once(self) -> int:
        """The bytes of the largest block of a scan."""
        return max(SCAN_BYTES, int(math.prod(map(largest, self.units, self.shape)) * self.entry_bytes))
