"""RHVector: the randomized reflector that clears a vector below one of its entries."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._kernels.arrays import Array, adjoint, double
from .._sketch import check_choice, check_integer
from ._input import as_finite

SCALINGS = ("unit", "sqrt2")


class RHVector(NamedTuple):
    """P = I - beta u s^H Psi with s = Psi u. P^-1 w keeps w[:j], has -sigma * rho at j, and zeros below."""

    u: Array
    s: Array
    sigma: float
    rho: float
    beta: Any


class Pivot(NamedTuple):
    """The part of an RHVector that the sketch decides. Below Psi's top rows, u = w / gamma."""

    s: Array
    sigma: float
    rho: float
    beta: Any
    gamma: Any


def sketched_vector(y: Array, j: int, scaling: str = "unit", negligible: float = 0.0) -> Pivot:
    """As in LAPACK, beta is complex for complex data so that R's diagonal is real."""
    s = np.zeros(len(y), double(y.dtype))
    alpha, below = y[j], scipy.linalg.norm(y[j + 1 :], check_finite=False)
    sigma = -1.0 if alpha.real < 0 else 1.0
    if math.hypot(below, alpha.imag) <= negligible:
        # Nothing is left to clear: the identity.
        s[j] = math.sqrt(2) if scaling == "sqrt2" else 1
        return Pivot(s, -sigma, float(abs(alpha.real)), 0.0, math.inf)
    rho = math.hypot(below, abs(alpha))
    gamma = alpha + sigma * rho
    s[j], s[j + 1 :] = 1, y[j + 1 :] / gamma
    beta = gamma / (sigma * rho)
    if scaling == "sqrt2":
        shrink = float(np.linalg.norm(s)) / math.sqrt(2)
        s, beta, gamma = s / shrink, beta * shrink**2, gamma * shrink
    return Pivot(s, sigma, rho, beta, gamma)


def long_vector(w: Array, j: int, pivot: Pivot) -> Array:
    u = w / w.dtype.type(pivot.gamma) if pivot.beta else np.zeros_like(w)
    u[: j + 1] = pivot.s[: j + 1]
    return u


def extend_t(T: Array, S: Array, j: int, beta: Any) -> None:
    """Column j of T, once S holds s_j."""
    T[:j, j] = -beta * (T[:j, :j] @ (adjoint(S[:, :j]) @ S[:, j]))
    T[j, j] = beta


def rh_vector(w: Any, y: Any, j: int, *, scaling: str = "unit") -> RHVector:
    """The randomized Householder vector that clears w below entry j (counted from 0), given y = Psi w.

    Parameters
    ----------
    scaling : {"unit", "sqrt2"}
        u[j] = 1, or |s| = sqrt(2), which makes beta 1 for real data. If nothing is left to clear, beta is 0.
    """
    check_choice("scaling", scaling, SCALINGS)
    w, y = as_finite(w, "w", (1,)), as_finite(y, "y", (1,))
    if check_integer("j", j, 0) >= min(len(w), len(y)) or not np.allclose(w[: j + 1], y[: j + 1], atol=0):
        raise ValueError(f"Psi must copy entries 0 to j={j} of w into y. Pass y = Psi w and a j under m.")
    pivot = sketched_vector(y.astype(double(y.dtype)), j, scaling)
    return RHVector(long_vector(w, j, pivot), pivot.s, pivot.sigma, pivot.rho, pivot.beta)
