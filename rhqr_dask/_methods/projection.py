"""Projecting right-hand sides on the range of A, in the same reads that factor A.

In one read, each group of rows is summed in a guessed frame, and sketched first only if that fails. In two reads, all
rows are sketched and then summed.
"""

from collections.abc import Iterator

from .._core import Guess, Projection, Running, Sums, least_squares, margin_for, running
from .._kernels.centring import Tile
from .._reads import Chunk, Groups, Lazy, Reader, add_up
from .._sketch import SketchSpec
from .tree import Group, merge_up


def project(reader: Reader, spec: SketchSpec, groups: Groups, runs: Groups, *, sketched: bool) -> Lazy:
    """A Projection, for a reader of A's m columns followed by b's. With `sketched`, in Psi's inner product."""
    if groups:
        margin = margin_for(reader.data_dtype)
        return merge_up(reader, groups, _add_group, spec, margin, merge=running.merge, columns=spec.m, runs=runs).root
    Z = reader.sketch(spec)
    if sketched:
        return reader.graph.add("project", least_squares.project_small, Z, spec.m, small=True)
    guess = reader.graph.add("factor", least_squares.guess_from, Z, spec.m, reader.dtype, small=True)
    nbytes = spec.m * reader.width * reader.dtype.itemsize
    sums = reader.reduce("gram", sum_chunks, guess, join=join_sums, nbytes=nbytes)
    return reader.graph.add("project", least_squares.finish, guess, sums, small=True)


def _add_group(
    group: Group, spec: SketchSpec, margin: float, before: Running | Projection | None = None
) -> Running | Projection:
    return running.extended(
        before,
        running.starts(None if before else group.sample(spec.m), spec.m, margin),
        lambda: (Tile(tile) for _, tile in group.tiles(single=True)),
        margin,
        lambda: least_squares.project_rows(group.sketch(group.psi(spec)), group.tiles(), spec.m, group.dtype),
    )


def sum_chunks(chunks: Iterator[Chunk], guess: Guess) -> Sums:
    return least_squares.sum_tiles((tile for chunk in chunks for tile in chunk.tiles()), guess)


def join_sums(sums: list[Sums]) -> Sums:
    return Sums(*(add_up(values) for values in zip(*sums, strict=True)))
