"""From the sketch Z = Psi W to a well-conditioned basis Q0 = W R^-1, whatever the rank of W.

The solve leaves errors of a few eps in each column of W, and R^-1 magnifies them. So when Z, with columns of
norm 1, has a singular value under delta, a few dozen eps, delta times the polar factor of its top block is added
to that block. This moves each column of W by delta, in the top rows alone, and lifts every singular value to
delta or more.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from .._kernels import RightFactor, blas, divided_by, fingerprint, invert_triangle, times
from .._kernels.arrays import Array, aligned_empty, column_scale, eps, narrow, scale_columns
from . import guessing
from .factorizations import householder_qr, householder_r, svd

# With fewer columns, the QR factorization of a sketch takes no time worth saving.
_GRAM_COLUMNS = 256


def floor(m: int, dtype: DTypeLike) -> float:
    """delta. Errors that m columns share add up like sqrt(m); the cap keeps the backward error under 100 eps."""
    return float(np.clip(32 * np.sqrt(m / 128), 32, 64)) * eps(dtype)


class RowMap(NamedTuple):
    """Turns rows of W into rows of Q: scale, apply `first`, replace the `top` rows, then apply `second`."""

    scale: Array
    first: RightFactor
    top: Array
    second: RightFactor | None = None

    @property
    def columns(self) -> int:
        return (self.second.matrix if self.second else self.top).shape[1]

    @property
    def fragile(self) -> bool:
        """Whether other rounding errors in the first step would give an altogether different Q0."""
        return self.first.substitute

    def as_matrix(self) -> Array | None:
        """M with Q = W M, if W is so well conditioned and scaled that its Gram matrix G gives Q's as M^H G M."""
        limit = 2.0 ** (np.finfo(self.scale.dtype).maxexp // 4)
        moderate = ((self.scale > 1 / limit) & (self.scale < limit)).all()
        if self.fragile or self.second or len(self.top) or not moderate:
            return None
        return self.scale[:, None] * self.first.matrix

    def then(self, M: Array) -> "RowMap":
        """The basis Q0 M. The two steps are merged only if the first is well conditioned."""
        dtype = self.top.dtype
        if self.fragile:
            return self._replace(second=times(M, dtype))
        return RowMap(self.scale, times(self.first.matrix @ M, dtype), (self.top @ M).astype(dtype))


def whiten(Z: Array, dtype: DTypeLike, *, exact: bool = False, above: int = 0) -> tuple[RowMap, Array]:
    """Q0, and R with diag(R) >= 0.

    With `exact`, Z is W itself and this is Householder QR. The first `above` rows of W count as zero.
    """
    narrow(Z, Z.dtype, "The sketch")
    Z = Z[above:]
    scale = column_scale(Z, dtype)
    Z = Z * scale
    norms = np.linalg.norm(Z, axis=0)
    if exact:
        top, R = householder_qr(Z)
        first = divided_by(R, dtype) if len(R) == Z.shape[1] else RightFactor(R.astype(dtype), True, True)
    else:
        top, R, first = _floored_qr(Z, np.where(norms > 0, norms, 1), dtype)
    top = np.concatenate([np.zeros((above, top.shape[1]), dtype), top], dtype=dtype)
    with np.errstate(over="ignore"):
        R = narrow(np.where(norms > 0, R / scale, 0), R.dtype)
    return RowMap(scale, first, top), R


def _floored_qr(Z: Array, norms: Array, dtype: DTypeLike) -> tuple[Array, Array, RightFactor]:
    """The top rows of Q, R, and the division by R. Z is overwritten."""
    m = Z.shape[1]
    delta = floor(m, dtype)
    R = _triangle(Z, dtype)
    first = divided_by(R, dtype)
    if first.substitute and _has_singular_value_under(R / norms, delta):
        U, _, Vh = svd(Z[:m] / norms)
        Z[:m] += delta * (U @ Vh) * norms
        top, R = householder_qr(Z, rows=m)
        return top, R, divided_by(R, dtype)
    top = np.array(Z[:m], dtype, order="C")
    first.apply(top, top)
    return top, R, first


def _triangle(Z: Array, dtype: DTypeLike) -> Array:
    """The R of a sketch. For data in single precision its Gram matrix nearly always passes, in half the time."""
    if Z.shape[1] >= _GRAM_COLUMNS and guessing.margin_for(dtype) == guessing.COARSE:
        G = np.zeros((Z.shape[1],) * 2, Z.dtype)
        blas.add_gram(G, np.ascontiguousarray(Z))
        if guessing.checked_root(G, guessing.COARSE) is not None and blas.cholesky(G):
            return G
    return householder_r(Z)


def _has_singular_value_under(R: Array, delta: float) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        if np.linalg.norm(invert_triangle(R)) * delta <= 1:
            return False
    return bool(scipy.linalg.svdvals(R)[-1] < delta)


class Solver:
    """Applies a RowMap to the tiles of one chunk, and fingerprints a fragile Q0 on the way."""

    def __init__(self, basis: RowMap) -> None:
        self._basis = basis
        self._scratch: dict[str, Array] = {}
        self.fingerprint = 0

    def whole(self, tiles: Iterable[tuple[int, Array]], rows: int, spare: Array | None = None) -> Array:
        """The chunk of Q. It is written to `spare` if that has its shape, even if the tiles are cut from there."""
        shape = (rows, self._basis.columns)
        Q = spare if spare is not None and spare.shape == shape else aligned_empty(shape, self._basis.top.dtype)
        done = 0
        for row, tile in tiles:
            self.solve(row, tile, Q[done : done + len(tile)])
            done += len(tile)
        return Q

    def solve(self, row: int, tile: Array, out: Array | None = None) -> Array:
        """The rows of Q for this tile. Without `out`, they overwrite those of the tile before."""
        scale, first, top, second = self._basis
        if out is None:
            out = self._buffer("Q", len(tile), self._basis.columns)
        Q0 = out if second is None or second.triangular else self._buffer("Q0", len(tile), top.shape[1])
        known = top[row : row + len(tile)]
        if len(known) < len(tile):
            scaled = Q0 if first.triangular else self._buffer("W", *tile.shape)
            with np.errstate(over="ignore", invalid="ignore"):
                scale_columns(tile, scale, scaled)
            first.apply(scaled, Q0)
        Q0[: len(known)] = known
        if self._basis.fragile:
            self.fingerprint, _ = fingerprint(Q0, self.fingerprint)
        if second:
            second.apply(Q0, out)
        return out

    def _buffer(self, name: str, rows: int, columns: int) -> Array:
        if name not in self._scratch or len(self._scratch[name]) < rows:
            self._scratch[name] = aligned_empty((rows, columns), self._basis.top.dtype)
        return self._scratch[name][:rows]
