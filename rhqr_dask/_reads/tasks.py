"""What the tasks of a read do around the function that they were given. `wiring` wires them together."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array, aligned_empty, narrow
from .._sketch import Part, Psi, SketchSpec
from .chunk import ROWS, Chunk, Columns
from .keeping import lasting
from .overlap import overlapped

Loaded = Iterator[list[Any]]


class Subtotal(NamedTuple):
    """What a reduction found in consecutive chunks, and their rows of the ledger."""

    value: Any
    ledger: Array


@dataclass(frozen=True)
class Place:
    """Which chunks a task takes, and what is known of them when the graph is built."""

    first: int
    start: int | None
    sizes: Sequence[int | None]
    columns: Sequence[Columns]
    dtype: np.dtype
    storage: str | None
    """The same for tasks that bring in chunks from the same place; None for data that a worker holds."""
    sparse: bool = True

    def fetch(self, loaded: Loaded) -> Loaded:
        if self.storage is None or None in self.sizes:
            return loaded
        nbytes = sum(filter(None, self.sizes)) * sum(part.width for part in self.columns) * self.dtype.itemsize
        return overlapped(loaded, self.storage, nbytes)

    def open(self, loaded: Loaded, ledger: Array | None, records: list[Any]) -> Iterator[Chunk]:
        """The chunks. Their records are filled in as they are used."""
        start = self.start
        if start is None and ledger is not None:
            start = int(ledger[: self.first, ROWS].sum())
        offset = 0
        for index, rows in enumerate(self.sizes, self.first):
            first = None if start is None else start + offset
            chunk = Chunk(next(loaded), self.columns, self.dtype, index, first, self.sparse)
            chunk.expect(rows, None if ledger is None else ledger[index])
            chunk.offset, offset = offset, offset + chunk.rows
            records.append(chunk.record)
            yield chunk


def reduce(leaf: Callable[..., Any], place: Place, loaded: Loaded, ledger: Array | None, *args: Any) -> Subtotal:
    records: list[Any] = []
    value = leaf(place.open(place.fetch(loaded), ledger, records), *args)
    return Subtotal(value, np.array(records, np.uint64).reshape(len(place.sizes), 3))


def reduce_unless(
    leaf: Callable[..., Any], place: Place, loaded: Loaded, ledger: Array, done: bool, *args: Any
) -> Subtotal:
    """Loading is lazy, so nothing is read if the work is `done`."""
    if done:
        return Subtotal(None, ledger[place.first :][: len(place.sizes)])
    return reduce(leaf, place, loaded, ledger, *args)


def onto(
    join_values: Callable[[list[Any]], Any], before: Subtotal, function: Callable[..., Subtotal], *args: Any
) -> Subtotal:
    return join(join_values, [before, function(*args)])


def multiplied(place: Place, loaded: Loaded, ledger: Array | None, M: Array) -> Loaded:
    """Each chunk times M."""
    for chunk in place.open(loaded, ledger, []):
        result = np.empty((chunk.rows, M.shape[1]), chunk.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for row, piece in chunk.pieces(0):
                result[row : row + piece.shape[0]] = piece @ M
        yield [narrow(result, result.dtype, "A product with the matrix")]


def chained(pieces: list[list[list[Any]]]) -> Loaded:
    return (blocks for piece in pieces for blocks in piece)


def unpacked(chunks: list[list[Any]], unpack: Callable[[Any], Any] | None) -> Loaded:
    return (blocks if unpack is None else list(map(unpack, blocks)) for blocks in chunks)


def load(place: Place, loaded: Loaded, ledger: Array | None, *gate: Any) -> list[list[Any]]:
    return lasting(place.fetch(loaded))


def map_group(
    function: Callable[..., Any], place: Place, loaded: Loaded, ledger: Array | None, *args: Any
) -> list[Any]:
    return [function(chunk, *args) for chunk in place.open(place.fetch(loaded), ledger, [])]


def map_joined(
    function: Callable[..., Array],
    place: Place,
    loaded: Loaded,
    ledger: Array | None,
    columns: int,
    dtype: np.dtype,
    *args: Any,
) -> Array:
    """The results for all chunks in one array."""
    result = aligned_empty((sum(filter(None, place.sizes)), columns), dtype)
    for chunk in place.open(place.fetch(loaded), ledger, []):
        chunk.room = result[chunk.offset : chunk.offset + chunk.rows]
        if (rows := function(chunk, *args)) is not chunk.room:
            chunk.room[...] = rows
    return result


def rounding(function: Callable[..., Array], dtype: np.dtype, label: str, *args: Any) -> Array:
    return narrow(function(*args), dtype, label)


def map_chunk(*args: Any) -> Any:
    return map_group(*args)[0]


def join(join_values: Callable[[list[Any]], Any], parts: list[Subtotal]) -> Subtotal:
    value = None if parts[0].value is None else join_values([part.value for part in parts])
    return Subtotal(value, np.concatenate([part.ledger for part in parts]))


def add_up(values: list[Any]) -> Any:
    return functools.reduce(np.add, values)


def count(chunks: Iterator[Chunk]) -> int:
    return sum(chunk.rows for chunk in chunks)


def sizes_only(ledger: Array) -> Array:
    return ledger * np.array([1, 0, 0], np.uint64)


def total_rows(ledger: Array) -> int:
    return int(ledger[:, ROWS].sum())


def require_tall(n: int, m: int) -> int:
    """With unknown chunk sizes the factors were declared as those of a tall matrix."""
    if n < m:
        raise ValueError(
            f"The matrix turned out to have {n} rows, fewer than its {m} columns, and its chunk sizes were "
            "unknown when the shapes of its factors were set. Call its compute_chunk_sizes() first."
        )
    return n


def psi_for(spec: SketchSpec, ledger: Array) -> Psi:
    return spec.psi(require_tall(total_rows(ledger), spec.m))


def sketch(chunks: Iterator[Chunk], psi: Psi, width: int, dtype: np.dtype) -> Part:
    return psi.part((piece for chunk in chunks for piece in chunk.pieces()), width, dtype)
