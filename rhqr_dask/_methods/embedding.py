"""Applying the Psi of a factorization to another matrix."""

import math
from typing import Any, NamedTuple

import dask.array as da

from .._inputs import as_array
from .._kernels.arrays import Array, narrow
from .._reads.chunk import ROWS, Chunk
from .._reads.graph import Graph, lazily, whole
from .._reads.reader import Reader
from .._reads.shapes import aligned, as_columns, check_rows
from .._reads.tasks import total_rows
from .._sketch import SketchSpec


class Embedding(NamedTuple):
    """Psi for a matrix with the row chunks `sizes`: one for all rows, or block diagonal with one per chunk."""

    spec: SketchSpec
    sizes: tuple[Any, ...]
    per_chunk: bool

    def rows(self, n: Any) -> Any:
        return n if math.isnan(n) else self.spec.psi(n).size

    def apply(self, X: Any, ledger: da.Array | None = None) -> da.Array:
        """Psi X for a vector or matrix. The factorization's ledger is needed where chunk sizes are unknown."""
        given, n = as_array(X, "X", ndims=(1, 2), rows=self.sizes), sum(self.sizes)
        X = as_columns(given)
        check_rows(X, n, "X", "the factored matrix")
        if self.per_chunk:
            X = aligned(X, self.sizes, "X", "the factored matrix")
        counted = [ledger] if ledger is not None and math.isnan(n) else []
        graph = Graph("sketch", self, X.name, [array.name for array in counted], inputs=[X, *counted])
        reader, counts = Reader.of(graph, {"X": X}), whole(counted[0]) if counted else None
        if self.per_chunk:
            reader.map("sketched", _sketch_chunk, self.spec, counts)
            result = graph.array("sketched", (list(map(self.rows, self.sizes)), X.shape[1:]), reader.dtype)
        else:
            Z, reader = reader.sketch(self.spec)
            Z = lazily(_same_rows, Z, reader.ledger, lazily(total_rows, counts) if counted else n)
            result = graph.small_array("sketched", Z, (self.rows(n), X.shape[1]), reader.dtype)
        return result[:, 0] if given.ndim == 1 else result


def _same_rows(Z: Array, ledger: Array, n: int) -> Array:
    if total_rows(ledger) != n:
        raise ValueError(f"X has {total_rows(ledger)} rows, but the factored matrix has {n}. They must be equal.")
    return Z


def _sketch_chunk(chunk: Chunk, spec: SketchSpec, ledger: Array | None) -> Array:
    if ledger is not None:
        chunk.start = int(ledger[: chunk.index, ROWS].sum())
        if chunk.rows != ledger[chunk.index, ROWS]:
            raise ValueError(
                f"The rows of X do not line up with those of the factored matrix in chunk {chunk.index}. "
                "Call compute_chunk_sizes() on both first."
            )
    psi = spec.psi(chunk.rows, chunk.index)
    return narrow(psi.finish(psi.part(chunk.tiles(0), chunk.width, chunk.dtype)), chunk.dtype, "The sketch")
