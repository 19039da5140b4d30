"""Local Zarr arrays without a codec. Any run of a chunk's entries is a range of its file."""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr
from numpy.typing import DTypeLike

from ..._kernels.arrays import Array, aligned_empty
from ..boxes import Index, shape_of
from ..bundle import Bundle, Records, read_box
from ..retry import retried
from .chunks import StoredChunks, fill_value, read_into, require_present
from .grid import cells


def run_units(chunks: tuple[int, ...]) -> tuple[int, ...]:
    """A chunk cut to length 1 on its first longer axis. Consecutive boxes of this shape are one range of its file."""
    first = next((axis for axis, length in enumerate(chunks) if length > 1), 0)
    return (*chunks[:first], 1, *chunks[first + 1 :])


def _open(array: zarr.Array, folder: Path, position: tuple[int, ...]) -> io.RawIOBase:
    path = folder / array.metadata.encode_chunk_key(position)
    if not path.is_file():
        require_present(array)
        return _Absent(fill_value(array), array.dtype)
    if (size := path.stat().st_size) != (expected := math.prod(array.chunks) * array.dtype.itemsize):
        raise ValueError(f"The chunk {path} is damaged: it has {size} bytes, not {expected}. Write it again.")
    return retried(lambda: path.open("rb", buffering=0))


class _Absent(io.RawIOBase):
    """Stands for the file of an absent chunk."""

    def __init__(self, value: object, dtype: np.dtype) -> None:
        self._entry = np.array(value, dtype)

    def seek(self, offset: int, whence: int = 0) -> int:
        return offset

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        np.frombuffer(buffer, self._entry.dtype)[...] = self._entry
        return buffer.nbytes


def _fill(part: Array, file: io.RawIOBase, offset: int, folder: Path) -> None:
    if retried(read_into, part, file, offset) != part.nbytes:
        raise RuntimeError(f"A chunk in {folder} changed as it was read. Stop what writes to it.")


@dataclass(frozen=True)
class _Files:
    """The files of some chunks, as if they were one."""

    array: zarr.Array
    folder: Path
    positions: list[tuple[int, ...]]
    size: int  # of each

    def read(self, offsets: Array, lengths: Array, data: Array, starts: Array) -> None:
        for offset, length, start in zip(offsets.tolist(), lengths.tolist(), starts.tolist(), strict=True):
            with _open(self.array, self.folder, self.positions[offset // self.size]) as file:
                _fill(data[start : start + length], file, offset % self.size, self.folder)


def read_ranges(array: zarr.Array, folder: Path, index: Index) -> Array:
    """array[index], from only those bytes of each file that lie between its first and its last entry."""
    positions = [cell.position for cell in cells(index, array.chunks)]
    size = math.prod(array.chunks) * array.dtype.itemsize
    firsts = np.array(positions) * array.chunks
    numbers = np.arange(len(positions))
    kinds = np.full(len(positions), array.dtype.str)
    records = Records(firsts, firsts + array.chunks, numbers * size, np.full(len(positions), size), kinds)
    block = read_box([Bundle(_Files(array, folder, positions, size), records)], index, 1, array.dtype)
    return block.reshape(shape_of(index))


@dataclass(frozen=True)
class RawRows:
    """array[rows] of an uncompressed local array, not read yet. It never leaves the task that made it.

    The rows are read a tile at a time, into one buffer that stays in cache. Zarr's two copies of a chunk would take
    longer than sketching and solving it.
    """

    array: zarr.Array
    folder: Path
    rows: range

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.array.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        (block,) = self.tiles(len(self.rows))
        return np.asarray(block, dtype)

    def tiles(self, step: int) -> Iterator[Array]:
        """Each tile overwrites the one before."""
        buffer = aligned_empty((min(step, len(self.rows)), self.shape[1]), self.array.dtype)
        filled = 0
        for cell in cells((slice(self.rows.start, self.rows.stop),), self.array.chunks):
            rows = range(cell.inside[0].start, cell.inside[0].stop)
            with _open(self.array, self.folder, (cell.position[0], 0)) as file:
                while rows:
                    part = buffer[filled:][: len(rows)]
                    _fill(part, file, rows.start * buffer[0].nbytes, self.folder)
                    rows = rows[len(part) :]
                    filled += len(part)
                    if filled == len(buffer):
                        yield buffer
                        filled = 0
        if filled:
            yield buffer[:filled]


def raw_rows(source: zarr.Array, box: tuple[range, ...]) -> RawRows | None:
    """The `box` of consecutive rows and columns, if that is whole rows of an array whose files hold raw whole rows."""
    chunks = StoredChunks.of(source)
    if chunks is None or (folder := chunks.raw_folder) is None:
        return None
    whole_rows = source.ndim == 2 and source.chunks[1] == source.shape[1] == len(box[1])
    return RawRows(source, folder, box[0]) if whole_rows and source.dtype.kind in "fc" else None
