"""The thin SVD: factor A with an orthonormal Q, then take the SVD of the small R."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from .._core import factorizations
from .._inputs import as_array, is_in_memory
from .._kernels.arrays import Array, narrow
from .._methods import routes
from .._methods.routes import Route
from .._reads.graph import Graph, item
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of
from .._sketch import SketchSpec, check_integer
from .memory import Footprint, choose_route, footprint, refuse_if_too_large, row_bytes
from .results import Origin, SVDResult, call_options


def svd(
    A: Any,
    *,
    k: int | None = None,
    full_matrices: bool = False,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> SVDResult:
    """The thin singular value decomposition A = U diag(s) Vh, lazily.

    s and the small factor take one read. The long factor (U if A is tall, Vh if it is wide) takes a second, except
    in ``persist()`` and ``compute()`` of the whole result without `k`.

    Parameters
    ----------
    A : (n, m) array, path or URL
        As for `qr`, and so are the options not listed here.
    k : int, optional
        Form only the k leading triplets; min(n, m) by default.
    full_matrices : False
        Accepted so that calls written for NumPy work.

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
    A = as_array(A, "A", storage_options=storage_options)
    spec = SketchSpec.promising(sketch, sketch_size, seed, A.shape[0] if A.shape[0] < A.shape[1] else A.shape[1])
    recipe = svd_recipe(A, k, spec)
    refuse_if_too_large(recipe.tall, recipe.cost, "A.T" if recipe.wide else "A")
    return recipe.build()[1]._holding(recipe.held if recipe.keeps else None)


@dataclass(frozen=True)
class SVDRecipe:
    A: da.Array
    tall: da.Array
    k: int
    spec: SketchSpec
    route: Route

    @property
    def wide(self) -> bool:
        return self.tall is not self.A

    @property
    def cost(self) -> Footprint:
        return footprint(self.tall, self.spec, self.route)

    @property
    def keeps(self) -> bool:
        """Whether the whole result is as large as A, which can then be held in its place."""
        return self.k == self.spec.m and not is_in_memory(self.A)

    def held(self) -> SVDResult:
        return self.build(keep=True)[1]

    def again(self, route: str | None) -> SVDResult:
        taken = routes.named(route, self.route, self.tall.chunks[0], self.spec.m, row_bytes(self.tall))
        return replace(self, route=taken).build(salt=uuid.uuid4().hex)[1]

    def build(self, *, keep: bool = False, salt: str = "") -> tuple[Graph, SVDResult]:
        A, k, spec = self.A, self.k, self.spec
        graph = Graph("svd", A.name, A.chunks, k, spec, self.route.groups, keep, salt, inputs=[A])
        reader = Reader.of_adjoint(graph, A, "A", keep=keep) if self.wide else Reader.of(graph, {"A": A}, keep=keep)
        factors = routes.factor(reader, spec, "orthonormal", self.route)
        small = graph.add("svd", _leading, factors.R, k, small=True)
        U = factors.form_q(k, times=item(small, 0), step="U")
        s = graph.small_array("s", item(small, 1), (k,), np.finfo(reader.dtype).dtype)
        Vh = graph.small_array("Vh", item(small, 2), (k, spec.m), reader.dtype)
        result = SVDResult(adjoint_of(Vh), s, adjoint_of(U)) if self.wide else SVDResult(U, s, Vh)
        options = call_options(spec, [A], k=k)
        origin = Origin([A], options, factors.reader.record(), self.route.name, graph if salt else None, self.again)
        return graph, result._made_by(origin)


def svd_recipe(A: da.Array, k: int | None, spec: SketchSpec) -> SVDRecipe:
    tall = adjoint_of(A) if A.shape[0] < A.shape[1] else A
    k = spec.m if k is None else check_integer("k", k, 1)
    if k > spec.m:
        raise ValueError(f"k={k} is too large: A has shape {A.shape}. Use {spec.m} or less.")
    return SVDRecipe(A, tall, k, spec, choose_route(tall, spec, in_memory=is_in_memory(A)))


def _leading(R: Array, k: int) -> tuple[Array, Array, Array]:
    U, s, Vh = factorizations.svd(narrow(R, R.dtype))
    U, s, Vh = U[:, :k], s[:k], Vh[:k]
    if not k:
        return U, s, Vh
    # Entries of equal size are common, so the largest one would be chosen by rounding. A ratio of pi / 4 is not.
    size = np.abs(Vh)
    anchor = Vh[np.arange(k), np.argmax(size >= np.pi / 4 * size.max(axis=1, keepdims=True), axis=1)]
    phase = anchor / np.abs(anchor)
    return U * phase, s, phase.conj()[:, None] * Vh
