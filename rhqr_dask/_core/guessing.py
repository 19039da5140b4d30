"""Guessing a triangle from a few rows, and checking the guess from the sums that it leads to.

For any triangle T, the Cholesky factor C of the Gram matrix of Y = A T^-1 gives A's own triangle C T. That is as
accurate as Householder QR if Y, with columns of norm 1, is well conditioned. A sketch of all rows makes sure of it
beforehand. A sample of the rows, or the triangle of the rows before, costs far less and nearly always does as well,
and the Gram matrix shows afterwards whether it did.
"""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from .._kernels import Array, adjoint, blas, eps, unit_diagonal

# The least eigenvalue that the check lets pass. That of a sketched basis is near a third.
FINE = 2.0**-4

# The same for single-precision data that is summed in double. Rounding then moves a solution by about the data's eps.
COARSE = 2.0**-30

# The reciprocal condition number down to which the Cholesky factor of a sample makes a good guess.
_LEAST_RCOND = 2.0**-24


def margin_for(dtype: DTypeLike) -> float:
    """The margin for sums in double precision of data that has this dtype."""
    return FINE if eps(dtype) == eps(float) else COARSE


def sample_size(rows: int, m: int) -> int:
    """How many rows to guess from, or 0 if there are so few that a guess would save nothing."""
    return min(max(3 * m, min(rows // 16, 2048), 256), rows) if m and rows > max(3 * m // 2, 256) else 0


def checked_root(G: Array, margin: float) -> Array | None:
    """The Cholesky factor of G with a unit diagonal, less a share of that. If it exists, rounding has not harmed G.

    G is an upper triangle. Its errors grow with its largest row, so the share is the `margin` times the norm of that
    row. A wide margin is checked in single precision, which takes half the time.
    """
    squares = G.diagonal().real
    if not (np.isfinite(squares).all() and (squares > 0).all()):
        return None
    unit = np.zeros(G.shape, G.dtype if margin < FINE else np.complex64 if G.dtype.kind == "c" else np.float32)
    np.fill_diagonal(unit, 1 - margin * unit_diagonal(unit, G))
    return unit if blas.cholesky(unit) else None


def root(G: Array, diagonal: Array) -> Array | None:
    """The Cholesky factor of the upper triangle G with another diagonal, or None if there is none."""
    C = G.copy()
    np.fill_diagonal(C, diagonal)
    return C if blas.cholesky(C) else None


def guessed_root(G: Array) -> Array | None:
    """The Cholesky factor of a sample's Gram matrix, unless rounding has left too little of its small directions."""
    squares = G.diagonal().real
    C = root(G, squares)
    return None if C is None or blas.reciprocal_condition(C / np.sqrt(squares)) < _LEAST_RCOND else C


def solved_adjoint(C: Array, B: Array) -> Array:
    """C^-H B, for an upper triangular C."""
    return scipy.linalg.solve_triangular(adjoint(C), B, lower=True, check_finite=False) if B.size else B
