"""What the tasks of a read do around the function that they were given. `Reader` wires them together."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._dask_internals import first_value
from .._kernels.arrays import Array, aligned_empty, narrow
from .._sketch import Part, Psi, SketchSpec
from .._types import Size, is_known
from .blocks import Delivered, lasting
from .chunk import BadEntry, BadEntryError, Chunk, Span, Witness, changed
from .graph import Function, realigned
from .ledger import Ledger, LedgerEntry
from .overlap import overlapped

# The blocks of each chunk of a task. They are loaded as the iterator advances.
Loaded = Iterator[list[Delivered]]


class Subtotal(NamedTuple):
    """What a reduction found in consecutive chunks, and their part of the ledger."""

    value: Any
    ledger: Ledger


class Read(NamedTuple):
    name: str  # no other read has it, not even in a task into which Dask fuses both
    label: str | None  # that of the matrix; None for an intermediate result


@dataclass(frozen=True)
class Assignment:
    """Which chunks a task takes, and what is known of them when the graph is built."""

    first: int  # the number of the first chunk
    start: int | None  # the row at which that chunk starts
    sizes: Sequence[Size]
    spans: list[Span]
    dtype: np.dtype
    storage: str | None  # a name for the storage that the chunks come from, or None for data that a worker holds
    sparse: bool

    def fetch(self, loaded: Loaded) -> Loaded:
        nbytes = sum(self.sizes) * sum(span.width for span in self.spans) * self.dtype.itemsize
        return overlapped(loaded, self.storage, nbytes) if self.storage and is_known(nbytes) else loaded

    def open(self, loaded: Loaded, ledger: Ledger | None, entries: list[LedgerEntry]) -> Iterator[Chunk]:
        """The chunks. Each adds its entry for the new ledger to `entries`, and fills it in as it is used."""
        start = ledger.rows_before(self.first) if self.start is None and ledger else self.start
        offset = 0
        for index, rows in enumerate(self.sizes, self.first):
            own_start = None if start is None else start + offset
            chunk = Chunk(next(loaded), self.spans, self.dtype, index, own_start, self.sparse)
            chunk.expect(None if self.start is None else int(rows), ledger[index] if ledger else None)
            chunk.offset = offset
            offset += chunk.rows
            entries.append(chunk.entry)
            yield chunk


def reduce(leaf: Function, task: Assignment, loaded: Loaded, ledger: Ledger | None, done: bool, *args: Any) -> Subtotal:
    """leaf(chunks, *args), unless the work is `done`. Loading is lazy, so then nothing is read."""
    if done and ledger:
        return Subtotal(None, Ledger(ledger.table[task.first :][: len(task.sizes)]))
    entries: list[LedgerEntry] = []
    try:
        value = leaf(task.open(task.fetch(loaded), ledger, entries), *args)
    except BadEntryError as error:
        if error.entry.chunk is None:
            raise
        # Its row in the matrix is known only at the root, once the chunks before it have been counted.
        value = error.entry
    return Subtotal(value, Ledger.of(entries))


def join(join_values: Function, parts: list[Subtotal], at_root_of: Read | None = None) -> Subtotal:
    """Join subtotals. A bad entry, or the None of a skipped read, is passed up the tree in place of a value."""
    values = [part.value for part in parts]
    instead = [value for value in values if value is None or isinstance(value, BadEntry)]
    total = Subtotal(instead[0] if instead else join_values(values), Ledger.joined([part.ledger for part in parts]))
    return finish(total, at_root_of) if at_root_of else total


def join_onto(join_values: Function, before: Subtotal, function: Callable[..., Subtotal], *args: object) -> Subtotal:
    return join(join_values, [before, function(*args)])


def carry_on(before: Subtotal, function: Callable[..., Subtotal], *args: object) -> Subtotal:
    """function(*args, value), where the value is that of the chunks before, which the result includes."""
    if isinstance(before.value, BadEntry):
        return before
    value, ledger = function(*args, before.value)
    return Subtotal(value, Ledger.joined([before.ledger, ledger]))


def finish(total: Subtotal, read: Read) -> Subtotal:
    """The checks at the root of a reduction."""
    if isinstance(entry := total.value, BadEntry):
        raise BadEntryError(entry._replace(row=total.ledger.rows_before(entry.chunk) + entry.row, chunk=None))
    require_as_before(total.ledger, read)
    return total


def require_as_before(ledger: Ledger, read: Read, first: int = 0) -> None:
    """Dask repeats the tasks of a lost worker. They must find the same data, or old and new results would mix.

    The ledger starts at the chunk `first`.
    """
    if read.label is not None:
        before = first_value((read.name, first, len(ledger.table)), ledger)
        if (chunk := ledger.first_change(before)) is not None:
            raise changed(read.label, first + chunk)


def multiplied(task: Assignment, loaded: Loaded, ledger: Ledger | None, M: Array) -> Loaded:
    """Each chunk times M."""
    M = realigned(M)  # the task sees only this generator
    for chunk in task.open(loaded, ledger, []):
        result = np.empty((chunk.rows, M.shape[1]), chunk.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for row, piece in chunk.pieces(0):
                result[row : row + piece.shape[0]] = piece @ M
        yield [narrow(result, result.dtype, "A product with the matrix")]


def unpacked(chunks: list[list[Delivered]], unpack: Callable[[object], Delivered] | None) -> Loaded:
    return (blocks if unpack is None else list(map(unpack, blocks)) for blocks in chunks)


def load(task: Assignment, loaded: Loaded, ledger: Ledger | None, *gate: object) -> list[list[Delivered]]:
    return lasting(task.fetch(loaded))


def map_group(function: Function, task: Assignment, loaded: Loaded, ledger: Ledger | None, *args: object) -> list:
    return [function(chunk, *args) for chunk in task.open(task.fetch(loaded), ledger, [])]


def map_chunk(function: Function, task: Assignment, loaded: Loaded, ledger: Ledger | None, *args: object) -> object:
    return map_group(function, task, loaded, ledger, *args)[0]


def watch_group(
    witness: Witness, function: Callable[..., Array], task: Assignment, loaded: Loaded, ledger: Ledger, *args: object
) -> list[Array]:
    """As `map_group`, for a function that shows its tiles to the witness of each chunk."""
    results = []
    for chunk in task.open(task.fetch(loaded), ledger, []):
        chunk.witness = witness
        results.append(function(chunk, *args))
        witness.formed(chunk, results[-1])
    witness.finish()
    return results


def watch_chunk(
    witness: Witness, function: Callable[..., Array], task: Assignment, loaded: Loaded, ledger: Ledger, *args: object
) -> Array:
    return watch_group(witness, function, task, loaded, ledger, *args)[0]


def map_joined(
    function: Function, task: Assignment, loaded: Loaded, ledger: Ledger, columns: int, dtype: np.dtype, *args: object
) -> Array:
    """The results for all chunks in one array."""
    result = aligned_empty((int(sum(task.sizes)), columns), dtype)
    for chunk in task.open(task.fetch(loaded), ledger, []):
        chunk.room = result[chunk.offset : chunk.offset + chunk.rows]
        if (rows := function(chunk, *args)) is not chunk.room:
            chunk.room[...] = rows
    return result


def rounding(function: Callable, dtype: np.dtype, label: str, *args: object) -> Array:
    return narrow(function(*args), dtype, label)


def add_up(values: Sequence[Array]) -> Array:
    return functools.reduce(np.add, values)


def count(chunks: Iterator[Chunk]) -> int:
    return sum(chunk.rows for chunk in chunks)


def require_tall(n: int, m: int) -> int:
    """n, if it is m or more. With unknown chunk sizes the factors were declared for a tall matrix."""
    if n < m:
        raise ValueError(
            f"The matrix turned out to have {n} rows, fewer than its {m} columns, and its chunk sizes were "
            "unknown when the shapes of its factors were set. Call its compute_chunk_sizes() first."
        )
    return n


def psi_for(spec: SketchSpec, ledger: Ledger) -> Psi:
    return spec.psi(require_tall(ledger.rows_before(), spec.m))


def sketch(chunks: Iterator[Chunk], psi: Psi, width: int, dtype: np.dtype) -> Part:
    return psi.part((piece for chunk in chunks for piece in chunk.pieces()), width, dtype)
