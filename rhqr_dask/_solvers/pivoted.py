"""Rank-revealing QR: factor W, then pivot the small R."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.rank import pivot
from .._inputs import as_array
from .._methods import reconstruct
from .._reads.graph import Graph, field, item
from .._reads.reader import Reader
from .._sketch import SketchSpec, check_choice
from .factorization import PROMISES
from .memory import footprint, refuse_if_too_large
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
    m = W.shape[1]
    spec = SketchSpec.promising(sketch, sketch_size, seed, m)
    refuse_if_too_large(W, footprint(W, spec))
    graph = Graph("pivoted", W.name, W.chunks, basis, spec, inputs=[W])
    source = Reader(graph, W=W)
    factored = reconstruct.factor(source, spec, basis)
    pivoted = graph.add("pivot", pivot, field(factored, "R"), source.dtype, small=True)
    return PivotedQRResult(
        reconstruct.form_q(source, factored, source.k, times=item(pivoted, 0)),
        graph.small_array("R", item(pivoted, 1), (source.k, m), source.dtype),
        graph.small_array("perm", item(pivoted, 2), (m,), np.intp),
        graph.small_array("rank", item(pivoted, 3), (), np.intp),
    )
