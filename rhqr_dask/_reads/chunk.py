"""A row chunk as a task sees it: checked, converted and fingerprinted one tile at a time."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from .._inputs import RawRows
from .._kernels import fingerprint, fingerprint_widened
from .._kernels.arrays import Array, aligned_empty, tile_rows
from .._types import Block, SparseMatrix
from .blocks import Delivered, Fresh, as_block, cut, join_blocks, join_sparse, rows_of
from .ledger import LedgerEntry


class Span(NamedTuple):
    """The columns that one block of a row chunk covers. `label` is the user's name for the matrix."""

    label: str | None  # None for an intermediate result
    first: int
    width: int
    transposed: bool = False


def names_of(spans: Sequence[Span]) -> str | None:
    return " or ".join(dict.fromkeys(span.label for span in spans if span.label)) or None


class BadEntry(NamedTuple):
    label: str | None
    row: int
    column: int
    value: str
    alone: bool = True  # whether the matrix has this one column only
    chunk: int | None = None  # the row chunk within which `row` is counted, if it is unknown where that chunk starts

    @property
    def where(self) -> str:
        return f"row {self.row}" if self.chunk is None else f"row {self.row} of row chunk {self.chunk}"

    def __str__(self) -> str:
        text = (
            f"{self.label} has {self.value} at {self.where}, column {self.column}. Drop or fill such entries "
            "first, for example with dask.array.nan_to_num, dask.array.ma.filled, or a data frame's dropna."
        )
        if self.label == "b" and not self.alone:
            text += f" To solve for the other columns, pass numpy.delete(b, {self.column}, axis=1)."
        return text


class BadEntryError(ValueError):
    @property
    def entry(self) -> BadEntry:
        return self.args[0]


def changed(label: str | None, index: int) -> RuntimeError:
    if label is None:
        return RuntimeError(
            f"Chunk {index} of an intermediate result came out with other rounding errors when it was computed "
            "again, and the matrix is too ill conditioned for that. The workers' CPUs or BLAS libraries "
            "probably differ. Use identical workers, or give all of them the same OPENBLAS_CORETYPE. To resume a "
            "run, use the kind of machine that began it, or start again with overwrite=True in place of resume=True."
        )
    # Matrices that are persisted apart may each get their own order of rows.
    fix = "persist the one array or data frame that they are cut from" if " or " in label else f"call {label}.persist()"
    return RuntimeError(
        f"{label} changed between two reads (row chunk {index}). It is read more than once, so it must give the "
        f"same values each time. Stop whatever writes to it, or first {fix}."
    )


class Witness(Protocol):
    """Watches one task turn its chunks into the rows of another matrix."""

    def before(self, tile: Array) -> None:
        """A tile, which its result may overwrite."""

    def after(self, rows: Array) -> None:
        """The result for that tile."""

    def formed(self, chunk: "Chunk", result: Array) -> None:
        """The result for a whole chunk."""

    def finish(self) -> None:
        """All chunks are done, and no result has left the task yet."""


