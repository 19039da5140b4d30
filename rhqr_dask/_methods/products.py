"""Products with B = diag(f) (T - 1 shift) and its adjoint, a piece of T at a time. T is the tall form of the data.

Sparse pieces stay sparse: a shift is subtracted from the entries only where none is absent, and otherwise from the
product. That cancels little, since a line whose absent entries have some of the weight cannot have a mean far above
its deviation. In the other lines, `completed` first stores them.

A line is a column (axis 0) or a row (axis 1), and its entries have the weights of the samples along it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._kernels import sparse_adjoint_times, sparse_times
from .._kernels.arrays import Array, adjoint, column_norms, column_scale, read_only
from .._types import Block, SparseMatrix

# If the absent entries of a line have this share of the weight or more, its mean is within 32 deviations of zero.
_LEAST_ABSENT = 2.0**-10

# So many entries may be added to a piece, however few it has.
_FEW_ENTRIES = 2**17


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


def entries_of(T: Block) -> Array:
    """The stored entries."""
    return T if isinstance(T, np.ndarray) else T.data


def lines_of(T: SparseMatrix, axis: int) -> Array:
    """The line of each stored entry."""
    return np.repeat(np.arange(T.shape[0]), np.diff(T.indptr)) if axis else T.indices


def with_entries(T: SparseMatrix, data: Array) -> SparseMatrix:
    return type(T)((data, T.indices, T.indptr), T.shape)


def weighted_sums(T: Block, weights: Array, axis: int) -> Array:
    return (T if axis else T.T) @ weights


def _is_full(T: SparseMatrix, axis: int) -> Array:
    counts = np.diff(T.indptr) if axis else np.bincount(T.indices, minlength=T.shape[1])
    return counts == T.shape[axis]


def _stored_weight(T: SparseMatrix, weights: Array, axis: int) -> Array:
    return weighted_sums(with_entries(T, np.ones(T.nnz)), weights, axis)


def absent_weight(T: SparseMatrix, weights: Array, axis: int) -> Array:
    """The weight of the absent entries of each line. It is a difference, so it has few digits where it is small."""
    return np.maximum(weights.sum() - _stored_weight(T, weights, axis), 0) * ~_is_full(T, axis)


def completed(T: Block, weights: Array | None, axis: int, first: int = 0) -> Iterator[tuple[int, Block]]:
    """T, with stored zeros in each line whose absent entries have next to no weight. None stands for weights of 1.

    Where that would more than double it, T comes in runs of rows. Each has its first row, counted from `first`.
    """
    if isinstance(T, np.ndarray):
        yield first, T
        return
    own = np.ones(T.shape[axis]) if weights is None else weights
    lines = np.flatnonzero(_stored_weight(T, own, axis) > (1 - _LEAST_ABSENT) * own.sum())
    if len(lines):
        lines = lines[~_is_full(T, axis)[lines]]
    if len(lines) * len(own) <= max(T.nnz, _FEW_ENTRIES) or T.shape[0] == 1:
        yield first, _with_zeros(T, lines, axis) if len(lines) else T
        return
    for rows in (slice(0, T.shape[0] // 2), slice(T.shape[0] // 2, None)):
        yield from completed(T[rows], own if axis else own[rows], axis, first + rows.start)


def _with_zeros(T: SparseMatrix, lines: Array, axis: int) -> SparseMatrix:
    along = np.tile(np.arange(T.shape[axis]), len(lines))
    across = np.repeat(lines, T.shape[axis])
    rows = np.concatenate([lines_of(T, 1), across if axis else along], dtype=T.indices.dtype)
    columns = np.concatenate([lines_of(T, 0), along if axis else across], dtype=T.indices.dtype)
    return scipy.sparse.csr_array((np.pad(T.data, (0, len(along))), (rows, columns)), T.shape)  # which adds duplicates


def blanked(T: Block, weights: Array | None, axis: int) -> Block:
    """T with zeros in the rows (axis 0) or columns (axis 1) of weight 0, whose products could overflow."""
    if weights is None or weights.all():
        return T
    if isinstance(T, np.ndarray):
        return T * np.expand_dims(weights > 0, 1 - axis)
    return with_entries(T, T.data * (weights > 0)[lines_of(T, 1 - axis)])


def shifted(T: Block, shift: Array, axis: int) -> Shifted:
    """T - shift, where `shift` has a number for each column (axis 0) or for each row (axis 1)."""
    if isinstance(T, np.ndarray):
        return Shifted(T - np.expand_dims(shift, axis), np.zeros_like(shift))
    if not (full := _is_full(T, axis)).any():
        return Shifted(T, shift)
    return Shifted(with_entries(T, T.data - (shift * full)[lines_of(T, axis)]), shift * ~full)


def moments(T: Block, shares: Array, axis: int) -> Moments:
    """The moments of each line of a `completed` T, weighted by `shares`, which add up to 1 or are all zero."""
    mean = weighted_sums(T, shares, axis)
    rest, left = shifted(T, mean, axis)
    mean = mean + (weighted_sums(rest, shares, axis) - left)  # without the rounding error of the first
    if isinstance(T, np.ndarray):
        return Moments(mean, column_norms(((T.T if axis else T) - mean) * np.sqrt(shares)[:, None]))
    # The absent entries of a line count as one more, which has all of their weight.
    lines = np.concatenate([lines_of(T, axis), np.arange(len(mean))])
    weights = np.concatenate([shares[lines_of(T, 1 - axis)], absent_weight(T, shares, axis)])
    distances = np.where(weights > 0, np.abs(np.pad(T.data, (0, len(mean))) - mean[lines]), 0)
    return Moments(mean, _norms(distances, weights, lines, len(mean)))


def _norms(distances: Array, weights: Array, lines: Array, count: int) -> Array:
    """The root of each line's weighted squares. Each is summed in a unit of its own, so that they stay in range."""
    largest = np.zeros(count)
    np.maximum.at(largest, lines, distances * np.maximum(np.sqrt(weights), 2.0**-500))
    unit = column_scale(largest[None], np.float64)
    return np.sqrt(np.bincount(lines, weights * np.square(distances * unit[lines]), count)) / unit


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
