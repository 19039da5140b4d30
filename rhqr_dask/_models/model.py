"""What a regression was fitted to, and with which choices."""

from typing import NamedTuple

import numpy as np

from .._inputs import listed
from .._jobs import counted
from .._kernels import Array
from .affine import Features, Names
from .contents import Contents


class Model(NamedTuple):
    contents: Contents
    features: Features
    chosen: list[int]  # the positions of the features that are used
    factors: list[int]  # the categorical columns that are used; one of a single level may have no chosen dummy
    responses: Names | None
    vector: bool  # whether b is 1-D
    intercept: bool
    ridge: float
    b_in_double: bool
    weights: int | str | None  # the name of their column

    @property
    def numbers(self) -> list[int]:
        """The chosen features that are no dummies."""
        numbers = self.features.numbers
        return [j for j in self.chosen if j < numbers]

    def _gap_counts(self) -> tuple[Array, Array]:
        """Those of A's columns of numbers, and of its categorical ones."""
        counts = self.contents.gaps.counts
        numbers = self.features.numbers
        return counts[:numbers], counts[numbers + self.contents.data.responses :]

    def unused_with_gaps(self) -> tuple[list[int], list[int]]:
        """The columns of numbers, and the categorical ones, that are not used but have dropped rows."""
        in_numbers, in_factors = self._gap_counts()
        return _unused(in_numbers, self.numbers), _unused(in_factors, self.factors)

    def note_on_gaps(self) -> str | None:
        numbers, factors = self.unused_with_gaps()
        names = self.features.names
        unused = [*(names[j] if names else j for j in numbers), *(self.features.factors[j].name for j in factors)]
        if not unused:
            return None
        in_numbers, in_factors = self._gap_counts()
        gaps = in_numbers[numbers].sum() + in_factors[factors].sum()
        return (
            f"This fit has lost up to {counted(min(int(gaps), self.contents.dropped), 'row')} to gaps in "
            f"{'columns' if len(unused) > 1 else 'a column'} that it does not use: {listed(unused)}."
        )

    def references(self) -> Names:
        """The names of the levels that are alone in their column without a coefficient."""
        names, chosen = self.features.names or [], set(self.chosen)
        dummies = self.features.dummies()
        lacking = ([j for j in dummies[factor] if j not in chosen] for factor in self.factors)
        return [names[own[0]] for own in lacking if len(own) == 1]


def _unused(gap_counts: Array, used: list[int]) -> list[int]:
    """The columns that have gaps, and are not among the `used`."""
    return np.setdiff1d(np.flatnonzero(gap_counts), used).astype(int).tolist()
