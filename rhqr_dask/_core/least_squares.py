"""Least-squares problems compressed to a triangle, in two passes over their rows.

A sketch gives a basis Q0 = A R^-1 of moderate size and a guess b = Q0 y. The second pass forms each tile of Q0 and
the residual r of the guess, and sums Q0^H Q0 and Q0^H r. Since r is nearly least, these normal equations lose
nothing. The right-hand sides are never factored, so they may be many.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels import Gram, PairwiseSum, blas, divided_by, norm_estimate, precise_product
from .._kernels.arrays import Array, adjoint, column_norms, column_scale, eps, fortran_copy, narrow
from .factorizations import cholesky, diagonal_signs, householder_r, unlucky_sketch
from .floor import RowMap, Solver, floor

Tiles = Iterable[tuple[int, Array]]

# The columns of a basis that a sketch has conditioned have norms near 1.
_LARGEST_SQUARE = 900

# The norm of the inverse of the sketch's R, with columns of norm 1, is near 2 if those of A are orthogonal.
_MILD_INVERSE = 3

# In eps. Eigenvectors that are less orthogonal would move singular values by more than a third of their promise.
_ORTHOGONAL_TO = 64

# Above this condition number of R, with columns of norm 1, one rounding of it costs x half of its digits.
_DELICATE = 2.0**26

# Precise products win half a digit. With more columns they are not worth their time: a third more at 1,024.
PRECISE_COLUMNS = 200


class Projection(NamedTuple):
    """A = Q R and b = Q y + r, with Q orthonormal and Q^H r = 0. `norms` is |r| for each column.

    Where A is singular, rounding can move more than all of |r|^2 into y. The norm is then negative, so that
    |R x - y|^2 + norm * |norm| is still the squared residual of any x.
    """

    R: Array
    y: Array
    norms: Array


class Solution(NamedTuple):
    x: Array
    norms: Array
    rank: int
    s: Array | None  # the singular values, if the rank was decided by them


class Guess(NamedTuple):
    """b diag(scale) is close to Q0 y, where A = Q0 R."""

    basis: RowMap
    R: Array
    y: Array
    scale: Array

    @property
    def delicate(self) -> bool:
        """Whether there is a b, and A is so ill conditioned that x gains from precise products of small matrices."""
        if not (self.y.size and len(self.R) <= PRECISE_COLUMNS and self.basis.fragile):
            return False
        R = self.basis.first.matrix
        return blas.reciprocal_condition(R / column_norms(R)) * _DELICATE < 1


class Sums(NamedTuple):
    """Q0^H Q0, Q0^H r, and |r|^2 for each column of the residual r."""

    gram: Array
    inner: Array
    squares: Array


def sum_tiles(tiles: Tiles, guess: Guess, *, refine: bool = False) -> Sums:
    """The second pass, over tiles of [A b]. With `refine`, the rows of a fragile Q0 are solved for twice."""
    m, count = guess.y.shape
    dtype = guess.y.dtype
    gram = Gram(m, dtype)
    inner = PairwiseSum((m, count), dtype)
    squares = PairwiseSum((count,), np.float64)
    solver = Solver(guess.basis)
    M = guess.basis.as_matrix()
    # Where A is well conditioned, its own sums are as good as those of Q0 = A M, which is then never formed.
    if M is not None and norm_estimate(column_norms(guess.R)[:, None] * M) > _MILD_INVERSE:
        M = None
    y = guess.y if M is None else M @ guess.y
    for row, tile in tiles:
        X = solver.solve(row, tile[:, :m]) if M is None else tile[:, :m]
        if refine:
            X += _correction(tile[:, :m], X, guess.basis)
        gram.add(X)
        if count:
            r = (tile[:, m:] * guess.scale).astype(dtype, copy=False) - X @ y
            inner.add(adjoint(adjoint(r) @ X).copy())
            squares.add(np.square(np.abs(r), dtype=np.float64).sum(axis=0))
    if M is None:
        return Sums(gram.total(), inner.total(), squares.total())
    return Sums(adjoint(M) @ gram.total() @ M, adjoint(M) @ inner.total(), squares.total())


def _correction(A: Array, Q0: Array, basis: RowMap) -> Array:
    """What the substitution that gave Q0 has lost to rounding."""
    head, tail = precise_product(Q0, basis.first.matrix)
    lost = (A * basis.scale - head) - tail
    basis.first.apply(lost, lost)
    return lost


def finish(guess: Guess, sums: Sums) -> Projection:
    """The second pass ends here: its sums correct the guess."""
    C = _root(sums.gram, guess.y.dtype)
    step = scipy.linalg.solve_triangular(C, sums.inner, trans="C")
    left = signed_root(sums.squares - np.square(np.abs(step)).sum(axis=0))
    with np.errstate(over="ignore", invalid="ignore"):
        R = _rounded_once(C, guess.R) if guess.delicate else C @ guess.R
        y = (C @ guess.y + step) / guess.scale
        return Projection(narrow(R, C.dtype), narrow(y, y.dtype, "The fit of b"), left / guess.scale)


def _rounded_once(C: Array, R: Array) -> Array:
    scale = column_scale(R, np.float64)
    head, tail = precise_product(C, R * scale)
    return (head + tail) / scale


def guess_from(Z: Array, m: int, dtype: np.dtype) -> Guess:
    """The first pass ends here, with the sketch Z of [A b].

    Sorted rows are singular where A is not, and the floor would cost digits and hide small singular values. So the
    rows stay as they are, and delta goes below the sketch instead. Q0 is then bounded but may be singular. In the
    directions that it lacks R is as small as delta, so errors in its Gram matrix there do no harm.
    """
    scale = column_scale(narrow(Z, Z.dtype, "The sketch"), dtype)
    R, y = floored_triangle(Z := Z * scale, m, dtype)
    basis = RowMap(scale[:m], divided_by(R, dtype), np.empty((0, m), dtype))
    with np.errstate(over="ignore"):
        return Guess(basis, np.where(Z[:, :m].any(axis=0), R / scale[:m], 0), y.astype(dtype), scale[m:])


def floored_triangle(Z: Array, m: int, dtype: np.dtype) -> tuple[Array, Array]:
    """R and y of the scaled rows Z of [A b], with delta times the norms of A's columns in rows below them."""
    Z = np.concatenate([Z, np.zeros((m, Z.shape[1]))])
    norms = np.linalg.norm(Z[:, :m], axis=0)
    np.fill_diagonal(Z[len(Z) - m :], floor(m, dtype) * np.where(norms > 0, norms, 1))
    return _householder(Z[:, :m], Z[:, m:])


