"""One read that compresses weighted samples in rows, with their responses, to a triangle about their mean."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core import Balance, Centred, Projection, Running, centred, running
from .._inputs import Problem
from .._jobs import Passes, Request
from .._kernels.arrays import Array, aligned_empty
from .._kernels.centring import Tile
from .._methods.tree import Group
from .._reads import BadEntryError
from .._sketch import SketchSpec
from .factors import Factor
from .preparation import Preparation, columns_beside, present_in_any
from .samples import Coded, Gaps, Samples


class Closed(NamedTuple):
    """A triangle whose last columns of A are the dummies of the `factors`."""

    data: Centred
    factors: Sequence[Factor] = ()
    merges: int = 0  # how often it has been updated, each time with a rounding error


class Compressed(NamedTuple):
    """What the read leaves."""

    whole: Closed
    present: Array  # which features count; the others are zero in `data`
    gaps: Gaps
    balance: Balance
    even: Closed | None  # the same rows with about equal weights, if theirs are uneven and it was asked for

    @property
    def data(self) -> Centred:
        return self.whole.data


class Way(Protocol):
    """How rows are summed. The sums are of a type of its own."""

    def labels(self, group: Group) -> Coded | None:
        """The categorical columns of the group, if it has any."""

    def added(self, samples: Samples, before: Any | None) -> Any:
        """The sums of the samples, and of those `before`."""

    def merged(self, parts: Sequence[Any]) -> Any:
        """The sums of the rows of all parts."""

    def scaled(self, sums: Any, factor: float) -> Any:
        """With the weights times factor^2."""

    def emptied(self, sums: Any) -> Any:
        """Sums of no rows, with the same columns."""

    def closed(self, sums: Any) -> Closed:
        """Their triangle."""


class _Part(NamedTuple):
    """Consecutive groups."""

    sums: Any
    present: Array  # which features and responses count
    gaps: Gaps
    balance: Balance
    even: Any | None = None  # the sums of the same rows with about equal weights, if theirs are uneven

    def evened(self, way: Way) -> Any:
        return way.scaled(self.sums, self.balance.to_one) if self.even is None else self.even


def passes_over(problem: Problem, label: str, progress: bool) -> Passes:
    """Passes over A, b and the weights. The sketch is for one more column, of ones, before the features."""
    beside = columns_beside(problem)
    spec = SketchSpec.default(problem.A.shape[1] + 1)
    width = sum(array.shape[1] for array in beside.values())
    labels = {repr(name): array for name, array in problem.categorical.items()}
    labels |= {} if problem.cluster is None else {"cluster": problem.cluster}
    return Passes(Request(label, problem.A, spec, method="tree", beside=width), progress, beside, labels)


def compress(passes: Passes, preparation: Preparation, way: Way | None = None, *, evens: bool = False) -> Compressed:
    """With `evens`, rows of uneven weights are summed a second time, to judge their rank."""
    preparation = preparation._replace(weighted="weights" in passes.arrays)
    way = way or _Numbers(passes.margin)
    merge = functools.partial(_merge, way, evens)
    whole = passes.merge(_add_group, preparation, passes.width, way, evens, merge=merge)
    even = None if whole.even is None else way.closed(whole.even)
    return Compressed(way.closed(whole.sums), whole.present[: passes.width], whole.gaps, whole.balance, even)


def _add_group(group: Group, preparation: Preparation, m: int, way: Way, evens: bool, before: Any = None) -> _Part:
    samples = Samples(group, preparation, m, labels=way.labels(group))
    if before is not None and (before.present != samples.present).any():
        return _merge(way, evens, [before, _added(samples, way, evens, None)])
    return _added(samples, way, evens, before)


def _added(samples: Samples, way: Way, evens: bool, before: _Part | None) -> _Part:
    sums = way.added(samples, None if before is None else before.sums)
    earlier = [] if before is None else [before]
    balance = Balance.of_all([*(part.balance for part in earlier), samples.balance])
    even = None
    if evens and (balance.is_uneven or any(part.even is not None for part in earlier)):
        even = way.merged([*(part.evened(way) for part in earlier), way.added(samples.evenly(), None)])
    return _Part(sums, samples.present, Gaps.of_all([*(part.gaps for part in earlier), samples.gaps]), balance, even)


def _merge(way: Way, evens: bool, parts: list[_Part]) -> _Part:
    present = present_in_any([part.present for part in parts])
    gaps = Gaps.of_all([part.gaps for part in parts])
    if not (complete := [part for part in parts if (part.present == present).all()]):
        return _Part(way.emptied(parts[0].sums), present, gaps, Balance())
    balance = Balance.of_all([part.balance for part in complete])
    even = None
    if evens and (balance.is_uneven or any(part.even is not None for part in complete)):
        even = way.merged([part.evened(way) for part in complete])
    return _Part(way.merged([part.sums for part in complete]), present, gaps, balance, even)


class _Sums(NamedTuple):
    """The fields of a Centred, which may still be open to more rows."""

    rows: int
    shift: Array
    sums: Running | Projection

    @property
    def has_weight(self) -> bool:
        return isinstance(self.sums, Running) or bool(self.sums.R[0, 0])

    def closed(self) -> Centred:
        return Centred(self.rows, self.shift, running.closed(self.sums))


class _Numbers(NamedTuple):
    """The Way for rows without categorical columns."""

    margin: float

    def labels(self, group: Group) -> None:
        return None

    def added(self, samples: Samples, before: _Sums | None) -> _Sums:
        if before is not None and before.has_weight:
            return self._grown(before, samples) or self.merged([before, _sketched(samples)])
        tries = (self._grown(start, samples) for start in self._guesses(samples))
        own = next(filter(None, tries), None) or _sketched(samples)
        return own if before is None else self.merged([before, own])

    def _guesses(self, samples: Samples) -> Iterator[_Sums]:
        """Empty sums, with a shift and a frame from a sample of the rows."""
        with suppress(BadEntryError):  # the read of all rows will say where it is
            if (few := samples.sampled()) and (shift := few.near_mean()) is not None:
                rows = np.concatenate([tile.copy() for _, tile in _shifted(few, shift)])
                yield from (_Sums(0, shift, sums) for sums in running.starts(rows, 1 + samples.m, self.margin))

    def _grown(self, start: _Sums, samples: Samples) -> _Sums | None:
        """None if its frame does not suit these rows."""
        tiles = (Tile(rows.values, start.shift, rows.weights) for rows in samples.rows())
        sums = running.resumed(start.sums).grown(tiles, self.margin)
        return sums and _Sums(start.rows + samples.kept, start.shift, sums)

    def merged(self, parts: Sequence[_Sums]) -> _Sums:
        return _Sums(*centred.merge([part.closed() for part in parts]))

    def scaled(self, sums: _Sums, factor: float) -> _Sums:
        return _Sums(*sums.closed().scaled(factor))

    def emptied(self, sums: _Sums) -> _Sums:
        data = sums.closed()
        return _Sums(*Centred.empty(0, data.m, data.responses, data.shift.dtype))

    def closed(self, sums: _Sums) -> Closed:
        return Closed(sums.closed())


def _shifted(samples: Samples, shift: Array) -> Iterator[tuple[int, Array]]:
    """Tiles of sqrt(w) [1, values - shift]. Each overwrites the one before."""
    buffer = np.empty((0, 0))
    for within, values, weights, _ in samples.rows():
        if len(buffer) < len(values):
            buffer = aligned_empty((len(values), 1 + samples.width), samples.group.dtype)
        yield within.start, Tile(values, shift, weights).write(buffer)


def _sketched(samples: Samples) -> _Sums:
    m = samples.m
    if (shift := samples.near_mean()) is None:
        return _Sums(*Centred.empty(samples.kept, m, samples.width - m, samples.group.dtype))
    projection = samples.group.project(lambda: _shifted(samples, shift), 1 + m, 1 + samples.width)
    return _Sums(samples.kept, shift, projection)
