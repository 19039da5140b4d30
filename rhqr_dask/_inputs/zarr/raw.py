"""Reading rows of an uncompressed local Zarr array a tile at a time, into one buffer that stays in cache.

Zarr reads a chunk into a new buffer and copies it to another, which takes longer than sketching and solving it.
"""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr
from numpy.typing import DTypeLike

from ..._kernels.arrays import Array, aligned_empty
from ..retry import retried
from .chunks import StoredChunks, fill_value, require_present
from .codecs import Codec
from .grid import cells


@dataclass(frozen=True)
class RawRows:
    """array[rows], not read yet. It never leaves the task that made it."""

    array: zarr.Array
    folder: Path
    rows: range

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.array.shape[1]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        (block,) = self.tiles(len(self.rows))
        return np.asarray(block, dtype)

    def tiles(self, step: int) -> Iterator[Array]:
        """Each tile overwrites the one before."""
        buffer = aligned_empty((min(step, len(self.rows)), self.shape[1]), self.array.dtype)
        filled = 0
        for cell in cells((slice(self.rows.start, self.rows.stop),), self.array.chunks):
            rows = range(cell.inside[0].start, cell.inside[0].stop)
            with self._open(cell.position[0]) as file:
                while rows:
                    part = buffer[filled:][: len(rows)]
                    if retried(_read_into, part, file, rows.start * buffer[0].nbytes) != part.nbytes:
                        raise RuntimeError(f"A chunk in {self.folder} changed as it was read. Stop what writes to it.")
                    rows = rows[len(part) :]
                    filled += len(part)
                    if filled == len(buffer):
                        yield buffer
                        filled = 0
        if filled:
            yield buffer[:filled]

    def _open(self, chunk: int) -> io.BufferedIOBase:
        array = self.array
        path = self.folder / array.metadata.encode_chunk_key((chunk, 0))
        if not path.is_file():
            require_present(array)
            return io.BytesIO(np.full(array.chunks, fill_value(array), array.dtype).tobytes())
        if (size := path.stat().st_size) != (expected := math.prod(array.chunks) * array.dtype.itemsize):
            raise ValueError(f"The chunk {path} is damaged: it has {size} bytes, not {expected}. Write it again.")
        return retried(lambda: path.open("rb"))


def _read_into(part: Array, file: io.BufferedIOBase, offset: int) -> int:
    file.seek(offset)
    return file.readinto(part.data)


def raw_rows(source: zarr.Array, index: object) -> RawRows | None:
    """source[index], if that is consecutive whole rows of an array whose files hold raw whole rows."""
    chunks = StoredChunks.of(source)
    if chunks is None or chunks.folder is None or chunks.codec != Codec(None, False) or source.shards:
        return None
    if source.dtype.kind not in "fc" or source.ndim != 2 or source.chunks[1] != source.shape[1]:
        return None
    if not isinstance(index, tuple) or [type(part) for part in index] != [slice, slice]:
        return None
    n, m = source.shape
    rows = range(*index[0].indices(n))
    return RawRows(source, chunks.folder, rows) if rows and rows.step == 1 and range(m)[index[1]] == range(m) else None
