"""The thin SVD: of the R that goes with an orthonormal Q, or for a few triplets by a cheaper way."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from .._core import factorizations
from .._inputs import as_array, is_in_memory, is_sparse
from .._inputs.recognize import for_products, recognize
from .._jobs.memory import Footprint, choose_route, footprint, gram_footprint, refuse_if_too_large, row_bytes
from .._kernels.arrays import Array, adjoint, eps, narrow, working_dtype
from .._methods import routes, tsqr
from .._methods.leading import Leading, leading
from .._methods.routes import Route
from .._reads.annotations import as_now
from .._reads.graph import Graph, Lazy, item
from .._reads.progress import wants_progress
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of
from .._sketch import SketchSpec, check_integer
from . import iterative
from .results import Origin, SVDResult, call_options

# From these widths on, and for k up to a quarter of them, a Gram matrix saves more time than another read costs.
GRAM_COLUMNS = 600
SPARSE_GRAM_COLUMNS = 200


def svd(
    A: Any,
    *,
    k: int | None = None,
    full_matrices: bool = False,
    method: str | None = None,
    tol: float | None = None,
    max_reads: int | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> SVDResult:
    """The thin singular value decomposition A = U diag(s) Vh, lazily.

    As a rule s and the small factor take one read, and the long factor (U if A is tall, Vh if it is wide) a second.
    `plan` gives the reads of a call.

    Parameters
    ----------
    A : (n, m) array, path or URL
        As for `qr`, and so are the options not listed here.
    k : int, optional
        Form only the k leading triplets; min(n, m) by default.
    full_matrices : False
        Accepted so that calls written for NumPy work.
    method : {"exact", "iterative"}, optional
        "iterative" finds s and the small factor now, in many reads and little memory, and reports on that in the
        result's `convergence`. It is the default if n and m are 10,000 or more, and k is at most a twentieth of them.
    tol : float, optional
        The relative error that the iterative method may leave in each singular value; 1e-6 by default.
    max_reads : int, optional
        After this many iterations, 300 by default, it raises LinAlgError.
    progress : bool, optional
        Show its progress. By default, only in Jupyter.

    Returns
    -------
    U : (n, k) Dask array
    s : (k,) Dask array
    Vh : (k, m) Dask array
        In each short singular vector, the first entry of nearly the largest size is real and positive.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> A = np.random.default_rng(0).normal(size=(5000, 20))
    >>> U, s, Vh = rq.svd(A).compute()
    >>> np.allclose(U * s @ Vh, A)
    True
    """
    if full_matrices:
        raise ValueError(
            "full_matrices=True asks for a square long factor, which for a billion rows has 10^18 entries. Its "
            "extra vectors are arbitrary, and A does not depend on them. Pass full_matrices=False."
        )
    A = take_matrix(A, k, method, storage_options)
    spec = SketchSpec.promising(sketch, sketch_size, seed, short_side(A))
    recipe = svd_recipe(A, k, spec, stopping := iterative.choose(A.shape, k, method, tol, max_reads))
    if stopping:
        return _iterate(recipe, stopping, wants_progress(progress))
    refuse_if_too_large(recipe.tall, recipe.cost, "A.T" if recipe.wide else "A")
    return recipe.build()[1]._holding(recipe.held if recipe.keeps else None)


def short_side(A: da.Array) -> int:
    return A.shape[0] if A.shape[0] < A.shape[1] else A.shape[1]


def _suits_gram(A: da.Array, k: int) -> bool:
    return short_side(A) >= max(SPARSE_GRAM_COLUMNS if is_sparse(A) else GRAM_COLUMNS, 4 * k)


def take_matrix(A: Any, k: int | None, method: str | None, storage_options: Mapping[str, Any] | None) -> da.Array:
    """A sparse matrix gets larger chunks, unless they would be made dense."""
    found = recognize(A, "A", storage_options)
    if k is not None and getattr(found, "nonzeros", None) is not None:
        large = for_products(found, "A", None)
        if _suits_gram(large, check_integer("k", k, 1)) or method == "iterative":
            return large
    return as_array(found, "A")


@dataclass(frozen=True)
class SVDRecipe:
    A: da.Array
    tall: da.Array
    k: int
    spec: SketchSpec
    route: Route
    found: tuple[Leading, Array] | None = None
    """What the iterative method has found, and the ledger of its reads."""

    @property
    def wide(self) -> bool:
        return self.tall is not self.A

    @property
    def cost(self) -> Footprint:
        if self.route.name == "krylov":
            return iterative.cost(self.A, self.k)
        gram = self.route.name == "gram"
        return gram_footprint(self.tall, self.spec) if gram else footprint(self.tall, self.spec, self.route)

    @property
    def keeps(self) -> bool:
        """Whether what the long factor is made from is no larger than it, and can be held in its place."""
        return self.route.name in ("gram", "krylov") or (self.k == self.spec.m and not is_in_memory(self.A))

    def held(self) -> SVDResult:
        return self.build(keep=True)[1]

    def again(self, route: str | None) -> SVDResult:
        taken = self.route
        if taken.name in ("sketch", "tree"):
            taken = routes.named(route, self.route, self.tall.chunks[0], self.spec.m, row_bytes(self.tall))
        return replace(self, route=taken).build(salt=uuid.uuid4().hex)[1]

    def build(self, *, keep: bool = False, salt: str = "") -> tuple[Graph, SVDResult]:
        A, k, spec, dtype = self.A, self.k, self.spec, working_dtype(self.A.dtype)
        graph = Graph("svd", A.name, A.chunks, k, spec, self.route, self.found, keep, salt, inputs=[A])
        reader = Reader.of_adjoint(graph, A, "A") if self.wide else Reader.of(graph, {"A": A})
        U, small, reader = (self._by_vectors if self.route.name in ("gram", "krylov") else self._by_r)(reader, keep)
        s = graph.small_array("s", item(small, 1), (k,), np.finfo(dtype).dtype)
        Vh = graph.small_array("Vh", item(small, 2), (k, spec.m), dtype)
        result = SVDResult(adjoint_of(Vh), s, adjoint_of(U)) if self.wide else SVDResult(U, s, Vh)
        options = call_options(spec, [A], k=k)
        origin = Origin([A], options, reader.record(), self.route.name, graph if salt else None, as_now(self.again))
        return graph, result._made_by(origin)

    def _by_r(self, reader: Reader, keep: bool) -> tuple[da.Array, Lazy, Reader]:
        factors = routes.factor(replace(reader, keep=keep), self.spec, "orthonormal", self.route)
        small = reader.graph.add("svd", _of_r, factors.R, self.k, small=True)
        return factors.form_q(self.k, times=item(small, 0), step="U"), small, factors.reader

    def _by_vectors(self, reader: Reader, keep: bool) -> tuple[da.Array, Lazy, Reader]:
        """U is the orthonormal Q of A V. Dividing by s instead would fail for small singular values."""
        graph, k = reader.graph, self.k
        if self.found:
            found, reader = graph.constant("found", self.found[0]), reader.in_double().with_ledger(self.found[1])
        else:
            found, reader = leading(reader.in_double(), k, eps(reader.dtype))
        small = graph.add("svd", _of_vectors, found, small=True)
        product = reader.times(graph.scoped(1), item(small, 0), k, keep=keep)
        spec = SketchSpec.promising("sparse", None, self.spec.seed, k)
        factors = tsqr.factor(product, spec, "orthonormal", product.groups())
        unscoped = factors.tree._replace(reader=replace(factors.reader, graph=graph))
        return factors._replace(tree=unscoped).form_q(k, step="U"), small, reader


def svd_recipe(A: da.Array, k: int | None, spec: SketchSpec, stopping: iterative.Stopping | None) -> SVDRecipe:
    tall = adjoint_of(A) if A.shape[0] < A.shape[1] else A
    k = spec.m if k is None else check_integer("k", k, 1)
    if k > spec.m:
        raise ValueError(f"k={k} is too large: A has shape {A.shape}. Use {spec.m} or less.")
    if stopping:
        route = Route(None, "it reads until the singular values have converged", "krylov")
    elif _suits_gram(A, k):
        route = Route(
            None, "k is far under the number of columns; if its check fails, that costs one more read", "gram"
        )
    else:
        route = choose_route(tall, spec, in_memory=is_in_memory(A))
    return SVDRecipe(A, tall, k, spec, route)


def _iterate(recipe: SVDRecipe, stopping: iterative.Stopping, progress: bool) -> SVDResult:
    reads = iterative.Reads({"A": recipe.A}, recipe.k, progress)
    s, V, convergence = iterative.singular_triplets(reads, recipe.k, stopping, recipe.spec.seed)
    assert reads.ledger is not None
    recipe = replace(recipe, found=(Leading(s, V, True), reads.ledger))
    result = recipe.build()[1]._holding(recipe.held)
    result.convergence = convergence
    return result


def _phases(Vh: Array) -> Array:
    """Entries of equal size are common, so the largest one would be chosen by rounding. A ratio of pi / 4 is not."""
    if not len(Vh):
        return np.ones(0)
    size = np.abs(Vh)
    anchor = Vh[np.arange(len(Vh)), np.argmax(size >= np.pi / 4 * size.max(axis=1, keepdims=True), axis=1)]
    return anchor / np.abs(anchor)


def _of_r(R: Array, k: int) -> tuple[Array, Array, Array]:
    U, s, Vh = factorizations.svd(narrow(R, R.dtype))
    phase = _phases(Vh[:k])
    return U[:, :k] * phase, s[:k], phase.conj()[:, None] * Vh[:k]


def _of_vectors(found: Leading) -> tuple[Array, Array, Array]:
    V = found.V * _phases(adjoint(found.V))
    return V, found.s, adjoint(V)
