"""Choosing between one sketch of all rows and a tree of local factors, which saves a read."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._reads.groups import grouped, heights, singles
from .._reads.reader import Reader
from .._sketch import SketchSpec
from . import reconstruct, tsqr

# Rows per column. A group's factor costs some 30 m^3 flops and is kept until Q is formed, so groups are made
# _WANTED times as tall as wide where that fits. Under _LEAST, another read is cheaper.
_WANTED = 32
_LEAST = 15

Factors = reconstruct.Factors | tsqr.Factors


class Route(NamedTuple):
    """`groups` are those of a tree, or None for one sketch of all rows."""

    groups: Sequence[range] | None
    reason: str
    other: str | None = None
    """The name of a route that factors no sketch of the matrix."""

    @property
    def name(self) -> str:
        return self.other or ("sketch" if self.groups is None else "tree")


def tree(sizes: Sequence[Any], m: int, row_bytes: int, reason: str) -> Route:
    return Route(grouped(sizes, row_bytes, _WANTED * m), reason)


def named(name: str | None, own: Route, sizes: Sequence[Any], m: int, row_bytes: int) -> Route:
    """The route that an earlier run took, in place of the one chosen now."""
    if name in (None, own.name):
        return own
    return (
        Route(None, "an earlier run took it")
        if name == "sketch"
        else tree(sizes, m, row_bytes, "an earlier run took it")
    )


def per_chunk(sizes: Sequence[Any], reason: str) -> Route:
    return Route(singles(len(sizes)), reason)


def choose(sizes: Sequence[Any], m: int, row_bytes: int, *, in_memory: bool) -> Route:
    """For an R that goes with an orthonormal Q of m columns."""
    if in_memory:
        return Route(None, "the matrix is in memory, where another read costs less than local factors")
    route = tree(sizes, m, row_bytes, "it saves a read")
    assert route.groups is not None
    rows = heights(sizes, route.groups)[:-1]
    if not math.isnan(sum(rows)) and sum(rows) < _LEAST * m * len(rows):
        return Route(None, "the rows that fit one task are too few for a factor of their own to pay")
    return route


def factor(reader: Reader, spec: SketchSpec, basis: str, route: Route) -> Factors:
    if route.groups is None:
        return reconstruct.factor(reader, spec, basis)
    return tsqr.factor(reader, spec, basis, route.groups)
