"""Small matrices that multiply tiles from the right, each by the cheapest safe BLAS routine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from . import blas
from .arrays import Array, adjoint

# Multiplying by R^-1 is faster than substitution, but its backward error grows with |R^-1|. Up to this
# norm, for columns of norm 1, it stays a small multiple of eps.
_SAFE_INVERSE = 6.0


class RightFactor(NamedTuple):
    """X -> X M, or X -> X M^-1 by substitution."""

    matrix: Array
    triangular: bool
    substitute: bool

    def apply(self, X: Array, out: Array) -> None:
        """Write the result to `out`. A triangular factor works in place, so then `out` may be X."""
        if not self.triangular:
            blas.gemm(out, X, self.matrix)
            return
        if out is not X:
            out[...] = X
        (blas.trsm if self.substitute else blas.trmm)(out, self.matrix)


def times(M: Array, dtype: DTypeLike) -> RightFactor:
    """X -> X M."""
    triangular = M.shape[0] == M.shape[1] and not np.tril(M, -1).any()
    return RightFactor(np.ascontiguousarray(M, dtype), triangular, False)


def times_triangle(X: Array, R: Array) -> Array:
    """X R for an upper triangular R, in half the flops of a general product."""
    product = np.array(X, np.result_type(X, R), order="C")
    blas.trmm(product, np.ascontiguousarray(R, product.dtype))
    return product


def divided_by(R: Array, dtype: DTypeLike) -> RightFactor:
    """X -> X R^-1 for an upper triangular R with columns of moderate size; backward stable for any R."""
    inverse = invert_triangle(R)
    with np.errstate(over="ignore", invalid="ignore"):
        safe = norm_estimate(np.linalg.norm(R, axis=0)[:, None] * inverse) <= _SAFE_INVERSE
    return RightFactor(np.ascontiguousarray(inverse if safe else R, dtype), True, not safe)


def invert_triangle(R: Array) -> Array:
    """R^-1 for upper triangular R; all infinite if R is singular."""
    if not R.size:
        return R
    transposed, info = get_lapack_funcs("trtri", [R])(R.T, lower=1)
    return np.full_like(R, np.inf) if info else transposed.T


def norm_estimate(M: Array) -> float:
    """|M|_2 from below, by a few power steps from the largest row."""
    if not M.any():
        return 0.0
    x = M[np.argmax(np.linalg.norm(M, axis=1))].conj()
    for _ in range(6):
        x = adjoint(M) @ (M @ (x / np.linalg.norm(x)))
    return float(np.sqrt(np.linalg.norm(x)))
