"""Products with B = diag(f) (T - 1 shift) and its adjoint, a piece of T at a time. T is the tall form of the data.

Sparse pieces stay sparse: a shift is subtracted from the entries only where none is absent, and otherwise from the
product. That cancels little, since a line with a zero in it cannot have a mean far above its deviation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._kernels import sparse_adjoint_times, sparse_times
from .._kernels.arrays import Array, adjoint, column_norms, column_scale, read_only
from .._types import Block, SparseMatrix


class Scaled(NamedTuple):
    """A piece of T and the factors f of its rows. None stands for factors of 1."""

    values: Block
    factors: Array | None = None


class Shifted(NamedTuple):
    """A piece minus the part of a shift that keeps it sparse, and the part of the shift that is `left`."""

    values: Block
    left: Array


class Moments(NamedTuple):
    mean: Array
    deviation: Array


def _row_of_entries(T: SparseMatrix) -> Array:
    return np.repeat(np.arange(T.shape[0]), np.diff(T.indptr))


def _is_full(T: SparseMatrix, axis: int) -> Array:
    counts = np.diff(T.indptr) if axis else np.bincount(T.indices, minlength=T.shape[1])
    return counts == T.shape[axis]


def shifted(T: Block, shift: Array, axis: int) -> Shifted:
    """T - shift, where `shift` has a number for each column (axis 0) or for each row (axis 1)."""
    if isinstance(T, np.ndarray):
        return Shifted(T - np.expand_dims(shift, axis), np.zeros_like(shift))
    if not (full := _is_full(T, axis)).any():
        return Shifted(T, shift)
    data = T.data - (shift * full)[_row_of_entries(T) if axis else T.indices]
    return Shifted(type(T)((data, T.indices, T.indptr), T.shape), shift * ~full)


def moments(T: Block, shares: Array, axis: int) -> Moments:
    """The moments of each column (axis 0) or row (axis 1), weighted by `shares`, which add up to 1 or are all zero."""
    mean = (T if axis else T.T) @ shares
    rest, left = shifted(T, mean, axis)
    mean = mean + ((rest if axis else rest.T) @ shares - left)  # without the rounding error of the first
    if isinstance(T, np.ndarray):
        return Moments(mean, column_norms(((T.T if axis else T) - mean) * np.sqrt(shares)[:, None]))
    lines = _row_of_entries(T) if axis else T.indices
    weights = shares[T.indices if axis else _row_of_entries(T)]
    absent = np.maximum(shares.sum() - np.bincount(lines, weights, len(mean)), 0) * ~_is_full(T, axis)
    unit = column_scale(T.data[:, None], np.float64)[0]
    present = np.bincount(lines, weights * np.square(np.abs(T.data - mean[lines]) * unit), len(mean))
    return Moments(mean, np.sqrt(present + absent * np.square(np.abs(mean) * unit)) / unit)


def times(T: Block, X: Array) -> Array:
    if isinstance(T, np.ndarray):
        return T @ X
    Y = np.zeros((T.shape[0], X.shape[1]), X.dtype)
    sparse_times(Y, *map(read_only, (T.data, T.indices, T.indptr, X)))
    return Y


def normal_product(pieces: Iterable[Scaled], X: Array, shift: Array | None = None) -> Array:
    """B^H B X."""
    Z = np.zeros_like(X)
    with np.errstate(over="ignore", invalid="ignore"):
        for piece, factors in pieces:
            T, left = Shifted(piece, np.zeros(0)) if shift is None else shifted(piece, shift, 0)
            Y = times(T, X)
            if left.any():
                Y -= left @ X
            if factors is not None:
                Y *= factors[:, None]
                Y *= factors[:, None]  # their square may overflow
            if isinstance(T, np.ndarray):
                Z += adjoint(T) @ Y
            else:
                sparse_adjoint_times(Z, *map(read_only, (T.data, T.indices, T.indptr)), Y)
            if left.any():
                Z -= np.outer(left.conj(), Y.sum(axis=0))
    return Z
