"""The iterative method of `svd` and `pca`, whose reads run at once."""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import NamedTuple, Self

import numpy as np

from .._core import Search, Triplets
from .._jobs import Passes
from .._kernels import Array, narrow, one_blas_thread
from .._methods import products
from .._reads import Chunk, Function, add_up
from .._sketch import check_choice, check_integer


class Stopping(NamedTuple):
    """When to stop iterating. The exact method meets any `tol`, so these may be given with either method."""

    tol: float = 1e-6
    max_reads: int = 300

    @classmethod
    def checked(cls, tol: float | None, max_reads: int | None) -> Self:
        if tol is not None and not (isinstance(tol, Real) and 1e-12 <= float(tol) < 1):
            raise ValueError(f"tol must be a number from 1e-12 up to 1, not {tol!r}.")
        reads = cls().max_reads if max_reads is None else check_integer("max_reads", max_reads, 1)
        return cls(float(tol or cls().tol), reads)


def checked_k(k: int | None, method: str | None) -> int | None:
    if method is not None and check_choice("method", method, ("exact", "iterative")) == "iterative" and k is None:
        raise ValueError("method='iterative' finds a few leading singular values. Say how many, with k.")
    return None if k is None else check_integer("k", k, 1)


def normal_product(passes: Passes, X: Array, pieces: Function, *args: object, shift: Array | None = None) -> Array:
    """B^H B X in one read, where pieces(chunks, *args) gives the Scaled rows of B, before any `shift`."""
    X = np.ascontiguousarray(X, passes.dtype)
    Z = passes.reduce("product", _terms, X, shift, pieces, *args, join=add_up, nbytes=X.nbytes)
    return narrow(Z, Z.dtype, "The square of the matrix")


def _terms(chunks: Iterator[Chunk], X: Array, shift: Array | None, pieces: Callable, *args: object) -> Array:
    return products.normal_product(pieces(chunks, *args), X, shift)


def iterate(passes: Passes, product: Callable[[Array], Array], k: int, stopping: Stopping, size: float = 0) -> Triplets:
    """The k leading triplets of B, given X -> B^H B X. `size` is the norm of what cancels within that product."""
    search = Search(product, passes.width, passes.dtype, stopping.tol, stopping.max_reads, passes.request.spec.seed)
    with one_blas_thread():  # which also keeps the bits the same on any number of cores
        found = search.leading(k, size)
    return found._replace(convergence=found.convergence._replace(reads=passes.count))


def singular_triplets(passes: Passes, stopping: Stopping) -> Triplets:
    """The triplets of the unprepared matrix. If its square leaves the range of floats, one more read finds a scale."""
    scale = None

    def product(X: Array) -> Array:
        nonlocal scale
        if scale is None:
            Z = passes.reduce("product", _terms, X, None, _plain, join=add_up, nbytes=X.nbytes)
            if 1e-100 < np.abs(Z).max() < 1e100:
                scale = 1.0
                return Z
            scale = _scale_for(passes.reduce("scale", _largest_entry, join=lambda parts: max(parts)))
        return normal_product(passes, X * scale, _plain) * scale

    found = iterate(passes, product, passes.request.k or 0, stopping)
    return found._replace(s=found.s / (scale or 1))


def _scale_for(largest: float) -> float:
    """The power of two that brings the largest entry near 1."""
    _, exponent = math.frexp(largest)
    if -exponent >= np.finfo(float).maxexp:
        raise ValueError(
            f"The entries of A are too small to iterate on: the largest is {largest:.1e}. Multiply A by a constant, "
            "or use method='exact'."
        )
    return 2.0**-exponent


def _plain(chunks: Iterator[Chunk]) -> Iterator[products.Scaled]:
    return (products.Scaled(piece) for chunk in chunks for _, piece in chunk.pieces())


def _largest_entry(chunks: Iterator[Chunk]) -> float:
    entries = (products.entries_of(piece) for chunk in chunks for _, piece in chunk.pieces())
    return max((float(np.abs(own).max(initial=0)) for own in entries), default=0.0)
