"""Applying the Psi of a factorization to another matrix."""

from typing import NamedTuple

import dask.array as da

from .._inputs import as_array
from .._kernels import Array, narrow
from .._reads import Chunk, Graph, Ledger, Reader, aligned, as_columns, check_rows, lazily, whole
from .._sketch import SketchSpec
from .._types import MatrixLike, Size, is_known


class Embedding(NamedTuple):
    """Psi for a matrix with the row chunks `sizes`: one for all rows, or block diagonal with one per chunk."""

    spec: SketchSpec
    sizes: tuple[Size, ...]
    per_chunk: bool

    def apply(self, X: MatrixLike, record: da.Array | None = None) -> da.Array:
        """Psi X for a vector or matrix. The factorization's ledger, as `record`, gives any unknown chunk sizes."""
        given = as_array(X, "X", ndims=(1, 2), rows=self.sizes)
        n = sum(self.sizes)
        X = as_columns(given)
        check_rows(X.shape[0], n, "X", "the factored matrix")
        if self.per_chunk:
            X = aligned(X, self.sizes, "X", "the factored matrix")
        inputs = [X] if record is None or is_known(n) else [X, record]
        graph = Graph("sketch", self, [array.name for array in inputs], inputs=inputs)
        reader = Reader.of(graph, {"X": X})
        counted = lazily(Ledger, whole(inputs[1])) if len(inputs) > 1 else None
        if self.per_chunk:
            reader.map("sketched", _sketch_chunk, self.spec, counted)
            result = graph.array("sketched", (list(map(self.spec.height, self.sizes)), X.shape[1:]), reader.dtype)
        else:
            Z = reader.sketch(self.spec)
            Z = lazily(_same_rows, Z, reader.ledger, lazily(Ledger.rows_before, counted) if counted else n)
            result = graph.small_array("sketched", Z, (self.spec.height(n), X.shape[1]), reader.dtype)
        return result[:, 0] if given.ndim == 1 else result


def _same_rows(Z: Array, ledger: Ledger, n: int) -> Array:
    check_rows(ledger.rows_before(), n, "X", "the factored matrix")
    return Z


def _sketch_chunk(chunk: Chunk, spec: SketchSpec, ledger: Ledger | None) -> Array:
    if ledger is not None:
        chunk.start = ledger.rows_before(chunk.index)
        if chunk.rows != ledger[chunk.index].rows:
            raise ValueError(
                f"The rows of X do not line up with those of the factored matrix in chunk {chunk.index}. "
                "Call compute_chunk_sizes() on both first."
            )
    psi = spec.psi(chunk.rows, chunk.index)
    return narrow(psi.of_tiles(chunk.tiles(0), chunk.width, chunk.dtype), chunk.dtype, "The sketch")
