"""A row chunk as a task sees it: checked, converted and fingerprinted one tile at a time."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._inputs.zarr.raw import RawRows
from .._kernels.arrays import Array, aligned_empty, tile_rows
from .._kernels.fingerprint import fingerprint
from .blocks import Fresh, as_block, cut, join_blocks, join_sparse

# The columns of a ledger, which has a row per chunk. A fingerprint of 0 means that none was taken.
ROWS, READ, DERIVED = range(3)


class Columns(NamedTuple):
    """Where one block of a row chunk lies in the matrix that the user knows as `label`."""

    label: str | None  # None for an intermediate result
    first: int
    width: int
    transposed: bool = False


class BadEntry(NamedTuple):
    label: str | None
    row: int
    column: int
    value: str
    alone: bool = True
    """Whether its matrix has no other column."""

    def __str__(self) -> str:
        text = (
            f"{self.label} has {self.value} at row {self.row}, column {self.column}. Drop or fill such entries "
            "first, for example with dask.array.nan_to_num, dask.array.ma.filled, or a data frame's dropna."
        )
        if self.label == "b" and not self.alone:
            text += f" To solve for the other columns, pass numpy.delete(b, {self.column}, axis=1)."
        return text


class BadEntryError(ValueError):
    """Its one argument is a BadEntry."""


def _changed(label: str | None, index: int) -> RuntimeError:
    if label is None:
        return RuntimeError(
            f"Chunk {index} of an intermediate result came out with other rounding errors when it was computed "
            "again, and the matrix is too ill conditioned for that. The workers' CPUs or BLAS libraries "
            "probably differ. Use identical workers, or give all of them the same OPENBLAS_CORETYPE."
        )
    # Matrices that are persisted apart may each get their own order of rows.
    fix = "persist the one array or data frame that they are cut from" if " or " in label else f"call {label}.persist()"
    return RuntimeError(
        f"{label} changed between two reads (row chunk {index}). It is read more than once, so it must give the "
        f"same values each time. Stop whatever writes to it, or first {fix}."
    )


class Chunk:
    """`record` starts as what earlier reads found, and is checked or filled in as this read goes on.

    The chunk's first row is row `start` of the matrix, if that is known, and row `offset` of its task's chunks.
    """

    def __init__(
        self,
        blocks: list[Any],
        columns: Sequence[Columns],
        dtype: np.dtype,
        index: int,
        start: int | None,
        sparse: bool = True,
    ) -> None:
        """Without `sparse`, sparse blocks are used and fingerprinted as dense ones, as in format version 1."""
        self._blocks = [block if isinstance(block, RawRows) else as_block(block) for block in blocks[: len(columns)]]
        self._columns, self._scanned = columns, False
        self._sparse = sparse and scipy.sparse.issparse(self._blocks[0])
        self.beside = [as_block(block) for block in blocks[len(columns) :]]
        self.dtype, self.index, self.start = dtype, index, start
        self.width = sum(part.width for part in columns)
        self.rows = self._blocks[0].shape[0]
        self.record, self.offset = [self.rows, 0, 0], 0
        self.room: Array | None = None
        self._fresh = len(columns) == 1 and isinstance(blocks[0], Fresh)

    @property
    def _labels(self) -> str | None:
        return " or ".join(dict.fromkeys(part.label for part in self._columns if part.label)) or None

    def expect(self, rows: int | None, record: Array | None) -> None:
        if record is not None:
            self.record = [int(value) for value in record]
            if self.record[ROWS] != self.rows:
                raise _changed(self._labels, self.index)
        for block, part in zip(self._blocks, self._columns, strict=True):
            if block.shape != (shape := (self.rows if rows is None else rows, part.width)):
                raise ValueError(
                    f"Row chunk {self.index} of {part.label} holds a block of shape {block.shape} where "
                    f"{shape} belongs. Check its declared chunks, or call {part.label}.compute_chunk_sizes()."
                )
        if any(block.shape[0] != self.rows for block in self.beside):
            raise ValueError(
                f"The rows of {self._columns[0].label} do not line up with those of the factorization in chunk "
                f"{self.index}. Call compute_chunk_sizes() on both it and the factored matrix first."
            )

    def spare(self) -> Array | None:
        """An array for a result of the chunk's shape: its `room`, or the chunk itself if that may be overwritten."""
        block: Any = self._blocks[0] if self.room is None and self._fresh else self.room
        usable = block is not None and block.dtype == self.dtype and block.flags.c_contiguous and block.flags.writeable
        return block if usable and block.ctypes.data % 64 == 0 else None

    def tiles(self, start: int | None = None, *, gaps: bool = False) -> Iterator[tuple[int, Array]]:
        """Each tile with its first row, counted from `start` (by default, where the chunk starts).

        A tile may overwrite the one before. With `gaps` it may hold NaN, which also stands for masked entries.
        """
        start = (self.start or 0) if start is None else start
        step, state = tile_rows(self.width, self.dtype), 1
        sparse = self._matrix is not None
        buffer = aligned_empty((min(step, self.rows), self.width), self.dtype)
        cuts = zip(*(cut(block, step) for block in self._blocks), strict=True)
        for row, parts in zip(range(0, self.rows, step), cuts, strict=True):
            tile = join_blocks(parts, self.dtype, buffer)
            if not self._scanned:
                state, finite = fingerprint(tile, state)
                if not finite and (bad := np.isinf(tile) if gaps else ~np.isfinite(tile)).any():
                    raise self._bad_entry(row, tile, bad)
            yield start + row, tile
        if not self._scanned and not sparse:
            self._compare(READ, state, self._labels)
            # Rows that come from a file anew each time must be checked each time.
            self._scanned = not any(isinstance(block, RawRows) for block in self._blocks)

    @functools.cached_property
    def _matrix(self) -> Any:
        """A sparse chunk as one checked CSR matrix, which may have narrow dense blocks such as b. Otherwise None."""
        if not self._sparse or (matrix := join_sparse(self._blocks, self.dtype)) is None:
            return None
        state, self._scanned = fingerprint(matrix.data, 1)
        for numbers in (matrix.indices, matrix.indptr):
            state, _ = fingerprint(np.ascontiguousarray(numbers).view(f"f{numbers.itemsize}"), state)
        self._compare(READ, state, self._labels)
        return matrix

    def pieces(self, start: int | None = None, *, gaps: bool = False) -> Iterator[tuple[int, Any]]:
        """As `tiles`, but a sparse chunk without gaps comes as one CSR matrix."""
        if self._matrix is not None and self._scanned:
            return iter([((self.start or 0) if start is None else start, self._matrix)])
        return self.tiles(start, gaps=gaps)

    def whole(self) -> Array:
        """All rows, checked, in a new array."""
        X = np.empty((self.rows, self.width), self.dtype)
        for row, tile in self.tiles(0):
            X[row : row + len(tile)] = tile
        return X

    def derived(self, value: int) -> None:
        """Note the fingerprint of something computed from this chunk that a later read computes again."""
        self._compare(DERIVED, value, None)

    def _compare(self, column: int, value: int, label: str | None) -> None:
        if self.record[column] not in (0, value):
            raise _changed(label, self.index)
        self.record[column] = value

    def _bad_entry(self, first: int, tile: Array, bad: Array) -> Exception:
        if self.record[READ] and self._matrix is None:
            return _changed(self._labels, self.index)
        row, column = map(int, np.argwhere(bad)[0])
        value = "a NaN" if np.isnan(tile[row, column]) else "an infinity"
        for block, part in zip(self._blocks, self._columns, strict=True):
            if column < part.width:
                if np.ma.isMaskedArray(block) and block[first + row, column] is np.ma.masked:
                    value = "a masked entry"
                break
            column -= part.width
        row, column = (self.start or 0) + first + row, part.first + column
        if part.transposed:
            row, column = column, row
        alone = not part.first and sum(other.width for other in self._columns if other.label == part.label) == 1
        return BadEntryError(BadEntry(part.label, row, column, value, alone))
