"""Least squares out of core."""

import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import dask.array as da
import numpy as np
from dask.task_spec import List

from .._core.least_squares import Projection, Solution, combine_norms
from .._core.rank import Pseudoinverse, Rounding, norms_outside
from .._inputs import is_in_memory, take_problem
from .._jobs.memory import Footprint, choose_route, footprint, refuse_if_too_large, row_bytes
from .._kernels.arrays import Array, eps, narrow, working_dtype
from .._methods import routes
from .._methods.projection import project
from .._methods.routes import Route
from .._reads.annotations import as_now
from .._reads.chunk import Chunk
from .._reads.graph import Graph, Lazy, field, lazily
from .._reads.groups import heights
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of, aligned, as_columns, check_rows, with_columns
from .._sketch import SketchSpec, check_choice
from .results import LstsqResult, Origin, call_options

# A task takes at most this much of b, and of its sketch.
_RUN_BYTES = 2**27
_RUN_SKETCH_BYTES = 2**23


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
        It may be chunked differently from A. If A is a data frame or Parquet, it may be the name of a column, or
        a list of names; those columns are then not part of A.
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
    A, b, precisions = take_system(A, b, storage_options)
    spec = SketchSpec.promising(sketch, sketch_size, seed, A.shape[0] if A.shape[0] < A.shape[1] else A.shape[1])
    recipe = replace(lstsq_recipe(A, b, rcond, method, spec), precisions=precisions)
    if recipe.wide:
        refuse_if_too_large(recipe.tall, recipe.cost, "A.T")
    else:
        refuse_if_too_large(A, footprint(A, spec, recipe.route), "A")
        refuse_if_too_large(recipe.b, recipe.cost, "A and b")
    return recipe.build()[1]


def take_system(A: Any, b: Any, storage_options: Mapping[str, Any] | None) -> tuple[da.Array, da.Array, Any]:
    if b is None:
        raise TypeError("b must hold numbers, not None. Pass the right-hand side.")
    problem = take_problem(A, b, storage_options=storage_options, by_position=True)
    assert problem.b is not None
    return problem.A, problem.b, problem.precisions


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
    runs: Sequence[range]
    """The column chunks of b that are read together, each run with a read of a tall A."""
    precisions: list[float] | None = None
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
        return footprint(self.tall, self.spec, self.route, beside=_widest(self.b, self.runs))

    @property
    def rounding(self) -> Rounding:
        if self.precisions and not self.wide:
            return Rounding(np.array(self.precisions))
        return Rounding(eps(working_dtype(self.A.dtype)))

    def again(self, route: str | None) -> LstsqResult:
        width = row_bytes(self.tall, _widest(self.b, self.runs))
        taken = routes.named(route, self.route, self.tall.chunks[0], self.spec.m, width)
        return replace(self, route=taken).build(salt=uuid.uuid4().hex)[1]

    def build(self, *, salt: str = "") -> tuple[Graph, LstsqResult]:
        A, b, real = self.A, self.b, np.finfo(self.dtype).dtype
        options = self.rcond, self.method, self.spec, self.route.groups, self.runs, self.precisions
        graph = Graph("lstsq", A.name, A.chunks, b.name, options, salt, inputs=[A, b])
        x, small, ledger = self._wide(graph) if self.wide else self._tall(graph)
        # A sum of squares may overflow where x does not; like NumPy, report it as infinite.
        graph.add("residuals", _squared, field(small, "norms"), real, at=(0,))
        result = LstsqResult(
            x[:, 0] if self.vector else x,
            graph.array("residuals", [b.shape[1:]], real),
            graph.small_array("rank", field(small, "rank"), (), np.intp),
            graph.small_array("s", field(small, "s"), (self.spec.m,), real),
        )
        stored = call_options(self.spec, [A, b], method=self.method, rcond=self.rcond and float(self.rcond))
        stored["b"] = "a vector" if self.vector else "a matrix"
        origin = Origin([A, self.given], stored, ledger, self.route.name, graph if salt else None, as_now(self.again))
        return graph, result._made_by(origin)

    def _tall(self, graph: Graph) -> tuple[da.Array, Lazy, da.Array]:
        both, own = Reader.of(graph, {"A": self.A, "b": self.b}).in_double(), self.A.numblocks[1]
        solutions, ledgers = [], []
        for i, run in enumerate(self.runs):
            reader = both.choose(graph.scoped(i), [*range(own), *(own + j for j in run)])
            projection, reader = project(reader, self.spec, self.route, sketched=self.method == "sketched")
            solutions.append(reader.graph.add("solve", _solve_tall, projection, self.rounding, self.rcond, small=True))
            ledgers.append(reader.ledger)
        small = graph.add("solution", _side_by_side, List(*solutions), small=True)
        x = graph.small_array("x", field(small, "x"), (self.spec.m, self.b.shape[1]), self.dtype)
        return x, small, _record(graph, ledgers, len(self.runs) * len(both.sizes))

    def _wide(self, graph: Graph) -> tuple[da.Array, Lazy, da.Array]:
        """With A^H = Q R, x = Q y for the least y that solves R^H y = b."""
        dtype, count = self.dtype, self.b.shape[1]
        right = Reader.of(graph, {"b": self.b}, dtype=dtype).counted()
        b, right = right.reduce("gather", _gather, count, join=np.concatenate, nbytes=0)
        left = Reader.of_adjoint(graph, self.A, "A", dtype=dtype).in_double()
        factors = routes.factor(left, self.spec, "orthonormal", self.route)
        small = graph.add("solve", _solve_wide, factors.R, b, self.rounding, self.rcond, small=True)
        ledger = _record(graph, [factors.reader.ledger, right.ledger], len(left.sizes) + len(right.sizes))
        return factors.form_q(count, times=field(small, "x"), step="x"), small, ledger


