"""One read that compresses weighted samples in rows, with their responses, to a triangle about their mean."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core import Centred, centred
from .._inputs import Problem
from .._jobs import Passes, Request
from .._kernels.arrays import Array, aligned_empty, eps
from .._kernels.centring import ones_and_shifted
from .._methods.tree import Group
from .._sketch import SketchSpec
from .preparation import Piece, Preparation, columns_beside, incomplete, present_in_any


class Compressed(NamedTuple):
    data: Centred
    present: Array  # which features count; the others are zero in `data`


def passes_over(problem: Problem, label: str, progress: bool) -> Passes:
    """Passes over A, b and the weights. The sketch is for one more column, of ones, before the features."""
    beside = columns_beside(problem)
    spec = SketchSpec.default(problem.A.shape[1] + 1)
    width = sum(array.shape[1] for array in beside.values())
    return Passes(Request(label, problem.A, spec, method="tree", beside=width), progress, beside)


def compress(passes: Passes, preparation: Preparation) -> Compressed:
    preparation = preparation._replace(weighted="weights" in passes.arrays)
    return passes.merge(_of_group, preparation, passes.width, merge=_merge)


class _Samples:
    """The rows of a group, whose first m columns are the features."""

    def __init__(self, group: Group, preparation: Preparation, m: int) -> None:
        self._group = group
        self.width = group.width - 1 if preparation.weighted else group.width
        self.kept = group.rows
        gaps = np.zeros(group.width, int)
        if preparation.drop:
            gaps = sum((np.isnan(tile).sum(axis=0) for _, tile in group.tiles(gaps=True)), gaps)
        self.present = gaps[:m] < group.rows if preparation.drop_features else np.ones(m, bool)
        self._preparation = preparation._replace(drop=bool(gaps.any()))

    def _pieces(self) -> Iterator[Piece]:
        self.kept = self._group.rows
        for piece in self._preparation.pieces(self._group.chunks, dense=True):
            dropped = None if piece.gaps is None else incomplete(piece.gaps, self.present)
            self.kept -= 0 if dropped is None else int(dropped.sum())
            yield piece._replace(weights=piece.weights_without(dropped))

    def near_mean(self) -> Array | None:
        """A shift near the mean, which is exact for a constant column. None if no row has any weight."""
        mean = np.zeros(self.width, self._group.dtype)
        first = None
        total = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for piece in self._pieces():
                weights = np.ones(len(piece.values)) if piece.weights is None else piece.weights
                if own := weights.sum():
                    first = piece.values[np.argmax(weights)].copy() if first is None else first
                    total += own
                    mean = (1 - own / total) * mean + (weights / total) @ piece.values
            return None if first is None else np.where(abs(mean - first) <= 1024 * eps(float) * abs(mean), first, mean)

    def shifted(self, shift: Array) -> Iterator[tuple[int, Array]]:
        """Tiles of sqrt(w) [1, values - shift]. Each overwrites the one before."""
        buffer = np.empty((0, 0))
        for row, values, weights, _ in self._pieces():
            if len(buffer) < len(values):
                buffer = aligned_empty((len(values), 1 + self.width), values.dtype)
            tile = buffer[: len(values)]
            ones_and_shifted(tile, values, shift)
            if weights is not None:
                with np.errstate(over="ignore", invalid="ignore"):
                    tile *= np.sqrt(weights)[:, None]
            yield row, tile


def _of_group(group: Group, preparation: Preparation, m: int) -> Compressed:
    samples = _Samples(group, preparation, m)
    if (shift := samples.near_mean()) is None:
        return Compressed(Centred.empty(samples.kept, m, samples.width - m, group.dtype), samples.present)
    projection = group.project(lambda: samples.shifted(shift), 1 + m, 1 + samples.width)
    return Compressed(Centred(samples.kept, shift, projection), samples.present)


def _merge(parts: list[Compressed]) -> Compressed:
    first = parts[0].data
    present = present_in_any([part.present for part in parts])
    complete = [part.data for part in parts if np.array_equal(part.present, present)]
    nothing = Centred.empty(0, first.m, first.responses, first.shift.dtype)
    return Compressed(centred.merge(complete or [nothing]), present)
