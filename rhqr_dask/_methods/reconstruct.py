"""recRHQR: factor the sketch of W, then turn each chunk into its rows of Q with a triangular solve."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from .._core.factorizations import Compact
from .._core.floor import RowMap, Solver, whiten
from .._core.refine import gram, orthonormalizer, reflectors
from .._kernels.arrays import Array, adjoint, double
from .._reads.chunk import Chunk
from .._reads.graph import Lazy, field, lazily
from .._reads.reader import Reader, add_up
from .._sketch import Part, Psi, SketchSpec, join_parts


class Factored(NamedTuple):
    """W = (Q0 M) R, where `basis` gives Q0 and no M means the identity."""

    basis: RowMap
    M: Array | None
    R: Array


class Reflected(NamedTuple):
    """`basis` gives the rows of U below the top ones."""

    basis: RowMap
    compact: Compact


def qr(source: Reader, spec: SketchSpec, basis: str) -> tuple[da.Array, Lazy]:
    """Q as an array, and R."""
    factored = factor(source, spec, basis)
    return form_q(source, factored, source.k), field(factored, "R")


def factor(source: Reader, spec: SketchSpec, basis: str) -> TaskRef:
    """A Factored: one read for "conditioned", and one more for the stronger bases."""
    first = _condition(source, spec)
    if basis == "conditioned":
        return first
    if basis == "orthonormal":
        nbytes = source.k**2 * double(source.dtype).itemsize
        G = source.reduce("gram", _gram_of_basis, first, join=add_up, nbytes=nbytes)
    else:
        G = source.graph.add("gram", _gram_of_sketch, _sketch_basis(source, spec, first))
    return source.graph.add("refine", _refine, first, G, small=True)


def form_q(source: Reader, factored: Lazy, columns: int, times: Lazy = None, step: str = "Q") -> da.Array:
    """Q, or Q `times` a small matrix, in one read."""
    basis = source.graph.add(f"{step}-basis", _final_basis, factored, times, small=True)
    source.map(step, solve_chunk, basis)
    return source.graph.array(step, (source.sizes, (columns,)), source.dtype)


def reflect(source: Reader, spec: SketchSpec, above: int = 0) -> tuple[list[TaskRef], Lazy]:
    """The chunks of U, and a Compact, in three reads. The first `above` rows count as zero.

    Reflectors taken from the sketch of an ill-conditioned W would not satisfy S = Psi U. Those of Q0 do.
    """
    first = _condition(source, spec, above)
    Z, psi = _sketch_basis(source, spec, first), source.psi(spec)
    reflected = source.graph.add("reflectors", _reflect, first, Z, psi, above, small=True)
    return source.map("U", _reflector_rows, reflected, psi), field(reflected, "compact")


def _condition(source: Reader, spec: SketchSpec, above: int = 0) -> TaskRef:
    Z = source.sketch(spec)
    return source.graph.add("factor", _whiten, Z, source.psi(spec), source.dtype, above, small=True)


def _sketch_basis(source: Reader, spec: SketchSpec, first: TaskRef) -> Lazy:
    psi, nbytes = source.psi(spec), source.sketch_bytes(spec)
    part = source.reduce("resketch", _sketch_of_basis, first, psi, join=join_parts, nbytes=nbytes)
    return lazily(Psi.finish, psi, part)


def _whiten(Z: Array, psi: Psi, dtype: np.dtype, above: int) -> Factored:
    basis, R = whiten(Z, dtype, exact=psi.omega is None, above=above)
    return Factored(basis, None, R)


def _basis_tiles(chunks: Iterator[Chunk], basis: RowMap) -> Iterator[tuple[int, Array]]:
    for chunk in chunks:
        solver = Solver(basis)
        yield from solver.tiles(chunk.tiles())
        chunk.derived(solver.fingerprint)


def _gram_of_basis(chunks: Iterator[Chunk], first: Factored) -> Array:
    return gram(_basis_tiles(chunks, first.basis), first.basis.columns, first.basis.top.dtype)


def _sketch_of_basis(chunks: Iterator[Chunk], first: Factored, psi: Psi) -> Part:
    return psi.part(_basis_tiles(chunks, first.basis), first.basis.columns, first.basis.top.dtype)


def _gram_of_sketch(Z: Array) -> Array:
    return adjoint(Z) @ Z


def _refine(first: Factored, G: Array) -> Factored:
    return Factored(first.basis, *orthonormalizer(G, first.R))


def _final_basis(factored: Factored, times: Array | None) -> RowMap:
    basis, M, _ = factored
    if times is not None:
        M = times if M is None else M @ times
    return basis if M is None else basis.then(M)


def solve_chunk(chunk: Chunk, basis: RowMap) -> Array:
    solver = Solver(basis)
    Q = solver.whole(chunk.tiles(), chunk.rows)
    chunk.derived(solver.fingerprint)
    return Q


def _reflect(first: Factored, Z: Array, psi: Psi, above: int) -> Reflected:
    return Reflected(*reflectors(first.basis, first.R, Z, psi.top, above))


def _reflector_rows(chunk: Chunk, reflected: Reflected, psi: Psi) -> Array:
    U = solve_chunk(chunk, reflected.basis)
    top = reflected.compact.S[: psi.top][chunk.start :][: chunk.rows]
    U[: len(top)] = top
    return U
