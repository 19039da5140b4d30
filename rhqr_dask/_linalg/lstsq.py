"""Least squares out of core."""

import functools
import math
from collections import namedtuple
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import dask.array as da
import numpy as np
import scipy.linalg
from dask.task_spec import List

from .._core import Projection, Pseudoinverse, Rounding, Solution, combine_norms, norms_outside
from .._inputs import is_in_memory, run_sizes, runs_within, take_problem
from .._jobs import Built, CommonOptions, Job, Purpose, Request, Route, StorableResult, chunking_option
from .._kernels import Array, eps, narrow, working_dtype
from .._methods.projection import project
from .._reads import Chunk, Graph, Lazy, Ledger, Reader, aligned, as_columns, attribute, check_rows, is_wide, lazily
from .._reads.shapes import short_side, with_columns
from .._sketch import check_choice
from .._types import MatrixLike, StorageOptions

# A task takes at most this much of b, and of its sketch.
_RUN_BYTES = 2**27
_RUN_SKETCH_BYTES = 2**23


class LstsqResult(namedtuple("LstsqResult", ["x", "residuals", "rank", "s"]), StorableResult):
    """The named tuple of x, residuals, rank and s: Dask arrays, or after ``compute()`` NumPy arrays."""

    _kind = "lstsq"
    _dimensions = ("column", "case"), ("case",), (), ("mode",)

    def _long_field(self) -> str | None:
        return "x" if len(self.x) > len(self.s) else None


