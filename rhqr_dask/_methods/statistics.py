"""The means and deviations of the features, for an iterative PCA. Sparse chunks stay sparse."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array
from .._reads.chunk import Chunk
from .products import Rows, row_scales, squared_deviations, times


class Spread(NamedTuple):
    """Of the columns of some rows. `squares` are the weighted squared deviations from the mean."""

    rows: int
    weight: float
    mean: Array
    squares: Array
    present: Array


def of_columns(chunks: Iterator[Chunk], rows: Rows) -> Spread:
    """For samples in rows. Gaps are dealt with as in `centring`, a piece at a time."""
    total = _nothing(np.zeros(rows.width, bool))
    for chunk in chunks:
        for T, weights, gaps in rows.of(chunk):
            present: Any = np.ones(rows.width, bool)
            kept: Any = np.ones(T.shape[0], bool)
            if gaps is not None:
                present = ~gaps[:, : rows.width].all(axis=0)
                kept = ~gaps[:, np.append(present, [True] * rows.weighted).astype(bool)].any(axis=1)
            weights = kept * (1.0 if weights is None else weights)
            mean = T.T @ (weights / (weights.sum() or 1))
            own = Spread(int(kept.sum()), weights.sum(), mean, squared_deviations(T, mean, weights), present)
            total = join([total, own]) if T.shape[0] else total
    return total


def _nothing(present: Array) -> Spread:
    return Spread(0, 0.0, np.zeros(len(present)), np.zeros(len(present)), present)


def join(parts: list[Spread]) -> Spread:
    present = np.logical_or.reduce([part.present for part in parts])
    parts = [part for part in parts if np.array_equal(part.present, present)] or [_nothing(present)]
    weight, base = sum(part.weight for part in parts), max(parts, key=lambda part: part.weight).mean
    mean = base + sum(part.weight / (weight or 1) * (part.mean - base) for part in parts)
    squares = np.sum([part.squares + part.weight * np.square(np.abs(part.mean - mean)) for part in parts], axis=0)
    return Spread(sum(part.rows for part in parts), weight, mean, squares, present)


def incomplete_columns(chunks: Iterator[Chunk], rows: Rows) -> Array:
    """For samples in columns: those that lack a feature which others have."""
    found = np.zeros(rows.width, bool)
    for chunk in chunks:
        for _, _, gaps in rows.of(chunk):
            if gaps is not None:
                found |= gaps[~gaps.all(axis=1)].any(axis=0)
    return found


def of_rows(chunks: Iterator[Chunk], rows: Rows, shares: Array, X: Array) -> Array:
    """For samples in columns. For each row: its product with X, its mean, divisor and variance; NaN if it is empty."""
    parts = [np.empty((0, X.shape[1] + 3), X.dtype)]
    for chunk in chunks:
        for T, _, gaps in rows._replace(shares=None).of(chunk):
            parts.append(np.column_stack([times(T, X), *row_scales(T, shares)]))
            if gaps is not None:
                parts[-1][gaps.all(axis=1)] = np.nan
    return np.concatenate(parts)
