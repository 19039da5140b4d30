"""Products with a treated matrix B = diag(f) (T - 1 shift) and its adjoint, each in one read.

T is the tall form of the data. The shift and the row factors f do the centring, scaling and weighting. Sparse chunks
stay sparse: a shift is subtracted from the entries only where none is absent, and otherwise from the product. That
cancels little, since a line with a zero in it cannot have a mean far above its deviation.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array, adjoint, column_norms, column_scale, read_only
from .._kernels.sparse import sparse_adjoint_times, sparse_times
from .._models.components import deviation_scale
from .._reads.chunk import BadEntry, BadEntryError, Chunk


class Rows(NamedTuple):
    """How the rows of T are taken."""

    width: int
    weighted: bool = False
    """Whether the weight of each row follows it, as one more column."""
    needed: Array | None = None
    """With gaps allowed, the columns in which a gap drops its row."""
    shares: Array | None = None
    """The weights of the entries of a row, for its own mean and deviation."""
    center: bool = False
    """Whether a constant may be taken from each row, because the product is blind to it."""
    scale: bool = False
    """Whether each row is divided by its deviation."""

    def of(self, chunk: Chunk) -> Iterator[tuple[Any, Array | None, Array | None]]:
        """Pieces of T in which a gap is zero, each with its row factors and its gaps, if it has any."""
        for row, piece in chunk.pieces(gaps=self.needed is not None):
            gaps = np.isnan(piece) if self.needed is not None and isinstance(piece, np.ndarray) else None
            gaps = gaps if gaps is not None and gaps.any() else None
            piece, factors = piece if gaps is None else np.where(gaps, 0, piece), None
            if self.weighted:
                piece, weights = piece[:, :-1], _dense(piece[:, -1:])[:, 0].real
                if (weights < 0).any():
                    raise BadEntryError(BadEntry("weights", row + int(np.argmax(weights < 0)), 0, "a negative number"))
                factors = np.sqrt(weights)
            if gaps is not None:
                factors = np.where(gaps[:, self.needed].any(axis=1), 0, 1.0 if factors is None else factors)
            if self.scale:
                mean, deviation = moments(piece, self.shares, 1)
                factors = 1 / deviation_scale(deviation, mean)
            yield shifted(piece, piece @ self.shares, 1)[0] if self.center else piece, factors, gaps


def _dense(X: Any) -> Array:
    return X if isinstance(X, np.ndarray) else X.toarray()


def _lines(T: Any, axis: int) -> tuple[Array, Array]:
    """For each entry of a CSR matrix, the line along `axis` that it lies in, and its place in that."""
    rows = np.repeat(np.arange(T.shape[0]), np.diff(T.indptr))
    return (rows, T.indices) if axis else (T.indices, rows)


def _is_full(T: Any, axis: int) -> Array:
    counts = np.diff(T.indptr) if axis else np.bincount(T.indices, minlength=T.shape[1])
    return counts == T.shape[axis]


def shifted(T: Any, shift: Array, axis: int) -> tuple[Any, Array]:
    """T less a shift for each column (axis 0) or row, as far as it stays sparse; and the shifts that are left."""
    if isinstance(T, np.ndarray):
        return T - np.expand_dims(shift, axis), np.zeros_like(shift)
    if not (full := _is_full(T, axis)).any():
        return T, shift
    data = T.data - (shift * full)[_lines(T, axis)[0]]
    return type(T)((data, T.indices, T.indptr), T.shape), shift * ~full


def moments(T: Any, shares: Any, axis: int) -> tuple[Array, Array]:
    """The mean and standard deviation of each column (axis 0) or row. The `shares` add up to 1, or are all zero."""
    mean = (T if axis else T.T) @ shares
    rest, left = shifted(T, mean, axis)
    mean = mean + ((rest if axis else rest.T) @ shares - left)  # without the rounding error of the first
    if isinstance(T, np.ndarray):
        return mean, column_norms(((T.T if axis else T) - mean) * np.sqrt(shares)[:, None])
    lines, places = _lines(T, axis)
    absent = np.maximum(shares.sum() - np.bincount(lines, shares[places], len(mean)), 0) * ~_is_full(T, axis)
    unit = column_scale(T.data[:, None], np.float64)[0]
    present = np.bincount(lines, shares[places] * np.square(np.abs(T.data - mean[lines]) * unit), len(mean))
    return mean, np.sqrt(present + absent * np.square(np.abs(mean) * unit)) / unit


def times(T: Any, X: Array) -> Array:
    if isinstance(T, np.ndarray):
        return T @ X
    Y = np.zeros((T.shape[0], X.shape[1]), X.dtype)
    sparse_times(Y, *map(read_only, (T.data, T.indices, T.indptr, X)))
    return Y


def normal_product(chunks: Iterator[Chunk], rows: Rows, X: Array, shift: Array | None) -> Array:
    """B^H B X."""
    Z = np.zeros_like(X)
    with np.errstate(over="ignore", invalid="ignore"):
        for T, factors, _ in (piece for chunk in chunks for piece in rows.of(chunk)):
            T, left = (T, None) if shift is None else shifted(T, shift, 0)
            Y, left = times(T, X), left if left is not None and left.any() else None
            if left is not None:
                Y -= left @ X
            if factors is not None:
                Y *= factors[:, None]
                Y *= factors[:, None]  # their square may overflow
            if isinstance(T, np.ndarray):
                Z += adjoint(T) @ Y
            else:
                sparse_adjoint_times(Z, *map(read_only, (T.data, T.indices, T.indptr)), Y)
            if left is not None:
                Z -= np.outer(left.conj(), Y.sum(axis=0))
    return Z


def largest_entry(chunks: Iterator[Chunk]) -> float:
    pieces = (piece if isinstance(piece, np.ndarray) else piece.data for chunk in chunks for _, piece in chunk.pieces())
    return max((float(np.abs(piece).max(initial=0)) for piece in pieces), default=0.0)
