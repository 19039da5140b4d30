"""The peak memory of one task, predicted from the chunks, and the refusal of jobs that cannot fit."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
from dask.utils import format_bytes

from .._core import block_width
from .._inputs import ZarrArray, input_of, is_sparse, turned_at_once, turns_in
from .._kernels import double, tile_rows, working_dtype
from .._methods import block
from .._methods.tree import tree_width
from .._reads import fan_in, local_memory, runs_here, workers
from .._types import Size, is_known
from .request import Request

# What a worker needs before it holds any data, and the share of its limit at which the nanny kills it.
_IDLE_WORKER = 200e6
_KILLED_AT = 0.95

# Beyond this, R alone takes gigabytes, and block RHQR is no way out.
_MOST_BLOCK_COLUMNS = 15_000


class Footprint(NamedTuple):
    """A task on r rows takes r * per_row + beside bytes. A task on sketches or other small matrices takes `small`."""

    per_row: int
    beside: int
    small: int
    loaded: int  # the bytes of a row as it is loaded, by which chunks are grouped

    def peak(self, rows: Size) -> int | None:
        return max(rows * self.per_row + self.beside, self.small) if is_known(rows) else None


def footprint(request: Request, route: str) -> Footprint:
    """The memory of a route. Chunks that stay sparse count as nothing, since their nonzeros are not known."""
    W = request.tall
    spec = request.spec
    n, m = W.shape
    dtype = working_dtype(W.dtype)
    exact = double(dtype).itemsize
    if route in ("gram", "krylov"):
        chunk_row = 0 if is_sparse(W) else 3 * m * W.dtype.itemsize
        if route == "gram":
            return Footprint(chunk_row, 5 * m * m * exact, 8 * m * m * exact, m * exact)
        vectors = block_width(request.k or 0, m) * exact
        return Footprint(chunk_row + 2 * vectors, 4 * m * vectors, 10 * m * vectors, m * exact)

    factored = loaded = m + request.beside
    if request.block_size:
        strips = block.strips(W.chunks[1], request.block_size)
        factored = max(max(strip.panels) for strip in strips)
        loaded = max(sum(strip.panels) for strip in strips)
    height = spec.psi(n).size if is_known(n) else spec.size + spec.m
    column = height * exact
    # Zarr holds a chunk up to three times: compressed, decoded and copied out. A solve holds it and its Q.
    per_row = loaded * (W.dtype.itemsize + max(2 * W.dtype.itemsize, dtype.itemsize))
    tiles = 4 * min(tile_rows(loaded, dtype), n) * loaded * dtype.itemsize
    factoring = 7 * column * factored
    if route == "tree":
        merging = 11 * tree_width(m, dtype) * min(m, height) * factored * exact
        return Footprint(per_row, tiles + factoring, merging, loaded * dtype.itemsize)
    small = max((fan_in(column * loaded) + 2) * column * loaded, factoring)
    if request.block_size:
        # Once a strip is loaded: it, a panel of U, and this panel before and after its update.
        per_row = max(per_row, loaded * W.dtype.itemsize + 3 * factored * dtype.itemsize)
        small = max(small, column * (loaded + 4 * factored), 4 * m * m * exact)
    sketching = (7 if spec.kind == "srht" else 3) * column * loaded
    return Footprint(per_row, tiles + sketching, small, loaded * dtype.itemsize)


def turning_peak(W: da.Array) -> int:
    """The memory of a task that writes to scratch: a block, its stored form, and that of the next."""
    return 3 * turned_at_once(W)


def turning_scratch(arrays: Iterable[da.Array]) -> int:
    """About the most bytes of these arrays that are in scratch at a time, on all machines together."""
    threads = (os.cpu_count() or 1) if runs_here() else max(sum(worker["nthreads"] for worker in workers()), 1)
    return sum(turn.scratch_bytes(threads) for array in arrays for turn in turns_in(array))


def scratch_bytes(request: Request) -> int | None:
    """About the bytes that block RHQR parks: U; W if it is cut into panels; Q before it is made orthonormal."""
    n, m = request.matrix.shape
    if not request.block_size:
        return 0
    if not is_known(n):
        return None
    dtype = working_dtype(request.matrix.dtype)
    strips = block.strips(request.matrix.chunks[1], request.block_size)
    in_panels = sum(sum(strip.panels) for strip in strips if len(strip.panels) > 1)
    columns = (2 * m if request.basis == "orthonormal" else m) + in_panels
    return n * columns * dtype.itemsize + (3 * request.spec.psi(n).size + 7 * m // 2) * m * double(dtype).itemsize


class Room(NamedTuple):
    """The bytes that one task may take, and a phrase for the place where the task runs."""

    nbytes: float
    where: str


def room() -> Room:
    if runs_here():
        return Room(_KILLED_AT * local_memory(), "this machine")
    if (limit := max((worker["memory_limit"] or math.inf for worker in workers()), default=math.inf)) == math.inf:
        return Room(limit, "a worker")
    return Room(_KILLED_AT * limit - min(_IDLE_WORKER, limit / 2), f"a worker of {format_bytes(int(limit))}")


def refuse_if_too_large(request: Request, route: str) -> None:
    """Raise MemoryError if a task on one chunk, or on the small matrices, would not fit where it runs."""
    if request.beside:
        refuse_if_too_large(replace(request, beside=0), route)
    cost = footprint(request, route)
    turning = turning_peak(request.matrix)
    if route == "krylov" and not input_of(request.matrix):  # a user's blocks may be sparse without saying so
        cost = cost._replace(per_row=0)
        turning = 0
    peak = cost.peak(max(request.tall.chunks[0])) or cost.small
    free, where = room()
    if max(peak, turning) <= free:
        return
    rows = int((free / 2 - cost.beside) // max(cost.per_row, 1))
    if peak <= free:
        fix = _fix_for_stored_chunks(request)
    elif cost.small <= free and rows >= 1:
        fix = _fix_for_rows(request, rows)
    else:
        fix = "Use a smaller k, or more memory." if route == "krylov" else _fix_for_small(request)
    if runs_here():
        fix += " If it is meant for a cluster, start the Client first."
    need = f"One task would need about {format_bytes(peak if peak > free else turning)}"
    raise MemoryError(f"{need}, but {where} has room for {format_bytes(int(free))}. {fix}")


def _fix_for_stored_chunks(request: Request) -> str:
    nbytes = turned_at_once(request.matrix)
    return (
        f"{request.label} comes in chunks of {format_bytes(nbytes)}, each of which must be decoded whole. Use more "
        "memory, or store it in smaller chunks. Only a Zarr matrix without shards is decoded piece by piece, if it "
        "is given by its path and without dim; for Zstandard, first pip install backports.zstd."
    )


def _fix_for_rows(request: Request, rows: int) -> str:
    """Only chunks that from_zarr gives straight to the call are turned. Others would fetch a stored chunk again."""
    label = request.label
    width = request.tall.shape[1]
    both = f"{label} and b" if request.beside else label
    fix = f"Load {both} in chunks of at most {rows:,} {'columns' if request.transposed else 'rows'}, as in "
    stored = input_of(request.matrix)
    if isinstance(stored, ZarrArray):
        chunks = (width, rows) if request.transposed else (rows, width)
        return f"{fix}dask.array.from_zarr(path, chunks={chunks})."
    axis = 1 if request.transposed else 0
    fix += f"{label}.rechunk({{{axis}: {rows}}})"
    return f"{fix}." if stored is None else f"{fix}, with {label} as a Dask array in its stored chunks."


def _fix_for_small(request: Request) -> str:
    spec = request.spec
    if spec.is_oversized:
        return f"sketch_size={spec.size:,} is too large. Leave it unset, or use a smaller one."
    fix = f"The factors of {spec.m:,} columns are too large. Factor fewer columns, or use more memory. "
    if not request.block_size and spec.m <= _MOST_BLOCK_COLUMNS:
        fix += "qr takes less with method='block', on column chunks. "
    return fix + "svd and pca take less with a small k and method='iterative'."


def require_room(nbytes: Size, what: str, fix: str, count: int = 0) -> None:
    """Raise MemoryError if this process cannot hold `what`. In `fix`, {} stands for a `count` that would fit."""
    if nbytes > (limit := local_memory()):
        fix = fix.format(max(int(count * limit / (4 * nbytes)), 1))
        raise MemoryError(f"{what} {format_bytes(int(nbytes))}, and this machine has {format_bytes(limit)}. {fix}")