def project_rows(Z: Array, tiles: Tiles, m: int, dtype: np.dtype) -> Projection:
    """The Projection of the rows of [A b], given their sketch Z."""
    guess = guess_from(Z, m, dtype)
    return finish(guess, sum_tiles(tiles, guess))


def project_small(rows: Array, m: int) -> Projection:
    """The Projection of rows of [A b] in double precision that are few enough to be their own sketch.

    A row of a triangle stands for many, so its rounding errors do not average out as theirs do.
    """
    rows = np.ascontiguousarray(rows)
    guess = guess_from(rows, m, rows.dtype)
    return finish(guess, sum_tiles([(0, rows)], guess, refine=guess.delicate))


def project_alike(rows: Array, m: int) -> Projection:
    """As `project_small`, by Householder QR alone. Rows that are far smaller than others lose digits."""
    scale = column_scale(narrow(rows, rows.dtype), rows.dtype)
    rows = np.pad(rows * scale, ((0, max(m - len(rows), 0)), (0, 0)))
    R, y = _householder(rows[:, :m], rows[:, m:], whole=True)
    with np.errstate(over="ignore"):
        R, y = narrow(R / scale[:m], R.dtype), narrow(y / scale[m:], R.dtype, "The fit of b")
    return Projection(R, y[:m], column_norms(y[m:]))


def merge(parts: Sequence[Projection]) -> Projection:
    """The Projection of the rows of all parts. Unlike Householder QR, this keeps small rows of triangles accurate."""
    if len(parts) == 1:
        return parts[0]
    R, y, norms = project_small(np.block([[part.R, part.y] for part in parts]), len(parts[0].R))
    return Projection(R, y, combine_norms([norms, *(part.norms for part in parts)]))


def combine_norms(norms: Sequence[Array]) -> Array:
    """The signed root of the sum of signed squares, without overflow."""
    scale = column_scale(stacked := np.array(norms), np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        return signed_root(np.sum(stacked * scale * np.abs(stacked * scale), axis=0)) / scale


def signed_root(squares: Array) -> Array:
    return np.copysign(np.sqrt(np.abs(squares)), squares)


def _householder(A: Array, b: Array, whole: bool = False) -> tuple[Array, Array]:
    """R with a diagonal >= 0, and the top of Q^H b, or the `whole` of it."""
    m = A.shape[1]
    packed = fortran_copy(A, A.dtype)
    b = fortran_copy(b, A.dtype)
    blas.apply_q_adjoint(packed, blas.geqrt(packed, max(min(32, m), 1)), b)
    signs = diagonal_signs(packed[:m])[:, None]
    top = signs * b[:m]
    return signs * np.triu(packed[:m]), np.concatenate([top, b[m:]]) if whole else top


def _root(G: Array, dtype: np.dtype) -> Array:
    """A triangular C with C^H C = G to rounding, for the Gram matrix of a bounded basis."""
    if not G.diagonal().real.max(initial=0) <= _LARGEST_SQUARE:
        raise unlucky_sketch()
    with suppress(np.linalg.LinAlgError):
        return cholesky(G)
    values, V = scipy.linalg.eigh(G)
    # LAPACK's vectors of clustered eigenvalues can be hundreds of eps from orthogonal. One Newton step mends that.
    if np.abs(loss := adjoint(V) @ V - np.eye(len(V))).max() > _ORTHOGONAL_TO * eps(float):
        V = V - V @ loss / 2
    return householder_r(np.sqrt(np.maximum(values, eps(dtype)))[:, None] * adjoint(V))
