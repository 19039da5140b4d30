"""How the long array of a result is cut into stored chunks."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import dask.array as da
import numpy as np
from dask.utils import format_bytes
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec
from zarr.storage import MemoryStore

from .._inputs import cell_counts
from .._inputs.chunking import CHUNK_BYTES, MOST_CHUNKS
from .._kernels import Array, adjoint
from .._reads import Ledger, adjoint_of, as_columns, local_memory, workers
from .._sketch import check_choice, check_integer
from .._types import Json, is_known
from .checksums import write_block
from .format import Dimensions, Member, Shapes, create_array
from .keys import StoreKeys

T = TypeVar("T")

COMPRESSORS = {"zstd": ZstdCodec, "blosc": BloscCodec, "gzip": GzipCodec}

# The bytes of the largest chunk that these codecs take, by the names of their classes.
_CODEC_LIMITS = {"BloscCodec": 2**31 - 17, "Blosc": 2**31 - 17, "LZ4": 0x7E000000}

# Zarr visits every chunk of a shard whenever it writes the shard, and a reader loads the index of them all.
_MOST_CHUNKS_IN_SHARD = 2**20

# The largest default chunk if Dask's are unequal. Rows that do not fill one wait in memory for those of the next task.
JOINT_BYTES = 2**24

_FLAT = ("mode", "column")  # the dimensions of a member that is long along its columns, as the Vh of a wide matrix is


def _checked_shape(name: str, value: object) -> tuple[int, ...] | None:
    if value is None:
        return None
    sizes = tuple(value) if isinstance(value, tuple | list) else (value,)
    if len(sizes) not in (1, 2):
        raise ValueError(f"{name} must be a number of rows or a pair (rows, columns), not {value!r}.")
    return tuple(check_integer(name, size, 1) for size in sizes)


def is_regular(sizes: Sequence[int]) -> bool:
    """Whether Zarr could have these chunks: all are equal, but the last may be shorter."""
    return len(sizes) == 1 or (len(set(sizes[:-1])) == 1 and 0 < sizes[-1] <= sizes[0])


def _default_chunk(rows: Sequence[int], columns: Sequence[int], itemsize: int) -> tuple[int, int]:
    """Dask's chunk. Zarr's are all equal, so unequal rows get a chunk that is small beside those of one task."""
    width = columns[0] if columns[0] and is_regular(columns) else max(sum(columns), 1)
    height = max(*rows, 1)
    if is_regular(rows):
        return height, width
    count = MOST_CHUNKS // max(-(-sum(columns) // width), 1)
    return min(height, max(JOINT_BYTES // (width * itemsize), -(-sum(rows) // count), 1)), width


class Layout(NamedTuple):
    """The chunks, shards and compressor that the user asked for. A missing number of columns means all of them."""

    chunks: tuple[int, ...] | None = None
    shards: tuple[int, ...] | None = None
    compressor: BytesBytesCodec | None = None

    @classmethod
    def checked(cls, chunks: object, shards: object, compressor: object) -> "Layout":
        if compressor is not None and not isinstance(compressor, BytesBytesCodec):
            compressor = COMPRESSORS[check_choice("compressor", compressor, COMPRESSORS)]()
        return cls(_checked_shape("chunks", chunks), _checked_shape("shards", shards), compressor)

    def describe(self) -> dict[str, Json]:
        compressor: Json
        try:
            compressor = self.compressor.to_dict() if self.compressor else None
        except ValueError:  # Blosc in Zarr 3.0, until it has met its array
            compressor = repr(self.compressor)
        return {"chunks": self.chunks, "shards": self.shards, "compressor": compressor}

    def shapes(self, member: Member, ledger: Ledger | None) -> Shapes:
        """How the long array is stored. A layout that could not be written is refused.

        Unknown numbers of rows come from the ledger. Without one, only what holds for any number is checked.
        """
        tall = tall_form(member)
        rows = row_chunks(tall, ledger)
        columns = tall.chunks[1]
        width = max(sum(columns), 1)
        shard = (*self.shards, width)[:2] if self.shards else None
        own = _default_chunk(rows, columns, tall.dtype.itemsize)
        chunk = (*self.chunks, width)[:2] if self.chunks else shard or own
        if shard and any(outer % inner for outer, inner in zip(shard, chunk, strict=True)):
            raise ValueError(f"shards={shard} must be a multiple of chunks={chunk} along each axis.")
        shapes = Shapes((sum(rows), sum(columns)), chunk, shard)
        if problem := self._size_problem(shapes, tall.dtype.itemsize):
            advised = max(CHUNK_BYTES // (width * tall.dtype.itemsize), -(-sum(rows) // MOST_CHUNKS), 1)
            raise ValueError(f"{problem} Pass chunks={min(advised, sum(rows) or advised)}, for example, and no shards.")
        order = partial(stored_order, member.dimensions)
        shapes = Shapes(order(shapes.array), order(chunk), order(shard) if shard else None)
        if self != Layout():
            self._rehearse(member, shapes)
        return shapes

    def _size_problem(self, shapes: Shapes, itemsize: int) -> str | None:
        word = "shard" if shapes.shard else "chunk"
        unit = shapes.shard or shapes.chunk
        nbytes = math.prod(unit) * itemsize
        if self.chunks or self.shards:
            # A task holds the values and their encoded copy. Any worker may be given that task.
            room = min((worker["memory_limit"] or local_memory() for worker in workers()), default=local_memory()) // 2
            if nbytes > room:
                return f"A {word} of {unit} takes {format_bytes(nbytes)}, but a task has room for {format_bytes(room)}."
        if (count := math.prod(unit) // math.prod(shapes.chunk)) > _MOST_CHUNKS_IN_SHARD:
            return f"A shard of {unit} would hold {count:,} chunks, and the limit is {_MOST_CHUNKS_IN_SHARD:,}."
        codec = type(self.compressor).__name__
        if math.prod(shapes.chunk) * itemsize > (limit := _CODEC_LIMITS.get(codec, math.inf)):
            return f"A chunk of {shapes.chunk} is more than the {format_bytes(int(limit))} that {codec} takes."
        if (count := math.prod(cell_counts(shapes.array, unit))) > MOST_CHUNKS:
            return f"The output would have {count:,} {word}s, and the limit is {MOST_CHUNKS:,}."
        return None

    def _rehearse(self, member: Member, shapes: Shapes) -> None:
        """Create the array in memory, and write a tiny one: some codecs reject their settings only when they encode."""
        keys = StoreKeys(MemoryStore(), "memory")
        block = np.ones([min(size, 16) for size in shapes.chunk], member.array.dtype)
        try:
            create_array(keys, "whole", member, shapes, self.compressor)
            tiny = create_array(keys, "tiny", member, Shapes(block.shape, block.shape), self.compressor)
            write_block(keys, tiny, (0,) * block.ndim, block)
        except Exception as error:
            raise ValueError(f"Zarr cannot write this layout ({error}). Choose another compressor, or none.") from error


def tall_form(member: Member) -> da.Array:
    """The member as a matrix that is long along its rows."""
    return adjoint_of(member.array) if member.dimensions == _FLAT else as_columns(member.array)


def stored_order(dimensions: Dimensions, pair: Sequence[T]) -> tuple[T, ...]:
    """Turn a pair for the rows and columns of the tall form into one value for each axis of the member."""
    return tuple(pair[::-1] if dimensions == _FLAT else pair[: len(dimensions)])


def stored_block(dimensions: Dimensions, block: Array) -> Array:
    if len(dimensions) == 1:
        return block[:, 0]
    return adjoint(block) if dimensions == _FLAT else block


def row_chunks(tall: da.Array, ledger: Ledger | None) -> tuple[int, ...]:
    """The rows of each Dask chunk. While neither Dask nor a ledger knows them, the array counts as empty."""
    if is_known(tall.shape[0]):
        return tall.chunks[0]
    return (0,) if ledger is None else ledger.sizes[: tall.numblocks[0]]