class Chunk:
    """One row chunk inside a task. `entry` has what earlier reads found, and this read checks it or fills it in.

    The chunk's first row is row `start` of the matrix, if that is known, and row `offset` of its task's chunks.
    """

    def __init__(
        self, blocks: list[Delivered], spans: list[Span], dtype: np.dtype, index: int, start: int | None, sparse: bool
    ) -> None:
        """Without `sparse`, sparse blocks are used and fingerprinted as dense ones, as in format version 1."""
        self._blocks = [block if isinstance(block, RawRows) else as_block(block) for block in blocks[: len(spans)]]
        self._spans = spans
        self._label = names_of(spans)
        self._scanned = False  # whether it has been checked and fingerprinted, so that `tiles` need not do so again
        self._sparse = sparse and scipy.sparse.issparse(self._blocks[0])
        self._fresh = blocks[0].array if len(spans) == 1 and isinstance(blocks[0], Fresh) else None
        self.beside = [as_block(block) for block in blocks[len(spans) :]]  # the unchecked blocks of `Reader.beside`
        self.dtype = dtype
        self.index = index
        self.start = start
        self.offset = 0
        self.width = sum(span.width for span in spans)
        self.rows: int = self._blocks[0].shape[0]
        self.entry = LedgerEntry(self.rows)
        self.room: Array | None = None  # where the task wants the result for this chunk
        self.witness: Witness | None = None

    def expect(self, rows: int | None, entry: LedgerEntry | None) -> None:
        """Check the blocks against the rows that were declared, and against what an earlier read found."""
        self.entry = entry or self.entry
        if self.entry.rows != self.rows:
            raise changed(self._label, self.index)
        for block, span in zip(self._blocks, self._spans, strict=True):
            if block.shape != (shape := (self.rows if rows is None else rows, span.width)):
                raise ValueError(
                    f"Row chunk {self.index} of {span.label} holds a block of shape {block.shape} where "
                    f"{shape} belongs. Check its declared chunks, or call {span.label}.compute_chunk_sizes()."
                )
        if any(block.shape[0] != self.rows for block in self.beside):
            raise ValueError(
                f"The rows of {self._spans[0].label} do not line up with those of the factorization in chunk "
                f"{self.index}. Call compute_chunk_sizes() on both it and the factored matrix first."
            )

    def spare(self) -> Array | None:
        """Memory for a result of the chunk's shape: `room` if the task set one, else the chunk if it is Fresh.

        It must start on a cache line, as that from `aligned_empty` does.
        """
        block = self._fresh if self.room is None else self.room
        if block is None or block.dtype != self.dtype or block.ctypes.data % 64:
            return None
        return block if block.flags.c_contiguous and block.flags.writeable else None

    def tiles(
        self, start: int | None = None, *, gaps: bool = False, single: bool = False
    ) -> Iterator[tuple[int, Array]]:
        """Each tile with its first row, counted from `start` (by default, where the chunk starts).

        A tile may overwrite the one before. With `gaps` it may hold NaN, which also stands for masked entries.
        With `single`, float32 is not converted to the float64 of the arithmetic. That changes no fingerprint.
        """
        start = (self.start or 0) if start is None else start
        step = tile_rows(self.width, self.dtype)
        state = 1
        sparse = self._matrix is not None
        single = single and self.dtype == np.float64 and all(block.dtype == np.float32 for block in self._blocks)
        dtype = np.dtype(np.float32) if single else self.dtype
        buffer = aligned_empty((min(step, self.rows), self.width), dtype)
        cuts = zip(*(cut(block, step) for block in self._blocks), strict=True)
        for row, parts in zip(range(0, self.rows, step), cuts, strict=True):
            tile = join_blocks(parts, dtype, buffer)
            if not self._scanned:
                state, finite = (fingerprint_widened if single else fingerprint)(tile, state)
                if not finite and (bad := np.isinf(tile) if gaps else ~np.isfinite(tile)).any():
                    raise self._not_finite(row, tile, bad)
            yield start + row, tile
        if not self._scanned and not sparse:
            self._note_fingerprint(state)
            # Rows that come from a file anew each time must be checked each time.
            self._scanned = not any(isinstance(block, RawRows) for block in self._blocks)

    @functools.cached_property
    def _matrix(self) -> SparseMatrix | None:
        """A sparse chunk as one checked CSR matrix, which may have narrow dense blocks such as b. Otherwise None."""
        if not self._sparse or (matrix := join_sparse(self._blocks, self.dtype)) is None:
            return None
        state, self._scanned = fingerprint(matrix.data, 1)
        for numbers in (matrix.indices, matrix.indptr):
            state, _ = fingerprint(np.ascontiguousarray(numbers).view(f"f{numbers.itemsize}"), state)
        self._note_fingerprint(state)
        return matrix

    def pieces(
        self, start: int | None = None, *, gaps: bool = False, sparse_gaps: bool = False
    ) -> Iterator[tuple[int, Block]]:
        """As `tiles`, but a sparse chunk without gaps comes as one CSR matrix. With `sparse_gaps`, so does any."""
        if self._matrix is not None and (self._scanned or (sparse_gaps and not np.isinf(self._matrix.data).any())):
            return iter([((self.start or 0) if start is None else start, self._matrix)])
        return self.tiles(start, gaps=gaps)

    def whole(self) -> Array:
        """All rows, checked, in a new array."""
        X = np.empty((self.rows, self.width), self.dtype)
        for row, tile in self.tiles(0):
            X[row : row + len(tile)] = tile
        return X

    def peek(self, rows: range) -> Array:
        """Some rows, unchecked. They may guide a computation, but not enter its result."""
        return join_blocks([rows_of(block, rows) for block in self._blocks], self.dtype)

    def derived(self, value: int) -> None:
        """Note the fingerprint of something computed from this chunk that a later read computes again."""
        if self.entry.derived not in (0, value):
            raise changed(None, self.index)
        self.entry.derived = value

    def forget_derived(self) -> None:
        """What `derived` has noted will not be used."""
        self.entry.derived = 0

    def _note_fingerprint(self, value: int) -> None:
        if self.entry.fingerprint not in (0, value):
            raise changed(self._label, self.index)
        self.entry.fingerprint = value

    def bad_entry(self, row: int, column: int, value: str) -> BadEntryError:
        """The error for the entry at this row and column of the chunk. `value` is a phrase such as "a NaN"."""
        for block, span in zip(self._blocks, self._spans, strict=True):
            if column < span.width:
                if isinstance(block, np.ma.MaskedArray) and block[row, column] is np.ma.masked:
                    value = "a masked entry"
                break
            column -= span.width
        place = (self.start or 0) + row, span.first + column
        row, column = place[::-1] if span.transposed else place
        alone = not span.first and sum(other.width for other in self._spans if other.label == span.label) == 1
        chunk = self.index if self.start is None else None
        return BadEntryError(BadEntry(span.label, row, column, value, alone, chunk))

    def _not_finite(self, first: int, tile: Array, bad: Array) -> Exception:
        if self.entry.fingerprint and self._matrix is None:
            return changed(self._label, self.index)
        row, column = map(int, np.argwhere(bad)[0])
        return self.bad_entry(first + row, column, "a NaN" if np.isnan(tile[row, column]) else "an infinity")
