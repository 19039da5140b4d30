"""The QR factorization of rows that come in groups, where Q must be formed later and so must not be singular.

Groups are solved with a guessed triangle and checked, as `guessing.py` describes. Groups that share a guess also
share the small matrix that makes their rows orthonormal.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._kernels import blas, divided_by, invert_triangle, stairs, substitute, times_triangle
from .._kernels.arrays import Array, column_scale, double, narrow
from . import guessing
from .factorizations import householder_qr
from .floor import RowMap
from .guessing import checked_root, guessed_root, root
from .least_squares import PRECISE_COLUMNS

# Q inherits the errors of the Gram matrix over its least eigenvalue, and must be orthonormal to 300 eps.
_STRICTER = 2

# With the largest scale, this pivot of a zero column stands for less than any number of the dtype.
_ZERO_PIVOT = 2.0**-60


class Basis(NamedTuple):
    """The rows so far are Q0 T diag(Q0.scale)^-1, and G is the upper triangle of Q0^H Q0."""

    Q0: RowMap
    T: Array
    G: Array

    @classmethod
    def _of(cls, T: Array, scale: Array, G: Array, dtype: np.dtype) -> Self:
        return cls(RowMap(scale, divided_by(T, dtype), np.empty((0, len(T)), dtype)), T, G)

    @classmethod
    def guessed(cls, sample: Array | None) -> Self | None:
        """Without any rows yet. None if the sample is too nearly singular."""
        if sample is None or not np.isfinite(sample).all():
            return None
        scale = column_scale(sample, sample.dtype)
        G = np.zeros((len(scale), len(scale)), double(sample.dtype))
        blas.add_gram(G, np.multiply(sample, scale, dtype=G.dtype))
        T = guessed_root(G)
        return None if T is None else cls._of(T, scale, np.zeros_like(G), sample.dtype)

    @classmethod
    def after(cls, R: Array, dtype: np.dtype) -> Self | None:
        """With the rows of the triangle R, whose Q0 is the identity. None if R is singular but for zero columns."""
        zero = ~R.any(axis=0)
        if len(R) != len(zero) or not (zero | (R.diagonal() != 0)).all():
            return None
        scale = column_scale(R, dtype)
        scale[zero] = 2.0 ** (np.finfo(dtype).maxexp - 1)
        return cls._of(R * scale + np.diag(zero * _ZERO_PIVOT), scale, np.eye(len(R), dtype=R.dtype), dtype)

    def grown(self, G: Array) -> Self | None:
        """With more rows of Q0, whose Gram matrix this is. None if they spoil the basis."""
        return self._replace(G=G) if _is_sound(G := self.G + G) else None

    def closed(self) -> tuple[Array, Array]:
        """M and R, with Q0 M orthonormal."""
        return _orthonormalized(self.G, self.T, self.Q0.scale)


def _is_sound(G: Array) -> bool:
    return checked_root(G, _STRICTER * guessing.FINE) is not None


def _orthonormalized(G: Array, T: Array, scale: Array) -> tuple[Array, Array]:
    C = root(G, G.diagonal())
    assert C is not None
    with np.errstate(over="ignore", invalid="ignore"):
        return invert_triangle(C), times_triangle(C, T) / scale


def stacked_qr(triangles: Sequence[Array]) -> tuple[list[Array], Array]:
    """The QR factorization of triangles on top of each other, with a block of Q for each.

    Where m^3 flops matter, the first triangle is tried as the guess for the others.
    """
    top, *others = (narrow(R, R.dtype) for R in triangles)
    m = top.shape[1]
    with np.errstate(all="ignore"):
        if m > PRECISE_COLUMNS and len(top) == m:
            T = np.multiply(top, scale := column_scale(top, float), order="C")
            G = np.eye(m, dtype=T.dtype)
            blocks = [np.multiply(R, scale, order="C") for R in others]
            for block in blocks:
                for rows, first in stairs(block):
                    substitute(rows, T[first:, first:])
                    blas.add_gram(G[first:, first:], rows)
            if _is_sound(G):
                M, R = _orthonormalized(G, T, scale)
                return [M, *(times_triangle(block, M) for block in blocks)], narrow(R, R.dtype)
        Q, R = householder_qr(np.concatenate(triangles))
    return np.split(Q, np.cumsum([len(R) for R in triangles[:-1]])), narrow(R, R.dtype)
