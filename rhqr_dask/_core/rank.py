"""Numerical rank, pivoting and minimum-norm solutions, all decided on a small R with scaled columns."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels import Array, adjoint, column_norms, eps, invert_triangle
from .factorizations import householder_qr, svd
from .floor import floor

# A term under the cutoff is still no noise if it has this share of its combination.
_NOISE = 2.0**-10


class Rounding(NamedTuple):
    """The errors in a triangle that was computed in double precision, column by column."""

    data: float | Array  # the eps of the data, or of each column, whose own rounding no arithmetic can undo
    sizes: Array | None = None  # the norms of the data's columns, if the triangle is that of centred ones
    merges: int = 0  # how often it has been updated; each time adds an error

    def _own(self, m: int) -> float:
        """Above what the floor and our arithmetic leave of a zero singular value. It does not grow with n."""
        return 2 * floor(m, float) + eps(float) * (32 + 4 * np.sqrt(self.merges))

    def scaled(self, R: Array) -> tuple[Array, Array]:
        """R with columns whose errors are equally large, and what they were divided by."""
        norms = column_norms(R)
        own = self._own(len(R))
        sizes = norms if self.sizes is None else np.maximum(self.sizes, norms)
        coarsest = own + np.max(self.data, initial=0)
        scales = norms * (own / coarsest) + sizes * (self.data / coarsest)
        return R / np.where(scales > 0, scales, 1), scales

    def cutoff(self, s: Array) -> float:
        """The size up to which a singular value of the scaled R is rounding noise. `s` are all of them."""
        data = float(np.max(self.data, initial=0))
        top = s.max(initial=0)
        coarse = np.count_nonzero(np.broadcast_to(self.data, len(s)) >= min(data, 2 * eps(float)))
        return self._own(len(s)) + data * (1 + min(top, np.sqrt(coarse))) + 3 * eps(float) * top


def _pivots(M: Array) -> Array:
    return scipy.linalg.qr(M, mode="r", pivoting=True)[1].astype(np.intp) if M.size else np.arange(M.shape[1])


class Pivoted(NamedTuple):
    """The columns `perm` of a triangle are Q R, and the first `rank` of them are independent."""

    Q: Array
    R: Array
    perm: Array
    rank: int


def pivot(R: Array, rounding: Rounding) -> Pivoted:
    unit, _ = rounding.scaled(R)
    _, s, Vh = svd(unit)
    rank = int((s > rounding.cutoff(s)).sum())
    perm = _pivots(R)
    if 0 < rank < len(perm) and scipy.linalg.svdvals(unit[:, perm[:rank]])[-1] < s[rank - 1] / (10 * len(perm)):
        # What rounding left of a huge dependent column outweighed a tiny independent one.
        chosen, rest = np.split(_pivots(Vh[:rank]), [rank])
        perm = np.concatenate([chosen[_pivots(R[:, chosen])], rest])
    return Pivoted(*householder_qr(R[:, perm]), perm, rank)


def _rank_and_cutoff(unit: Array, rounding: Rounding) -> tuple[int, float]:
    """The norm of the inverse shows most triangles to have full rank, for far less than their SVD."""
    cutoff = rounding.cutoff(np.full(len(unit), np.linalg.norm(unit)))
    with np.errstate(over="ignore", invalid="ignore"):
        if 2 * cutoff * np.linalg.norm(invert_triangle(unit)) < 1:
            return len(unit), cutoff
    values = scipy.linalg.svdvals(unit)
    cutoff = rounding.cutoff(values)
    return int((values > cutoff).sum()), cutoff


class Pseudoinverse:
    """The pseudoinverse of a square triangular R, cut to its numerical rank as R = left @ middle @ right^H.

    `left` and `right` are orthonormal. `middle` is the product of two triangles, which stay apart because the
    second carries the column scales.
    """

    def __init__(self, R: Array, rounding: Rounding, rcond: float | None = None, judged: Array | None = None) -> None:
        """`judged` is a triangle with the same null space, to which the `rounding` belongs. By default it is R."""
        self._R = R
        self.null = np.zeros((len(R), 0))  # a basis of the combinations that are zero; empty if rcond sets the rank
        unit, norms = rounding.scaled(R if judged is None else judged)
        self.rank, cutoff = _rank_and_cutoff(unit, rounding)
        kept = len(R) if rcond is None else int((self.s > rcond * self.s.max(initial=0)).sum())
        if kept < self.rank:
            U, s, Vh = svd(R)
            self.rank = kept
            self.left = U[:, :kept]
            self.right = adjoint(Vh[:kept])
            self._triangles = [(np.diag(s[:kept]), False)]
        elif self.rank == len(R):
            self.left = self.right = np.eye(len(R))
            self._triangles = [(R, False)]
        else:
            self._cut(unit, norms, cutoff)

    @functools.cached_property
    def s(self) -> Array:
        return scipy.linalg.svdvals(self._R)

    @property
    def dependent(self) -> Array:
        """The columns whose coefficients the data do not determine."""
        return self.null.any(axis=1)

    def _cut(self, unit: Array, norms: Array, cutoff: float) -> None:
        chosen = _pivots(svd(unit)[2][: self.rank])[: self.rank]
        weights = _combinations(unit, chosen, cutoff)
        null = np.eye(len(unit), dtype=weights.dtype)
        with np.errstate(over="ignore"):
            null[chosen] -= weights * norms / norms[chosen, None]
        self.null = np.delete(null, chosen, axis=1)
        # Householder QR is accurate row by row if the rows are sorted and the columns pivoted.
        B = adjoint(weights * norms)
        order = np.argsort(-norms, kind="stable")
        columns = _pivots(B[order])
        right, second = householder_qr(B[order][:, columns])
        self.left, first = householder_qr(self._R[:, chosen[columns]] / norms[chosen[columns]])
        self.right = right[np.argsort(order)]
        self._triangles = [(first, False), (adjoint(second), True)]

    def solve(self, B: Array) -> Array:
        """The least-squares solution of R X = B of least norm."""
        X = adjoint(self.left) @ B
        for triangle, lower in self._triangles:
            X = scipy.linalg.solve_triangular(triangle, X, lower=lower, check_finite=False)
        return self.right @ X

    def solve_adjoint(self, B: Array) -> Array:
        """The same for R^H X = B."""
        X = adjoint(self.right) @ B
        for triangle, lower in reversed(self._triangles):
            X = scipy.linalg.solve_triangular(triangle, X, trans="C", lower=lower, check_finite=False)
        return self.left @ X


def _combinations(unit: Array, chosen: Array, cutoff: float) -> Array:
    """Each column as a combination of the chosen ones. Noise must go before the scales magnify it."""
    # The SVD has errors of eps in every column, and one with a large mean is far shorter than 1 here. QR has not.
    Q, triangle = householder_qr(unit[:, chosen])
    weights = scipy.linalg.solve_triangular(triangle, adjoint(Q) @ unit)
    lengths = np.linalg.norm(unit, axis=0)
    terms = np.abs(weights) * lengths[chosen, None]
    weights[(terms <= np.minimum(cutoff, _NOISE * terms.sum(axis=0))) | (lengths <= cutoff)] = 0
    weights[:, chosen] = np.eye(len(chosen))
    return weights


def norms_outside(basis: Array, B: Array) -> Array:
    """For each column of B, the norm of its part outside the range of an orthonormal basis."""
    if basis.shape[0] == basis.shape[1]:
        return np.zeros(B.shape[1])
    with np.errstate(over="ignore"):
        return column_norms(B - basis @ (adjoint(basis) @ B))
