"""The Arnoldi process on randomized Householder reflectors."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._core.factorizations import diagonal_signs
from .._core.krylov import Arnoldi
from .._kernels.arrays import Array, narrow
from .._methods.embedding import Embedding
from .._sketch import SketchSpec, check_integer
from .._types import MatrixLike
from .operators import as_operator, as_vector, choose_vectors, prepared_psi


class _ArnoldiFields(NamedTuple):
    Q: Any
    H: Array


class ArnoldiResult(_ArnoldiFields):
    """Unpacks to Q and H."""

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
    v : (n,) array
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
