"""The two interfaces of an input: an array that is read by blocks, and a table of named columns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import dask.array as da
import numpy as np

from .._kernels import eps, working_dtype
from .._types import Block, Size
from .boxes import Chunks, Index, Lengths, boxes_within, largest, overlap_factor
from .paths import Location

# The rows of each chunk, or of every chunk, or None to leave them to the input.
RowChunks = tuple[Size, ...] | int | None

# A scan holds about this much at a time, unless a stored chunk is larger.
SCAN_BYTES = 2**24


def replaced(path: str) -> RuntimeError:
    return RuntimeError(f"{path} has been replaced or changed since it was opened. Open it again, and repeat the call.")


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

    @property
    def entry_bytes(self) -> float:
        """The memory that the average entry of a block takes."""
        if self.nonzeros is None:
            return self.dtype.itemsize
        return max(self.nonzeros, 1) * (self.dtype.itemsize + 8) / max(math.prod(self.shape), 1)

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


class Selection(NamedTuple):
    """The columns of a table that make up one matrix, and the dtype of that matrix."""

    positions: Sequence[int]
    dtype: np.dtype


class Table(ABC):
    names: list[Hashable]
    kinds: list[np.dtype | str]  # for each column its dtype, or the name of its type if it does not hold numbers
    vector = False  # whether the table is one column that stands for a 1-D array

    @abstractmethod
    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        """Matrices with the same row chunks, in which a row stays one row of the table. A null becomes NaN."""

    @abstractmethod
    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        """Code for the table without these columns."""

    def matrices(self, wanted: Mapping[str, Sequence[int]], rows: RowChunks = None) -> list[da.Array]:
        """`wanted` has the columns of each matrix, by the name that errors give it."""
        return self._matrices([Selection(part, self._dtype(label, part)) for label, part in wanted.items()], rows)

    def _dtype(self, label: str, positions: Sequence[int]) -> np.dtype:
        if bad := [j for j in positions if isinstance(self.kinds[j], str)]:
            found = ", ".join(f"{self.names[j]!r} ({self.kinds[j]})" for j in bad[:10])
            raise TypeError(
                f"{label} has columns that do not hold numbers: {found}. Encode them as numbers, with astype(float) "
                "if they are numbers kept as objects, or leave them out: "
                f"{self._leaving_out(label, [self.names[j] for j in bad])}."
            )
        return working_dtype(np.result_type(*{self.kinds[j] for j in positions} or [float]), label)

    def precisions(self, names: Sequence[Hashable]) -> list[float] | None:
        """The eps of each of these columns, if they differ."""
        kinds = dict(zip(self.names, self.kinds, strict=True))
        found = [eps(working_dtype(kinds[name])) for name in names]
        return found if len(set(found)) > 1 else None

    def has(self, name: object) -> bool:
        return isinstance(name, Hashable) and name in self.names


def find_columns(names: Sequence[Hashable], wanted: Sequence[Hashable], label: str) -> list[int]:
    places: dict[Hashable, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name, []).append(j)
    for name in wanted:
        if name not in places:
            raise ValueError(f"{label} has no column {name!r}. Its columns are {listed(names)}.")
        if len(places[name]) > 1:
            raise ValueError(f"{label} has several columns called {name!r}. Give each a name of its own.")
    return [places[name][0] for name in wanted]


def listed(names: Sequence[Hashable]) -> str:
    first = ", ".join(map(repr, names[:20]))
    return f"{first} and {len(names) - 20:,} more" if len(names) > 20 else first


def bytes_per_row(selections: Sequence[Selection]) -> int:
    return sum(len(selection.positions) * selection.dtype.itemsize for selection in selections)
