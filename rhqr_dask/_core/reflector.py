"""One randomized reflector from a vector's sketch, and its column of T."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels.arrays import Array, adjoint, double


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
