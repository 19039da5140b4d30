"""Least squares with coefficients >= 0, from a triangle."""

import numpy as np
import scipy.linalg
import scipy.optimize

from .._kernels import Array, column_norms, eps

# No dependence among columns of length 1 is blurred by more than this, even in single precision.
_MOST_NOISE = 1e-5


def nonnegative(R: Array, Y: Array, ridges: Array, rank: int) -> Array:
    """For each column y of Y and its ridge, the x >= 0 with the least |R x - y|^2 + ridge |x|^2.

    `rank` is that of R, as judged against the rounding of the data.
    """
    m = len(R)
    noise = _noise(R, rank)
    X = np.zeros((m, Y.shape[1]))
    for j, ridge in enumerate(ridges):
        A = np.vstack([R, np.sqrt(ridge) * np.eye(m)]) if ridge else R
        b = np.pad(Y[:, j], (0, len(A) - m))
        if (size := column_norms(b[:, None])[0]) and A.any():
            used = _support(A, b / size, noise) if noise else np.ones(m, bool)
            X[used, j] = _with_unit_columns(A[:, used], b / size) * size
    return X


def _noise(R: Array, rank: int) -> float:
    """A bound on what rounding has left of the zero singular values of R with unit columns. 0 at full rank."""
    if rank == len(R):
        return 0.0
    norms = column_norms(R)
    rest = scipy.linalg.svdvals(R / np.where(norms > 0, norms, 1))[rank:]
    return 4 * float(rest[rest < _MOST_NOISE].max(initial=0)) + 16 * eps(float)


def _support(A: Array, b: Array, noise: float) -> Array:
    """The columns that a solution needs, for |b| = 1.

    A full set of centred dummies adds up to noise, which huge coefficients would fit to b. One more row charges
    about `noise` for each unit of sum_j |A_j| x_j, which is more than they could gain.
    """
    A = A / column_norms(A).max()
    root = np.sqrt(noise)
    return _nnls(np.vstack([A, root * column_norms(A)]), np.append(b, -root)) > 0


def _with_unit_columns(A: Array, b: Array) -> Array:
    norms = column_norms(A)
    return _nnls(A / norms, b) / norms if A.size else norms


def _nnls(A: Array, b: Array) -> Array:
    # SciPy's own limit of 3 steps for each column is too low for some ill-conditioned matrices.
    return scipy.optimize.nnls(A, b, maxiter=30 * A.shape[1])[0]
