"""Categorical columns: their levels, the order of those, and the level of each row."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from dask.utils import format_bytes

from .._inputs import Labels, Level, level_of, listed
from .._jobs.memory import Room
from .._kernels import Array
from .._kernels.keys import Numbering
from .._warnings import warn

# Two triangles of m columns, their sum and its fit take up to about so many matrices of m x m.
_MATRICES = 25


class Factor(NamedTuple):
    """A categorical column. `ranks` has the place of each level in an order that the user has declared, or None."""

    name: int | str
    levels: Sequence[Level] = ()
    ranks: Sequence[int | None] = ()

    @property
    def names(self) -> list[str]:
        """Those of its dummies."""
        return [f"{self.name}[{level}]" for level in self.levels]

    def only(self, which: Sequence[int] | Array) -> Self:
        return self._replace(levels=[self.levels[j] for j in which], ranks=[self.ranks[j] for j in which])

    def order(self) -> Array:
        """The declared levels in their order, and then the others sorted: by value, unless any is text."""
        as_text = any(isinstance(level, str) for level in self.levels)

        def key(j: int) -> tuple:
            level, rank = self.levels[j], self.ranks[j]
            return math.inf if rank is None else rank, str(level) if as_text else level

        return np.array(sorted(range(len(self.levels)), key=key), np.intp)

    def places(self, levels: Sequence[Level]) -> Array:
        """Where it has each of these levels, or -1."""
        own = {str(level): j for j, level in enumerate(self.levels)}
        return np.array([own.get(str(level), -1) for level in levels], np.intp)

    def unseen(self, levels: Sequence[Level], label: str) -> ValueError:
        return ValueError(
            f"The column {self.name!r} of {label} has {'levels' if len(levels) > 1 else 'a level'} that the fitted "
            f"rows did not have: {listed(levels)}. They had {listed(self.levels)}. Leave out those rows, or add rows "
            "of each new level to the summary with update, and fit again."
        )


def union(factors: Sequence[Factor]) -> Factor:
    """All their levels. One that several have keeps its first rank."""
    found: dict[str, tuple[Level, int | None]] = {}
    for factor in factors:
        for level, rank in zip(factor.levels, factor.ranks, strict=True):
            if found.setdefault(str(level), (level, rank))[1] is None and rank is not None:
                found[str(level)] = level, rank
    return Factor(factors[0].name, [level for level, _ in found.values()], [rank for _, rank in found.values()])


def warn_of_lookalikes(one: Factor, other: Factor) -> None:
    """Libraries read a folder such as month=01 in different ways."""

    def loosely(text: str) -> str:
        return str(level_of(float(text))) if re.fullmatch(r"-?\d{1,15}(\.\d*)?", text) else text.lower()

    own, theirs = ({str(level) for level in factor.levels} for factor in (one, other))
    lacking = {loosely(text): text for text in sorted(own - theirs)}
    if pair := next(((lacking[key], text) for text in sorted(theirs - own) if (key := loosely(text)) in lacking), None):
        warn(
            f"The column {one.name!r} has the level {pair[0]!r} in one summary and {pair[1]!r} in the other. They "
            "count as two. If they are one, give that column the same type in both tables."
        )


def sizes_of(factors: Sequence[Factor]) -> list[int]:
    return [len(factor.levels) for factor in factors]


def dummy_places(own: Sequence[Factor], among: Sequence[Factor]) -> Array:
    """Where the dummies of some factors are among those of the same factors with more levels."""
    starts = np.cumsum([0, *sizes_of(among)])
    places = (first + whole.places(part.levels) for first, whole, part in zip(starts, among, own, strict=False))
    return np.concatenate([np.empty(0, np.intp), *places])


def most_columns(room: Room, itemsize: int) -> int:
    """How many columns a summary may have, so that there is room to merge and fit it."""
    return math.isqrt(int(min(room.nbytes, 2**62)) // (_MATRICES * itemsize))


class Limit(NamedTuple):
    """How many levels fit in memory, beside the `columns` of numbers."""

    room: Room
    columns: int
    itemsize: int

    def check(self, counts: dict[int | str, int]) -> None:
        """`counts` has the levels so far of each column."""
        most = most_columns(self.room, self.itemsize) - self.columns
        if counts and sum(counts.values()) > max(most, 0):
            name = max(counts, key=counts.__getitem__)
            raise MemoryError(
                f"The categorical column {name!r} has at least {counts[name]:,} levels. Each gets a coefficient, and "
                f"{self.room.where}, with room for {format_bytes(int(self.room.nbytes))}, can fit {max(most, 0):,} "
                "in all. Merge its rare levels, or leave it out. If it only groups the rows, pass it to robust as "
                "cluster, which takes millions."
            )


def coded(labels: Labels, name: int | str, limit: Limit | None = None) -> tuple[Factor, Array]:
    """The levels that the rows have, and that of each row, with -1 for a gap."""
    numbering = Numbering()
    codes = np.empty(labels.shape[0], np.int32)
    found = [Factor(name)]
    for rows, run in labels.placed():
        known = numbering.count
        used = run.used()
        numbers = numbering.numbers(run.keys() if used is None else run.keys()[used])
        if limit:
            limit.check({name: numbering.count})
        if numbering.count > known:
            entries = np.empty(numbering.count, np.intp)
            entries[numbers] = np.arange(len(numbers)) if used is None else used
            new = entries[known:]
            found.append(Factor(name, run.levels(new), new.tolist() if run.declared else [None] * len(new)))
        if used is None:
            codes[rows] = numbers
        else:
            by_entry = np.full(run.count + 1, -1, np.int32)
            by_entry[used] = numbers
            codes[rows] = by_entry[run.codes]
    factor = union(found)
    if len(factor.levels) < numbering.count:  # such as the number 1.5 in one file, and the text in another
        codes = np.append(factor.places([level for own in found for level in own.levels]), -1)[codes].astype(np.int32)
    return factor, codes
