"""The leading singular values and right vectors of a matrix B that is known only through X -> B^H B X.

This is block Lanczos with thick restarts, written as it runs: the residuals of the leading Ritz vectors are the next
block. Each block costs one read, and is orthonormalized by randomized Householder QR.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels import Array, adjoint, eps
from .._sketch import SketchSpec
from .factorizations import gram, orthonormalizer
from .floor import Solver, whiten

# A basis that would outgrow MOST_BLOCKS restarts with this many blocks of its leading Ritz vectors.
_KEPT_BLOCKS = 3
MOST_BLOCKS = 9

# A small residual shows that some singular value is near, not that it is the largest. In a nearly flat spectrum
# even a random block has small ones.
_LEAST_READS = 4

# Products with B^H B are right to this many eps of its norm.
_NOISE = 32


class Convergence(NamedTuple):
    """How the iterative method of `svd` or `pca` ended: a named tuple of `reads`, `residuals` and `errors`."""

    reads: int
    """The reads that it took to find the singular values."""
    residuals: Array
    """|B^H u - s v| / s for each triplet, where B v = s u. They bound the errors of the vectors, over the gaps."""
    errors: Array
    """The estimated relative error of each singular value. It is 0, like its residual, for one that is rounding."""


class Triplets(NamedTuple):
    s: Array
    V: Array
    convergence: Convergence


def block_width(k: int, m: int) -> int:
    """At least k, so that no copy of a repeated singular value is missed."""
    return min(-(-(k + 4) // 8) * 8, m)


class Search:
    """One run of the method, for a B with m columns.

    A right vector that has converged is `locked`: later products are kept orthogonal to it. `s`, `residuals` and
    `errors` have an entry for each of those. In the methods, `values` are Ritz values of B^H B, the largest first.
    """

    def __init__(
        self, product: Callable[[Array], Array], m: int, dtype: np.dtype, tol: float, most_reads: int, seed: int
    ) -> None:
        self._product = product
        self._tol = tol
        self._most_reads = most_reads
        self._random = np.random.default_rng(seed)
        self.locked = np.empty((m, 0), dtype)
        self.reads = 0
        self.s: list[float] = []
        self.residuals: list[float] = []
        self.errors: list[float] = []

    def leading(self, k: int, size: float) -> Triplets:
        """`size` is the norm of anything larger than B that cancels within the product, such as a mean."""
        # Squaring hides singular values far under the largest. So those above them are set aside, and it starts again.
        while len(self.s) < k:
            self._stage(k - len(self.s), max(size, *self.s[:1], 0))
        order = np.argsort(self.s, kind="stable")[::-1]
        s, residuals, errors = (np.array(values)[order] for values in (self.s, self.residuals, self.errors))
        return Triplets(s, self.locked[:, order], Convergence(self.reads, residuals, errors))

    def _stage(self, k: int, size: float) -> None:
        """Find k more, or at least those of them that this stage can resolve."""
        m = len(self.locked)
        room = m - self.locked.shape[1]
        width = block_width(k, room)
        # V is the basis, W = B^H B V, and T the upper triangle of V^H W.
        V, W = (np.empty((m, min(MOST_BLOCKS * width, room)), self.locked.dtype, "F") for _ in range(2))
        T = np.empty((0, 0), V.dtype)
        block = self._random.normal(size=(m, width))
        for reads in itertools.count(1):
            first = len(T)
            end = len(T) + block.shape[1]
            V[:, first:end] = self._orthonormal(block, V[:, :first])
            W[:, first:end] = self._multiply(V[:, first:end])
            T = np.pad(T, (0, end - first))
            T[:, first:] = adjoint(V[:, :end]) @ W[:, first:end]
            values, Y = (part[..., ::-1] for part in np.linalg.eigh(T, "U"))
            values = np.maximum(values, 0)
            X = V[:, :end] @ Y[:, :width]
            block = W[:, :end] @ Y[:, :width] - X * values[:width]
            residuals = np.linalg.norm(block, axis=0) * (end < room)
            early = reads < _LEAST_READS and residuals.max() > self._noise(values, size) > 0
            if not early and self._settle(values[:width], X, residuals, k, size):
                return
            if self.reads >= self._most_reads:
                raise self._not_converged(values[:width], residuals, k)
            block = block[:, early | self._open(values[:width], residuals, k, size)][:, : room - end]
            if end + block.shape[1] > V.shape[1]:
                kept = _KEPT_BLOCKS * width
                V[:, :kept] = V[:, :end] @ Y[:, :kept]
                W[:, :kept] = W[:, :end] @ Y[:, :kept]
                T = np.diag(values[:kept]).astype(V.dtype)

    def _multiply(self, X: Array) -> Array:
        self.reads += 1
        Z = self._product(np.ascontiguousarray(X))
        return Z - self.locked @ (adjoint(self.locked) @ Z)

    def _orthonormal(self, X: Array, V: Array) -> Array:
        """An orthonormal block outside V and the locked vectors, which spans what X has there."""
        X = X.astype(V.dtype)
        psi = SketchSpec.default(X.shape[1]).psi(len(X))
        for attempt in range(8):
            for known in (self.locked, V):
                X = X - known @ (adjoint(known) @ X)
            basis, R = whiten(psi(X), X.dtype, exact=psi.omega is None)
            Q0 = Solver(basis).whole([(0, X)], len(X))
            M, R = orthonormalizer(gram([(0, Q0)], len(R), X.dtype), R)
            X = Q0 @ M
            if attempt and scipy.linalg.svdvals(R)[-1] > 0.5:  # so little cancelled that rounding has done no harm
                break
            if attempt % 3 == 2:  # X lay inside the known vectors
                X = X + 1e-3 * self._random.normal(size=X.shape) / np.sqrt(len(X))
        return X

    @staticmethod
    def _errors(values: Array, residuals: Array) -> Array:
        """The errors of the squared singular values: the residual, or its square over the gap to the rest."""
        gaps = values - values[-1] - residuals[-1]
        return residuals**2 / np.maximum(np.maximum(gaps, residuals), np.finfo(float).tiny)

    @staticmethod
    def _noise(values: Array, size: float) -> float:
        """The noise of the products. The k-th value is resolved if this is under its tolerance."""
        top = np.sqrt(values[0])
        return _NOISE * eps(float) * top * max(top, size)

    def _open(self, values: Array, residuals: Array, k: int, size: float) -> Array:
        """The Ritz vectors that are worth another product. There is one at least."""
        if self._noise(values, size) <= self._tol * values[k - 1]:
            return (self._errors(values, residuals) > self._tol * values / 4) | (residuals == residuals.max())
        return residuals >= 1e-3 * min(self._tol * values[k - 1], residuals.max())

    def _settle(self, values: Array, X: Array, residuals: Array, k: int, size: float) -> bool:
        """Lock what has converged, if the stage is over."""
        errors = self._errors(values, residuals)
        noise = self._noise(values, size)
        if np.sqrt(values[0]) <= _NOISE * eps(float) * size:  # all that is left of B is rounding
            count = k
            errors = residuals = np.zeros(len(values))
        elif noise <= self._tol * values[k - 1]:
            count = k if (errors[:k] <= self._tol * values[:k]).all() else 0
        else:
            # What is locked must be exact, or its errors would show in the far smaller values that follow.
            count = min(int((values >= 1e-4 * values[0]).sum()), k)
            exact = (residuals <= noise) & (errors <= self._tol * values)
            count = count if exact[:count].all() else 0
        squares = np.maximum(values[:count], np.finfo(float).tiny)
        self.locked = np.hstack([self.locked, X[:, :count]])
        self.s += list(np.sqrt(values[:count]))
        self.residuals += list(residuals[:count] / squares)
        self.errors += list(errors[:count] / squares / 2)
        return count > 0

    def _not_converged(self, values: Array, residuals: Array, k: int) -> np.linalg.LinAlgError:
        worst = (self._errors(values, residuals) / np.maximum(2 * values, np.finfo(float).tiny))[:k].max()
        return np.linalg.LinAlgError(
            f"After {self.reads} reads the singular values are right to about {worst:.1e}, relatively, and tol is "
            f"{self._tol:g}. Allow more with max_reads, raise tol, or use method='exact'."
        )