def lstsq(
    A: MatrixLike,
    b: MatrixLike,
    *,
    rcond: float | None = None,
    method: str = "exact",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: StorageOptions = None,
) -> LstsqResult:
    """The x of least norm that minimizes |A x - b|, lazily, in one read and without storing Q.

    Parameters
    ----------
    A : (n, m) array, path or URL
        As for `qr`, and so are `sketch`, `sketch_size`, `seed` and `storage_options`.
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
    common = CommonOptions(sketch, sketch_size, seed, storage_options)
    return LstsqResult._lazy(LstsqJob.of(A, b, rcond, method, common))


@dataclass(frozen=True, kw_only=True)
class LstsqJob(Job):
    b: da.Array
    method: str
    rcond: float | None
    precisions: list[float] | None  # the eps of each column of a table, if they differ
    holding_saves_reads = False

    @classmethod
    def of(cls, A: MatrixLike, b: MatrixLike | None, rcond: float | None, method: str, common: CommonOptions) -> Self:
        if b is None:
            raise TypeError("b must hold numbers, not None. Pass the right-hand side.")
        problem = take_problem(A, b, storage_options=common.storage_options, by_position=True, by_long_side=True)
        assert problem.b is not None
        check_choice("method", method, ("exact", "sketched"))
        if rcond is not None and (not isinstance(rcond, Real) or math.isnan(rcond)):
            raise ValueError(f"rcond must be a real number or None, not {rcond!r}.")
        check_rows(problem.b.shape[0], problem.A.shape[0], "b", "A")
        spec = common.spec(short_side(problem.A))
        rcond = None if rcond is None else float(rcond)
        return cls(matrix=problem.A, b=problem.b, spec=spec, method=method, rcond=rcond, precisions=problem.precisions)

    @functools.cached_property
    def _most_b_columns(self) -> int:
        """How many columns of b one read takes. They outnumber A's, so that reading A again each time is cheap."""
        rows = np.nan_to_num(max(self.matrix.chunks[0]), nan=1)
        row_bytes = min(_RUN_BYTES / max(rows, 1), _RUN_SKETCH_BYTES / (self.spec.size + self.spec.m))
        return max(int(row_bytes) // np.dtype(float).itemsize, 4 * self.spec.m, 1)

    @functools.cached_property
    def _b_matrix(self) -> da.Array:
        """b as a matrix. If A is tall, the column chunks of b are cut to fit a task."""
        b = as_columns(self.b)
        fits = is_wide(self.matrix) or max(b.chunks[1]) <= self._most_b_columns
        return b if fits else with_columns(b, self._most_b_columns)

    @functools.cached_property
    def _aligned_b(self) -> da.Array:
        """b as it is read: if A is tall, in the row chunks of A."""
        return self._b_matrix if is_wide(self.matrix) else aligned(self._b_matrix, self.matrix.chunks[0], "b", "A")

    @property
    def _b_runs(self) -> list[range]:
        return runs_within(self._b_matrix.chunks[1], self._most_b_columns)

    def _request(self) -> Request:
        if is_wide(self.matrix):
            return Request("A", self.matrix, self.spec, transposed=True)
        beside = int(max(run_sizes(self._b_matrix.chunks[1], self._b_runs)))
        in_memory = is_in_memory(self.b)
        return Request("A", self.matrix, self.spec, method=self.method, beside=beside, beside_in_memory=in_memory)

    @property
    def options(self) -> dict[str, Any]:
        shape = {"b": "a vector" if self.b.ndim == 1 else "a matrix"}
        return super().options | chunking_option([self.matrix, self._aligned_b]) | shape

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(working_dtype(self.matrix.dtype), working_dtype(self.b.dtype))

    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built:
        graph.include(self._aligned_b.__dask_graph__())
        return (self._solve_wide if self.request.transposed else self._solve_tall)(graph, route)

    def _results(self, graph: Graph, x: da.Array, solution: Lazy, R: Lazy, readers: list[Reader]) -> Built:
        real = np.finfo(self._dtype).dtype
        # A sum of squares may overflow where x does not; like NumPy, report it as infinite.
        graph.add("residuals", _squared, attribute(solution, "norms"), real, at=(0,))
        residuals = graph.array("residuals", [self._aligned_b.shape[1:]], real)
        rank = graph.small_array("rank", attribute(solution, "rank"), (), np.intp)
        # Unless rcond needs them, x does not wait for the singular values. They take longer than the rest of the solve.
        values = lazily(_singular_values, R) if self.rcond is None else attribute(solution, "s")
        s = graph.small_array("s", values, (self.spec.m,), real)
        ledger = lazily(Ledger.joined, List(*(reader.ledger for reader in readers)))
        record = graph.small_array("record", ledger, (sum(len(reader.sizes) for reader in readers), 3), np.uint64)
        return Built(graph, [x[:, 0] if self.b.ndim == 1 else x, residuals, rank, s], record)

    def _solve_tall(self, graph: Graph, route: Route) -> Built:
        """Each run of b's column chunks is read beside all of A, and solved on its own."""
        both = Reader.of(graph, {"A": self.matrix, "b": self._aligned_b}, in_double=True)
        a_blocks = self.matrix.numblocks[1]
        rounding = Rounding(np.array(self.precisions) if self.precisions else eps(working_dtype(self.matrix.dtype)))
        strips = [[*range(a_blocks), *(a_blocks + j for j in run)] for run in self._b_runs]
        readers = [both.strip(graph.scoped(i), blocks) for i, blocks in enumerate(strips)]
        sketched = self.method == "sketched"
        projections = [project(reader, self.spec, route.groups, route.runs, sketched=sketched) for reader in readers]
        solutions = [
            reader.graph.add("solve", _solve_triangle, projection, rounding, self.rcond, small=True)
            for reader, projection in zip(readers, projections, strict=True)
        ]
        solution = graph.add("solution", _side_by_side, List(*solutions), small=True)
        x = graph.small_array("x", attribute(solution, "x"), (self.spec.m, self._aligned_b.shape[1]), self._dtype)
        return self._results(graph, x, solution, attribute(projections[0], "R"), readers)

    def _solve_wide(self, graph: Graph, route: Route) -> Built:
        """With A^H = Q R, x = Q y for the least y that solves R^H y = b."""
        right = Reader.of(graph, {"b": self._aligned_b}, dtype=self._dtype)
        right.count_rows()
        b = right.reduce("gather", _gather, right.width, join=np.concatenate)
        left = Reader.of(graph, {"A": self.matrix}, dtype=self._dtype, in_double=True, transposed=True)
        factors = self._factor(left, route)
        rounding = Rounding(eps(working_dtype(self.matrix.dtype)))
        solution = graph.add("solve", _solve_adjoint, factors.R, b, rounding, self.rcond, small=True)
        x = factors.form_q(right.width, times=attribute(solution, "x"), step="x")
        return self._results(graph, x, solution, factors.R, [left, right])


def _gather(chunks: Iterator[Chunk], columns: int) -> Array:
    return np.concatenate([np.empty((0, columns)), *(chunk.whole() for chunk in chunks)])


def _side_by_side(parts: list[Solution]) -> Solution:
    return parts[0]._replace(x=np.hstack([part.x for part in parts]), norms=np.hstack([part.norms for part in parts]))


def _solve_triangle(projection: Projection, rounding: Rounding, rcond: float | None) -> Solution:
    R, y, norms = projection
    inverse = Pseudoinverse(R, rounding, rcond)
    norms = np.maximum(combine_norms([norms, norms_outside(inverse.left, y)]), 0)
    return Solution(inverse.solve(y), norms, inverse.rank, None if rcond is None else inverse.s)


def _solve_adjoint(R: Array, b: Array, rounding: Rounding, rcond: float | None) -> Solution:
    check_rows(len(b), len(R), "b", "A")
    inverse = Pseudoinverse(narrow(R, R.dtype), rounding, rcond)
    y = narrow(inverse.solve_adjoint(b), R.dtype, "x")
    return Solution(y, norms_outside(inverse.right, b), inverse.rank, None if rcond is None else inverse.s)


def _singular_values(R: Array) -> Array:
    return scipy.linalg.svdvals(narrow(R, R.dtype))


def _squared(values: Array, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore"):
        return np.square(values).astype(dtype)
