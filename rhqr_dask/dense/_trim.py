"""trimRHQR: reflector j sketches only the entries from j on, so Omega may have fewer rows than W has columns.

The sketch of its Q is not orthonormal, and no theorem bounds cond(Q). A sketch smaller than the numerical rank
of W can ruin the factorization, so each result is checked.
"""

import functools
import math
import sys
from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core import as_finite, extend_t
from .._kernels import Array, adjoint, eps
from .._sketch import Psi, SketchSpec, check_integer
from .._warnings import warn
from ._input import scaled_copy
from ._reflectors import Reflectors
from ._rhqr import by_blocks, right_looking


class TrimReflectors(Reflectors):
    """W = (I - U T ut(S^H Omega)) [R; 0], with S = Omega U; `sketch` applies Omega.

    Attributes
    ----------
    T_tilde : (k, k) ndarray
        The inverse product is I - U T_tilde^H ut(S^H Omega). The other attributes are those of `Reflectors`.
    """

    def __init__(self, U: Array, S: Array, T: Array, R: Array, psi: Psi) -> None:
        super().__init__(U, S, T, R, psi)
        self.T_tilde = np.zeros_like(T)
        head = psi(np.eye(len(T)))
        self._head = head / np.linalg.norm(head, axis=0)  # Omega's first k columns, of norm 1
        self._trimmed = np.zeros_like(T)  # the strictly lower triangle of S^H Omega

    def _sketch(self, X: Array) -> Array:
        k = len(self.T)
        return self._head @ X[:k] + self._psi(X[k:], k)

    def _inner(self, X: Array, Y: Array, span: slice) -> Array:
        return adjoint(self.S[:, span]) @ Y - self._trimmed[span] @ X[: len(self.T)]

    def _inner_with_identity(self) -> Array:
        return np.triu(adjoint(self.S) @ self._head)

    def _undoing(self, X: Array, Y: Array, span: slice) -> Array:
        return adjoint(self.T_tilde[span, span]) @ self._inner(X, Y, span)

    def _reflect(self, w: Array, y: Array, j: int, scaling: str, negligible: float) -> None:
        """trimRHVector, scaled to |s| = sqrt(2)."""
        rho = scipy.linalg.norm(y)
        along = self._head[:, j] @ y
        if rho <= negligible:
            self.U[:, j] = 0
            return
        # The phase of <Omega e_j, Omega w>, not of w_j: it rules out cancellation, and complex data needs it.
        sigma = along / abs(along) if abs(along) > negligible else 1.0
        s = y + sigma * rho * self._head[:, j]
        gamma = scipy.linalg.norm(s) / math.sqrt(2)
        w[j] += sigma * rho
        self.U[:, j] = w / gamma
        self.S[:, j] = s / gamma
        self.R[j, j] = -sigma * rho
        self._trimmed[j, :j] = self.S[:, j].conj() @ self._head[:, :j]
        extend_t(self.T, self.S, j, 1.0)
        overlap = self._inner(self.U[:, :j], self.S[:, :j], slice(j, j + 1))[0]
        self.T_tilde[:j, j] = -self.T_tilde[:j, :j] @ overlap.conj()
        self.T_tilde[j, j] = 1


def trim_rhqr_right(
    W: ArrayLike, *, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> TrimReflectors:
    """Right-looking trimRHQR of W. `sketch`, `sketch_size` and `seed` are as for `trim_rhqr_block`."""
    return _factor(W, right_looking, sketch, sketch_size, seed)


def trim_rhqr_left(
    W: ArrayLike, *, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> TrimReflectors:
    """Left-looking trimRHQR of W. `sketch`, `sketch_size` and `seed` are as for `trim_rhqr_block`."""
    return _factor(W, functools.partial(by_blocks, block_size=sys.maxsize), sketch, sketch_size, seed)


def trim_rhqr_block(
    W: ArrayLike, *, block_size: int = 32, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> TrimReflectors:
    """Block trimRHQR of W, on panels of `block_size` columns.

    `sketch` and `seed` are as for `rhqr_dask.qr`. `sketch_size` may be under m, but should exceed the rank.
    """
    sweep = functools.partial(by_blocks, block_size=check_integer("block_size", block_size, 1))
    return _factor(W, sweep, sketch, sketch_size, seed)


def _factor(W: ArrayLike, sweep: Callable, sketch: str, sketch_size: int | None, seed: int) -> TrimReflectors:
    W = as_finite(W)
    spec = SketchSpec.checked(sketch, sketch_size, seed, W.shape[1], least=1)
    work, scale = scaled_copy(W, W.dtype)
    H = TrimReflectors._blank(work, spec.plain(len(W)).remember(len(W)))
    size = float(np.linalg.norm(work))
    sweep(H, work, scaling="sqrt2")
    H.T_tilde = H.T_tilde.astype(W.dtype)
    _warn_if_inaccurate(H._finish(scale, W.dtype), W, scale, size)
    return H


def _warn_if_inaccurate(H: TrimReflectors, W: Array, scale: Array, size: float) -> None:
    """Try W = Q R on one random combination of the scaled columns, whose Frobenius norm is `size`."""
    x = scale * np.random.default_rng(0).choice(np.array([-1, 1], scale.dtype), len(scale))
    error = scipy.linalg.norm(W @ x - H.apply(np.pad(H.R @ x, (0, len(W) - len(H.R)))))
    if error > 300 * eps(W.dtype) * size:
        warn(
            f"trimRHQR lost accuracy: W - Q R is about {error / size:.0e} of W. The sketch is too small for this "
            "matrix. Use a sketch_size above its numerical rank.",
            RuntimeWarning,
        )
