"""Charging rounding errors to the rows that carry them.

A triangle knows only the error of each whole column. If a few rows have most of it, through their weights or a
lower precision, it hides what the other rows show clearly. But the rank of a matrix does not depend on the scales
of its rows. So the rank is then judged on a second triangle, of the same rows scaled to have even errors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._kernels import Array, column_norms
from . import centred
from .centred import Centred

# Weights whose mean is this far above their geometric mean are uneven, and so are precisions this far apart.
_UNEVEN = 2.0**10


class Balance(NamedTuple):
    """Facts about the positive weights of some rows."""

    rows: int = 0
    total: float = 0.0
    exponents: int = 0  # the sum of their binary exponents

    @classmethod
    def of_all(cls, parts: Sequence["Balance"]) -> Self:
        return cls(*map(sum, zip(*parts, strict=True)))

    @classmethod
    def assumed(cls, data: Centred) -> Self:
        """For rows whose weights were not noted: as if they were equal."""
        if not (total := data.root_weight**2):
            return cls()
        return cls(data.rows, total, data.rows * math.floor(math.log2(total / data.rows)))

    @property
    def is_uneven(self) -> bool:
        return bool(self.rows) and math.log2(self.total / self.rows / _UNEVEN) > self.exponents / self.rows

    @property
    def to_one(self) -> float:
        """The factor for these rows that makes their mean weight 1."""
        return math.sqrt(self.rows) / math.sqrt(self.total) if self.rows else 1.0


class Rounded(NamedTuple):
    """Rows, and for each column of A the norm of its rounding errors as a share of its own."""

    data: Centred
    eps: Array

    @property
    def sizes(self) -> Array:
        """The norms of A's columns."""
        return column_norms(self.data.about(np.zeros_like(self.data.shift)).R[:, 1:])


def merge(one: Rounded, other: Rounded) -> Rounded:
    """The errors of the two add up in squares. So a part with few rows, or none, counts for as little."""
    data = centred.merge([one.data, other.data])
    if np.array_equal(one.eps, other.eps) or not other.data.root_weight:
        return Rounded(data, one.eps)
    if not one.data.root_weight:
        return Rounded(data, other.eps)
    sizes = np.array([one.sizes, other.sizes])
    shares = np.divide(sizes, np.hypot(*sizes), out=np.full_like(sizes, math.sqrt(0.5)), where=sizes.any(axis=0))
    both = np.array([one.eps, other.eps])
    return Rounded(data, np.clip(np.hypot(*(shares * both)), both.min(axis=0), both.max(axis=0)))


def differ(one: Rounded, other: Rounded) -> bool:
    """Whether both have rows, and one has a column of far lower precision."""
    has_rows = one.data.root_weight and other.data.root_weight
    return bool(has_rows) and max(_coarser(one, other), _coarser(other, one)) > 1


def merge_evenly(one: Rounded, other: Rounded) -> Rounded:
    """For two parts whose rows have even errors each: the one of lower precision is scaled down to the other."""
    if differ(one, other):
        factors = 1 / _coarser(one, other), 1 / _coarser(other, one)
        one, other = (own._replace(data=own.data.scaled(by)) for own, by in zip((one, other), factors, strict=True))
    return merge(one, other)


def _coarser(one: Rounded, other: Rounded) -> float:
    """How many times larger the errors of `one` are in the worst column, or 1 if that is too few to be uneven."""
    ratio = float(np.max(one.eps / other.eps, initial=1))
    return ratio if ratio > _UNEVEN else 1.0
