"""The implicit Q of recRHQR: a product of randomized reflectors, I - U T S^H Psi."""

from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import DaskMethodsMixin

from .._inputs import as_array
from .._jobs import Built, Job, Purpose, Request, Result, Route, describe, html_table
from .._kernels import Array, adjoint, narrow, working_dtype
from .._methods import reconstruct
from .._reads import Chunk, Graph, Reader, aligned, as_columns, attribute, whole
from .._sketch import SketchSpec
from .._types import MatrixLike, StorageOptions


class HouseholderResult(NamedTuple):
    """The fields of a Householder as NumPy arrays."""

    U: Array
    S: Array
    T: Array
    R: Array


class Householder(Result, DaskMethodsMixin):
    """W = (I - U T S^H Psi) [R; 0] with S = Psi U, as Dask arrays. Get one from `householder`.

    Persist it before applying it more than once; otherwise each use factors W again. ``compute()`` gives a
    HouseholderResult.

    Attributes
    ----------
    U : (n, k) Dask array
        The randomized Householder vectors, with k = min(n, m).
    S : (rows of Psi, k) Dask array
    T : (k, k) Dask array
    R : (k, m) Dask array
        T and R are upper triangular.
    """

    _fields = HouseholderResult._fields
    _computed_type = HouseholderResult

    def __init__(self, U: da.Array, S: da.Array, T: da.Array, R: da.Array) -> None:
        self.U = U
        self.S = S
        self.T = T
        self.R = R

    def apply(self, X: MatrixLike) -> da.Array:
        """P_1 ... P_k X = X - U T S^H Psi X, lazily, in two reads of X. X is (n,) or (n, p)."""
        return self._reflect(X, inverse=False)

    def apply_inverse(self, X: MatrixLike) -> da.Array:
        """The inverse of `apply`: X - U T^H S^H Psi X. It takes W to [R; 0]."""
        return self._reflect(X, inverse=True)

    def _reflect(self, X: MatrixLike, inverse: bool) -> da.Array:
        sizes = self.U.chunks[0]
        given = as_array(X, "X", ndims=(1, 2), rows=sizes)
        X = aligned(as_columns(given), sizes, "X", "U")
        graph = Graph("apply", self.U.name, X.name, inverse, inputs=[X, self.U, self.S, self.T])
        reader = Reader.of(graph, {"X": X}, dtype=np.result_type(working_dtype(X.dtype), self.U.dtype))
        Y = reader.sketch(SketchSpec.stored(self._job.options, self.R.shape[1]))
        C = graph.add("coefficients", _coefficients, Y, whole(self.S), whole(self.T), inverse, small=True)
        reader.beside(self.U).map("reflected", _subtract, C)
        result = graph.array("reflected", (sizes, X.shape[1:]), reader.dtype)
        return result[:, 0] if given.ndim == 1 else result

    def __repr__(self) -> str:
        return f"<Householder U {self.U.shape}, R {self.R.shape}, {self.U.dtype}>"

    def _repr_html_(self) -> str:
        rows = {name: describe(getattr(self, name)) for name in self._fields}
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
    W: MatrixLike,
    *,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: StorageOptions = None,
) -> Householder:
    """The randomized Householder reflectors of W, lazily, in three reads. W may have any rank.

    `W`, `sketch`, `sketch_size`, `seed` and `storage_options` are as for `qr`. Signs follow LAPACK, so diag(R) may
    be negative.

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
    return Householder._lazy(HouseholderJob(matrix=W, spec=SketchSpec.promising(sketch, sketch_size, seed, W.shape[1])))


@dataclass(frozen=True, kw_only=True)
class HouseholderJob(Job):
    holding_saves_reads = False

    def _request(self) -> Request:
        return Request("W", self.matrix, self.spec, method="reconstruct")

    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built:
        reader = self._reader(graph, route, purpose)
        compact = reconstruct.reflect(reader, self.spec)
        k = reader.k
        shapes = {"S": (self.spec.height(reader.n), k), "T": (k, k), "R": (k, reader.width)}
        small = [graph.small_array(name, attribute(compact, name), shapes[name], reader.dtype) for name in shapes]
        return Built(graph, [graph.array("U", (reader.sizes, (k,)), reader.dtype), *small])
