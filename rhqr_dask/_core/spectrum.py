"""The leading singular values and right vectors from a Gram matrix, and whether its errors allow that."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels import Array, adjoint, blas, column_scale, eps
from .factorizations import householder_qr, svd

# The error of a Gram matrix in double precision and of its eigenvalues is under this many eps of its norm.
_GRAM_ERROR = 4

# The promise for a singular value is 100 eps of the largest. Half of that is left for rounding the result.
_ALLOWED = 50

# So many more vectors are found than are wanted, so that a gap in the spectrum is likely to lie among them.
_SPARE = 8


class Spectrum(NamedTuple):
    s: Array
    V: Array  # the right vectors, as columns
    rounding: float  # the error that double precision leaves in the Gram matrix and its eigenvalues


def leading_of(G: Array, k: int) -> Spectrum:
    """The k largest singular values, from the upper triangle of a Gram matrix."""
    m = len(G)
    values, V = scipy.linalg.eigh(G, lower=False, subset_by_index=(m - k, m - 1), check_finite=False)
    if len(values) < k:  # LAPACK can lose some of a subset that cuts through equal eigenvalues
        values, V = (part[..., m - k :] for part in scipy.linalg.eigh(G, lower=False, driver="evd"))
    V = householder_qr(V[:, ::-1]).Q  # LAPACK's vectors of close eigenvalues are not quite orthogonal
    return Spectrum(np.sqrt(np.maximum(values[::-1], 0)), V, _GRAM_ERROR * eps(float) * max(values[-1], 0))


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


def leading_of_triangle(R: Array, k: int, data_eps: float, exact: bool) -> tuple[Array, Array] | None:
    """s and V as for `leading_of`, far sooner than by R's SVD. None if R^H R is too coarse for the eps of the data.

    With `exact`, each value must be right to that eps as a share of itself. Otherwise the promise of `svd` will do.
    """
    m = R.shape[1]
    scale = column_scale(R.reshape(-1, 1), float)[0]
    G = np.zeros((m, m), R.dtype)
    blas.add_gram(G, R := np.multiply(R, scale, order="C"))
    rough, V, error = leading_of(G, min(k + _SPARE, m))
    # The singular values of R V are off by the square of that error over the gap to those that V leaves out.
    _, s, Wh = svd(R @ V)
    gap = rough[k - 1] ** 2 - rough[-1] ** 2
    least_error = error * min(4 * error / gap, 1) if gap > 0 else error
    accurate = error < data_eps * s[k - 1] ** 2 if exact else keeps_promise(s[:k], least_error, data_eps)
    return (s[:k] / scale, V @ adjoint(Wh[:k])) if accurate else None
