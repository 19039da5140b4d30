"""Reading rows of an uncompressed local Zarr array a tile at a time, into one buffer that stays in cache.

Zarr reads a chunk into a new buffer and copies it to another, which takes longer than sketching and solving it.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._kernels.arrays import Array, aligned_empty
from ..retry import retried
from .chunks import StoredChunks, require_present
from .codecs import Codec


@dataclass(frozen=True)
class RawRows:
    """array[rows], not read yet. It never leaves the task that made it."""

    array: Any
    folder: Path
    rows: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.array.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        (block,) = self.tiles(len(self.rows))
        return np.asarray(block, dtype)

    def tiles(self, step: int) -> Iterator[Array]:
        """Each tile overwrites the one before."""
        (height, m), row, stop = self.array.chunks, self.rows.start, self.rows.stop
        buffer, filled = aligned_empty((min(step, len(self.rows)), m), self.array.dtype), 0
        while row < stop:
            chunk = row // height
            end = min(stop, (chunk + 1) * height)
            with self._open(chunk) as file:
                while row < end:
                    part = buffer[filled:][: end - row]
                    if retried(_read_into, part, file, (row - chunk * height) * buffer[0].nbytes) != part.nbytes:
                        raise RuntimeError(f"A chunk in {self.folder} changed as it was read. Stop what writes to it.")
                    row, filled = row + len(part), filled + len(part)
                    if filled == len(buffer) or row == stop:
                        yield buffer[:filled]
                        filled = 0

    def _open(self, chunk: int) -> io.BufferedIOBase:
        array, (height, m) = self.array, self.array.chunks
        path = self.folder / array.metadata.encode_chunk_key((chunk, 0))
        if not path.is_file():
            require_present(array)
            return io.BytesIO(
                np.full((height, m), 0 if array.fill_value is None else array.fill_value, array.dtype).tobytes()
            )
        if (size := path.stat().st_size) != (expected := height * m * array.dtype.itemsize):
            raise ValueError(f"The chunk {path} is damaged: it has {size} bytes, not {expected}. Write it again.")
        return retried(path.open, "rb")


def _read_into(part: Array, file: io.BufferedIOBase, offset: int) -> int:
    file.seek(offset)
    return file.readinto(part.data)


def raw_rows(source: Any, index: Any) -> RawRows | None:
    """source[index], if that is consecutive whole rows of such an array."""
    chunks = StoredChunks.of(source)
    if (
        chunks is None
        or chunks.folder is None
        or chunks.codec != Codec(None, False)
        or source.shards
        or source.dtype.kind not in "fc"
    ):
        return None
    if source.ndim != 2 or source.chunks[1] != source.shape[1]:
        return None
    if not isinstance(index, tuple) or [type(part) for part in index] != [slice, slice]:
        return None
    n, m = source.shape
    rows, columns = range(*index[0].indices(n)), range(*index[1].indices(m))
    return RawRows(source, chunks.folder, rows) if rows and rows.step == 1 and columns == range(m) else None
