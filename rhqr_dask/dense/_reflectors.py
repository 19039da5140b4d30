"""Randomized reflectors: one that clears a vector below one of its entries, and a product of them in compact form."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import as_finite, extend_t, long_vector, sketched_vector
from .._kernels import Array, adjoint, blas, double, narrow, tile_rows, working_dtype
from .._sketch import Psi, check_choice, check_integer

SCALINGS = ("unit", "sqrt2")
ALL = slice(None)


class RHVector(NamedTuple):
    """P = I - beta u s^H Psi with s = Psi u. P^-1 w keeps w[:j], has -sigma * rho at j, and zeros below."""

    u: Array
    s: Array
    sigma: float
    rho: float
    beta: complex


def rh_vector(w: ArrayLike, y: ArrayLike, j: int, *, scaling: str = "unit") -> RHVector:
    """The randomized Householder vector that clears w below entry j (counted from 0), given y = Psi w.

    Parameters
    ----------
    w, y : 1-D array_like
    j : int
        Psi must copy the entries up to j.
    scaling : {"unit", "sqrt2"}
        u[j] = 1, or |s| = sqrt(2), which makes beta 1 for real data. If nothing is left to clear, beta is 0.
    """
    check_choice("scaling", scaling, SCALINGS)
    w = as_finite(w, "w", (1,))
    y = as_finite(y, "y", (1,))
    if check_integer("j", j, 0) >= min(len(w), len(y)) or not np.allclose(w[: j + 1], y[: j + 1], atol=0):
        raise ValueError(f"Psi must copy entries 0 to j={j} of w into y. Pass y = Psi w and a j under m.")
    pivot = sketched_vector(y.astype(double(y.dtype)), j, scaling)
    return RHVector(long_vector(w, j, pivot), pivot.s, pivot.sigma, pivot.rho, pivot.beta)


def product(U: Array, C: Array) -> Array:
    """U C in U's precision. BLAS has no float16, so such a U is widened a tile at a time."""
    dtype = working_dtype(U.dtype)
    C = C.astype(np.promote_types(dtype, np.complex64) if C.dtype.kind == "c" else dtype, copy=False)
    if U.dtype == dtype:
        return (C.T @ U.T).T
    result = np.empty((len(U), *C.shape[1:]), C.dtype)
    step = 4 * tile_rows(U.shape[1], dtype)
    for row in range(0, len(U), step):
        result[row : row + step] = U[row : row + step].astype(dtype) @ C
    return result


class Reflectors:
    """W = (I - U T S^H Psi) [R; 0], with S = Psi U.

    Attributes
    ----------
    U : (n, k) ndarray
        The randomized Householder vectors; lower trapezoidal.
    S : (rows of Psi, k) ndarray
    T : (k, k) ndarray
        Upper triangular, with S^H S = T^-1 + T^-H unless a reflector is the identity.
    R : (k, m) ndarray
        Upper triangular. Signs follow LAPACK, so its diagonal may be negative.
    """

    def __init__(self, U: Array, S: Array, T: Array, R: Array, psi: Psi) -> None:
        self.U = U
        self.S = S
        self.T = T
        self.R = R
        self._psi = psi

    def sketch(self, X: ArrayLike) -> Array:
        """Psi X, in double precision. X is (n,) or (n, p)."""
        return self._sketch(self._operand(X))

    def apply(self, X: ArrayLike) -> Array:
        """P_1 ... P_k X."""
        X = self._operand(X)
        return X - self._combine(self.T @ self._inner(X, self._sketch(X), ALL), X)

    def apply_inverse(self, X: ArrayLike) -> Array:
        """The inverse of `apply`, applied to X. It takes W to [R; 0]."""
        X = self._operand(X)
        return X - self._combine(self._undoing(X, self._sketch(X), ALL), X)

    def thin_q(self) -> Array:
        """The first k columns of P_1 ... P_k, so that W = Q R. At least single precision."""
        dtype = working_dtype(self.U.dtype)
        M = -(self.T @ self._inner_with_identity())
        Q = np.array(self.U, dtype, order="K")
        blas.trmm(Q, np.ascontiguousarray(M, dtype))
        Q[np.diag_indices(len(self.T))] += 1
        return Q

    def __repr__(self) -> str:
        return f"<{type(self).__name__} U {self.U.shape} {self.U.dtype}, S {self.S.shape}, R {self.R.shape}>"

    def _operand(self, X: ArrayLike) -> Array:
        X = as_finite(X, "X", (1, 2))
        if len(X) != len(self.U):
            raise ValueError(f"X has {len(X)} rows, but U has {len(self.U)}. They must be equal.")
        return X

    def _combine(self, C: Array, X: Array) -> Array:
        """U C, without rounding C to a lower precision than X's."""
        dtype = np.result_type(working_dtype(self.U.dtype), X.dtype)
        return product(self.U, C) if dtype == working_dtype(self.U.dtype) else self.U @ C.astype(dtype)

    # The steps from which the algorithms build the factors; trimRHQR replaces some of them.

    @classmethod
    def _blank(cls, W: Array, psi: Psi) -> Self:
        """U starts as the working copy W: each vector replaces the column that it clears."""
        n, m = W.shape
        dtype = double(W.dtype)
        k = min(n, m)
        S = np.zeros((psi.size, k), dtype, order="F")
        return cls(W[:, :k], S, np.zeros((k, k), dtype), np.zeros((k, m), dtype), psi)

    def _sketch(self, X: Array) -> Array:
        return self._psi(X)

    def _inner(self, X: Array, Y: Array, span: slice) -> Array:
        """S^H Psi X for the reflectors in `span`, given Y = Psi X."""
        return adjoint(self.S[:, span]) @ Y

    def _inner_with_identity(self) -> Array:
        return adjoint(self.S[: len(self.T)])

    def _undoing(self, X: Array, Y: Array, span: slice) -> Array:
        return adjoint(self.T[span, span]) @ self._inner(X, Y, span)

    def _update(self, X: Array, Y: Array, span: slice) -> None:
        """Apply the inverse of the reflectors in `span` to X, in place."""
        U = self.U[:, span]
        C = self._undoing(X, Y, span)
        # Not SciPy's in-place gemm: it may run on a second BLAS, whose threads fight NumPy's when they take turns.
        step = max(len(X), 1) if X.ndim == 1 else tile_rows(X.shape[1], X.dtype)
        for row in range(0, len(X), step):
            X[row : row + step] -= product(U[row : row + step], C)

    def _append(self, j: int, scaling: str) -> None:
        """Turn column j, which all earlier reflectors have updated, into reflector j and column j of R."""
        w = self.U[:, j].astype(working_dtype(self.U.dtype), copy=False)
        self.R[:j, j] = w[:j]
        w[:j] = 0
        info = np.finfo(w.dtype)
        # Columns start near norm 1. What is left in the subnormal range has too few digits to reflect.
        self._reflect(w, self._sketch(w), j, scaling, float(info.tiny / info.eps))

    def _reflect(self, w: Array, y: Array, j: int, scaling: str, negligible: float) -> None:
        pivot = sketched_vector(y, j, scaling, negligible)
        self.U[:, j] = long_vector(w, j, pivot)
        self.S[:, j] = pivot.s
        self.R[j, j] = -pivot.sigma * pivot.rho
        extend_t(self.T, self.S, j, pivot.beta)

    def _finish(self, scale: Array | float, dtype: DTypeLike) -> Self:
        with np.errstate(over="ignore"):
            self.R = narrow(self.R / scale, dtype)
        self.S = self.S.astype(dtype, copy=False)
        self.T = self.T.astype(dtype, copy=False)
        return self
