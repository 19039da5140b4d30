"""RHQR-Arnoldi, written once for vectors in memory and vectors in chunks."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from .._kernels.arrays import Array, adjoint, double
from .._sketch import Part, Psi, join_parts
from .reflector import extend_t, sketched_vector


class Long(Protocol):
    """A vector of length n, or a stack of such vectors (one per row), in the form that its KrylovVectors keeps."""


L = TypeVar("L", bound=Long)


class KrylovVectors(Protocol[L]):
    """Functions get the first row of a chunk, then their arguments, with each Long replaced by that chunk."""

    n: int
    dtype: np.dtype

    def prepared(self, psi: Psi) -> Psi:
        """Psi, ready to be applied many times."""

    def vector(self, x: Any, label: str) -> L:
        """A checked copy of the user's vector."""

    def operator(self, A: Any) -> Callable[[L], L]:
        """The product with the user's matrix or LinearOperator."""

    def result(self, x: L, columns: int | None = None) -> Any:
        """For the user: a vector, or a stack as a matrix with that many columns."""

    def each(self, function: Callable[..., Array], *args: object) -> L:
        """The chunks of a new Long."""

    def total(self, join: Callable[..., object], function: Callable[..., object], *args: object) -> Any:
        """The joined results of all chunks. This is the only synchronization."""

    def stack(self, U: L | None, u: L, most: int) -> L:
        """U with u as one more row, of `most` in the end. U is not used again."""


class Arnoldi:
    """A Q_j = Q_(j+1) H_j, with Q kept as reflectors. Column 0 of R is the start vector; the others are H."""

    def __init__(self, vectors: KrylovVectors, operator: Callable[[Long], Long], psi: Psi, steps: int) -> None:
        self._vectors = vectors
        self._operator = operator
        self._psi = psi
        self._most = min(steps + 1, vectors.n)
        dtype = double(vectors.dtype)
        self._S = np.zeros((psi.size, self._most), dtype, order="F")
        self._T = np.zeros((self._most, self._most), dtype)
        self.R = np.zeros((steps + 1, steps + 1), dtype)
        self._U: Long | None = None
        self.steps = self._count = 0

    def start(self, w: Long) -> None:
        self._U = None
        self.steps = self._count = 0
        self._append(w, self._sketch(w))

    def step(self) -> Array:
        """One product with A and two synchronizations. Returns the new column of H."""
        q = self.combine(np.eye(self._count)[-1])
        w = self._operator(q)
        del q
        w = self._vectors.each(_subtract, w, adjoint(self.T) @ (adjoint(self.S) @ self._sketch(w)), self._U)
        self.steps += 1
        self._append(w, self._sketch(w))
        return self.R[: self.steps + 1, self.steps]

    def combine(self, Y: Array) -> Long:
        """Q Y for a vector or matrix Y, transposed: [Y; 0] - U T S^H [Y; 0]."""
        return self._vectors.each(_expand, Y, self.T @ (adjoint(self.S[: len(Y)]) @ Y), self._U)

    def gram(self) -> Array:
        """Q^H Q, in one synchronization."""
        k = self._count
        if self._psi.omega is None:
            return np.eye(k)
        M = self.T @ adjoint(self.S[:k])
        cross = self.S[:k] @ M
        return np.eye(k) - cross - adjoint(cross) + adjoint(M) @ self._vectors.total(sum, _gram, self._U) @ M

    @property
    def S(self) -> Array:
        return self._S[:, : self._count]

    @property
    def T(self) -> Array:
        return self._T[: self._count, : self._count]

    def _sketch(self, w: Long) -> Array:
        y = self._psi.finish(self._vectors.total(join_parts, _sketch_part, w, self._psi))[:, 0]
        if not np.isfinite(y).all():
            raise ValueError(
                "A product with A or M gave NaN or infinity. Check them for such entries, or scale them down."
            )
        return y

    def _append(self, w: Long, y: Array) -> None:
        j = self.steps
        self.R[:, j] = 0
        self.R[:j, j] = y[:j]
        if j == self._most:  # the basis spans the whole space
            return
        pivot = sketched_vector(y, j, negligible=float(np.finfo(self._vectors.dtype).tiny))
        self.R[j, j] = -pivot.sigma * pivot.rho
        self._S[:, j] = pivot.s
        extend_t(self._T, self._S, j, pivot.beta)
        u = self._vectors.each(_reflector, w, pivot.gamma if pivot.beta else None, pivot.s[: j + 1])
        self._U = self._vectors.stack(self._U, u, self._most)
        self._count = j + 1


def _sketch_part(first: int, w: Array, psi: Psi) -> Part:
    return psi.part([(first, np.ascontiguousarray(w)[:, None])], 1, w.dtype)


def _subtract(first: int, w: Array, c: Array, U: Array) -> Array:
    product = c.astype(U.dtype) @ U
    return np.subtract(w, product, out=product)


def _expand(first: int, Y: Array, C: Array, U: Array) -> Array:
    result = (-C.T).astype(U.dtype) @ U
    top = Y[first : first + U.shape[1]]
    result[..., : len(top)] += top.T
    return result


def _reflector(first: int, w: Array, gamma: complex | None, head: Array) -> Array:
    head = head[first : first + len(w)]
    u = np.zeros_like(w)
    if gamma is not None:
        np.divide(w[len(head) :], w.dtype.type(gamma), out=u[len(head) :])
    u[: len(head)] = head
    return u


def _gram(first: int, U: Array) -> Array:
    return (U.conj() @ U.T).astype(double(U.dtype))
