"""`qr`."""

from collections.abc import Mapping
from typing import Any

from .._jobs.memory import refuse_if_too_large
from .._methods.embedding import Embedding
from .._sketch import SketchSpec
from .factorization import Factorization
from .recipe import qr_recipe, take_matrix


def qr(
    W: Any,
    *,
    method: str | None = None,
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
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
    W = take_matrix(W, method, basis, block_size, storage_options)
    recipe = qr_recipe(W, method, basis, SketchSpec.promising(sketch, sketch_size, seed, W.shape[1]), block_size)
    refuse_if_too_large(W, recipe.cost)
    Q, R, ledger = recipe.build()[1]
    f = Factorization(Q, R, ledger, Embedding(recipe.spec, W.chunks[0], method == "tsqr"), recipe.options, W)
    f._follow(recipe)
    return f
