"""RHVector: the randomized reflector that clears a vector below one of its entries."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.finite import as_finite
from .._core.reflector import long_vector, sketched_vector
from .._kernels.arrays import Array, double
from .._sketch import check_choice, check_integer

SCALINGS = ("unit", "sqrt2")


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
