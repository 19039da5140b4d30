"""The mean of each line of a piece over the entries that it has, and filling its gaps. Lines are as in `products`.

A gap is a NaN. An absent entry of a sparse piece is a zero, so filling leaves the piece as sparse as it was.
"""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from .._types import Block
from .products import absent_weight, entries_of, lines_of, weighted_sums, with_entries


class Observed(NamedTuple):
    """For each line, the `share` of the weight that is not in gaps, and the mean there. It is 0 if that share is."""

    mean: Array
    share: Array


def _like(T: Block, entries: Array) -> Block:
    return entries if isinstance(T, np.ndarray) else with_entries(T, entries)


def _for_entries(T: Block, values: Array, axis: int) -> Array:
    """The value of each entry's line."""
    return np.expand_dims(values, axis) if isinstance(T, np.ndarray) else values[lines_of(T, axis)]


def has_gaps(T: Block) -> bool:
    return bool(np.isnan(entries_of(T)).any())


def observed(T: Block, shares: Array, axis: int) -> Observed:
    """For a `completed` T, and `shares` that add up to 1 or are all zero. The mean of a constant line is exact."""
    entries = entries_of(T)
    gaps = np.isnan(entries)
    absent = 0.0 if isinstance(T, np.ndarray) else absent_weight(T, shares, axis)
    share = weighted_sums(_like(T, ~gaps), shares, axis) + absent
    mean = np.zeros(len(share))
    for _ in range(2):  # the second round takes out the rounding error of the first
        rest = np.where(gaps, 0, entries - _for_entries(T, mean, axis))
        mean = mean + (weighted_sums(_like(T, rest), shares, axis) - absent * mean) / np.where(share > 0, share, 1)
    return Observed(mean, share)


def filled(T: Block, fill: Array, axis: int) -> Block:
    """T with the `fill` of each line in its gaps. If it has any, it takes the precision of that fill."""
    entries = entries_of(T)
    gaps = np.isnan(entries)
    return _like(T, np.where(gaps, _for_entries(T, fill, axis), entries)) if gaps.any() else T
