"""Large stores that take little room: every slab consists of hard links to the chunk files of the first."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

COLUMNS = 128


def rows_of(nbytes: float) -> int:
    return int(nbytes) // (8 * COLUMNS)


def default_chunks(nbytes: float) -> tuple[int, ...]:
    """The chunks that Zarr picks for a float64 matrix of this size."""
    return zarr.create_array(MemoryStore(), shape=(rows_of(nbytes), COLUMNS), dtype="f8").chunks


def write(path: Path, rows: int, chunks: tuple[int, ...], **layout: Any) -> Path:
    """Normal entries rounded to three decimals, which compress."""
    array = zarr.create_array(path, shape=(rows, COLUMNS), chunks=chunks, dtype="f8", **layout)
    height, width = chunks
    for j in range(COLUMNS // width):
        array.blocks[0, j] = np.random.default_rng(j).standard_normal((min(height, rows), width)).round(3)
        for i in range(1, -(-rows // height)):
            link = path / array.metadata.encode_chunk_key((i, j))
            link.parent.mkdir(exist_ok=True)
            os.link(path / array.metadata.encode_chunk_key((0, j)), link)
    return path


def gram(path: Path) -> Any:
    """W^T W of such a store, from its first slab."""
    array = zarr.open_array(path, mode="r")
    slab = array[: array.chunks[0]]
    count, rest = divmod(array.shape[0], len(slab))
    return count * (slab.T @ slab) + slab[:rest].T @ slab[:rest]


def stored_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in (path / "c").rglob("*") if file.is_file())
