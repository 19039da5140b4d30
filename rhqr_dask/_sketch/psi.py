"""Psi = diag(I, Omega): copy the top rows and sketch the others (the paper's RHSketch)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from .._kernels.arrays import Array, as_real, double, tile_rows, working_dtype
from .omega import Omega


class Part(NamedTuple):
    """What consecutive rows add to a sketch. Only those that hold top rows carry any."""

    top: Array
    bottom: Array | None


@dataclass(frozen=True)
class Psi:
    """Without an Omega this is the identity, and `top` counts all rows."""

    top: int
    omega: Omega | None

    @property
    def size(self) -> int:
        return self.top + (self.omega.size if self.omega else 0)

    def remember(self, n: int) -> "Psi":
        """Prepare to be applied many times to n rows."""
        if self.omega:
            self.omega.remember(n - self.top)
        return self

    def part(self, tiles: Iterable[tuple[int, Array]], columns: int, dtype: DTypeLike) -> Part:
        """Sketch C-ordered or CSR tiles, given in order with their first rows. A tile's memory may be reused."""
        tops = [np.empty((0, columns), double(dtype))]
        bottom = None
        # Overflow leaves a sketch that is not finite, which the factorization reports.
        with np.errstate(over="ignore", invalid="ignore"):
            for row, tile in tiles:
                copied = min(max(self.top - row, 0), tile.shape[0])
                sparse = scipy.sparse.issparse(tile)
                if copied:
                    top: Any = tile[:copied]
                    tops.append((top.toarray() if sparse else top).astype(double(dtype)))
                if self.omega and copied < tile.shape[0] and columns:
                    rest = (_sparse_as_real if sparse else as_real)(tile[copied:] if copied else tile)
                    bottom = bottom or self.omega.accumulator(rest.shape[1], rest.dtype)
                    (bottom.add_sparse if sparse else bottom.add)(rest, row + copied - self.top)
            return Part(np.concatenate(tops), bottom.total().view(double(dtype)) if bottom else None)

    def finish(self, part: Part) -> Array:
        """The sketch, from the part of all rows."""
        bottom = part.bottom
        if bottom is None:
            bottom = np.zeros((self.size - self.top, part.top.shape[1]))
        return np.concatenate([part.top, bottom])

    def of_tiles(self, tiles: Iterable[tuple[int, Array]], columns: int, dtype: DTypeLike) -> Array:
        """The sketch, from the tiles of all rows."""
        return self.finish(self.part(tiles, columns, dtype))

    def __call__(self, X: Array, first: int = 0) -> Array:
        """Psi X in double precision. With `first`, X stands for the rows from there on and the rest is 0."""
        if X.ndim == 1:
            return self(X[:, None], first)[:, 0]
        dtype = working_dtype(X.dtype)
        columns = X.shape[1]
        step = tile_rows(columns, dtype)
        tiles = ((first + i, np.ascontiguousarray(X[i : i + step], dtype)) for i in range(0, len(X), step))
        top, bottom = self.part(tiles, columns, dtype)
        padded = np.zeros((self.top, columns), top.dtype)
        padded[first : first + len(top)] = top
        return self.finish(Part(padded, bottom))


def _sparse_as_real(X: Any) -> Any:
    """The CSR matrix X with each complex column as two real ones."""
    if X.dtype.kind != "c":
        return X
    indices = (2 * X.indices.astype(np.int64)[:, None] + [0, 1]).ravel()
    indptr = 2 * X.indptr.astype(np.int64)
    return scipy.sparse.csr_array((as_real(X.data), indices, indptr), (X.shape[0], 2 * X.shape[1]))


def join_parts(parts: Sequence[Part]) -> Part:
    """The part of consecutive row ranges, added in their order."""
    bottoms = [part.bottom for part in parts if part.bottom is not None]
    bottom = bottoms[0] if bottoms else None
    if len(bottoms) > 1:
        with np.errstate(over="ignore", invalid="ignore"):
            bottom = bottoms[0] + bottoms[1]
            for other in bottoms[2:]:
                bottom += other
    return Part(np.concatenate([part.top for part in parts]), bottom)
