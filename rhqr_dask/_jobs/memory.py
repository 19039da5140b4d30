"""The peak memory of one task, predicted from the chunks, and the refusal of jobs that cannot fit."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import dask.array as da
import distributed.system
import numpy as np
import psutil
from dask.utils import format_bytes

from .._inputs import is_in_memory, is_sparse
from .._kernels.arrays import double, tile_rows, working_dtype
from .._methods import block, routes
from .._methods.routes import Route
from .._methods.tree import tree_width
from .._reads.cluster import runs_here, workers
from .._reads.graph import fan_in
from .._reads.groups import grouped, heights
from .._sketch import SketchSpec

# What a worker needs before it holds any data, and the share of its limit at which the nanny kills it.
_IDLE_WORKER = 200e6
_KILLED_AT = 0.95

# Beyond this, R alone takes gigabytes, and block RHQR is no way out.
_MOST_BLOCK_COLUMNS = 15_000


class Footprint(NamedTuple):
    """A task on r rows takes r * per_row + beside bytes; a task on sketches takes `small`.

    `rows` are those of the largest group of chunks, and NaN if chunk sizes are unknown.
    """

    per_row: int
    beside: int
    small: int
    rows: float
    fix: str
    """What to do if `small` is too large."""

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
    fix = _fix_for_small(spec, block_size)
    if route.groups:
        triangle = min(m, height) * width * double(dtype).itemsize
        return Footprint(per_row, int(tiles + factoring), 11 * tree_width(m, dtype) * triangle, rows, fix)
    small = max((fan_in(column * loaded) + 2) * column * loaded, factoring)
    if block_size:
        # Once a strip is loaded: it, a panel of U, and this panel before and after its update.
        per_row = max(per_row, loaded * W.dtype.itemsize + 3 * width * dtype.itemsize)
        small = max(small, column * (loaded + 4 * width), 4 * m * m * double(dtype).itemsize)
    return Footprint(per_row, int(tiles + sketching), small, rows, fix)


def gram_footprint(W: da.Array, spec: SketchSpec) -> Footprint:
    """For sums of m x m matrices. Sparse chunks count as nothing, since their nonzeros are not known."""
    square = spec.m**2 * double(W.dtype).itemsize
    return product_footprint(W, 0)._replace(beside=5 * square, small=8 * square, fix=_fix_for_small(spec, 0))


def product_footprint(W: da.Array, width: int) -> Footprint:
    """For products of W and its adjoint with `width` vectors."""
    vectors, sizes = W.shape[1] * width * double(W.dtype).itemsize, W.chunks[0]
    per_row = (0 if is_sparse(W) else 3 * W.shape[1] * W.dtype.itemsize) + 2 * width * double(W.dtype).itemsize
    rows = float(np.max(heights(sizes, grouped(sizes, W.shape[1] * double(W.dtype).itemsize))))
    return Footprint(per_row, 4 * vectors, 10 * vectors, rows, "Use a smaller k, or more memory.")


def _fix_for_small(spec: SketchSpec, block_size: int) -> str:
    if spec.size > max(4 * spec.m, 256):
        return f"sketch_size={spec.size:,} is too large. Leave it unset, or use a smaller one."
    blocks = not block_size and spec.m <= _MOST_BLOCK_COLUMNS
    return (
        f"The factors of {spec.m:,} columns are too large. Factor fewer columns, or use more memory. "
        + "qr takes less with method='block', on column chunks. " * blocks
        + "svd and pca take less with a small k and method='iterative'."
    )


def local_memory() -> float:
    """The bytes that this process may use."""
    limit = distributed.system.memory_limit()
    with suppress(AttributeError):  # only Linux and FreeBSD have these
        if (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limit = min(limit, cap)
    return limit


def _room() -> tuple[float, str]:
    """The bytes that one task may take, and words for where."""
    if runs_here():
        return _KILLED_AT * local_memory(), "this machine"
    if (limit := max((worker["memory_limit"] or np.inf for worker in workers()), default=np.inf)) == np.inf:
        return limit, "a worker"
    return _KILLED_AT * limit - min(_IDLE_WORKER, limit / 2), f"a worker of {format_bytes(int(limit))}"


def refuse_if_too_large(W: da.Array, cost: Footprint, label: str = "W") -> None:
    peak, (room, where) = cost.peak(max(W.chunks[0])) or cost.small, _room()
    if peak <= room:
        return
    problem = f"One task would need about {format_bytes(peak)}, but {where} has room for {format_bytes(int(room))}."
    rows = int((room / 2 - cost.beside) // max(cost.per_row, 1))
    fix = cost.fix
    if cost.small <= room and rows >= 1:
        fix = (
            f"Load {label} in chunks of at most {rows:,} rows, as in dask.array.from_zarr(path, "
            f"chunks=({rows}, {W.shape[1]})) or {label.split()[0]}.rechunk({{0: {rows}}})."
        )
    raise MemoryError(f"{problem} {fix}" + " If it is meant for a cluster, start the Client first." * runs_here())


def refuse_if_result_too_large(arrays: Iterable[Any], scheduler: Any, *, here: bool = False) -> None:
    """`here` says that the result comes to this process even from a cluster."""
    if scheduler is None:
        workers()  # the cluster may have been started after the call
    nbytes = sum(array.nbytes for array in arrays if isinstance(array, da.Array))
    if (here or runs_here(scheduler)) and nbytes > (limit := local_memory()):
        raise MemoryError(
            f"The result takes {format_bytes(int(nbytes))}, and this machine has {format_bytes(int(limit))}. Write it "
            "with to_zarr, compute its small fields alone, or persist it on a cluster."
        )


def refuse_if_basis_too_large(n: int, vectors: int, sketch_rows: int, dtype: np.dtype, here: bool, name: str) -> None:
    """For a Krylov basis, which is `here` or on the workers. Its sketch and two triangles are always here."""
    nbytes = vectors * (n * dtype.itemsize * here + (sketch_rows + 2 * vectors) * double(dtype).itemsize)
    if nbytes > (limit := local_memory()):
        fitting = max(vectors * int(limit) // (4 * nbytes), 1)
        raise MemoryError(
            f"{vectors:,} Krylov vectors of length {n:,} and their sketch take {format_bytes(nbytes)}, and this "
            f"machine has {format_bytes(int(limit))}. Use a smaller {name}, such as {fitting}."
        )
