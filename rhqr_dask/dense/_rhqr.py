"""Right-looking, left-looking and block RHQR. trimRHQR shares these three orders of building reflectors.

In each of them W is the working copy, whose first k columns are H.U.
"""

import functools
import sys
from collections.abc import Callable

from numpy.typing import ArrayLike, DTypeLike

from .._core import as_finite
from .._kernels import Array, double
from .._sketch import check_choice, check_integer
from ._input import psi_for, scaled_copy, storage_dtype
from ._reflectors import SCALINGS, Reflectors


def right_looking(H: Reflectors, W: Array, scaling: str) -> None:
    """Each reflector is applied at once to all later columns, which are sketched anew every time."""
    k = len(H.T)
    for j in range(k):
        H._append(j, scaling)
        later = W[:, j + 1 :]
        H._update(later, H._sketch(later), slice(j, j + 1))
    H.R[:, k:] = W[:k, k:]


def left_looking(H: Reflectors, first: int, end: int, scaling: str) -> None:
    """Each column in turn meets the reflectors from `first` on, and is then sketched again."""
    Y = H._sketch(H.U[:, first:end])
    for j in range(first, end):
        if j > first:
            H._update(H.U[:, j], Y[:, j - first], slice(first, j))
        H._append(j, scaling)


def by_blocks(H: Reflectors, W: Array, block_size: int, scaling: str) -> None:
    """Each panel meets all earlier reflectors in one product, and is then factored left-looking."""
    k = len(H.T)
    for first in range(0, k, block_size):
        end = min(first + block_size, k)
        if first:
            H._update(W[:, first:end], H._sketch(W[:, first:end]), slice(0, first))
        left_looking(H, first, end, scaling)
    if k < W.shape[1]:
        H._update(W[:, k:], H._sketch(W[:, k:]), slice(0, k))
        H.R[:, k:] = W[:k, k:]


def rhqr_right(
    W: ArrayLike,
    *,
    scaling: str = "unit",
    storage: DTypeLike | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Reflectors:
    """Right-looking RHQR: the simplest variant, and the slowest.

    `W`, `scaling`, `storage`, `sketch`, `sketch_size` and `seed` are as for `rhqr_left`.
    """
    return _factor(W, right_looking, scaling, storage, sketch, sketch_size, seed)


def rhqr_left(
    W: ArrayLike,
    *,
    scaling: str = "unit",
    storage: DTypeLike | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Reflectors:
    """Left-looking RHQR: two sketches and one matrix-vector product per column.

    Parameters
    ----------
    W : (n, m) array_like
    scaling : {"unit", "sqrt2"}
        See `rh_vector`.
    storage : {float16, float32}, optional
        Mixed precision: U is kept, and long vectors are rounded, in this dtype. S, T and R are then double.
    sketch, sketch_size, seed
        As for `rhqr_dask.qr`.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> W = np.random.default_rng(0).normal(size=(5000, 20))
    >>> H = rq.dense.rhqr_left(W)
    >>> Z = H.sketch(H.thin_q())
    >>> np.allclose(H.thin_q() @ H.R, W) and np.allclose(Z.T @ Z, np.eye(20))
    True
    """
    return _factor(W, functools.partial(by_blocks, block_size=sys.maxsize), scaling, storage, sketch, sketch_size, seed)


def rhqr_block(
    W: ArrayLike,
    *,
    block_size: int = 32,
    scaling: str = "unit",
    storage: DTypeLike | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Reflectors:
    """Block RHQR on panels of `block_size` columns.

    `W`, `scaling`, `storage`, `sketch`, `sketch_size` and `seed` are as for `rhqr_left`.
    """
    sweep = functools.partial(by_blocks, block_size=check_integer("block_size", block_size, 1))
    return _factor(W, sweep, scaling, storage, sketch, sketch_size, seed)


def _factor(
    W: ArrayLike, sweep: Callable, scaling: str, storage: DTypeLike | None, sketch: str, size: int | None, seed: int
) -> Reflectors:
    check_choice("scaling", scaling, SCALINGS)
    W = as_finite(W)
    psi = psi_for(W, sketch, size, seed)
    work, scale = scaled_copy(W, storage_dtype(storage, W.dtype))
    H = Reflectors._blank(work, psi)
    sweep(H, work, scaling=scaling)
    return H._finish(scale, W.dtype if storage is None else double(W.dtype))
