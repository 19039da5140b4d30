"""Projecting right-hand sides on the range of A, in the same reads that factor A.

The two passes are two reads of all rows, or both run on each group of rows within one read.
"""

from collections.abc import Iterator

from .._core.least_squares import (
    Guess,
    Projection,
    Sums,
    finish,
    guess_from,
    merge,
    project_rows,
    project_small,
    sum_tiles,
)
from .._reads.chunk import Chunk
from .._reads.graph import Lazy
from .._reads.reader import Reader
from .._reads.tasks import add_up
from .._sketch import SketchSpec
from .routes import Route
from .tree import Group, merge_up


def project(reader: Reader, spec: SketchSpec, route: Route, *, sketched: bool) -> tuple[Lazy, Reader]:
    """A Projection, for a reader of A's m columns followed by b's. With `sketched`, in Psi's inner product."""
    graph = reader.graph
    if route.groups is not None:
        tree = merge_up(reader, route.groups, _project_group, spec, merge=_merge, columns=spec.m)
        return tree.root, tree.reader
    Z, reader = reader.sketch(spec)
    if sketched:
        return graph.add("project", project_small, Z, spec.m, small=True), reader
    guess = graph.add("factor", guess_from, Z, spec.m, reader.dtype, small=True)
    nbytes = spec.m * reader.width * reader.dtype.itemsize
    sums, reader = reader.reduce("gram", _sum_chunks, guess, join=join_sums, nbytes=nbytes)
    return graph.add("project", finish, guess, sums, small=True), reader


def _project_group(group: Group, spec: SketchSpec) -> Projection:
    return project_rows(group.sketch(group.psi(spec)), group.tiles(), spec.m, group.dtype)


def _merge(parts: list[Projection]) -> tuple[Projection, list[None]]:
    return merge(parts), []


def _sum_chunks(chunks: Iterator[Chunk], guess: Guess) -> Sums:
    return sum_tiles((tile for chunk in chunks for tile in chunk.tiles()), guess)


def join_sums(sums: list[Sums]) -> Sums:
    return Sums(*(add_up(list(values)) for values in zip(*sums, strict=True)))
