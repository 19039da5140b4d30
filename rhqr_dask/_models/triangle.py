"""One read that compresses weighted samples in rows, with their responses, to a triangle about their mean."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._core import Centred, Projection, Running, centred, running
from .._inputs import Problem
from .._jobs import Passes, Request
from .._kernels.arrays import Array, aligned_empty, eps
from .._kernels.centring import Tile
from .._methods.tree import Group
from .._reads import BadEntryError
from .._sketch import SketchSpec
from .preparation import Piece, Preparation, columns_beside, incomplete, present_in_any


class Compressed(NamedTuple):
    data: Centred
    present: Array  # which features count; the others are zero in `data`


class _Part(NamedTuple):
    """The fields of a Centred, whose sums may still be open to more rows, and the features that count."""

    rows: int
    shift: Array
    sums: Running | Projection
    present: Array

    @property
    def has_weight(self) -> bool:
        return isinstance(self.sums, Running) or bool(self.sums.R[0, 0])

    def closed(self) -> Centred:
        return Centred(self.rows, self.shift, running.closed(self.sums))


def passes_over(problem: Problem, label: str, progress: bool) -> Passes:
    """Passes over A, b and the weights. The sketch is for one more column, of ones, before the features."""
    beside = columns_beside(problem)
    spec = SketchSpec.default(problem.A.shape[1] + 1)
    width = sum(array.shape[1] for array in beside.values())
    return Passes(Request(label, problem.A, spec, method="tree", beside=width), progress, beside)


def compress(passes: Passes, preparation: Preparation) -> Compressed:
    preparation = preparation._replace(weighted="weights" in passes.arrays)
    whole = passes.merge(_add_group, preparation, passes.width, passes.margin, merge=_merge)
    return Compressed(whole.closed(), whole.present)


class _Samples:
    """The rows of a group, whose first m columns are the features. By default those are `present` that any row has."""

    def __init__(self, group: Group, preparation: Preparation, m: int, present: Array | None = None) -> None:
        self._group = group
        self.width = group.width - 1 if preparation.weighted else group.width
        self.kept = group.rows
        gaps = np.zeros(group.width, int)
        if preparation.drop:
            gaps = sum((np.isnan(tile).sum(axis=0) for _, tile in group.tiles(gaps=True, single=True)), gaps)
        if present is None:
            present = gaps[:m] < group.rows if preparation.drop_features else np.ones(m, bool)
        self.present = present
        self._preparation = preparation._replace(drop=bool(gaps.any()))

    def _pieces(self) -> Iterator[Piece]:
        self.kept = self._group.rows
        for piece in self._preparation.pieces(self._group.chunks, dense=True, single=True):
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
                buffer = aligned_empty((len(values), 1 + self.width), self._group.dtype)
            yield row, Tile(values, shift, weights).write(buffer)

    def guesses(self, margin: float) -> Iterator[_Part]:
        """Empty sums, with a shift and a frame from a sample of the rows."""
        m = len(self.present)
        if (group := self._group.sampled(1 + m)) is None:
            return
        with suppress(BadEntryError):  # the read of all rows will say where it is
            few = _Samples(group, self._preparation, m, self.present)
            if (shift := few.near_mean()) is not None:
                rows = np.concatenate([tile.copy() for _, tile in few.shifted(shift)])
                yield from (_Part(0, shift, sums, self.present) for sums in running.starts(rows, 1 + m, margin))

    def added_to(self, part: _Part, margin: float) -> _Part | None:
        """None if its frame does not suit these rows."""
        tiles = (Tile(piece.values, part.shift, piece.weights) for piece in self._pieces())
        sums = running.resumed(part.sums).grown(tiles, margin)
        return sums and part._replace(rows=part.rows + self.kept, sums=sums)

    def sketched(self) -> _Part:
        m = len(self.present)
        if (shift := self.near_mean()) is None:
            return _Part(*Centred.empty(self.kept, m, self.width - m, self._group.dtype), self.present)
        projection = self._group.project(lambda: self.shifted(shift), 1 + m, 1 + self.width)
        return _Part(self.kept, shift, projection, self.present)


def _add_group(group: Group, preparation: Preparation, m: int, margin: float, before: _Part | None = None) -> _Part:
    samples = _Samples(group, preparation, m)
    if before is not None and before.has_weight and np.array_equal(before.present, samples.present):
        return samples.added_to(before, margin) or _merge([before, samples.sketched()])
    tries = (samples.added_to(start, margin) for start in samples.guesses(margin))
    own = next(filter(None, tries), None) or samples.sketched()
    return own if before is None else _merge([before, own])


def _merge(parts: list[_Part]) -> _Part:
    present = present_in_any([part.present for part in parts])
    complete = [part.closed() for part in parts if np.array_equal(part.present, present)]
    shift = parts[0].shift
    nothing = [] if complete else [Centred.empty(0, len(present), len(shift) - len(present), shift.dtype)]
    return _Part(*centred.merge(complete or nothing), present)
