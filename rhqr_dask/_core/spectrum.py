"""The leading singular values and right vectors from a Gram matrix, and whether its errors allow that."""

import numpy as np
import scipy.linalg

from .._kernels import Array, eps
from .factorizations import householder_qr

# The error of a Gram matrix in double precision and of its eigenvalues is under this many eps of its norm.
_GRAM_ERROR = 4

# The promise for a singular value is 100 eps of the largest. Half of that is left for rounding the result.
_ALLOWED = 50


def leading_of(G: Array, k: int) -> tuple[Array, Array]:
    """The k largest singular values, and their right vectors as columns, from the upper triangle of a Gram matrix."""
    m = len(G)
    values, V = scipy.linalg.eigh(G, lower=False, subset_by_index=(m - k, m - 1), check_finite=False)
    # LAPACK's vectors of close eigenvalues are not quite orthogonal.
    return np.sqrt(np.maximum(values[::-1], 0)), householder_qr(V[:, ::-1]).Q


def rounding_of(s: Array) -> float:
    """The error of a Gram matrix in double precision that has these leading singular values."""
    return float(_GRAM_ERROR * eps(float) * s[0] ** 2)


def keeps_promise(s: Array, error: float, data_eps: float) -> bool:
    """Whether an error of this norm in their Gram matrix keeps the promise for the leading singular values s."""
    return bool(not error or error / max(2 * s[-1], np.sqrt(error)) <= _ALLOWED * data_eps * s[0])


def least_leading(G: Array, k: int, error: float) -> Array:
    """Lower bounds for the k largest singular values, from 2 k rows of the upper triangle G, which has this error.

    They are those of the data's projection on its 2 k largest columns.
    """
    chosen = np.argsort(-G.diagonal(), kind="stable")[: 2 * k]
    rows = G[chosen] + G[:, chosen].T
    rows[np.arange(len(chosen)), chosen] /= 2
    values, V = np.linalg.eigh(rows[:, chosen])
    lifted = np.maximum(values, 0) + 2 * error + eps(float) * values[-1] + np.finfo(float).tiny
    projection = (V / np.sqrt(lifted)).T @ rows
    return np.sqrt(np.maximum(np.linalg.eigvalsh(projection @ projection.T)[::-1][:k], 0))
