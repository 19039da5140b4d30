"""Least squares out of core."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np

from .._core.rank import Pseudoinverse, squares_outside
from .._inputs import as_array
from .._kernels.arrays import Array, narrow, working_dtype
from .._methods import reconstruct
from .._methods.projection import Projection, project
from .._reads.chunk import Chunk
from .._reads.graph import Graph, Lazy, field
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of, aligned, as_columns, check_rows
from .._sketch import SketchSpec, check_choice
from .memory import footprint, refuse_if_too_large
from .results import LstsqResult


def lstsq(
    A: Any,
    b: Any,
    *,
    rcond: float | None = None,
    method: str = "exact",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> LstsqResult:
    """The x of least norm that minimizes |A x - b|, lazily, in two reads and without storing Q.

    Parameters
    ----------
    A : (n, m) array, path or URL
        As for `qr`, and so are the options not listed here.
    b : (n,) or (n, p) array, path or URL
        It may be chunked differently from A.
    rcond : float, optional
        Also drop singular values up to ``rcond * s[0]``, as NumPy does. Directions that are rounding noise
        once the columns are scaled to norm 1 are always dropped.
    method : {"exact", "sketched"}
        "sketched" minimizes |Psi (A x - b)| in one read. Its residual is at most (1 + e) / (1 - e) times the
        least, e being about sqrt(m / sketch_size); `residuals` and `s` are then those of the sketch.
        A wide A is always solved exactly, in three reads.

    Returns
    -------
    x : (m,) or (m, p) Dask array
    residuals : (1,) or (p,) Dask array
        |A x - b|^2 for each column, whatever the rank and shape of A.
    rank : 0-D Dask array
    s : (min(n, m),) Dask array
        The singular values of A.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> A = np.random.default_rng(0).normal(size=(5000, 3))
    >>> rq.lstsq(A, A @ [1, 2, 3]).x.compute().round(12)
    array([1., 2., 3.])
    """
    check_choice("method", method, ("exact", "sketched"))
    if rcond is not None and (not isinstance(rcond, Real) or math.isnan(rcond)):
        raise ValueError(f"rcond must be a real number or None, not {rcond!r}.")
    A = as_array(A, "A", storage_options=storage_options)
    given = as_array(b, "b", storage_options=storage_options, ndims=(1, 2), rows=A.chunks[0])
    b, (n, m) = as_columns(given), A.shape
    check_rows(b, n, "b", "A")
    k, count = n if n < m else m, b.shape[1]
    spec = SketchSpec.promising(sketch, sketch_size, seed, k)
    graph = Graph("lstsq", A.name, A.chunks, b.name, rcond, method, spec)
    dtype = np.result_type(working_dtype(A.dtype), working_dtype(b.dtype))
    if n < m:
        x, small = _wide(graph, A, b, spec, rcond, dtype)
    else:
        b = aligned(b, A.chunks[0], "b", "A")
        refuse_if_too_large(A, footprint(A, spec, beside=count), "A")
        graph.include(A.__dask_graph__())
        graph.include(b.__dask_graph__())
        projection = project(Reader(graph, A=A, b=b), spec, sketched=method == "sketched")
        small = graph.add("solve", _solve_tall, projection, dtype, rcond, small=True)
        x = graph.small_array("x", field(small, "x"), (m, count), dtype)
    real = np.finfo(dtype).dtype
    # A sum of squares may overflow where x does not; like NumPy, report it as infinite.
    graph.add("residuals", _rounded, field(small, "residuals"), real, at=(0,))
    return LstsqResult(
        x[:, 0] if given.ndim == 1 else x,
        graph.array("residuals", [(count,)], real),
        graph.small_array("rank", field(small, "rank"), (), np.intp),
        graph.small_array("s", field(small, "s"), (k,), real),
    )


def _wide(
    graph: Graph, A: da.Array, b: da.Array, spec: SketchSpec, rcond: float | None, dtype: np.dtype
) -> tuple[da.Array, Lazy]:
    """With A^H = Q R, x = Q y for the least y that solves R^H y = b."""
    tall = adjoint_of(A)
    refuse_if_too_large(tall, footprint(tall, spec), "A.T")
    graph.include(b.__dask_graph__())
    source, right = Reader.of_adjoint(graph, A, "A"), Reader(graph, b=b)
    source.dtype = right.dtype = dtype
    right.count()
    whole_b = right.reduce("gather", _gather, b.shape[1], join=np.concatenate, nbytes=0)
    factored = reconstruct.factor(source, spec, "orthonormal")
    small = graph.add("solve", _solve_wide, field(factored, "R"), whole_b, dtype, rcond, small=True)
    return reconstruct.form_q(source, factored, b.shape[1], times=field(small, "x"), step="x"), small


def _gather(chunks: Iterator[Chunk], columns: int) -> Array:
    return np.concatenate([np.empty((0, columns)), *(chunk.whole() for chunk in chunks)])


def _solve_tall(projection: Projection, dtype: np.dtype, rcond: float | None) -> LstsqResult:
    R, y, squares = projection
    inverse = Pseudoinverse(R, dtype, rcond)
    return LstsqResult(inverse.solve(y), squares + squares_outside(inverse.left, y), inverse.rank, inverse.s)


def _solve_wide(R: Array, b: Array, dtype: np.dtype, rcond: float | None) -> LstsqResult:
    if len(b) != len(R):
        raise ValueError(f"b has {len(b)} rows, but A has {len(R)}. They must be equal.")
    inverse = Pseudoinverse(narrow(R, R.dtype), dtype, rcond)
    y = narrow(inverse.solve_adjoint(b), dtype, "x")
    return LstsqResult(y, squares_outside(inverse.right, b), inverse.rank, inverse.s)


def _rounded(values: Array, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(dtype)
