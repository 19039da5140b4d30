"""Least squares out of core."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import dask.array as da
import numpy as np
from dask.task_spec import List

from .._core.least_squares import Projection, Solution, combine_norms
from .._core.rank import Pseudoinverse, norms_outside
from .._inputs import as_array, is_in_memory
from .._kernels.arrays import Array, narrow, working_dtype
from .._methods import routes
from .._methods.projection import project
from .._methods.routes import Route
from .._reads.chunk import Chunk
from .._reads.graph import Graph, Lazy, field, lazily
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of, aligned, as_columns, check_rows
from .._sketch import SketchSpec, check_choice
from .memory import Footprint, choose_route, footprint, refuse_if_too_large, row_bytes
from .results import LstsqResult, Origin, call_options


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
    """The x of least norm that minimizes |A x - b|, lazily, in one read and without storing Q.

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
        "sketched" minimizes |Psi (A x - b)| with fewer flops. Its residual is at most (1 + e) / (1 - e) times the
        least, e being about sqrt(m / sketch_size); `residuals` and `s` are then those of the sketch.
        A wide A is always solved exactly, in two reads.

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
    A = as_array(A, "A", storage_options=storage_options, beside=b)
    spec = SketchSpec.promising(sketch, sketch_size, seed, A.shape[0] if A.shape[0] < A.shape[1] else A.shape[1])
    recipe = lstsq_recipe(A, b, rcond, method, spec, storage_options)
    refuse_if_too_large(recipe.tall, recipe.cost, "A.T" if recipe.wide else "A")
    return recipe.build()[1]


@dataclass(frozen=True)
class LstsqRecipe:
    A: da.Array
    tall: da.Array
    b: da.Array
    given: da.Array
    rcond: float | None
    method: str
    spec: SketchSpec
    route: Route
    keeps: ClassVar[bool] = False

    @property
    def wide(self) -> bool:
        return self.tall is not self.A

    @property
    def vector(self) -> bool:
        return self.given.ndim == 1

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(working_dtype(self.A.dtype), working_dtype(self.b.dtype))

    @property
    def cost(self) -> Footprint:
        return footprint(self.tall, self.spec, self.route, beside=0 if self.wide else self.b.shape[1])

    def again(self, route: str | None) -> LstsqResult:
        width = row_bytes(self.tall, 0 if self.wide else self.b.shape[1])
        taken = routes.named(route, self.route, self.tall.chunks[0], self.spec.m, width)
        return replace(self, route=taken).build(salt=uuid.uuid4().hex)[1]

    def build(self, *, salt: str = "") -> tuple[Graph, LstsqResult]:
        A, b, real = self.A, self.b, np.finfo(self.dtype).dtype
        graph = Graph("lstsq", A.name, A.chunks, b.name, self.rcond, self.method, self.spec, self.route.groups, salt)
        graph.include(b.__dask_graph__())
        x, small, ledger = self._wide(graph) if self.wide else self._tall(graph)
        # A sum of squares may overflow where x does not; like NumPy, report it as infinite.
        graph.add("residuals", _squared, field(small, "norms"), real, at=(0,))
        result = LstsqResult(
            x[:, 0] if self.vector else x,
            graph.array("residuals", [b.shape[1:]], real),
            graph.small_array("rank", field(small, "rank"), (), np.intp),
            graph.small_array("s", field(small, "s"), (self.spec.m,), real),
        )
        options = call_options(self.spec, [A, b], method=self.method, rcond=self.rcond and float(self.rcond))
        options["b"] = "a vector" if self.vector else "a matrix"
        origin = Origin([A, self.given], options, ledger, self.route.name, graph if salt else None, self.again)
        return graph, result._made_by(origin)

    def _tall(self, graph: Graph) -> tuple[da.Array, Lazy, da.Array]:
        graph.include(self.A.__dask_graph__())
        reader = Reader.of(graph, {"A": self.A, "b": self.b})
        projection, reader = project(reader, self.spec, self.route, sketched=self.method == "sketched")
        small = graph.add("solve", _solve_tall, projection, self.dtype, self.rcond, small=True)
        return (
            graph.small_array("x", field(small, "x"), (self.spec.m, self.b.shape[1]), self.dtype),
            small,
            reader.record(),
        )

    def _wide(self, graph: Graph) -> tuple[da.Array, Lazy, da.Array]:
        """With A^H = Q R, x = Q y for the least y that solves R^H y = b."""
        dtype, count = self.dtype, self.b.shape[1]
        right = Reader.of(graph, {"b": self.b}, dtype=dtype).counted()
        b, right = right.reduce("gather", _gather, count, join=np.concatenate, nbytes=0)
        factors = routes.factor(
            Reader.of_adjoint(graph, self.A, "A", dtype=dtype), self.spec, "orthonormal", self.route
        )
        small = graph.add("solve", _solve_wide, factors.R, b, dtype, self.rcond, small=True)
        both = lazily(np.concatenate, List(factors.reader.ledger, right.ledger))
        ledger = graph.small_array("record", both, (len(factors.reader.sizes) + len(right.sizes), 3), np.uint64)
        return factors.form_q(count, times=field(small, "x"), step="x"), small, ledger


def lstsq_recipe(
    A: da.Array, b: Any, rcond: float | None, method: str, spec: SketchSpec, storage_options: Mapping[str, Any] | None
) -> LstsqRecipe:
    check_choice("method", method, ("exact", "sketched"))
    if rcond is not None and (not isinstance(rcond, Real) or math.isnan(rcond)):
        raise ValueError(f"rcond must be a real number or None, not {rcond!r}.")
    given = as_array(b, "b", storage_options=storage_options, ndims=(1, 2), rows=A.chunks[0], beside=A)
    b, tall = as_columns(given), A
    check_rows(b, A.shape[0], "b", "A")
    if A.shape[0] < A.shape[1]:
        tall = adjoint_of(A)
        route = choose_route(tall, spec, in_memory=is_in_memory(A))
    else:
        b = aligned(b, A.chunks[0], "b", "A")
        if method == "sketched":
            route = Route(None, "method='sketched' was given")
        else:
            route = choose_route(A, spec, b.shape[1], is_in_memory(A) and is_in_memory(given))
    return LstsqRecipe(A, tall, b, given, rcond, method, spec, route)


def _gather(chunks: Iterator[Chunk], columns: int) -> Array:
    return np.concatenate([np.empty((0, columns)), *(chunk.whole() for chunk in chunks)])


def _solve_tall(projection: Projection, dtype: np.dtype, rcond: float | None) -> Solution:
    R, y, norms = projection
    inverse = Pseudoinverse(R, dtype, rcond)
    norms = np.maximum(combine_norms([norms, norms_outside(inverse.left, y)]), 0)
    return Solution(inverse.solve(y), norms, inverse.rank, inverse.s)


def _solve_wide(R: Array, b: Array, dtype: np.dtype, rcond: float | None) -> Solution:
    if len(b) != len(R):
        raise ValueError(f"b has {len(b)} rows, but A has {len(R)}. They must be equal.")
    inverse = Pseudoinverse(narrow(R, R.dtype), dtype, rcond)
    y = narrow(inverse.solve_adjoint(b), dtype, "x")
    return Solution(y, norms_outside(inverse.right, b), inverse.rank, inverse.s)


def _squared(values: Array, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore"):
        return np.square(values).astype(dtype)
