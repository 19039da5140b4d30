"""Rank-revealing QR: factor W, then pivot the small R."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np

from .._core import Rounding, pivot
from .._inputs import as_array
from .._jobs import Built, Job, Purpose, Request, Result, Route
from .._kernels import eps
from .._reads import Graph, attribute
from .._sketch import SketchSpec, check_choice
from .._types import MatrixLike, StorageOptions
from .qr import PROMISES


class PivotedQRResult(namedtuple("PivotedQRResult", ["Q", "R", "perm", "rank"]), Result):
    """The named tuple of Q, R, perm and rank: Dask arrays, or after ``compute()`` NumPy arrays."""


def pivoted_qr(
    W: MatrixLike,
    *,
    basis: str = "orthonormal",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: StorageOptions = None,
) -> PivotedQRResult:
    """Factor W[:, perm] = Q R with column pivoting, lazily.

    `W`, `basis`, `sketch`, `sketch_size`, `seed` and `storage_options` are as for `qr`, but the default basis is
    orthonormal.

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
    return PivotedQRResult._lazy(PivotedJob(matrix=W, spec=spec, basis=basis))


@dataclass(frozen=True, kw_only=True)
class PivotedJob(Job):
    basis: str

    def _request(self) -> Request:
        return Request("W", self.matrix, self.spec, basis=self.basis)

    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built:
        reader = self._reader(graph, route, purpose, in_double=True)
        factors = self._factor(reader, route)
        pivoted = graph.add("pivot", pivot, factors.R, Rounding(eps(reader.data_dtype)), small=True)
        Q = factors.form_q(reader.k, times=attribute(pivoted, "Q"))
        R = graph.small_array("R", attribute(pivoted, "R"), (reader.k, reader.width), reader.data_dtype)
        perm = graph.small_array("perm", attribute(pivoted, "perm"), (reader.width,), np.intp)
        return Built(graph, [Q, R, perm, graph.small_array("rank", attribute(pivoted, "rank"), (), np.intp)])
