"""Randomized reflectors from sketches: one at a time with its column of T, or all at once by recRHQR."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels import Array, adjoint, double, invert_triangle
from .factorizations import Compact, householder_compact
from .floor import RowMap


class Pivot(NamedTuple):
    """The part of an RHVector that the sketch decides. Below Psi's top rows, u = w / gamma."""

    s: Array
    sigma: float
    rho: float
    beta: complex
    gamma: complex


def sketched_vector(y: Array, j: int, scaling: str = "unit", negligible: float = 0.0) -> Pivot:
    """As in LAPACK, beta is complex for complex data so that R's diagonal is real."""
    s = np.zeros(len(y), double(y.dtype))
    alpha = y[j]
    below = scipy.linalg.norm(y[j + 1 :], check_finite=False)
    sigma = -1.0 if alpha.real < 0 else 1.0
    if math.hypot(below, alpha.imag) <= negligible:
        # Nothing is left to clear: the identity.
        s[j] = math.sqrt(2) if scaling == "sqrt2" else 1
        return Pivot(s, -sigma, float(abs(alpha.real)), 0.0, math.inf)
    rho = math.hypot(below, abs(alpha))
    gamma = alpha + sigma * rho
    s[j] = 1
    s[j + 1 :] = y[j + 1 :] / gamma
    beta = gamma / (sigma * rho)
    if scaling == "sqrt2":
        shrink = float(np.linalg.norm(s)) / math.sqrt(2)
        s = s / shrink
        beta = beta * shrink**2
        gamma = gamma * shrink
    return Pivot(s, sigma, rho, beta, gamma)


def long_vector(w: Array, j: int, pivot: Pivot) -> Array:
    u = w / w.dtype.type(pivot.gamma) if pivot.beta else np.zeros_like(w)
    u[: j + 1] = pivot.s[: j + 1]
    return u


def extend_t(T: Array, S: Array, j: int, beta: complex) -> None:
    """Column j of T, once S holds s_j."""
    T[:j, j] = -beta * (T[:j, :j] @ (adjoint(S[:, :j]) @ S[:, j]))
    T[j, j] = beta


def reconstruction(S: Array, T: Array, R: Array, Z: Array) -> Array:
    """M = ut(T^H S^H Z): below the top rows, the matrix whose sketch is Z equals U M."""
    M = np.triu(adjoint(T) @ (adjoint(S) @ Z))
    # The diagonal holds the coefficients that scaled the vectors, which the product gives only with cancellation.
    # A reflector with beta = 0 is the identity. Its vector is what remains of its column, unscaled.
    scaling = -T.diagonal() * R.diagonal()
    np.fill_diagonal(M, np.where(scaling == 0, 1, scaling))
    return M


def reflectors(basis: RowMap, R0: Array, Z: Array, top: int, above: int = 0) -> tuple[RowMap, Compact]:
    """recRHQR of Q0 from its sketch Z: the map from W to U, and S, T and R of W = Q0 R0.

    The top rows of the map's result are not those of U: take them from S. The first `above` rows are zero.
    """
    S, T, R1 = householder_compact(Z[above:])
    M = reconstruction(S, T, R1, Z[above:]) if top < len(Z) else np.eye(len(T))
    S = np.concatenate([np.zeros((above, S.shape[1])), S])
    return basis.then(invert_triangle(M)), Compact(S, T, R1 @ R0)
