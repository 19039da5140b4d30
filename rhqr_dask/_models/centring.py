"""One read that compresses weighted rows of [A b], about their mean, to a triangle."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core import centred
from .._core.centred import Centred
from .._core.least_squares import project_rows
from .._kernels.arrays import Array, aligned_empty, eps
from .._methods.tree import Group, Tree, merge_up
from .._reads.chunk import BadEntry, BadEntryError
from .._reads.reader import Reader
from .._sketch import SketchSpec


class Layout(NamedTuple):
    """A row holds m features, then the responses, then perhaps its weight."""

    m: int
    responses: int
    weighted: bool
    drop_rows: bool
    drop_features: bool
    """Whether features that are missing in every row go first, and cost no row."""

    @property
    def spec(self) -> SketchSpec:
        return SketchSpec.promising("sparse", None, 0, self.m + 1)


class Moments(NamedTuple):
    data: Centred
    present: Array
    """Which features count. The others are zero in `data`."""


def summarize(reader: Reader, layout: Layout, groups: Sequence[range]) -> Tree:
    """A tree whose root is the Moments of all rows."""
    return merge_up(reader, groups, _of_group, layout, merge=_merge, columns=layout.m + 1, tall=False)


class CleanRows:
    """The rows of a group without their gaps. A row that is dropped stays in its place, with the weight 0."""

    def __init__(self, group: Group, layout: Layout) -> None:
        self._group, self._layout, self._width = group, layout, layout.m + layout.responses
        self.present, self.kept, self._gaps = np.ones(layout.m, bool), group.rows, False
        if layout.drop_rows:
            gaps = sum((np.isnan(tile).sum(axis=0) for _, tile in group.tiles(gaps=True)), np.zeros(group.width, int))
            self._gaps = bool(gaps.any())
            if layout.drop_features:
                self.present = gaps[: layout.m] < group.rows
        self._needed = np.append(self.present, np.ones(group.width - layout.m, bool))

    def tiles(self) -> Iterator[tuple[int, Array, Array | None]]:
        """Each tile's first row, values and weights. None stands for weights of 1."""
        self.kept = self._group.rows
        for row, tile in self._group.tiles(gaps=self._gaps):
            values, weights = tile[:, : self._width], tile[:, -1].real if self._layout.weighted else None
            if weights is not None and (negative := weights < 0).any():
                row += (self._group.chunks[0].start or 0) + int(np.argmax(negative))
                raise BadEntryError(BadEntry("weights", row, 0, "a negative number"))
            if self._gaps:
                gaps = np.isnan(tile)
                dropped = gaps[:, self._needed].any(axis=1)
                self.kept -= int(dropped.sum())
                values = np.where(gaps[:, : self._width], 0, values)
                weights = np.where(dropped, 0, 1.0 if weights is None else weights)
            yield row, values, weights

    def near_mean(self) -> Array | None:
        """None if no row has any weight. For a constant column it is that constant."""
        mean, first, total = np.zeros(self._width, self._group.dtype), None, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for _, values, weights in self.tiles():
                weights = np.ones(len(values)) if weights is None else weights
                if own := weights.sum():
                    first = values[np.argmax(weights)].copy() if first is None else first
                    total += own
                    mean = (1 - own / total) * mean + (weights / total) @ values
            return None if first is None else np.where(abs(mean - first) <= 1024 * eps(float) * abs(mean), first, mean)

    def shifted(self, shift: Array) -> Iterator[tuple[int, Array]]:
        """Tiles of sqrt(w) [1, values - shift]. Each overwrites the one before."""
        buffer = np.empty((0, 0))
        for row, values, weights in self.tiles():
            if len(buffer) < len(values):
                buffer = aligned_empty((len(values), 1 + self._width), values.dtype)
            tile = buffer[: len(values)]
            tile[:, 0] = 1
            with np.errstate(over="ignore", invalid="ignore"):
                np.subtract(values, shift, out=tile[:, 1:])
                if weights is not None:
                    tile *= np.sqrt(weights)[:, None]
            yield row, tile


def _of_group(group: Group, layout: Layout) -> Moments:
    rows, (m, count) = CleanRows(group, layout), layout[:2]
    if (shift := rows.near_mean()) is None:
        return Moments(Centred.empty(rows.kept, m, count, group.dtype), rows.present)
    psi = group.psi(layout.spec)
    Z = psi.finish(psi.part(rows.shifted(shift), 1 + m + count, group.dtype))
    projection = project_rows(Z, rows.shifted(shift), 1 + m, group.dtype)
    return Moments(Centred(rows.kept, shift, projection), rows.present)


def _merge(parts: list[Moments]) -> tuple[Moments, list[None]]:
    """Every row of a part lacks the features that the part lacks. If another part has one of them, those rows go."""
    present, first = np.logical_or.reduce([part.present for part in parts]), parts[0].data
    complete = [part.data for part in parts if np.array_equal(part.present, present)]
    nothing = Centred.empty(0, first.m, len(first.projection.norms), first.shift.dtype)
    return Moments(centred.merge(complete or [nothing]), present), []
