"""How the long array of a result is cut into stored chunks, and into the pieces that one task writes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import dask.array as da
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec

from .._inputs import split
from .._kernels.arrays import Array, adjoint
from .._reads.chunk import ROWS
from .._reads.shapes import adjoint_of, as_columns
from .._sketch import check_choice, check_integer
from .format import Dimensions, Member

COMPRESSORS = {"zstd": ZstdCodec, "blosc": BloscCodec, "gzip": GzipCodec}


def _checked_shape(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    sizes = tuple(value) if isinstance(value, tuple | list) else (value,)
    if len(sizes) not in (1, 2):
        raise ValueError(f"{name} must be a number of rows or a pair (rows, columns), not {value!r}.")
    return tuple(check_integer(name, size, 1) for size in sizes)


def _is_regular(sizes: Sequence[int]) -> bool:
    return tuple(sizes) == split(sum(sizes), max(sizes[0], 1))


class Layout(NamedTuple):
    """What the user asked for. A missing number of columns means all of them."""

    chunks: tuple[int, ...] | None
    shards: tuple[int, ...] | None
    compressor: BytesBytesCodec | None

    @classmethod
    def checked(cls, chunks: Any, shards: Any, compressor: Any) -> Layout:
        if compressor is not None and not isinstance(compressor, BytesBytesCodec):
            compressor = COMPRESSORS[check_choice("compressor", compressor, COMPRESSORS)]()
        return cls(_checked_shape("chunks", chunks), _checked_shape("shards", shards), compressor)

    def describe(self) -> dict[str, Any]:
        compressor: Any
        try:
            compressor = self.compressor.to_dict() if self.compressor else None
        except ValueError:  # Blosc in Zarr 3.0, until it has met its array
            compressor = repr(self.compressor)
        return {"chunks": self.chunks, "shards": self.shards, "compressor": compressor}

    def shapes(self, rows: Sequence[int], columns: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
        """The shapes of a stored chunk and shard, for a Q with these Dask chunks."""
        k = max(sum(columns), 1)
        own = max(*rows, 1), columns[0] if columns[0] and _is_regular(columns) else k
        shards = self.shards and (*self.shards, k)[:2]
        chunks = (*self.chunks, k)[:2] if self.chunks else shards or own
        if shards and any(outer % inner for outer, inner in zip(shards, chunks, strict=True)):
            raise ValueError(f"shards={shards} must be a multiple of chunks={chunks} along each axis.")
        return chunks, shards

    def of_member(self, member: Member, ledger: Array) -> dict[str, Any]:
        """The arguments that create its Zarr array."""
        tall = tall_form(member)
        rows = row_chunks(tall, ledger)
        chunks, shards = self.shapes(rows, tall.chunks[1])
        shape = sum(rows), tall.shape[1]
        sizes = {"shape": shape, "chunks": chunks, "shards": shards}
        return {name: size and stored_order(member.dimensions, size) for name, size in sizes.items()} | {
            "dtype": tall.dtype
        }


def _is_flat(dimensions: Dimensions) -> bool:
    """Whether it is long along its columns, as the Vh of a wide matrix is."""
    return dimensions == ("mode", "column")


def tall_form(member: Member) -> da.Array:
    """It as a matrix that is long along its rows."""
    return adjoint_of(member.array) if _is_flat(member.dimensions) else as_columns(member.array)


def stored_order(dimensions: Dimensions, pair: Sequence[Any]) -> tuple[Any, ...]:
    """What holds for the rows and columns of the tall form, for the axes of the member."""
    return tuple(pair[::-1] if _is_flat(dimensions) else pair[: len(dimensions)])


def stored_block(dimensions: Dimensions, block: Array) -> Array:
    return adjoint(block) if _is_flat(dimensions) else block if len(dimensions) == 2 else block[:, 0]


def row_chunks(tall: da.Array, ledger: Array) -> tuple[int, ...]:
    return tuple(map(int, ledger[: tall.numblocks[0], ROWS])) if math.isnan(tall.shape[0]) else tall.chunks[0]


def pieces(unit: Sequence[int], rows: Sequence[int], columns: Sequence[int]) -> tuple[tuple[int, ...], list[slice]]:
    """Row sizes and runs of column chunks that cover whole units: two tasks never write into the same one."""
    step = max(max(rows) // unit[0], 1) * unit[0]
    apart = _is_regular(columns) and columns[0] % unit[1] == 0
    return split(sum(rows), step), [slice(j, j + 1) for j in range(len(columns))] if apart else [slice(0, None)]


class Run(NamedTuple):
    """Pieces, one below the other, that one task writes. Their corner is at `row` and `column`."""

    pieces: range
    span: int
    row: int
    column: int

    @property
    def label(self) -> str:
        return f"{self.pieces[0]}-{self.pieces[-1]}.{self.span}"


def missing_runs(
    tall: da.Array, spans: list[slice], is_done: Callable[[slice, slice], bool], maker: Callable[[int], Any]
) -> list[Run]:
    """The pieces whose rows and columns are not done. Neighbours with the same `maker` are written together."""
    rows, columns = ([0, *accumulate(sizes)] for sizes in tall.chunks)
    runs = []
    for j, span in enumerate(spans):
        across = slice(columns[span.start], columns[-1 if span.stop is None else span.stop])
        states = [(is_done(slice(*ends), across), maker(i)) for i, ends in enumerate(pairwise(rows))]
        for (done, _), neighbours in groupby(range(len(states)), states.__getitem__):
            first, *rest = neighbours
            if not done:
                runs.append(Run(range(first, first + 1 + len(rest)), j, rows[first], across.start))
    return sorted(runs, key=lambda run: run.pieces.start)
