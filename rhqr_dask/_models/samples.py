"""The rows of a group as a model takes them: weighted, and with the weight 0 where one is dropped for a gap."""

import copy
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from .._core import Balance
from .._inputs import Labels
from .._kernels.arrays import Array, eps
from .._kernels.levels import weight_facts
from .._methods.tree import Group
from .._reads import BadEntry, BadEntryError
from .factors import Factor, Limit, coded, sizes_of
from .preparation import Preparation, incomplete

# A mean that lies within this share of an entry may differ from it by rounding alone, as in a constant column.
_ROUNDING_OF_MEAN = 1024 * eps(float)


class Gaps(NamedTuple):
    """How many entries of each column are missing."""

    rows: int  # that were read, whether they were dropped or not
    counts: Array  # for each column of A, then of b, and then each categorical column

    @classmethod
    def of_all(cls, parts: Sequence["Gaps"]) -> Self:
        return cls(sum(part.rows for part in parts), np.sum([part.counts for part in parts], axis=0))


class Coded(NamedTuple):
    """The categorical columns of a group. `codes` has a row for each, with -1 for a gap."""

    factors: Sequence[Factor]
    codes: Array

    @classmethod
    def of(cls, group: Group, names: Sequence[int | str], limit: Limit | None = None) -> Self:
        """They are the first columns `beside` the chunks."""
        factors = []
        codes = np.empty((len(names), group.rows), np.int32)
        for j, name in enumerate(names):
            factor, codes[j] = coded(Labels.joined(chunk.beside[j] for chunk in group.chunks), name, limit)
            factors.append(factor)
        if limit:
            limit.check(dict(zip(names, sizes_of(factors), strict=True)))
        return cls(factors, codes)


class Rows(NamedTuple):
    """Consecutive samples, with zeros in their gaps."""

    within: slice  # their place among the rows of the group
    values: Array
    weights: Array | None  # None stands for ones
    dropped: Array | None


class Samples:
    """The first m columns of the group are the features, and the others the responses.

    Only gaps in the columns that are `present` drop a row. By default, a response is present if any row has it, and
    so is a feature if the preparation drops features.
    """

    def __init__(
        self, group: Group, preparation: Preparation, m: int, present: Array | None = None, labels: Coded | None = None
    ) -> None:
        self.group = group
        self.preparation = preparation
        self.m = m
        self.labels = labels
        self.width = group.width - 1 if preparation.weighted else group.width
        self.kept = group.rows
        self.balance = Balance()
        gaps = np.zeros(group.width, int)
        if preparation.drop:
            gaps = sum((np.isnan(tile).sum(axis=0) for _, tile in group.tiles(gaps=True, single=True)), gaps)
        if present is None:
            present = gaps[: self.width] < group.rows if preparation.drop else np.ones(self.width, bool)
            present[:m] |= not preparation.drop_features
        self.present = present
        self._needed = present if present[m:].any() else np.append(present[:m], np.ones(self.width - m, bool))
        self._reading = preparation._replace(drop=bool(gaps.any()))
        self._evenly = False
        self._unlabelled, lacking = self._gaps_in_labels()
        self.gaps = Gaps(group.rows, np.append(gaps[: self.width], lacking))

    def _gaps_in_labels(self) -> tuple[Array | None, Array]:
        """The rows with one, if there are any, and their number in each column."""
        if self.labels is None or self.labels.codes.min(initial=0) == 0:
            return None, np.zeros(0 if self.labels is None else len(self.labels.codes), int)
        gaps = self.labels.codes < 0
        if self.preparation.drop:
            return gaps.any(axis=0), gaps.sum(axis=1)
        row, column = map(int, np.argwhere(gaps.T)[0])
        for chunk in self.group.chunks:
            if row < chunk.rows:
                break
            row -= chunk.rows
        index = chunk.index if chunk.start is None else None
        raise BadEntryError(BadEntry("A", (chunk.start or 0) + row, self.m + column, "a NaN", False, index))

    def evenly(self) -> "Samples":
        """The same rows, with 1 for each positive weight."""
        other = copy.copy(self)
        other._evenly = True
        return other

    def sampled(self) -> "Samples | None":
        """Some of the rows, unchecked, or None if the group is too short for that to pay."""
        if (group := self.group.sampled(1 + self.m)) is None:
            return None
        few = Samples(group, self._reading, self.m, self.present)
        return few.evenly() if self._evenly else few

    def rows(self) -> Iterator[Rows]:
        """Each may overwrite the one before. Once all have come, `kept` and `balance` are right."""
        kept = 0
        balances = [Balance()]
        for piece in self._reading.pieces(self.group.chunks, dense=True, single=True):
            first = piece.row - self.group.chunks[0].offset
            within = slice(first, first + (count := len(piece.values)))
            dropped = None if piece.gaps is None else incomplete(piece.gaps, self._needed)
            if self._unlabelled is not None:
                dropped = self._unlabelled[within] if dropped is None else dropped | self._unlabelled[within]
            weights = piece.weights_without(dropped)
            if self._evenly and weights is not None:
                weights = (weights > 0).astype(float)
            kept += count if dropped is None else count - int(dropped.sum())
            balances.append(Balance(count, count) if weights is None else Balance(*weight_facts(weights)))
            yield Rows(within, piece.values, weights, dropped)
        self.kept = kept
        self.balance = Balance.of_all(balances)

    def near_mean(self, tiles: int | None = None) -> Array | None:
        """A shift near the mean of the first `tiles` that have weight, or of all. It is exact for a constant column.

        None if no row has any weight.
        """
        mean = np.zeros(self.width, self.group.dtype)
        first = None
        total = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in islice((rows for rows in self.rows() if rows.weights is None or rows.weights.any()), tiles):
                weights = np.ones(len(rows.values)) if rows.weights is None else rows.weights
                first = rows.values[np.argmax(weights)].copy() if first is None else first
                total += (own := weights.sum())
                mean = (1 - own / total) * mean + (weights / total) @ rows.values
            return None if first is None else np.where(abs(mean - first) <= _ROUNDING_OF_MEAN * abs(mean), first, mean)
