"""Projecting right-hand sides on the range of A, in the same reads that factor A.

Read 1 sketches [A b] and solves the sketched problem. Read 2 forms each tile of Q0 and the residual of that
solution, and sums Q0^H Q0 and Q0^H r. Q0 is well conditioned and r is nearly least, so these normal equations
lose nothing. The right-hand sides are never factored.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.floor import RowMap, Solver, whiten
from .._core.refine import orthonormalizer
from .._kernels.arrays import Array, adjoint, column_scale, double, narrow
from .._kernels.sums import Gram, PairwiseSum
from .._reads.chunk import Chunk
from .._reads.graph import Lazy, field
from .._reads.reader import Reader, add_up
from .._sketch import Psi, SketchSpec


class Projection(NamedTuple):
    """A = Q R and b = Q y + r, with Q^H r = 0. `squares` is |r|^2 for each column."""

    R: Array
    y: Array
    squares: Array


class Guess(NamedTuple):
    """b diag(scale) is close to Q0 y, where A = Q0 R."""

    basis: RowMap
    R: Array
    y: Array
    scale: Array


class Sums(NamedTuple):
    gram: Array
    inner: Array
    squares: Array


class Sketched(NamedTuple):
    guess: Guess
    projection: Projection


def project(source: Reader, spec: SketchSpec, *, sketched: bool) -> Lazy:
    """A Projection, for a source of A's m columns followed by b's. With `sketched`, in Psi's inner product."""
    Z = source.sketch(spec)
    first = source.graph.add("factor", _solve_sketched, Z, source.psi(spec), spec.m, source.dtype, small=True)
    if sketched:
        return field(first, "projection")
    nbytes = spec.m * source.width * double(source.dtype).itemsize
    sums = source.reduce("gram", _sum_chunks, first, join=_join, nbytes=nbytes)
    return source.graph.add("project", _finish, field(first, "guess"), sums, small=True)


def _solve_sketched(Z: Array, psi: Psi, m: int, dtype: np.dtype) -> Sketched:
    basis, R = whiten(Z[:, :m], dtype, exact=psi.omega is None)
    scale = column_scale(narrow(Z[:, m:], Z.dtype, "The sketch of b"), dtype)
    guess = Guess(basis, R, np.zeros((m, len(scale)), dtype), scale)
    gram, inner, _ = _sum_tiles([(0, Z)], guess)
    M, _ = orthonormalizer(gram, R)
    guess = guess._replace(y=(M @ (adjoint(M) @ inner)).astype(dtype))
    return Sketched(guess, _finish(guess, _sum_tiles([(0, Z)], guess)))


def _sum_tiles(tiles: Iterable[tuple[int, Array]], guess: Guess) -> Sums:
    (m, count), dtype = guess.y.shape, guess.y.dtype
    gram, inner, squares = Gram(m, dtype), PairwiseSum((m, count), dtype), PairwiseSum((count,), np.float64)
    solver = Solver(guess.basis)
    for row, tile in tiles:
        Q0 = solver.solve(row, tile[:, :m])
        r = (tile[:, m:] * guess.scale).astype(dtype, copy=False) - Q0 @ guess.y
        gram.add(Q0)
        inner.add(adjoint(adjoint(r) @ Q0).copy())
        squares.add(np.square(np.abs(r), dtype=np.float64).sum(axis=0))
    return Sums(gram.total(), inner.total(), squares.total())


def _sum_chunks(chunks: Iterator[Chunk], first: Sketched) -> Sums:
    return _sum_tiles((tile for chunk in chunks for tile in chunk.tiles()), first.guess)


def _join(sums: list[Sums]) -> Sums:
    return Sums(*(add_up(list(values)) for values in zip(*sums, strict=True)))


def _finish(guess: Guess, sums: Sums) -> Projection:
    M, R = orthonormalizer(sums.gram, guess.R)
    step = adjoint(M) @ sums.inner
    y = scipy.linalg.solve_triangular(M, guess.y) + step
    left = np.maximum(sums.squares - np.square(np.abs(step)).sum(axis=0), 0)
    with np.errstate(over="ignore"):
        return Projection(narrow(R, R.dtype), y / guess.scale, (np.sqrt(left) / guess.scale) ** 2)
