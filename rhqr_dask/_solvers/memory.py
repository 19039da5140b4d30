"""The peak memory of one task, predicted from the chunks, and the refusal of jobs that cannot fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from .._kernels.arrays import double, tile_rows, working_dtype
from .._methods import block, tsqr
from .._reads.execute import current_client
from .._reads.graph import fan_in
from .._sketch import SketchSpec

# What a worker needs before it holds any data, and the share of its limit at which the nanny kills it.
_IDLE_WORKER = 200e6
_KILLED_AT = 0.95


class Footprint(NamedTuple):
    """A task on r rows takes r * per_row + beside bytes; a task on sketches takes `small`."""

    per_row: int
    beside: int
    small: int

    def peak(self, rows: int) -> int:
        return max(rows * self.per_row + self.beside, self.small)


def footprint(
    W: da.Array, spec: SketchSpec, method: str = "reconstruct", block_size: int = 0, beside: int = 0
) -> Footprint:
    """`beside` counts right-hand sides that are read with W."""
    (n, m), dtype = W.shape, working_dtype(W.dtype)
    width = loaded = m + beside
    if method == "block":
        runs = block.strips(W.chunks[1], block_size)
        width, loaded = max(max(panels) for _, panels in runs), max(sum(panels) for _, panels in runs)
    height = spec.size + spec.m if math.isnan(n) else spec.psi(n).size
    column = height * double(dtype).itemsize
    # Zarr holds a chunk up to three times: compressed, decoded and copied out. A solve holds it and its Q.
    per_row = loaded * (W.dtype.itemsize + max(2 * W.dtype.itemsize, dtype.itemsize))
    tiles = 4 * min(tile_rows(loaded, dtype), n) * loaded * dtype.itemsize
    sketching = (7 if spec.kind == "srht" else 3) * column * loaded
    factoring = 7 * column * width
    if method == "tsqr":
        triangle = min(m, height) * m * double(dtype).itemsize
        return Footprint(per_row, int(tiles + factoring), 6 * tsqr.tree_width(m, dtype) * triangle)
    small = max((fan_in(column * loaded) + 2) * column * loaded, factoring)
    if method == "block":
        per_row += 3 * width * dtype.itemsize  # a panel of U, and this panel before and after its update
        small = max(small, column * (m + loaded + 2 * width) + 6 * m * m * double(dtype).itemsize)
    return Footprint(per_row, int(tiles + sketching), small)


def peak_memory(W: da.Array, cost: Footprint) -> int | None:
    """Bytes, or None if the chunk sizes are unknown."""
    return None if math.isnan(W.shape[0]) else cost.peak(max(W.chunks[0]))


def refuse_if_too_large(W: da.Array, cost: Footprint, label: str = "W") -> None:
    client, peak = current_client(), peak_memory(W, cost)
    if client is None or peak is None:
        return
    limits = [worker["memory_limit"] or np.inf for worker in client.scheduler_info(-1)["workers"].values()]
    limit = max(limits, default=np.inf)
    room = _KILLED_AT * limit - min(_IDLE_WORKER, limit / 2)
    if peak <= room:
        return
    problem = (
        f"One task would need about {format_bytes(peak)}, but a worker of {format_bytes(int(limit))} has room for "
        f"{format_bytes(int(room))}."
    )
    rows = int((room / 2 - cost.beside) // max(cost.per_row, 1))
    if cost.small > room or rows < 1:
        raise MemoryError(
            f"{problem} The sketch of {W.shape[1]:,} columns is too large. Use workers with more memory, or "
            "qr(W, method='block') on column chunks, with a smaller block_size."
        )
    raise MemoryError(
        f"{problem} Load {label} in chunks of at most {rows:,} rows, as in dask.array.from_zarr(path, "
        f"chunks=({rows}, {W.shape[1]})) or {label}.rechunk({{0: {rows}}})."
    )
