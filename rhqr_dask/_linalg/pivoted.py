"""Rank-revealing QR: factor W, then pivot the small R."""

import functools
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from .._core.rank import Rounding, pivot
from .._inputs import as_array, is_in_memory
from .._jobs.memory import choose_route, footprint, refuse_if_too_large
from .._kernels.arrays import eps, working_dtype
from .._methods import routes
from .._methods.routes import Route
from .._reads.graph import Graph, item
from .._reads.reader import Reader
from .._sketch import SketchSpec, check_choice
from .recipe import ONE_SKETCH, PROMISES
from .results import PivotedQRResult


def pivoted_qr(
    W: Any,
    *,
    basis: str = "orthonormal",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> PivotedQRResult:
    """Factor W[:, perm] = Q R with column pivoting, lazily.

    The arguments are those of `qr`, but Q is orthonormal by default.

    Returns
    -------
    Q : (n, k) Dask array
    R : (k, m) Dask array
        Upper triangular, with a real diagonal >= 0 that does not increase over the first `rank` columns.
    perm : (m,) Dask array
        Its first `rank` entries name independent columns of W.
    rank : 0-D Dask array
        The numerical rank of W with its columns scaled to norm 1.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> W = np.random.default_rng(0).normal(size=(5000, 3))[:, [0, 1, 1, 2]]
    >>> Q, R, perm, rank = rq.pivoted_qr(W).compute()
    >>> np.allclose(Q @ R, W[:, perm]), int(rank)
    (True, 3)
    """
    check_choice("basis", basis, PROMISES)
    W = as_array(W, storage_options=storage_options)
    spec = SketchSpec.promising(sketch, sketch_size, seed, W.shape[1])
    route = choose_route(W, spec) if basis == "orthonormal" else ONE_SKETCH
    refuse_if_too_large(W, footprint(W, spec, route))
    build = functools.partial(_build, W, basis, spec, route)
    return build(False)._holding(None if is_in_memory(W) else functools.partial(build, True))


def _build(W: da.Array, basis: str, spec: SketchSpec, route: Route, keep: bool) -> PivotedQRResult:
    graph, m = Graph("pivoted", W.name, W.chunks, basis, spec, route.groups, keep, inputs=[W]), W.shape[1]
    reader, dtype = Reader.of(graph, {"W": W}, keep=keep).in_double(), working_dtype(W.dtype)
    factors = routes.factor(reader, spec, basis, route)
    pivoted = graph.add("pivot", pivot, factors.R, Rounding(eps(dtype)), small=True)
    return PivotedQRResult(
        factors.form_q(reader.k, times=item(pivoted, 0)),
        graph.small_array("R", item(pivoted, 1), (reader.k, m), dtype),
        graph.small_array("perm", item(pivoted, 2), (m,), np.intp),
        graph.small_array("rank", item(pivoted, 3), (), np.intp),
    )
