"""The peak memory of one task, predicted from the chunks, and the refusal of jobs that cannot fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from .._inputs import is_in_memory
from .._kernels.arrays import double, tile_rows, working_dtype
from .._methods import block, routes
from .._methods.routes import Route
from .._methods.tree import tree_width
from .._reads.execute import current_client
from .._reads.graph import fan_in
from .._reads.groups import grouped, heights
from .._sketch import SketchSpec

# What a worker needs before it holds any data, and the share of its limit at which the nanny kills it.
_IDLE_WORKER = 200e6
_KILLED_AT = 0.95


class Footprint(NamedTuple):
    """A task on r rows takes r * per_row + beside bytes; a task on sketches takes `small`.

    `rows` are those of the largest group of chunks, and NaN if chunk sizes are unknown.
    """

    per_row: int
    beside: int
    small: int
    rows: float

    def peak(self, rows: float) -> int | None:
        return None if math.isnan(rows) else max(int(rows) * self.per_row + self.beside, self.small)

    @property
    def largest_task(self) -> int | None:
        return self.peak(self.rows)


def row_bytes(W: da.Array, beside: int = 0) -> int:
    return (W.shape[1] + beside) * working_dtype(W.dtype).itemsize


def choose_route(W: da.Array, spec: SketchSpec, beside: int = 0, in_memory: bool | None = None) -> Route:
    """The route to the R of an orthonormal Q. The cluster matters only where the tree would be refused."""
    in_memory = is_in_memory(W) if in_memory is None else in_memory
    route = routes.choose(W.chunks[0], W.shape[1], row_bytes(W, beside), in_memory=in_memory)
    if route.groups is not None and (footprint(W, spec, route, beside=beside).largest_task or 0) > _room()[0]:
        return Route(None, "a group of rows with its own factor would not fit a worker")
    return route


def footprint(W: da.Array, spec: SketchSpec, route: Route, block_size: int = 0, beside: int = 0) -> Footprint:
    """`beside` counts right-hand sides that are read with W."""
    (n, m), dtype = W.shape, working_dtype(W.dtype)
    width = loaded = m + beside
    if block_size:
        runs = block.strips(W.chunks[1], block_size)
        width, loaded = max(max(panels) for _, panels in runs), max(sum(panels) for _, panels in runs)
    height = spec.size + spec.m if math.isnan(n) else spec.psi(n).size
    column = height * double(dtype).itemsize
    # Zarr holds a chunk up to three times: compressed, decoded and copied out. A solve holds it and its Q.
    per_row = loaded * (W.dtype.itemsize + max(2 * W.dtype.itemsize, dtype.itemsize))
    tiles = 4 * min(tile_rows(loaded, dtype), n) * loaded * dtype.itemsize
    sketching = (7 if spec.kind == "srht" else 3) * column * loaded
    factoring = 7 * column * width
    groups = route.groups or grouped(W.chunks[0], loaded * dtype.itemsize)
    rows = float(np.max(heights(W.chunks[0], groups)))
    if route.groups:
        triangle = min(m, height) * width * double(dtype).itemsize
        return Footprint(per_row, int(tiles + factoring), 11 * tree_width(m, dtype) * triangle, rows)
    small = max((fan_in(column * loaded) + 2) * column * loaded, factoring)
    if block_size:
        # Once a strip is loaded: it, a panel of U, and this panel before and after its update.
        per_row = max(per_row, loaded * W.dtype.itemsize + 3 * width * dtype.itemsize)
        small = max(small, column * (m + loaded + 2 * width) + 6 * m * m * double(dtype).itemsize)
    return Footprint(per_row, int(tiles + sketching), small, rows)


def _room() -> tuple[float, float]:
    """The bytes that a task may take on the largest worker, and that worker's limit."""
    client = current_client()
    workers = client.scheduler_info(-1)["workers"].values() if client else []
    limit = max((worker["memory_limit"] or np.inf for worker in workers), default=np.inf)
    return _KILLED_AT * limit - min(_IDLE_WORKER, limit / 2), limit


def refuse_if_too_large(W: da.Array, cost: Footprint, label: str = "W") -> None:
    peak, (room, limit) = cost.peak(max(W.chunks[0])), _room()
    if peak is None or peak <= room:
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
