"""Products with a triangle that are rounded about once, from three BLAS calls in double precision.

Each factor is split into its leading bits and the rest, as in Ozaki, Ogita, Oishi and Rump, "Error-free
transformations of matrix multiplication by using fast routines of matrix multiplication and its applications".
"""

from typing import NamedTuple

import numpy as np

from . import blas
from .arrays import Array


class Product(NamedTuple):
    """The product is `head` + `tail`. The head has no rounding error, and the tail is far smaller."""

    head: Array
    tail: Array


def precise_product(X: Array, R: Array) -> Product:
    """X R for an upper triangular R. The largest entry of each must be of moderate size.

    Rows of X and columns of R that are far smaller than the others get the accuracy of an ordinary product.
    """
    dtype = np.result_type(X, R, np.float64)
    X = np.ascontiguousarray(X, dtype)
    R = np.ascontiguousarray(R, dtype)
    bits = (53 - (2 * len(R)).bit_length()) // 2  # so that no sum of products of leading bits is rounded
    head = _leading(X, bits)
    leading = _leading(R, bits)
    tail = X - head
    blas.trmm(tail, R)
    mixed = head.copy()
    blas.trmm(mixed, R - leading)
    tail += mixed
    blas.trmm(head, leading)
    return Product(head, tail)


def _leading(X: Array, bits: int) -> Array:
    """X rounded to multiples of one power of two, of which no entry holds more than 2^bits."""
    _, exponent = np.frexp(np.abs(X).max(initial=0))
    unit = np.ldexp(1.0, exponent - bits)
    return np.round(X / unit) * unit
