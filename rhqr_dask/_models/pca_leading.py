"""A few principal components of single-precision samples in rows, from products in that precision.

Each group of rows measures the rounding error of its Gram matrix, and is summed again in double precision if that
could break the promise of `svd` for the components that are wanted.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core import Centred, Projection, spectrum
from .._core.guessing import root
from .._inputs import Problem
from .._jobs import Passes
from .._kernels import Array, blas, eps, one_blas_thread, working_dtype
from .._kernels.probing import ProbedGram
from .._methods.filling import filled
from .._methods.tree import Group
from . import components
from .components import Components
from .preparation import Preparation

_EPS = eps(np.float32)

# With fewer, measuring the error costs what the products in single precision save.
_LEAST_COLUMNS = 160


class Moments(NamedTuple):
    """G is the upper triangle of the Gram matrix about the mean, and `probed` the probe of its rounding errors."""

    rows: int
    mean: Array
    G: Array
    probed: Array

    @property
    def error(self) -> float:
        return float(np.abs(np.linalg.eigvalsh(self.probed)).max()) if np.isfinite(self.probed).all() else np.inf


class _FilledGroup(Group):
    """The rows of a group, with the `fill` of each column in its gaps."""

    def __init__(self, group: Group, fill: Array) -> None:
        super().__init__(iter(group.chunks))
        self._fill = fill

    def tiles(self, *, gaps: bool = False, single: bool = False) -> Iterator[tuple[int, Array]]:
        return ((row, filled(tile, self._fill, axis=0)) for row, tile in super().tiles(gaps=True, single=single))

    def sample(self, m: int) -> Array | None:
        rows = super().sample(m)
        return None if rows is None else filled(rows, self._fill, axis=0)


def suits(problem: Problem, k: int, preparation: Preparation) -> bool:
    m = problem.A.shape[1]
    plain = problem.weights is None and preparation._replace(fills=False, fill=None) == Preparation()
    return plain and working_dtype(problem.A.dtype) == np.float32 and m >= _LEAST_COLUMNS and 4 * k <= m


def moments_of(passes: Passes, k: int, fill: Array | None = None) -> Moments:
    return passes.merge(_add_group, k, fill, merge=_merge)


def components_of(moments: Moments, k: int, present: Array | None = None) -> Components | None:
    """None if the groups together break the promise, although each of them keeps it. That takes contrived data.

    By default all features are `present`.
    """
    rows, mean, G, _ = moments
    present = np.ones(len(G), bool) if present is None else present
    if not present.all():
        mean, G = mean[present], G[np.ix_(present, present)]
    with one_blas_thread():
        s, V, rounding = spectrum.leading_of(G, components.count(k, rows, len(G)))
    if not spectrum.keeps_promise(s, moments.error + rounding, _EPS):
        return None
    scaling = Preparation().scaling(mean, np.ones(len(G)))
    found = Components.of(V.T, s, float(np.sqrt(G.trace())), scaling, present, rows)
    return found._replace(products="float32")


def triangle_of(moments: Moments) -> tuple[Centred, float]:
    """The same rows as a triangle, and the error of its Gram matrix.

    Rounding may have left G without a root. Its diagonal is then lifted by its error, so that error about doubles.
    """
    rows, mean, G, _ = moments
    squares = np.maximum(G.diagonal(), 0)
    error = moments.error + eps(float) * squares.sum()
    lift = np.minimum(_EPS * squares, error)
    with one_blas_thread():
        while (C := root(G, np.where(squares > 0, squares + lift, 1))) is None:
            lift = np.maximum(2 * lift, error)
    R = np.zeros((len(G) + 1, len(G) + 1))
    R[0, 0] = np.sqrt(rows)
    R[1:, 1:] = C * (squares > 0)
    return Centred(rows, mean, Projection(R, np.zeros((len(R), 0)), np.zeros(0))), moments.error + float(lift.max())


def _add_group(group: Group, k: int, fill: Array | None, before: Moments | None = None) -> Moments:
    group = group if fill is None else _FilledGroup(group, fill)
    sample = group.sample(1)
    with np.errstate(all="ignore"):
        own = None if sample is None else _summed(group, sample.mean(axis=0), np.dtype(np.float32))
        if own is None or not _keeps_promise(own, k):
            own = _summed(group, _mean(group), np.dtype(float))
    return own if before is None else _merge([before, own])


def _mean(group: Group) -> Array:
    """It is exact for a constant column, since sums of so few bits are not rounded."""
    sums = (tile.sum(axis=0, dtype=float) for _, tile in group.tiles(single=True))
    return sum(sums, np.zeros(group.width)) / max(group.rows, 1)


def _summed(group: Group, near_mean: Array, dtype: np.dtype) -> Moments:
    shift = near_mean.astype(np.float32)  # so that subtracting a large mean is exact
    gram = ProbedGram(shift, dtype)
    for _, tile in group.tiles(single=True):
        gram.add(tile)
    G, probed = gram.upper_and_error()
    if not (G.diagonal() >= (1 - np.sqrt(_EPS)) * gram.squares).all():  # a column has underflowed, however small it is
        probed += np.inf
    rest = gram.sums / max(group.rows, 1)
    blas.add_gram(G, rest[None], -group.rows)
    return Moments(group.rows, shift + rest, G, probed)


def _keeps_promise(moments: Moments, k: int) -> bool:
    error = moments.error
    return bool(np.isfinite(error)) and spectrum.keeps_promise(spectrum.least_leading(moments.G, k, error), error, _EPS)


def _merge(parts: Sequence[Moments]) -> Moments:
    first, *others = [part for part in parts if part.rows] or parts[:1]
    if not others:
        return first
    counts = np.array([part.rows for part in (first, *others)])
    # Written so that a constant column keeps its value as its mean, and stays exactly zero.
    steps = np.array([part.mean - first.mean for part in (first, *others)])
    step = counts @ steps / counts.sum()
    G = sum((part.G for part in others), first.G)
    blas.add_gram(G, np.sqrt(counts)[:, None] * (steps - step))
    return Moments(int(counts.sum()), first.mean + step, G, sum((part.probed for part in others), first.probed))
