"""What one read of a matrix leaves for the next: the rows and fingerprints of each chunk."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from .._kernels import Array


@dataclass
class LedgerEntry:
    """What is known of one row chunk. A fingerprint of 0 means that none has been taken."""

    rows: int
    fingerprint: int = 0  # the checksum of the chunk's values
    derived: int = 0  # the checksum of the chunk's rows of a fragile basis, which every read computes again


@dataclass(frozen=True)
class Ledger:
    """A LedgerEntry for each row chunk, kept as the rows of a uint64 table. That table is what checkpoints hold."""

    table: Array

    @classmethod
    def of(cls, entries: Iterable[LedgerEntry]) -> Self:
        return cls(np.array([(e.rows, e.fingerprint, e.derived) for e in entries], np.uint64).reshape(-1, 3))

    @classmethod
    def of_columns(cls, sizes: Array, fingerprints: Array | int = 0) -> Self:
        table = np.zeros((len(sizes), 3), np.uint64)
        table[:, 0] = sizes
        table[:, 1] = fingerprints
        return cls(table)

    @classmethod
    def joined(cls, ledgers: Sequence[Self]) -> Self:
        """One ledger from the ledgers of consecutive parts of a matrix."""
        return cls(np.concatenate([ledger.table for ledger in ledgers]))

    @classmethod
    def side_by_side(cls, ledgers: Sequence[Self]) -> Self:
        """One ledger from the ledgers of strips of columns, which were read apart."""
        table = np.sum([ledger.table for ledger in ledgers], axis=0)
        table[:, 0] = ledgers[0].sizes
        return cls(table)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.table, dtype)

    def __getitem__(self, chunk: int) -> LedgerEntry:
        return LedgerEntry(*self.table[chunk].tolist())

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rows of each chunk."""
        return tuple(self.table[:, 0].tolist())

    @property
    def fingerprints(self) -> Array:
        return self.table[:, 1]

    def rows_before(self, chunk: int | None = None) -> int:
        """The row at which this chunk starts. Without a chunk, the number of all rows."""
        return int(self.table[:chunk, 0].sum())

    def first_change(self, other: Self) -> int | None:
        """The first chunk that has other rows or values in the other ledger, or None if there is none."""
        if len(self.table) != len(other.table):
            return 0
        differs = (self.table[:, :2] != other.table[:, :2]).any(axis=1)
        return int(np.argmax(differs)) if differs.any() else None
