"""The leading singular values and right vectors from the Gram matrix of A itself, where a check allows it.

Its rounding moves a singular value s by about eps * s[0]^2 / s. If that is too much for the last of them, the Gram
matrix still gives a basis of moderate size, and one more read finds R as the stable route does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core import Guess, RowMap, Sums, finish, spectrum, svd
from .._kernels import CarefulGram, divided_by
from .._kernels.arrays import Array, adjoint, as_real, eps, narrow
from .._reads import Chunk, Lazy, Reader, attribute
from .._types import Block
from .products import entries_of
from .projection import join_sums, sum_chunks

# Pieces are divided by 2 to a multiple of this step, so that their squares stay in range and few sums are kept apart.
_EXPONENT_STEP = 256
_MOST_EXPONENT = 3 * _EXPONENT_STEP


class ScaledGram(NamedTuple):
    """The upper triangle of X^H X, for X = A / 2^exponent. A checkpoint gives it back as a plain list."""

    G: Array
    exponent: int


class Leading(NamedTuple):
    """Singular values and right vectors. Unless they are `accurate`, `guess` is the basis for one more read."""

    s: Array
    V: Array
    accurate: bool
    guess: Guess | None = None


def leading(reader: Reader, k: int) -> Lazy:
    """Add the one or two reads that find an accurate Leading. The reader must be in double precision."""
    nbytes = reader.width**2 * reader.dtype.itemsize
    gram = reader.reduce("gram", _gram, reader.width, reader.dtype, join=_join, nbytes=nbytes)
    first = reader.graph.add("eigenvalues", _of_gram, gram, k, eps(reader.data_dtype), small=True)
    accurate = reader.graph.add("accurate", getattr, first, "accurate", small=True)
    guess = attribute(first, "guess")
    sums = reader.reduce("refine", sum_chunks, guess, join=join_sums, nbytes=nbytes, unless=accurate)
    return reader.graph.add("leading", _finish, first, sums, small=True)


def _exponent(piece: Block) -> int | None:
    """The exponent of the largest entry, rounded to a whole step, so 0 for ordinary data. None if all are zero."""
    values = as_real(entries_of(piece))
    largest = max(values.max(initial=0), -values.min(initial=0))
    if not largest:
        return None
    _, exponent = np.frexp(largest)
    return int(np.clip(_EXPONENT_STEP * round(exponent / _EXPONENT_STEP), -_MOST_EXPONENT, _MOST_EXPONENT))


def _gram(chunks: Iterator[Chunk], m: int, dtype: np.dtype) -> ScaledGram:
    sums: dict[int, CarefulGram] = {}
    for chunk in chunks:
        for _, piece in chunk.pieces():
            if (exponent := _exponent(piece)) is not None:
                sums[exponent] = sums.get(exponent) or CarefulGram(m, dtype)
                sums[exponent].add(piece * 2.0**-exponent if exponent else piece)
    parts = [ScaledGram(gram.upper(), exponent) for exponent, gram in sums.items()]
    return _join(parts) if parts else ScaledGram(np.zeros((m, m), dtype), -_MOST_EXPONENT)


def _join(parts: list[ScaledGram]) -> ScaledGram:
    top = max(exponent for _, exponent in parts)
    roots = [(G, 2.0 ** (exponent - top)) for G, exponent in parts]  # their squares may underflow
    first, *others = (G if root == 1 else G * root * root for G, root in roots)
    return ScaledGram(sum(others, first), top)


def _of_gram(scaled: ScaledGram, k: int, data_eps: float) -> Leading:
    G, exponent = scaled
    m = len(G)
    s, V, error = spectrum.leading_of(G, k)
    with np.errstate(over="ignore"):
        found = Leading(narrow(s * 2.0**exponent, float, "s"), V, accurate=True)
    if spectrum.keeps_promise(s, error, data_eps):
        return found
    R = _shifted_root(G, 8 * error)
    basis = RowMap(np.full(m, 2.0**-exponent), divided_by(R, G.dtype), np.empty((0, m), G.dtype))
    guess = Guess(basis, R * 2.0**exponent, y=np.empty((m, 0), G.dtype), scale=np.empty(0))
    return found._replace(accurate=False, guess=guess)


def _shifted_root(G: Array, shift: float) -> Array:
    try:
        return scipy.linalg.cholesky(G + shift * np.eye(len(G)), overwrite_a=True)
    except np.linalg.LinAlgError:
        return _shifted_root(G, 4 * shift)


def _finish(first: Leading, sums: Sums | None) -> Leading:
    if first.guess is None or sums is None:
        return first
    _, s, Vh = svd(finish(first.guess, sums).R)
    k = len(first.s)
    return Leading(s[:k], adjoint(Vh[:k]).copy(), accurate=True)
