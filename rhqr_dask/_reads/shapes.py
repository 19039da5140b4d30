"""Lining arrays up with each other, for dense, masked and sparse blocks alike."""

import math
import operator
from collections.abc import Sequence
from itertools import pairwise

import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import tokenize

from .._inputs import Filled, Labels, is_sparse
from .._kernels import adjoint
from .._types import Block, Size
from .blocks import Delivered, as_block


def as_columns(X: da.Array) -> da.Array:
    """A vector as a matrix of one column. Unlike X[:, None], this makes no task for each chunk yet."""
    if X.ndim != 1:
        return X
    add_axis = operator.itemgetter(np.s_[:, None])
    return da.blockwise(add_axis, "ij", X, "i", new_axes={"j": 1}, meta=np.empty((0, 0), X.dtype))


def is_wide(A: da.Array) -> bool:
    """Whether it has more columns than rows. A matrix whose number of rows is unknown counts as tall."""
    return A.shape[0] < A.shape[1]


def short_side(A: da.Array) -> int:
    return int(A.shape[0 if is_wide(A) else 1])


def check_rows(rows: Size, n: Size, label: str, other: str) -> None:
    if not math.isnan(n + rows) and rows != n:
        raise ValueError(f"{label} has {rows} rows, but {other} has {n}. They must be equal.")


def aligned(X: da.Array, sizes: tuple[Size, ...], label: str, other: str) -> da.Array:
    """X with the row chunks `sizes`. Unknown sizes are paired in order, and compared when they are read."""
    check_rows(X.shape[0], sum(sizes), label, other)
    if not math.isnan(sum(sizes) + X.shape[0]):
        return X if X.chunks[0] == sizes else with_rows(X, sizes)
    if X.numblocks[0] != len(sizes) or math.isnan(sum(sizes)) != math.isnan(X.shape[0]):
        raise ValueError(
            f"The rows of {label} cannot be lined up with those of {other}, because some chunk sizes are "
            "unknown. Call compute_chunk_sizes() on such an array first. With a Dask frame, take both from that frame."
        )
    return X


def splice(blocks: list[Delivered], cuts: list[slice]) -> Block:
    """These rows of these blocks, one below the other."""
    pieces = [as_block(block)[cut] for block, cut in zip(blocks, cuts, strict=True)]
    if len(pieces) == 1:
        return pieces[0]
    if isinstance(pieces[0], Labels):
        return Labels.joined(pieces)
    pieces = [piece.toarray() if isinstance(piece, Filled) else piece for piece in pieces]
    if any(map(scipy.sparse.issparse, pieces)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(piece) for piece in pieces])
    return (np.ma if any(map(np.ma.isMaskedArray, pieces)) else np).concatenate(pieces)


def overlaps(old: Sequence[Size], new: Sequence[Size]) -> list[dict[int, slice]]:
    """For each new chunk, its rows in each of the old chunks that it overlaps, by the number of the old chunk."""
    edges = np.cumsum([0, *old])
    result = []
    for a, b in pairwise(np.cumsum([0, *new])):
        first = min(int(np.searchsorted(edges, a, "right")) - 1, len(old) - 1)
        used = range(first, max(int(np.searchsorted(edges, b, "left")), first + 1))
        result.append({c: slice(int(max(a - edges[c], 0)), int(b - edges[c])) for c in used})
    return result


def with_rows(X: da.Array, sizes: tuple[Size, ...]) -> da.Array:
    """X with other row chunks. Dask's own rechunk may shuffle through disk, and fails on some sparse blocks."""
    name = f"rhqr-rechunk-{tokenize(X.name, sizes)}"
    tasks: dict = {}
    for i, cuts in enumerate(overlaps(X.chunks[0], sizes)):
        for rest in np.ndindex(*X.numblocks[1:]):
            key = (name, i, *rest)
            tasks[key] = Task(key, splice, List(*(TaskRef((X.name, c, *rest)) for c in cuts)), list(cuts.values()))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[X])  # type: ignore[list-item]
    return da.Array(graph, name, (sizes, *X.chunks[1:]), meta=np.empty((0,) * X.ndim, X.dtype))


def _cut_columns(block: Delivered, columns: slice) -> Block:
    part = as_block(block)[:, columns]
    return part.copy() if isinstance(part, np.ndarray) else part


def with_columns(X: da.Array, most: int) -> da.Array:
    """X with its column chunks cut to at most this width."""
    name = f"rhqr-columns-{tokenize(X.name, most)}"
    tasks: dict = {}
    cuts = [(j, slice(c, min(c + most, w))) for j, w in enumerate(X.chunks[1]) for c in range(0, w, most)]
    for i in range(X.numblocks[0]):
        for k, (j, columns) in enumerate(cuts):
            tasks[name, i, k] = Task((name, i, k), _cut_columns, TaskRef((X.name, i, j)), columns)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[X])  # type: ignore[list-item]
    widths = tuple(columns.stop - columns.start for _, columns in cuts)
    return da.Array(graph, name, (X.chunks[0], widths), meta=np.empty((0, 0), X.dtype))


def chunked_like(X: da.Array, model: da.Array) -> da.Array:
    """X cut back into the row chunks of `model`, if X has joined several of them. The new blocks are views."""
    return X if not isinstance(X, da.Array) or X.numblocks == model.numblocks else with_rows(X, model.chunks[0])


def adjoint_of(A: da.Array) -> da.Array:
    """A^H, for dense, masked or sparse blocks."""
    kind = scipy.sparse.csr_array if is_sparse(A) and A.dtype != np.float16 else np.empty
    return da.blockwise(adjoint, "ji", A, "ij", meta=kind((0, 0), dtype=A.dtype))
