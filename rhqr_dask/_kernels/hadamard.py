"""The fast Walsh-Hadamard transform."""

import numpy as np

from .arrays import Array
from .jit import compiled


@compiled
def place_rows(out: Array, X: Array, places: Array, signs: Array) -> None:
    """out[places[i]] <- signs[i] * X[i]."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            out[places[i], j] = signs[i] * X[i, j]


@compiled
def walsh_hadamard(X: Array) -> None:
    """X <- H X in place, unnormalized, for a C-ordered X whose row count is a power of two."""
    flat = X.reshape(X.size)
    half = np.uint64(X.shape[1])
    size = np.uint64(X.size)
    while half < size:
        for start in range(np.uint64(0), size, half + half):
            for i in range(start, start + half):
                a, b = flat[i], flat[i + half]
                flat[i], flat[i + half] = a + b, a - b
        half += half
