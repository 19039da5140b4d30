"""The Arnoldi process on randomized Householder reflectors, written once for vectors in memory and in chunks."""

from collections import namedtuple
from collections.abc import Callable

import dask.array as da
import numpy as np

from .._core import diagonal_signs, extend_t, sketched_vector
from .._kernels import Array, adjoint, double, narrow
from .._methods.embedding import Embedding
from .._sketch import Part, Psi, SketchSpec, check_integer, join_parts
from .._types import MatrixLike
from .operators import as_operator, as_vector, choose_vectors, prepared_psi
from .vectors import KrylovVectors, Long


class Arnoldi:
    """A Q_j = Q_(j+1) H_j, with Q kept as reflectors. Column 0 of R is the start vector; the others are H."""

    S: Array
    T: Array

    def __init__(self, vectors: KrylovVectors, operator: Callable[[Long], Long], psi: Psi, steps: int) -> None:
        self._vectors = vectors
        self._operator = operator
        self._psi = psi
        self._most = min(steps + 1, vectors.n)
        dtype = double(vectors.dtype)
        self._S = np.zeros((psi.size, self._most), dtype, order="F")
        self._T = np.zeros((self._most, self._most), dtype)
        self.R = np.zeros((steps + 1, steps + 1), dtype)

    def start(self, w: Long) -> None:
        self._U: Long | None = None
        self.steps = 0
        self._append(w, self._sketch(w))

    def step(self) -> Array:
        """One product with A and two synchronizations. Returns the new column of H."""
        q = self.combine(np.eye(len(self.T))[-1])
        w = self._operator(q)
        del q
        w = self._vectors.each(_subtract, w, adjoint(self.T) @ (adjoint(self.S) @ self._sketch(w)), self._U)
        self.steps += 1
        self._append(w, self._sketch(w))
        return self.R[: self.steps + 1, self.steps]

    def combine(self, Y: Array) -> Long:
        """Q Y for a vector or matrix Y, transposed: [Y; 0] - U T S^H [Y; 0]."""
        return self._vectors.each(_expand, self._vectors.starts, Y, self.T @ (adjoint(self.S[: len(Y)]) @ Y), self._U)

    def gram(self) -> Array:
        """Q^H Q, in one synchronization."""
        k = len(self.T)
        if self._psi.omega is None:
            return np.eye(k)
        M = self.T @ adjoint(self.S[:k])
        cross = self.S[:k] @ M
        return np.eye(k) - cross - adjoint(cross) + adjoint(M) @ self._vectors.total(sum, _gram, self._U) @ M

    def _sketch(self, w: Long) -> Array:
        y = self._psi.finish(self._vectors.total(join_parts, _sketch_part, self._vectors.starts, w, self._psi))[:, 0]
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
        gamma = pivot.gamma if pivot.beta else None
        u = self._vectors.each(_reflector, self._vectors.starts, w, gamma, pivot.s[: j + 1])
        self._U = self._vectors.stack(self._U, u, self._most)
        self.S = self._S[:, : j + 1]
        self.T = self._T[: j + 1, : j + 1]


def _sketch_part(first: int, w: Array, psi: Psi) -> Part:
    return psi.part([(first, np.ascontiguousarray(w)[:, None])], 1, w.dtype)


def _subtract(w: Array, c: Array, U: Array) -> Array:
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


def _gram(U: Array) -> Array:
    return (U.conj() @ U.T).astype(double(U.dtype))


class ArnoldiResult(namedtuple("ArnoldiResult", ["Q", "H"])):
    """The named tuple of the basis Q and the Hessenberg matrix H. Get one from `arnoldi`."""

    H: Array
    _spec: SketchSpec

    def sketch(self, X: MatrixLike) -> Array | da.Array:
        """Psi X, for the Psi that makes Psi Q orthonormal. Lazy if X is a Dask array."""
        Z = Embedding(self._spec, (self.Q.shape[0],), per_chunk=False).apply(X)
        return Z if isinstance(X, da.Array) else Z.compute(scheduler="synchronous")


def arnoldi(
    A: MatrixLike, v: MatrixLike, steps: int, *, sketch: str = "sparse", sketch_size: int | None = None, seed: int = 0
) -> ArnoldiResult:
    """A well-conditioned basis of the Krylov space of A and v, with A Q[:, :steps] = Q H. Computed at once.

    After a breakdown H has a zero below its diagonal, and the basis goes on outside the invariant subspace.

    Parameters
    ----------
    A : (n, n) NumPy array, sparse matrix, LinearOperator or Dask array
        Persist a Dask array first, or every step loads it again.
    v : (n,) or (n, 1) array
        It must not be zero.
    steps : int
        At most n.
    sketch, sketch_size, seed
        As for `qr`, with m = steps + 1.

    Returns
    -------
    Q : (n, k) array
        k = min(steps + 1, n). Psi Q is orthonormal, and Q[:, 0] is a positive multiple of v. If A is a Dask
        array, so is Q, and it stays on the workers.
    H : (k, steps) ndarray
        Upper Hessenberg.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> A = np.random.default_rng(0).normal(size=(500, 500))
    >>> Q, H = rq.arnoldi(A, np.ones(500), 10)
    >>> np.allclose(A @ Q[:, :10], Q @ H)
    True
    """
    A = as_operator(A, "A")
    n = A.shape[0]
    v = as_vector(v, "v", n)
    if check_integer("steps", steps, 0) > n:
        raise ValueError(f"steps={steps} is too many: A is {n} x {n}. Use {n} or less.")
    k = min(steps + 1, n)
    spec = SketchSpec.promising(sketch, sketch_size, seed, k)
    vectors = choose_vectors({"A": A}, {"v": v})
    process = Arnoldi(vectors, vectors.operator(A), prepared_psi(vectors, spec, "number of steps"), steps)
    if n:
        process.start(vectors.vector(v, "v"))
    if not process.R[0, 0]:
        raise ValueError("v is zero, so its Krylov space is empty. Pass a nonzero vector.")
    for _ in range(steps):
        process.step()
    # Flip the vectors so that v and the entries below H's diagonal come out positive.
    signs = np.cumprod(diagonal_signs(process.R))[:k]
    H = signs[:, None] * process.R[:k, 1:] * signs[:steps]
    result = ArnoldiResult(vectors.result(process.combine(np.diag(signs)), k), narrow(H, vectors.dtype, "H"))
    result._spec = spec
    return result
