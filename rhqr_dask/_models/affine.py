"""(X - shift) M + offset, lazily and a tile at a time: predictions and scores."""

from typing import NamedTuple, Self

import dask.array as da
import numpy as np

from .._kernels import Array, double, working_dtype
from .._methods.products import shifted
from .._reads import Chunk, Graph, Ledger, Reader

_WHOLE_ROWS_BYTES = 2**28


class Affine(NamedTuple):
    """`shift` and the rows of M belong to the `columns` of X. A row with a gap in one of those gives NaN."""

    columns: Array
    shift: Array
    M: Array
    offset: Array

    def within(self, first: int, end: int) -> Self:
        """The part of the map for the columns from `first` to `end`. Only the part from column 0 on has the offset."""
        own = (self.columns >= first) & (self.columns < end)
        return type(self)(self.columns[own] - first, self.shift[own], self.M[own], self.offset * (first == 0))


def apply(arrays: dict[str, da.Array], affine: Affine, ledger: Ledger | None = None) -> da.Array:
    """The map, applied to the first of the `arrays`. With the `ledger` of an earlier read, a change is an error."""
    graph = Graph(inputs=arrays.values())
    X = next(iter(arrays.values()))
    dtype = np.result_type(working_dtype(X.dtype), np.complex64 if affine.M.dtype.kind == "c" else np.float32)
    reader = Reader.of(graph, arrays, dtype=double(dtype), ledger=ledger)
    strips = [reader]
    if ledger is None and max(X.chunks[0]) * X.shape[1] * X.dtype.itemsize > _WHOLE_ROWS_BYTES:
        strips = [reader.strip(graph, [j]) for j in range(X.numblocks[1])]
    terms = []
    for j, strip in enumerate(strips):
        first = strip.spans[0].first
        own = graph.constant(f"map-{j}", affine.within(first, first + strip.width))
        kind = dtype if len(strips) == 1 else reader.dtype
        strip.map(f"transform-{j}", _of_chunk, own, kind)
        terms.append(graph.array(f"transform-{j}", (strip.sizes, affine.M.shape[1:]), kind))
    return terms[0] if len(terms) == 1 else da.stack(terms).sum(axis=0).astype(dtype)


def _of_chunk(chunk: Chunk, affine: Affine, dtype: np.dtype) -> Array:
    columns, shift, M, offset = affine
    result = np.empty((chunk.rows, M.shape[1]), dtype)
    every = np.array_equal(columns, np.arange(chunk.width))
    for row, piece in chunk.pieces(0, gaps=True):
        X = piece if every else piece[:, columns]
        X, left = shifted(X, shift, 0)
        result[row : row + X.shape[0]] = X @ M + (offset - left @ M)
    return result
