"""The iterative method of `svd` and `pca`: when it is chosen, and its reads, which run now."""

import math
import uuid
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._core import block_krylov
from .._core.block_krylov import Triplets
from .._inputs import input_of
from .._inputs.listing import warn_of_absent_chunks
from .._jobs.memory import Footprint, product_footprint, refuse_if_basis_too_large, refuse_if_too_large
from .._kernels.arrays import Array, double, narrow
from .._kernels.threads import one_blas_thread
from .._methods import products
from .._methods.products import Rows
from .._reads.execute import now
from .._reads.graph import Graph
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of
from .._reads.tasks import add_up
from .._sketch import check_choice, check_integer

# From this short side on, and for k up to this share of it, it is the default.
LEAST_SIDE = 10_000
_MOST_SHARE = 0.05

_TOL, _MAX_READS = 1e-6, 300


class Stopping(NamedTuple):
    tol: float
    max_reads: int


def choose(shape: tuple[Any, ...], k: int | None, method: str | None, tol: Any, max_reads: Any) -> Stopping | None:
    """None for the exact method. It meets any `tol`, so that may be given either way."""
    side = shape[1] if math.isnan(shape[0]) else min(shape)
    if tol is not None and not (isinstance(tol, Real) and 1e-12 <= float(tol) < 1):
        raise ValueError(f"tol must be a number from 1e-12 up to 1, not {tol!r}.")
    stopping = Stopping(
        float(tol or _TOL), _MAX_READS if max_reads is None else check_integer("max_reads", max_reads, 1)
    )
    if method is None:
        return stopping if k is not None and side >= LEAST_SIDE and k <= _MOST_SHARE * side else None
    if check_choice("method", method, ("exact", "iterative")) == "iterative" and k is None:
        raise ValueError("method='iterative' finds a few leading singular values. Say how many, with k.")
    return stopping if method == "iterative" else None


def cost(A: da.Array, k: int) -> Footprint:
    tall = adjoint_of(A) if A.shape[0] < A.shape[1] else A
    return product_footprint(tall, block_krylov.block_width(k, tall.shape[1]))


class Reads:
    """Reads of the tall form of the first of these arrays. Each is checked against the first."""

    def __init__(self, arrays: Mapping[str, da.Array], k: int, progress: bool) -> None:
        (self._label, A), *_ = arrays.items()
        self._arrays, self._progress, self._wide = dict(arrays), progress, A.shape[0] < A.shape[1]
        self.width, self.dtype = A.shape[0 if self._wide else 1], double(np.result_type(A.dtype, np.float32))
        self.ledger: Array | None = None
        self.count = 0
        vectors = 2 * block_krylov.MOST_BLOCKS * block_krylov.block_width(k, self.width)
        refuse_if_basis_too_large(self.width, min(vectors, 2 * self.width), 0, self.dtype, True, "k")
        # The blocks of a user's graph may be sparse without saying so.
        own = cost(A, k) if input_of(A) else cost(A, k)._replace(per_row=0)
        refuse_if_too_large(adjoint_of(A) if self._wide else A, own, self._label + ".T" * self._wide)
        warn_of_absent_chunks([A])

    def reader(self, graph: Graph, keep: bool = False) -> Reader:
        A = self._arrays[self._label]
        reader = Reader.of_adjoint(graph, A, self._label) if self._wide else Reader.of(graph, self._arrays)
        return reader.in_double() if self.ledger is None else reader.in_double().with_ledger(self.ledger)

    def __call__(self, step: str, leaf: Callable[..., Any], *args: Any, join: Callable[[list[Any]], Any]) -> Any:
        graph = Graph(uuid.uuid4().hex, inputs=self._arrays.values())
        graph.reads_before = self.count
        constants = [graph.constant(f"argument-{i}", arg) for i, arg in enumerate(args)]
        nbytes = max((arg.nbytes for arg in args if isinstance(arg, np.ndarray)), default=0) * (join is add_up)
        value, reader = self.reader(graph).reduce(step, leaf, *constants, join=join, nbytes=nbytes)
        value, self.ledger = now(graph, value, reader.ledger, progress=self._progress)
        self.count += 1
        return value

    def normal_product(self, rows: Rows, X: Array, shift: Array | None = None) -> Array:
        Z = self("product", products.normal_product, rows, np.ascontiguousarray(X, self.dtype), shift, join=add_up)
        return narrow(Z, Z.dtype, "The square of the matrix")

    def triplets(
        self, product: Callable[[Array], Array], k: int, stopping: Stopping, seed: int, size: float = 0
    ) -> Triplets:
        options: Any = {"tol": stopping.tol, "most_reads": stopping.max_reads, "seed": seed, "size": size}
        with one_blas_thread():  # which also keeps the bits the same on any number of cores
            found = block_krylov.leading_triplets(product, self.width, k, self.dtype, **options)
        return found._replace(convergence=found.convergence._replace(reads=self.count))


def singular_triplets(reads: Reads, k: int, stopping: Stopping, seed: int) -> Triplets:
    """Of the matrix as it is. Should its square leave the range of floats, one more read finds a scale for it."""
    rows, scale = Rows(reads.width), None

    def product(X: Array) -> Array:
        nonlocal scale
        if scale is None:
            Z = reads("product", products.normal_product, rows, X, None, join=add_up)
            if 1e-100 < np.abs(Z).max() < 1e100:
                scale = 1.0
                return Z
            scale = 2.0 ** -int(np.frexp(reads("scale", products.largest_entry, join=max))[1])
        return reads.normal_product(rows, X * scale) * scale

    found = reads.triplets(product, k, stopping, seed)
    return found._replace(s=found.s / (scale or 1))