def _record(graph: Graph, ledgers: list[Lazy], rows: int) -> da.Array:
    return graph.small_array("record", lazily(np.concatenate, List(*ledgers)), (rows, 3), np.uint64)


def _in_runs(b: da.Array, spec: SketchSpec) -> tuple[da.Array, list[range]]:
    """Runs are at least as wide as A, so that reading A with each at most doubles the bytes."""
    rows = np.nan_to_num(max(b.chunks[0]), nan=1)
    most = max(int(min(_RUN_BYTES / max(rows, 1), _RUN_SKETCH_BYTES / (spec.size + spec.m))) // 8, 4 * spec.m, 1)
    if max(b.chunks[1]) > most:
        b = with_columns(b, most)
    runs, first, total = [], 0, 0
    for j, width in enumerate(b.chunks[1]):
        if total and total + width > most:
            runs.append(range(first, j))
            first, total = j, 0
        total += width
    return b, [*runs, range(first, b.numblocks[1])]


def _widest(b: da.Array, runs: Sequence[range]) -> int:
    return max(heights(b.chunks[1], runs), default=0)


def lstsq_recipe(A: da.Array, given: da.Array, rcond: float | None, method: str, spec: SketchSpec) -> LstsqRecipe:
    check_choice("method", method, ("exact", "sketched"))
    if rcond is not None and (not isinstance(rcond, Real) or math.isnan(rcond)):
        raise ValueError(f"rcond must be a real number or None, not {rcond!r}.")
    b, tall = as_columns(given), A
    runs: list[range] = []
    check_rows(b, A.shape[0], "b", "A")
    if A.shape[0] < A.shape[1]:
        tall = adjoint_of(A)
        route = choose_route(tall, spec, in_memory=is_in_memory(A))
    else:
        b, runs = _in_runs(aligned(b, A.chunks[0], "b", "A"), spec)
        if method == "sketched":
            route = Route(None, "method='sketched' was given")
        else:
            route = choose_route(A, spec, _widest(b, runs), is_in_memory(A) and is_in_memory(given))
    return LstsqRecipe(A, tall, b, given, rcond, method, spec, route, runs)


def _gather(chunks: Iterator[Chunk], columns: int) -> Array:
    return np.concatenate([np.empty((0, columns)), *(chunk.whole() for chunk in chunks)])


def _side_by_side(parts: list[Solution]) -> Solution:
    return parts[0]._replace(x=np.hstack([part.x for part in parts]), norms=np.hstack([part.norms for part in parts]))


def _solve_tall(projection: Projection, rounding: Rounding, rcond: float | None) -> Solution:
    R, y, norms = projection
    inverse = Pseudoinverse(R, rounding, rcond)
    norms = np.maximum(combine_norms([norms, norms_outside(inverse.left, y)]), 0)
    return Solution(inverse.solve(y), norms, inverse.rank, inverse.s)


def _solve_wide(R: Array, b: Array, rounding: Rounding, rcond: float | None) -> Solution:
    if len(b) != len(R):
        raise ValueError(f"b has {len(b)} rows, but A has {len(R)}. They must be equal.")
    inverse = Pseudoinverse(narrow(R, R.dtype), rounding, rcond)
    y = narrow(inverse.solve_adjoint(b), R.dtype, "x")
    return Solution(y, norms_outside(inverse.right, b), inverse.rank, inverse.s)


def _squared(values: Array, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore"):
        return np.square(values).astype(dtype)
