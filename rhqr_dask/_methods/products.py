"""Products with a treated matrix B = diag(f) (T - 1 c) and its adjoint, each in one read. Sparse chunks stay sparse.

T is the tall form of the data. The row c and the row factors f do the centring, scaling and weighting.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array, adjoint, read_only
from .._kernels.sparse import sparse_adjoint_times, sparse_times
from .._reads.chunk import BadEntry, BadEntryError, Chunk


class Rows(NamedTuple):
    """How the rows of T are taken."""

    width: int
    weighted: bool = False
    """Whether the weight of each row follows it, as one more column."""
    needed: Array | None = None
    """With gaps allowed, the columns in which a gap drops its row."""
    shares: Array | None = None
    """To divide each row by its own standard deviation, the weights of its entries."""

    def of(self, chunk: Chunk) -> Iterator[tuple[Any, Array | None, Array | None]]:
        """Pieces of T in which a gap is zero, each with its squared row factors and its gaps, if it has any."""
        for row, piece in chunk.pieces(gaps=self.needed is not None):
            gaps = np.isnan(piece) if self.needed is not None and isinstance(piece, np.ndarray) else None
            gaps = gaps if gaps is not None and gaps.any() else None
            piece, squares = piece if gaps is None else np.where(gaps, 0, piece), None
            if self.weighted:
                piece, squares = piece[:, :-1], _dense(piece[:, -1:])[:, 0].real
                if (squares < 0).any():
                    raise BadEntryError(BadEntry("weights", row + int(np.argmax(squares < 0)), 0, "a negative number"))
            if gaps is not None:
                squares = np.where(gaps[:, self.needed].any(axis=1), 0, 1.0 if squares is None else squares)
            if self.shares is not None:
                squares = 1 / np.square(row_scales(piece, self.shares)[1])
            yield piece, squares, gaps


def _dense(X: Any) -> Array:
    return X if isinstance(X, np.ndarray) else X.toarray()


def squared_deviations(T: Any, mean: Array, weights: Array) -> Array:
    """The sum of w |x - mean|^2 down each column."""
    if isinstance(T, np.ndarray):
        return weights @ np.square(np.abs(T - mean))
    entries = T.tocoo()
    own = weights[entries.row]
    absent = np.maximum(weights.sum() - np.bincount(entries.col, own, len(mean)), 0)
    absent[np.bincount(entries.col, minlength=len(mean)) == len(weights)] = 0
    present = np.bincount(entries.col, own * np.square(np.abs(entries.data - mean[entries.col])), len(mean))
    return present + absent * np.square(np.abs(mean))


def row_scales(T: Any, shares: Array) -> tuple[Array, Array, Array]:
    """The mean of each row, what it is divided by to standardize it, and its variance."""
    mean = T @ shares
    variance = squared_deviations(T.T, mean, shares)
    return mean, np.where(variance > np.square(64 * np.finfo(float).eps * np.abs(mean)), np.sqrt(variance), 1), variance


def times(T: Any, X: Array) -> Array:
    if isinstance(T, np.ndarray):
        return T @ X
    Y = np.zeros((T.shape[0], X.shape[1]), X.dtype)
    sparse_times(Y, *map(read_only, (T.data, T.indices, T.indptr, X)))
    return Y


def normal_product(chunks: Iterator[Chunk], rows: Rows, X: Array, c: Array | None) -> Array:
    """With Y = f^2 (T X - 1 c): T^H Y, and below it the sum of the rows of Y."""
    Z = np.zeros((len(X) + 1, X.shape[1]), X.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for chunk in chunks:
            for T, squares, _ in rows.of(chunk):
                Y = times(T, X)
                if c is not None:
                    Y -= c
                if squares is not None:
                    Y *= squares[:, None]
                if isinstance(T, np.ndarray):
                    Z[:-1] += adjoint(T) @ Y
                else:
                    sparse_adjoint_times(Z, *map(read_only, (T.data, T.indices, T.indptr)), Y)
                Z[-1] += Y.sum(axis=0)
    return Z


def largest_entry(chunks: Iterator[Chunk]) -> float:
    pieces = (piece if isinstance(piece, np.ndarray) else piece.data for chunk in chunks for _, piece in chunk.pieces())
    return max((float(np.abs(piece).max(initial=0)) for piece in pieces), default=0.0)
