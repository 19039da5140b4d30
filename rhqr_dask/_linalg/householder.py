"""The implicit Q of recRHQR: a product of randomized reflectors, I - U T S^H Psi."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._inputs import as_array
from .._jobs.display import describe, html_table
from .._jobs.memory import footprint, refuse_if_too_large
from .._jobs.result import Arrays
from .._kernels.arrays import Array, adjoint, narrow, working_dtype
from .._methods import reconstruct
from .._reads.chunk import Chunk
from .._reads.graph import Graph, field, whole
from .._reads.reader import Reader
from .._reads.shapes import aligned, as_columns
from .._sketch import SketchSpec
from .recipe import ONE_SKETCH


class HouseholderResult(NamedTuple):
    U: Array
    S: Array
    T: Array
    R: Array


class Householder(Arrays):
    """W = (I - U T S^H Psi) [R; 0] with S = Psi U, as Dask arrays. Get one from `householder`.

    Persist it before applying it more than once; otherwise each use factors W again.
    """

    _arrays = ("U", "S", "T", "R")
    _computed = HouseholderResult

    def __init__(self, U: da.Array, S: da.Array, T: da.Array, R: da.Array, spec: SketchSpec) -> None:
        self.U, self.S, self.T, self.R, self._spec = U, S, T, R, spec

    def apply(self, X: Any) -> da.Array:
        """P_1 ... P_k X = X - U T S^H Psi X, lazily, in two reads of X. X is (n,) or (n, p)."""
        return self._reflect(X, inverse=False)

    def apply_inverse(self, X: Any) -> da.Array:
        """The inverse of `apply`: X - U T^H S^H Psi X. It takes W to [R; 0]."""
        return self._reflect(X, inverse=True)

    def _reflect(self, X: Any, inverse: bool) -> da.Array:
        sizes = self.U.chunks[0]
        given = as_array(X, "X", ndims=(1, 2), rows=sizes)
        X = aligned(as_columns(given), sizes, "X", "U")
        graph = Graph("apply", self.U.name, X.name, inverse, inputs=[X, self.U, self.S, self.T])
        reader = Reader.of(graph, {"X": X}, dtype=np.result_type(working_dtype(X.dtype), self.U.dtype))
        Y, reader = reader.sketch(self._spec)
        C = graph.add("coefficients", _coefficients, Y, whole(self.S), whole(self.T), inverse, small=True)
        reader.map("reflected", _subtract, C, beside=[self.U])
        result = graph.array("reflected", (sizes, X.shape[1:]), reader.dtype)
        return result[:, 0] if given.ndim == 1 else result

    def __repr__(self) -> str:
        return f"<Householder U {self.U.shape}, R {self.R.shape}, {self.U.dtype}>"

    def _repr_html_(self) -> str:
        rows = {name: describe(getattr(self, name)) for name in self._arrays}
        return html_table("Randomized reflectors: W = (I - U T S^H Psi) [R; 0]", rows)


def _coefficients(Y: Array, S: Array, T: Array, inverse: bool) -> Array:
    if len(Y) != len(S):
        raise ValueError("X and U have different numbers of rows. They must be equal.")
    return (adjoint(T) if inverse else T) @ (adjoint(S) @ narrow(Y, Y.dtype, "The sketch of X"))


def _subtract(chunk: Chunk, C: Array) -> Array:
    result = chunk.beside[0] @ narrow(-C, chunk.dtype, "The result")
    for row, tile in chunk.tiles(0):
        result[row : row + len(tile)] += tile
    return result


def householder(
    W: Any,
    *,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> Householder:
    """The randomized Householder reflectors of W, lazily, in three reads. W may have any rank.

    The arguments are those of `qr`. Signs follow LAPACK, so diag(R) may be negative.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> W = np.random.default_rng(0).normal(size=(5000, 20))
    >>> h = rq.householder(W).persist()
    >>> X = h.apply_inverse(W).compute()
    >>> np.allclose(X[:20], h.R) and np.allclose(X[20:], 0)
    True
    """
    W = as_array(W, storage_options=storage_options)
    n, m = W.shape
    spec = SketchSpec.promising(sketch, sketch_size, seed, m)
    refuse_if_too_large(W, footprint(W, spec, ONE_SKETCH))
    graph = Graph("householder", W.name, W.chunks, spec, inputs=[W])
    reader = Reader.of(graph, {"W": W})
    compact = reconstruct.reflect(reader, spec)
    k, height = reader.k, spec.psi(n).size if reader.known else math.nan
    S, T, R = (
        graph.small_array(name, field(compact, name), shape, reader.dtype)
        for name, shape in [("S", (height, k)), ("T", (k, k)), ("R", (k, m))]
    )
    return Householder(graph.array("U", (reader.sizes, (k,)), reader.dtype), S, T, R, spec)
