"""How Q is cut into stored chunks, and into the pieces that one task writes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import dask.array as da
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec

from .._inputs import split
from .._sketch import check_choice, check_integer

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
        compressor = self.compressor.to_dict() if self.compressor else None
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


def missing_runs(Q: da.Array, spans: list[slice], labels: Iterable[str], maker: Callable[[int], Any]) -> list[Run]:
    """The pieces that no run in `labels` covers. Neighbours with the same `maker` are written together."""
    done: set[tuple[int, int]] = set()
    for label in labels:
        if found := re.fullmatch(r"(\d+)(?:-(\d+))?\.(\d+)", label):
            done.update((i, int(found[3])) for i in range(int(found[1]), int(found[2] or found[1]) + 1))
    rows, columns = ([0, *accumulate(sizes)] for sizes in Q.chunks)
    runs = []
    for j, span in enumerate(spans):
        states = [((i, j) in done, maker(i)) for i in range(Q.numblocks[0])]
        for (finished, _), neighbours in groupby(range(len(states)), states.__getitem__):
            found_pieces = list(neighbours)
            if not finished:
                runs.append(
                    Run(range(found_pieces[0], found_pieces[-1] + 1), j, rows[found_pieces[0]], columns[span.start])
                )
    return sorted(runs, key=lambda run: run.pieces.start)
