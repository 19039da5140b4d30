"""Projecting right-hand sides on the range of A, in the same reads that factor A.

The two passes are two reads of all rows, or both run on each group of rows within one read.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.factorizations import cholesky
from .._core.floor import whiten
from .._core.least_squares import Guess, Projection, Sums, finish, merge, project_rows, sum_tiles
from .._core.refine import orthonormalizer
from .._kernels.arrays import Array, adjoint, column_scale, double, narrow
from .._reads.chunk import Chunk
from .._reads.graph import Lazy, field
from .._reads.reader import Reader
from .._reads.tasks import add_up
from .._sketch import Psi, SketchSpec
from .routes import Route
from .tree import Group, merge_up


class Sketched(NamedTuple):
    guess: Guess
    projection: Projection


def project(reader: Reader, spec: SketchSpec, route: Route, *, sketched: bool) -> tuple[Lazy, Reader]:
    """A Projection, for a reader of A's m columns followed by b's. With `sketched`, in Psi's inner product."""
    graph = reader.graph
    if route.groups is not None:
        tree = merge_up(reader, route.groups, _project_group, spec, merge=_merge, least_rows=spec.m)
        return tree.root, tree.reader
    Z, reader = reader.sketch(spec)
    first = graph.add("factor", _solve_sketched, Z, reader.psi(spec), spec.m, reader.dtype, small=True)
    if sketched:
        return field(first, "projection"), reader
    nbytes = spec.m * reader.width * double(reader.dtype).itemsize
    sums, reader = reader.reduce("gram", _sum_chunks, first, join=_join, nbytes=nbytes)
    return graph.add("project", _finish, field(first, "guess"), sums, small=True), reader


def _project_group(group: Group, spec: SketchSpec) -> Projection:
    psi = group.psi(spec)
    Z = psi.finish(psi.part(group.tiles(), group.width, group.dtype))
    return project_rows(Z, group.tiles(), spec.m, group.dtype)


def _merge(parts: list[Projection]) -> tuple[Projection, list[None]]:
    return merge(parts), []


def _solve_sketched(Z: Array, psi: Psi, m: int, dtype: np.dtype) -> Sketched:
    basis, R = whiten(Z[:, :m], dtype, exact=psi.omega is None)
    scale = column_scale(narrow(Z[:, m:], Z.dtype, "The sketch of b"), dtype)
    guess = Guess(basis, R, np.zeros((m, len(scale)), dtype), scale)
    gram, inner, _ = sum_tiles([(0, Z)], guess)
    M, _ = orthonormalizer(gram, R)
    guess = guess._replace(y=(M @ (adjoint(M) @ inner)).astype(dtype))
    return Sketched(guess, _finish(guess, sum_tiles([(0, Z)], guess)))


def _sum_chunks(chunks: Iterator[Chunk], first: Sketched) -> Sums:
    return sum_tiles((tile for chunk in chunks for tile in chunk.tiles()), first.guess)


def _join(sums: list[Sums]) -> Sums:
    return Sums(*(add_up(list(values)) for values in zip(*sums, strict=True)))


def _finish(guess: Guess, sums: Sums) -> Projection:
    return finish(guess, sums, cholesky(sums.gram))
