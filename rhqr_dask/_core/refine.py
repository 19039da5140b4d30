"""The second pass over a well-conditioned basis Q0: orthonormalize it, or find its reflectors."""

from collections.abc import Iterable

import numpy as np

from .._kernels import Gram, invert_triangle
from .._kernels.arrays import Array, adjoint
from .factorizations import Compact, cholesky, householder_compact
from .floor import RowMap


def gram(tiles: Iterable[tuple[int, Array]], columns: int, dtype: np.dtype) -> Array:
    total = Gram(columns, dtype)
    for _, tile in tiles:
        total.add(tile)
    return total.total()


def orthonormalizer(G: Array, R0: Array) -> tuple[Array, Array]:
    """M and R with (Q0 M) R = Q0 R0, where Q0 M is orthonormal in the inner product whose Gram matrix is G."""
    R1 = cholesky(G)
    with np.errstate(over="ignore", invalid="ignore"):
        return invert_triangle(R1), R1 @ R0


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
