"""The thin SVD: factor A with an orthonormal Q, then take the SVD of the small R."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import factorizations
from .._inputs import as_array
from .._kernels.arrays import Array, narrow
from .._methods import reconstruct
from .._reads.graph import Graph, field, item
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of
from .._sketch import SketchSpec, check_integer
from .memory import footprint, refuse_if_too_large
from .results import SVDResult


def svd(
    A: Any,
    *,
    k: int | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> SVDResult:
    """The thin singular value decomposition A = U diag(s) Vh, lazily.

    s and the small factor take two reads; the long factor (U if A is tall, Vh if it is wide) takes a third.

    Parameters
    ----------
    A : (n, m) array, path or URL
        As for `qr`, and so are the options not listed here.
    k : int, optional
        Form only the k leading triplets; min(n, m) by default.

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
    A = as_array(A, "A", storage_options=storage_options)
    wide = A.shape[0] < A.shape[1]
    tall = adjoint_of(A) if wide else A
    m = tall.shape[1]
    k = m if k is None else check_integer("k", k, 1)
    if k > m:
        raise ValueError(f"k={k} is too large: A has shape {A.shape}. Use {m} or less.")
    spec = SketchSpec.promising(sketch, sketch_size, seed, m)
    refuse_if_too_large(tall, footprint(tall, spec), "A.T" if wide else "A")
    graph = Graph("svd", A.name, A.chunks, k, spec, inputs=[A])
    source = Reader.of_adjoint(graph, A, "A") if wide else Reader(graph, A=A)
    factored = reconstruct.factor(source, spec, "orthonormal")
    small = graph.add("svd", _leading, field(factored, "R"), k, small=True)
    U = reconstruct.form_q(source, factored, k, times=item(small, 0), step="U")
    s = graph.small_array("s", item(small, 1), (k,), np.finfo(source.dtype).dtype)
    Vh = graph.small_array("Vh", item(small, 2), (k, m), source.dtype)
    return SVDResult(adjoint_of(Vh), s, adjoint_of(U)) if wide else SVDResult(U, s, Vh)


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
