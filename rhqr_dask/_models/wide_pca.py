"""Principal components of a matrix with more features than samples, in two reads of its adjoint.

There a feature is a row, so centring and scaling it need nothing from other chunks.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core import least_squares
from .._core.least_squares import Projection
from .._kernels.arrays import Array, column_norms
from .._methods.tree import Group, Tree, merge_up
from .._reads.chunk import Chunk
from .._reads.graph import Lazy
from .._reads.reader import Reader
from .._sketch import SketchSpec
from .components import deviation_scale


class Treatment(NamedTuple):
    """What is done to each feature. `shares` are the weights of the samples, and add up to 1."""

    shares: Array
    center: bool
    scale: bool
    gaps: bool

    def apply(self, tile: Array) -> tuple[Array, Array, Array]:
        """The treated tile, in which a gap is zero; what was subtracted from each row; what it was divided by."""
        gaps = np.isnan(tile) if self.gaps else None
        mean = np.zeros(len(tile), tile.dtype)
        rest = tile if gaps is None else np.where(gaps, 0, tile)
        weight = 1 if gaps is None else np.maximum(~gaps @ self.shares, np.finfo(float).tiny)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(2):  # the second round takes out the rounding error of the first
                step = rest @ self.shares / weight
                mean, rest = mean + step, rest - step[:, None]
                if gaps is not None:
                    rest[gaps] = 0
        divisor = np.ones(len(tile))
        if self.scale:
            divisor = deviation_scale(column_norms((rest * np.sqrt(self.shares)).T), mean)
        if not self.center:
            mean, rest = np.zeros_like(mean), tile if gaps is None else np.where(gaps, 0, tile)
        return rest / divisor[:, None], mean, divisor


class Samples(NamedTuple):
    triangle: Projection
    incomplete: Array
    """The samples that lack a feature which others have."""


def factor(reader: Reader, treatment: Treatment, groups: Sequence[range]) -> Tree:
    """A tree whose root is the Samples of all features."""
    return merge_up(reader, groups, _of_group, treatment, merge=_merge, columns=reader.width, tall=False)


def _of_group(group: Group, treatment: Treatment) -> Samples:
    incomplete = np.zeros(group.width, bool)

    def tiles() -> Iterator[tuple[int, Array]]:
        for row, tile in group.tiles(gaps=treatment.gaps):
            if treatment.gaps:
                gaps = np.isnan(tile)
                incomplete[...] |= gaps[~gaps.all(axis=1)].any(axis=0)
            yield row, treatment.apply(tile)[0]

    psi = group.psi(SketchSpec.promising("sparse", None, 0, group.width))
    Z = psi.finish(psi.part(tiles(), group.width, group.dtype))
    return Samples(least_squares.project_rows(Z, tiles(), group.width, group.dtype), incomplete)


def _merge(parts: list[Samples]) -> tuple[Samples, list[None]]:
    incomplete = np.logical_or.reduce([part.incomplete for part in parts])
    return Samples(least_squares.merge([part.triangle for part in parts]), incomplete), []


def features(reader: Reader, treatment: Lazy, M: Lazy) -> Lazy:
    """For each feature its treated row times M, then its mean and its divisor; all NaN if it has no values."""
    return reader.reduce("components", _features, treatment, M, join=np.concatenate, nbytes=0)[0]


def _features(chunks: Iterator[Chunk], treatment: Treatment, M: Array) -> Array:
    parts = [np.empty((0, M.shape[1] + 2), M.dtype)]
    for chunk in chunks:
        for _, tile in chunk.tiles(gaps=treatment.gaps):
            treated, mean, divisor = treatment.apply(tile)
            parts.append(np.column_stack([treated @ M, mean, divisor]))
            parts[-1][np.isnan(tile).all(axis=1)] = np.nan
    return np.concatenate(parts)
