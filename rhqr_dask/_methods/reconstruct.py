"""recRHQR: factor the sketch of W, then turn each chunk into its rows of Q with a triangular solve."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from .._core import Compact, RowMap, Solver, gram, orthonormalizer, reflectors, whiten
from .._kernels import Array, adjoint, double
from .._kernels.arrays import aligned_empty
from .._reads import Chunk, Lazy, Reader, add_up, attribute, lazily
from .._reads.chunk import Witness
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


class SketchFactors(NamedTuple):
    """W = Q R by one sketch of all rows. `factored` is the task that gives the Factored."""

    R: Lazy
    factored: TaskRef
    reader: Reader

    def form_q(self, columns: int, times: Lazy | None = None, step: str = "Q") -> da.Array:
        """Q, or Q `times` a small matrix, in one read."""
        rows = self.reader.graph.add(f"{step}-basis", _final_basis, self.factored, times, small=True)
        return self.reader.matrix(step, columns, solve_chunk, rows)


def factor(reader: Reader, spec: SketchSpec, basis: str) -> SketchFactors:
    """One read for "conditioned", and one more for the stronger bases."""
    Z = reader.sketch(spec)
    first = reader.graph.add("factor", _whiten, Z, reader.psi(spec), reader.dtype, 0, small=True)
    if basis == "conditioned":
        return SketchFactors(attribute(first, "R"), first, reader)
    if basis == "orthonormal":
        nbytes = reader.k**2 * double(reader.dtype).itemsize
        G = reader.reduce("gram", _gram_of_basis, first, join=add_up, nbytes=nbytes)
    else:
        part = _sketch_basis(reader, spec, first)
        G = reader.graph.add("gram", _gram_of_sketch, lazily(Psi.finish, reader.psi(spec), part))
    refined = reader.graph.add("refine", _refine, first, G, small=True)
    return SketchFactors(attribute(refined, "R"), refined, reader)


def find_reflectors(reader: Reader, spec: SketchSpec, above: int = 0) -> TaskRef:
    """Add the one or two reads that find a Reflected. The first `above` rows count as zero.

    Reflectors taken from the sketch of an ill-conditioned W would not satisfy S = Psi U. Those of Q0 do, so Q0 is
    then sketched anew.
    """
    Z = reader.sketch(spec)
    psi = reader.psi(spec)
    first = reader.graph.add("factor", _whiten, Z, psi, reader.dtype, above, small=True)
    steady = reader.graph.add("steady", _is_steady, first, small=True) if reader.is_held else None
    part = _sketch_basis(reader, spec, first, steady)
    return reader.graph.add("reflectors", _reflect, first, None if steady is None else Z, part, psi, above, small=True)


def reflect(reader: Reader, spec: SketchSpec) -> Lazy:
    """Adds the chunks of "U", in three reads, and returns a Compact."""
    reflected = find_reflectors(reader, spec)
    reader.map("U", _reflector_rows, reflected, reader.psi(spec))
    return attribute(reflected, "compact")


def _sketch_basis(reader: Reader, spec: SketchSpec, first: TaskRef, unless: Lazy | None = None) -> Lazy:
    psi = reader.psi(spec)
    nbytes = reader.sketch_bytes(spec)
    return reader.reduce("resketch", _sketch_of_basis, first, psi, join=join_parts, nbytes=nbytes, unless=unless)


def _is_steady(first: Factored) -> bool:
    """Whether the sketch of Q0 follows from that of W, without a read."""
    return not first.basis.fragile


def _whiten(Z: Array, psi: Psi, dtype: np.dtype, above: int) -> Factored:
    basis, R = whiten(Z, dtype, exact=psi.omega is None, above=above)
    return Factored(basis, None, R)


def basis_tiles(chunks: Iterable[Chunk], basis: RowMap, *, in_group: bool = False) -> Iterator[tuple[int, Array]]:
    """The tiles of Q0. `in_group` counts their rows from the first of these chunks."""
    for chunk in chunks:
        solver = Solver(basis)
        yield from ((row, solver.solve(row, tile)) for row, tile in chunk.tiles(chunk.offset if in_group else None))
        chunk.derived(solver.fingerprint)


def _gram_of_basis(chunks: Iterator[Chunk], first: Factored) -> Array:
    return gram(basis_tiles(chunks, first.basis), first.basis.columns, first.basis.top.dtype)


def _sketch_of_basis(chunks: Iterator[Chunk], first: Factored, psi: Psi) -> Part:
    return psi.part(basis_tiles(chunks, first.basis), first.basis.columns, first.basis.top.dtype)


def _gram_of_sketch(Z: Array) -> Array:
    return adjoint(Z) @ Z


def _refine(first: Factored, G: Array) -> Factored:
    return Factored(first.basis, *orthonormalizer(G, first.R))


def _final_basis(factored: Factored, times: Array | None) -> RowMap:
    M = factored.M
    if times is not None:
        M = times if M is None else M @ times
    return factored.basis if M is None else factored.basis.then(M)


def solve_chunk(chunk: Chunk, basis: RowMap, start: int | None = None) -> Array:
    """The chunk's rows of Q. With `start`, its rows are counted from there, and not from the top of W."""
    solver = Solver(basis)
    tiles = chunk.tiles(start)
    room = chunk.spare()
    if chunk.witness is not None:
        if room is None or room.shape[1] != basis.columns:
            room = aligned_empty((chunk.rows, basis.columns), basis.top.dtype)
        tiles = _watched(tiles, room, chunk.witness)
    Q = solver.whole(tiles, chunk.rows, room)
    chunk.derived(solver.fingerprint)
    return Q


def _watched(tiles: Iterator[tuple[int, Array]], Q: Array, witness: Witness) -> Iterator[tuple[int, Array]]:
    """The same tiles. By the time that the next is asked for, the rows of Q for the last one have been filled in."""
    done = 0
    for row, tile in tiles:
        witness.before(tile)
        yield row, tile
        witness.after(Q[done : done + len(tile)])
        done += len(tile)


def _reflect(first: Factored, Z: Array, part: Part | None, psi: Psi, above: int) -> Reflected:
    Z = psi.finish(part) if part else Solver(first.basis).whole([(0, Z)], len(Z)).astype(Z.dtype, copy=False)
    return Reflected(*reflectors(first.basis, first.R, Z, psi.top, above))


def _reflector_rows(chunk: Chunk, reflected: Reflected, psi: Psi) -> Array:
    U = solve_chunk(chunk, reflected.basis)
    top = reflected.compact.S[: psi.top][chunk.start :][: chunk.rows]
    U[: len(top)] = top
    return U
