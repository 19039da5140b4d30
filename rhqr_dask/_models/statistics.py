"""The means and deviations of the features, for an iterative PCA. Sparse chunks stay sparse."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array, column_norms
from .._methods.products import Rows, moments, times
from .._reads.chunk import Chunk


class Spread(NamedTuple):
    """Of the columns of some weighted rows."""

    rows: int
    weight: float
    mean: Array
    deviation: Array
    present: Array


def of_columns(chunks: Iterator[Chunk], rows: Rows) -> Spread:
    """For samples in rows. Gaps are dealt with as in `centring`, a piece at a time."""
    total = _nothing(np.zeros(rows.width, bool))
    for T, factors, gaps in (piece for chunk in chunks for piece in rows.of(chunk)):
        present: Any = np.ones(rows.width, bool)
        kept: Any = np.ones(T.shape[0], bool)
        if gaps is not None:
            present = ~gaps[:, : rows.width].all(axis=0)
            kept = ~gaps[:, np.append(present, [True] * rows.weighted).astype(bool)].any(axis=1)
        weights = kept * (1.0 if factors is None else np.square(factors))
        if T.shape[0]:
            mean, deviation = moments(T, weights / (weights.sum() or 1), 0)
            total = join([total, Spread(int(kept.sum()), weights.sum(), mean, deviation, present)])
    return total


def _nothing(present: Array) -> Spread:
    return Spread(0, 0.0, np.zeros(len(present)), np.zeros(len(present)), present)


def join(parts: list[Spread]) -> Spread:
    present = np.logical_or.reduce([part.present for part in parts])
    parts = [part for part in parts if np.array_equal(part.present, present)] or [_nothing(present)]
    weight, base = sum(part.weight for part in parts), max(parts, key=lambda part: part.weight).mean
    shares, offsets = (
        np.array([part.weight / (weight or 1) for part in parts]),
        np.array([p.mean - base for p in parts]),
    )
    within, between = np.array([part.deviation for part in parts]), offsets - shares @ offsets
    deviation = column_norms(np.concatenate([within, between]) * np.sqrt(np.tile(shares, 2))[:, None])
    return Spread(sum(part.rows for part in parts), weight, base + shares @ offsets, deviation, present)


def incomplete_columns(chunks: Iterator[Chunk], rows: Rows) -> Array:
    """For samples in columns: those that lack a feature which others have."""
    found = np.zeros(rows.width, bool)
    for _, _, gaps in (piece for chunk in chunks for piece in rows.of(chunk)):
        if gaps is not None:
            found |= gaps[~gaps.all(axis=1)].any(axis=0)
    return found


def of_rows(chunks: Iterator[Chunk], rows: Rows) -> Array:
    """For samples in columns: the mean and deviation of each row, or NaN if it is empty."""
    parts = [np.empty((0, 2))]
    for T, _, gaps in (piece for chunk in chunks for piece in rows.of(chunk)):
        parts.append(np.column_stack(moments(T, rows.shares, 1)))
        if gaps is not None:
            parts[-1][gaps.all(axis=1)] = np.nan
    return np.concatenate(parts)


def rows_times(chunks: Iterator[Chunk], rows: Rows, X: Array) -> Array:
    return np.concatenate([X[:0], *(times(T, X) for chunk in chunks for T, _, _ in rows.of(chunk))])
