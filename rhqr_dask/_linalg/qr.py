"""`qr` and its Job."""

import functools
from dataclasses import dataclass
from typing import Any, Self

from .._inputs import as_array
from .._jobs import Built, CommonOptions, Job, Purpose, Request, Route
from .._kernels.arrays import double, working_dtype
from .._methods import block
from .._reads import Graph, is_wide
from .._reads.scratch import open_scratch
from .._sketch import check_choice, check_integer
from .._types import MatrixLike, StorageOptions, is_known
from .factorization import PROMISES, Factorization

METHODS = ("reconstruct", "tsqr", "block")


def qr(
    W: MatrixLike,
    *,
    method: str | None = None,
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    storage_options: StorageOptions = None,
) -> Factorization:
    """Factor W = Q R by randomized Householder QR, lazily.

    By default Q is well conditioned but **not orthonormal**. Pass ``basis="orthonormal"`` for Q^H Q = I.

    Parameters
    ----------
    W : (n, m) array, path or URL
        A Dask, Zarr, NumPy, SciPy sparse or xarray array, or where a Zarr array or .npy file lies.
        ``persist()`` and ``compute()`` read it once. Other uses of Q read it again, and it must not change meanwhile.
    method : {"reconstruct", "tsqr", "block"}, optional
        recRHQR, randomized TSQR, or block RHQR (for thousands of columns). By default recRHQR, which for an
        orthonormal Q runs on each group of rows where that saves a read. `plan` says what is chosen.
    basis : {"conditioned", "sketch-orthonormal", "orthonormal"}
        The least that is promised of Q: cond(Q) <= 4; that, and Psi Q orthonormal; or Q orthonormal.
    sketch : {"sparse", "srht", "gaussian"}
        The distribution of Omega.
    sketch_size : int, optional
        The rows of Omega; max(4 m, 256) by default.
    seed : int
        Determines Omega.
    block_size : int, optional
        The most columns in a panel of ``method="block"``.
    storage_options : dict, optional
        Passed to fsspec when W is a URL.

    Returns
    -------
    Factorization
        Unpacks to Dask arrays Q (n, k) and R (k, m), with k = min(n, m) and diag(R) real and >= 0.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> W = np.random.default_rng(0).normal(size=(5000, 20))
    >>> Q, R = rq.qr(W).compute()
    >>> bool(np.allclose(Q @ R, W) and np.linalg.cond(Q) <= 4)
    True
    """
    common = CommonOptions(sketch, sketch_size, seed, storage_options)
    return Factorization._lazy(QRJob.of(W, method, basis, block_size, common))


@dataclass(frozen=True, kw_only=True)
class QRJob(Job):
    method: str | None
    basis: str
    block_size: int | None
    """None unless block RHQR is used."""

    @classmethod
    def of(cls, W: MatrixLike, method: str | None, basis: str, block_size: int | None, common: CommonOptions) -> Self:
        if method is not None:
            check_choice("method", method, METHODS)
        check_choice("basis", basis, PROMISES)
        if block_size is not None:
            block_size = check_integer("block_size", block_size, 1)
            if method != "block":
                raise ValueError(f"block_size has no effect with method={method!r}. Drop it, or use method='block'.")
        panel = (block_size or block.DEFAULT_BLOCK_SIZE) if method == "block" else None
        W = as_array(W, storage_options=common.storage_options, panel=panel)
        # A wide matrix is its own sketch, and has no panels to work through.
        has_panels = method == "block" and W.shape[1] and not is_wide(W)
        block_size = block.block_size_for(W.chunks[1], block_size) if has_panels else None
        return cls(matrix=W, spec=common.spec(W.shape[1]), method=method, basis=basis, block_size=block_size)

    @functools.cached_property
    def request(self) -> Request:
        return Request("W", self.matrix, self.spec, method=self.method, basis=self.basis, block_size=self.block_size)

    @property
    def holds(self) -> bool:
        return not self.request.in_memory

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"method": self.method or "reconstruct"}

    @property
    def scratch(self) -> int | None:
        """About the bytes that block RHQR parks: U; W if it is cut into panels; Q before it is made orthonormal."""
        n, m = self.matrix.shape
        if not self.block_size or not is_known(n):
            return None if self.block_size else 0
        dtype = working_dtype(self.matrix.dtype)
        strips = block.strips(self.matrix.chunks[1], self.block_size)
        in_panels = sum(sum(strip.panels) for strip in strips if len(strip.panels) > 1)
        columns = (2 * m if self.basis == "orthonormal" else m) + in_panels
        return n * columns * dtype.itemsize + (3 * self.spec.psi(n).size + 7 * m // 2) * m * double(dtype).itemsize

    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built:
        reader = self._reader(graph, route, purpose)
        if self.block_size:
            held = reader.hold or self.request.in_memory
            scratch = open_scratch(graph, stored=purpose is Purpose.STORED, held=held, nbytes=self.matrix.nbytes)
            Q, R = block.qr(reader, self.spec, self.basis, self.block_size, scratch)
        else:
            factors = self._factor(reader, route)
            Q = factors.form_q(reader.k)
            R = factors.R
        return Built(graph, [Q, graph.small_array("R", R, (reader.k, reader.width), reader.dtype)], reader.record())
