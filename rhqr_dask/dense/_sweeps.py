"""The three orders in which reflectors are built. RHQR and trimRHQR share them.

W is the working copy, whose first k columns are H.U.
"""

from .._kernels.arrays import Array
from ._reflectors import Reflectors


def right_looking(H: Reflectors, W: Array, scaling: str) -> None:
    """Each reflector is applied at once to all later columns, which are sketched anew every time."""
    k = len(H.T)
    for j in range(k):
        H._append(j, scaling)
        later = W[:, j + 1 :]
        H._update(later, H._sketch(later), slice(j, j + 1))
    H.R[:, k:] = W[:k, k:]


def left_looking(H: Reflectors, first: int, end: int, scaling: str) -> None:
    """Each column in turn meets the reflectors from `first` on, and is then sketched again."""
    Y = H._sketch(H.U[:, first:end])
    for j in range(first, end):
        if j > first:
            H._update(H.U[:, j], Y[:, j - first], slice(first, j))
        H._append(j, scaling)


def by_blocks(H: Reflectors, W: Array, block_size: int, scaling: str) -> None:
    """Each panel meets all earlier reflectors in one product, and is then factored left-looking."""
    k = len(H.T)
    for first in range(0, k, block_size):
        end = min(first + block_size, k)
        if first:
            H._update(W[:, first:end], H._sketch(W[:, first:end]), slice(0, first))
        left_looking(H, first, end, scaling)
    if k < W.shape[1]:
        H._update(W[:, k:], H._sketch(W[:, k:]), slice(0, k))
        H.R[:, k:] = W[:k, k:]
