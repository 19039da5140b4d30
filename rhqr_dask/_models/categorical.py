"""Summing rows that have categorical columns, at a cost for each row that does not grow with the levels.

One sweep over a group finds the effects of its levels, and a second sums what they leave, as `_core/effects.py`
describes. The dummies become columns of a triangle only once, after the read.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core import Centred, Projection, centred, effects, guessing, running
from .._core.crossings import Crossings, Root, spans
from .._core.effects import Absorbed
from .._core.least_squares import project_small
from .._kernels.arrays import Array, aligned_empty, tile_rows
from .._kernels.centring import Tile
from .._kernels.levels import LevelSums, less_effects
from .._methods.tree import Group
from .factors import Factor, Limit, dummy_places, sizes_of, union
from .samples import Coded, Samples
from .triangle import Closed


class _Levelled(NamedTuple):
    factors: Sequence[Factor]
    sums: Absorbed | Centred  # the latter, with the dummies as columns, if there are none or they are ill conditioned
    merges: int = 0

    @property
    def has_weight(self) -> bool:
        return bool(self.factors[0].levels)

    def among(self, factors: Sequence[Factor]) -> Centred:
        """Its triangle, with the dummies of these factors. They have all of its levels."""
        places = dummy_places(self.factors, factors)
        data = self.sums
        if isinstance(data, Absorbed):
            data = data.centred(np.argsort(places))
            places = np.sort(places)
        m = data.m - len(places)
        return data.widened(np.append(np.arange(m), m + places), m + sum(sizes_of(factors)))


class WithLevels(NamedTuple):
    """The Way for rows with the categorical columns of these `names`."""

    names: Sequence[int | str]
    limit: Limit
    margin: float

    def labels(self, group: Group) -> Coded:
        return Coded.of(group, self.names, self.limit)

    def added(self, samples: Samples, before: _Levelled | None) -> _Levelled:
        # Weights may put the mean anywhere. Without them, the first rows are near enough.
        if (shift := samples.near_mean(None if samples.preparation.weighted else 1)) is None:
            nothing = Centred.empty(samples.kept, samples.m, samples.width - samples.m, samples.group.dtype)
            own = _Levelled([Factor(name) for name in self.names], nothing)
        else:
            own = _Sweeps(samples, shift).summed(self.margin)
        return own if before is None else self.merged([before, own])

    def merged(self, parts: Sequence[_Levelled]) -> _Levelled:
        rows = sum(part.sums.rows for part in parts)
        parts = [part for part in parts if part.has_weight] or parts[:1]
        if len(parts) == 1:
            return parts[0]._replace(sums=parts[0].sums._replace(rows=rows))
        factors = [union(own) for own in zip(*(part.factors for part in parts), strict=True)]
        sizes = sizes_of(factors)
        self.limit.check(dict(zip(self.names, sizes, strict=True)))
        absorbed = [part.sums for part in parts if isinstance(part.sums, Absorbed)]
        places = [[whole.places(own.levels) for whole, own in zip(factors, p.factors, strict=True)] for p in parts]
        merges = max(part.merges for part in parts)
        if len(absorbed) == len(parts) and (total := effects.merge(absorbed, places, sizes)):
            return _Levelled(factors, total._replace(rows=rows), max(merges, total.root.merges))
        data = centred.merge([part.among(factors) for part in parts])
        return _Levelled(factors, data._replace(rows=rows), merges)

    def scaled(self, sums: _Levelled, factor: float) -> _Levelled:
        return sums._replace(sums=sums.sums.scaled(factor))

    def emptied(self, sums: _Levelled) -> _Levelled:
        data = sums.sums
        count = len(data.within.norms if isinstance(data, Absorbed) else data.projection.norms)
        nothing = Centred.empty(0, self.limit.columns, count, data.shift.dtype)
        return _Levelled([Factor(name) for name in self.names], nothing)

    def closed(self, sums: _Levelled) -> Closed:
        factors = [factor.only(factor.order()) for factor in sums.factors]
        return Closed(sums.among(factors), factors, sums.merges)


class _Sweeps:
    """A group that has some weight. Making this is the first sweep, which leaves out the levels without any."""

    def __init__(self, samples: Samples, shift: Array) -> None:
        assert samples.labels
        self._samples = samples
        self._shift = shift
        factors, codes = samples.labels
        sizes = sizes_of(factors)
        self._codes = np.maximum(codes, 0)  # a row with a gap has no weight
        self._codes += np.array([span.start for span in spans(sizes)], np.int32)[:, None]
        self._weights: Array | None = None
        sums = LevelSums(sum(sizes), shift)
        wanted = guessing.sample_size(samples.group.rows, samples.m)
        step = samples.group.rows // wanted if wanted else 0
        self._few: list[tuple[Array, Array]] = []  # the numbers and the values of some rows, evenly apart
        for within, values, weights, _ in samples.rows():
            sums.add(values, self._codes[:, within], weights)
            if weights is not None:
                self._weights = np.ones(samples.group.rows) if self._weights is None else self._weights
                self._weights[within] = weights
            if step:
                taken = np.arange(-within.start % step, len(values), step)
                self._few.append((within.start + taken, values[taken]))
        totals = sums.total()
        if not (seen := totals[:, 0].real > 0).all():
            factors = [own.only(np.flatnonzero(seen[span])) for own, span in zip(factors, spans(sizes), strict=True)]
            starts = np.repeat([span.start for span in spans(sizes_of(factors))], sizes)
            self._codes = np.where(seen, np.cumsum(seen) - 1, starts).astype(np.int32)[self._codes]
        self._factors = factors
        self._totals = totals[seen]

    def summed(self, margin: float) -> _Levelled:
        sizes = sizes_of(self._factors)
        counts = crossings = Crossings.of(self._totals[:, 0].real, self._codes, sizes, self._weights)
        if len(sizes) > 1 and self._weights is not None:
            ones = (self._weights > 0).astype(float)
            totals = sum(np.bincount(own, ones, sum(sizes)) for own in self._codes)
            counts = Crossings.of(np.asarray(totals), self._codes, sizes, ones)
        if (root := Root.checked(crossings, counts)) is None:
            return _Levelled(self._factors, self._with_dummies())
        fitted = effects.fitted(root, self._totals[:, 1:])
        sums = Absorbed(self._samples.kept, self._shift, crossings, counts, root, fitted, self._within(fitted, margin))
        return _Levelled(self._factors, sums, root.merges)

    def _within(self, fitted: Array, margin: float) -> Projection:
        """The triangle of what the effects leave."""
        samples = self._samples

        def tiles() -> Iterator[Tile]:
            buffer = np.empty((0, 0))
            for within, values, weights, _ in samples.rows():
                if len(buffer) < len(values):
                    buffer = aligned_empty(values.shape, samples.group.dtype)
                yield Tile(less_effects(buffer, values, self._shift, fitted, self._codes[:, within]), None, weights)

        def written() -> Iterator[tuple[int, Array]]:
            row = 0
            for tile in tiles():
                yield row, tile.write(tile.values)
                row += len(tile.values)

        def sketched() -> Projection:
            if samples.m:
                return samples.group.project(written, samples.m, samples.width)
            return running.merge([project_small(tile, 0) for _, tile in written()])

        starts = running.starts(self._sample(fitted), samples.m, margin)
        return running.closed(running.extended(None, starts, tiles, margin, sketched))

    def _sample(self, fitted: Array) -> Array | None:
        if not self._few:
            return None
        taken, values = map(np.concatenate, zip(*self._few, strict=True))
        left = less_effects(np.empty(values.shape, fitted.dtype), values, self._shift, fitted, self._codes[:, taken])
        return Tile(left, None, None if self._weights is None else self._weights[taken]).write(left)

    def _with_dummies(self) -> Centred:
        """The slow way, for weights so uneven that the Gram matrix of the dummies has lost the light rows."""
        samples = self._samples
        m, count = samples.m, len(self._totals)
        shares = self._totals[:, 0] / self._totals[: len(self._factors[0].levels), 0].sum()
        shift = np.concatenate([self._shift[:m], shares, self._shift[m:]])
        step = tile_rows(1 + len(shift), shift.dtype)

        def tiles() -> Iterator[tuple[int, Array]]:
            buffer = aligned_empty((step, 1 + len(shift)), shift.dtype)
            for within, values, weights, _ in samples.rows():
                for row, tile in zip(
                    range(within.start, within.stop, step), Tile(values, None, weights).cut(step), strict=True
                ):
                    dummies = np.zeros((len(tile.values), count), shift.dtype)
                    dummies[np.arange(len(dummies)), self._codes[:, row : row + len(dummies)]] = 1
                    wide = np.hstack([tile.values[:, :m], dummies, tile.values[:, m:]])
                    yield row, Tile(wide, shift, tile.weights).write(buffer)

        return Centred(samples.kept, shift, samples.group.project(tiles, 1 + m + count, 1 + len(shift)))
