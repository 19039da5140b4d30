"""Projecting right-hand sides on the range of A, in the same reads that factor A.

The two passes are two reads of all rows, or both run on each group of rows within one read.
"""

from collections.abc import Iterator

from .._core import Guess, Projection, Sums, least_squares
from .._reads import Chunk, Groups, Lazy, Reader, add_up
from .._sketch import SketchSpec
from .tree import Group, merge_up


def project(reader: Reader, spec: SketchSpec, groups: Groups, *, sketched: bool) -> Lazy:
    """A Projection, for a reader of A's m columns followed by b's. With `sketched`, in Psi's inner product."""
    if groups:
        return merge_up(reader, groups, _project_group, spec, merge=least_squares.merge, columns=spec.m).root
    Z = reader.sketch(spec)
    if sketched:
        return reader.graph.add("project", least_squares.project_small, Z, spec.m, small=True)
    guess = reader.graph.add("factor", least_squares.guess_from, Z, spec.m, reader.dtype, small=True)
    nbytes = spec.m * reader.width * reader.dtype.itemsize
    sums = reader.reduce("gram", sum_chunks, guess, join=join_sums, nbytes=nbytes)
    return reader.graph.add("project", least_squares.finish, guess, sums, small=True)


def _project_group(group: Group, spec: SketchSpec) -> Projection:
    return least_squares.project_rows(group.sketch(group.psi(spec)), group.tiles(), spec.m, group.dtype)


def sum_chunks(chunks: Iterator[Chunk], guess: Guess) -> Sums:
    return least_squares.sum_tiles((tile for chunk in chunks for tile in chunk.tiles()), guess)


def join_sums(sums: list[Sums]) -> Sums:
    return Sums(*(add_up(values) for values in zip(*sums, strict=True)))
