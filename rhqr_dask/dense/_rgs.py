"""BLAS2-RGS: the Gram-Schmidt process that RHQR performs on W under a block of zeros."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core import as_finite, extend_t
from .._kernels import Array, adjoint, double, narrow
from .._sketch import Psi, SketchSpec
from ._input import scaled_copy
from ._reflectors import product


@dataclass(frozen=True, eq=False)
class GramSchmidt:
    """W = Q R. T is the identity in exact arithmetic, and records the sketch's loss of orthogonality."""

    Q: Array
    R: Array
    T: Array
    _omega: Psi = field(repr=False)

    def sketch(self, X: ArrayLike) -> Array:
        """Omega X, in double precision. X is (n,) or (n, p)."""
        X = as_finite(X, "X", (1, 2))
        if len(X) != len(self.Q):
            raise ValueError(f"X has {len(X)} rows, but Q has {len(self.Q)}. They must be equal.")
        return self._omega(X)


def blas2_rgs(
    W: ArrayLike, *, correct: bool = False, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> GramSchmidt:
    """BLAS2-RGS of a tall W. Like any Gram-Schmidt process it degrades once W is numerically singular.

    Parameters
    ----------
    W : (n, m) array_like
        With n >= m.
    correct : bool
        Return Q T in place of Q. The sketch of [I - T; Q T] is orthonormal to rounding.
    sketch, sketch_size, seed
        As for `rhqr_dask.qr`.
    """
    W = as_finite(W)
    n, m = W.shape
    if n < m:
        raise ValueError(
            f"W has shape {W.shape}, but Gram-Schmidt needs at least as many rows as columns. Use rhqr_left."
        )
    omega = SketchSpec.checked(sketch, sketch_size, seed, m, least=m).plain(n).remember(n)
    Q, scale = scaled_copy(W, W.dtype)
    S = np.asfortranarray(omega(Q))
    R, T = np.zeros((2, m, m), double(W.dtype))
    for j in range(m):
        R[:j, j] = adjoint(T[:j, :j]) @ (adjoint(S[:, :j]) @ S[:, j])
        Q[:, j] -= product(Q[:, :j], R[:j, j])
        z = omega(Q[:, j])
        R[j, j] = rho = scipy.linalg.norm(z)
        if rho < np.finfo(W.dtype).tiny:
            raise np.linalg.LinAlgError(
                f"Column {j} of W depends exactly on those before it, so Gram-Schmidt breaks down. Use rhqr_left."
            )
        Q[:, j] = Q[:, j] / rho
        S[:, j] = z / rho
        extend_t(T, S, j, 1.0)
    with np.errstate(over="ignore"):
        R = narrow(R / scale, W.dtype)
    return GramSchmidt(product(Q, T) if correct else Q, R, T.astype(W.dtype), omega)
