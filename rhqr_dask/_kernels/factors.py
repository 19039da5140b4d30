"""Small matrices that multiply tiles from the right, each by the cheapest safe BLAS routine."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from . import blas
from .arrays import Array, adjoint
from .jit import compiled
from .substitution import substitute

# Multiplying by R^-1 is faster than substitution, but its backward error grows with |R^-1|. Up to this
# norm, for columns of norm 1, it stays a small multiple of eps.
_SAFE_INVERSE = 6.0

_STAIR_ROWS = 256


class RightFactor(NamedTuple):
    """X -> X M, or X -> X M^-1 by substitution."""

    matrix: Array
    triangular: bool
    substitute: bool
    by_blas: bool = True  # checkpoints of release 0.2 and before lack this, and a resumed run must round as they did

    def apply(self, X: Array, out: Array) -> None:
        """Write the result to `out`. A triangular factor works in place, so then `out` may be X."""
        if not self.triangular:
            blas.gemm(out, X, self.matrix)
            return
        if out is not X:
            out[...] = X
        solve = blas.trsm if self.by_blas else substitute
        (solve if self.substitute else blas.trmm)(out, self.matrix)


def times(M: Array, dtype: DTypeLike) -> RightFactor:
    """X -> X M."""
    return RightFactor(np.ascontiguousarray(M, dtype), _is_triangular(M), False)


def stairs(X: Array) -> Iterator[tuple[Array, int]]:
    """Runs of the rows of X, each with the number of zero columns that it is known to start with, and without them."""
    if len(X) < 2 * _STAIR_ROWS or not _is_triangular(X):
        yield X, 0
    else:
        yield from ((X[row : row + _STAIR_ROWS, row:], row) for row in range(0, len(X), _STAIR_ROWS))


def _is_triangular(M: Array) -> bool:
    return M.shape[0] == M.shape[1] and not any(row[:i].any() for i, row in enumerate(M))


def product(X: Array, M: Array) -> Array:
    """X M, with fewer flops for each that is a large upper triangle."""
    return times_triangle(X, M) if len(M) >= 2 * _STAIR_ROWS and _is_triangular(M) else X @ M


def times_triangle(X: Array, R: Array) -> Array:
    """X R for an upper triangular R, in half the flops of a general product, or a sixth if X is one too."""
    result = np.array(X, np.result_type(X, R), order="C")
    R = np.ascontiguousarray(R, result.dtype)
    for rows, first in stairs(result):
        blas.trmm(rows, R[first:, first:])
    return result


def divided_by(R: Array, dtype: DTypeLike) -> RightFactor:
    """X -> X R^-1 for an upper triangular R with columns of moderate size; backward stable for any R."""
    inverse = invert_triangle(R)
    with np.errstate(over="ignore", invalid="ignore"):
        safe = norm_estimate(np.linalg.norm(R, axis=0)[:, None] * inverse) <= _SAFE_INVERSE
    return RightFactor(np.ascontiguousarray(inverse if safe else R, dtype), True, not safe, by_blas=False)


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


@compiled
def unit_diagonal(out: Array, G: Array) -> float:
    """Scale the upper triangle of the Hermitian G into `out`, off its diagonal. Returns the norm of the largest row."""
    factors = 1 / np.sqrt(np.diag(G).real)
    squares = np.ones(len(G))
    for i in range(len(G)):
        own = 0.0
        for j in range(i + 1, len(G)):
            out[i, j] = entry = G[i, j] * factors[i] * factors[j]
            square = entry.real**2 + entry.imag**2
            own += square
            squares[j] += square
        squares[i] += own
    return np.sqrt(squares.max())
