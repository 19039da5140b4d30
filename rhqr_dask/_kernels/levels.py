"""Loops over rows that belong to levels or clusters. Each costs the same for any number of those.

`codes` has a row for each categorical column, with the level of each sample. The levels of all columns are numbered
through. An empty `weights` stands for ones, and a sample of weight 0 is never looked at.
"""

import numpy as np

from .arrays import Array, read_only
from .jit import compiled, compiled_sums
from .keys import AHEAD
from .vectors import prefetch

_ONES = np.empty(0)


def _operand(weights: Array | None) -> Array:
    return read_only(_ONES if weights is None else np.ascontiguousarray(weights, float))


class LevelSums:
    """For each level, the sum of weight * [1, values - shift].

    The sums are compensated: a column that is constant within a level must leave only a few eps of itself.
    """

    def __init__(self, levels: int, shift: Array) -> None:
        self._shift = read_only(shift)
        self._sums = np.zeros((levels, 2, 1 + len(shift)), shift.dtype)

    def add(self, values: Array, codes: Array, weights: Array | None) -> None:
        _add_by_level(self._sums, read_only(values), self._shift, read_only(codes), _operand(weights))

    def total(self) -> Array:
        return self._sums[:, 0] - self._sums[:, 1]


@compiled
def _add_by_level(sums: Array, values: Array, shift: Array, codes: Array, weights: Array) -> None:
    for own in codes:
        for i in range(len(values)):
            weight = weights[i] if len(weights) else 1.0
            if weight:
                level = np.uint64(own[i])
                term = weight - sums[level, 1, 0]
                total = sums[level, 0, 0] + term
                sums[level, 1, 0] = (total - sums[level, 0, 0]) - term
                sums[level, 0, 0] = total
                for j in range(len(shift)):
                    term = weight * (values[i, j] - shift[j]) - sums[level, 1, j + 1]
                    total = sums[level, 0, j + 1] + term
                    sums[level, 1, j + 1] = (total - sums[level, 0, j + 1]) - term
                    sums[level, 0, j + 1] = total


def crossed(one: Array, other: Array, shape: tuple[int, int], weights: Array | None) -> Array:
    """The weight of each pair of levels, for codes that count from 0 in each of two columns."""
    sums = np.zeros((*shape, 2))
    _add_crossed(sums, one, other, _operand(weights))
    return sums[..., 0] - sums[..., 1]


@compiled
def _add_crossed(sums: Array, one: Array, other: Array, weights: Array) -> None:
    for i in range(len(one)):
        if weight := (weights[i] if len(weights) else 1.0):
            a, b = one[i], other[i]
            term = weight - sums[a, b, 1]
            total = sums[a, b, 0] + term
            sums[a, b, 1] = (total - sums[a, b, 0]) - term
            sums[a, b, 0] = total


def less_effects(out: Array, values: Array, shift: Array, effects: Array, codes: Array) -> Array:
    """values - shift, less the rows of `effects` for each sample's levels, in the top of `out`."""
    out = out[: len(values)]
    _less_effects(out, read_only(values), read_only(shift), read_only(effects), read_only(codes))
    return out


@compiled
def _less_effects(out: Array, values: Array, shift: Array, effects: Array, codes: Array) -> None:
    for i in range(len(values)):
        for j in range(len(shift)):
            out[i, j] = values[i, j] - shift[j]
    for own in codes:
        for i in range(len(values)):
            level = np.uint64(own[i])
            for j in range(len(shift)):
                out[i, j] -= effects[level, j]


def scored(rows: Array, coef: Array, units: Array, probe: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """For rows [X y] and their residuals r = (y - [1 X] coef^T) * units: weights * r, and two sums.

    Those tell data apart. They are [1 X y]^H W [1 X] probe, and r^H W r for each column of r.
    """
    scores = np.zeros((len(rows), len(coef)), rows.dtype)
    probed = np.zeros(1 + rows.shape[1], rows.dtype)
    squares = np.zeros(len(coef))
    _score(scores, probed, squares, rows, *map(read_only, (coef, units, probe)), _operand(weights))
    return scores, probed, squares


@compiled_sums
def _score(
    scores: Array, probed: Array, squares: Array, rows: Array, coef: Array, units: Array, probe: Array, weights: Array
) -> None:
    m = len(probe) - 1
    for i in range(len(rows)):
        weight = weights[i] if len(weights) else 1.0
        if not weight:
            rows[i] = 0
            continue
        along = probe[0]
        for j in range(m):
            along += rows[i, j] * probe[j + 1]
        along *= weight
        probed[0] += along
        for j in range(rows.shape[1]):
            probed[j + 1] += rows[i, j].conjugate() * along
        for k in range(len(coef)):
            fitted = coef[k, 0]
            for j in range(m):
                fitted += rows[i, j] * coef[k, j + 1]
            residual = (rows[i, m + k] - fitted) * units[k]
            scores[i, k] = score = weight * residual
            squares[k] += (score * residual.conjugate()).real


@compiled
def add_scores(sums: Array, clusters: Array, rows: Array, m: int, scores: Array) -> None:
    """To the row of `sums` for each sample's cluster, add [1, its first m values] times each conjugate score."""
    width = sums.shape[1]
    for i in range(len(clusters)):
        if i + AHEAD < len(clusters):
            for j in range(0, min(width + 7, 64), 8):
                prefetch(sums, clusters[i + AHEAD], min(j, width - 1))
        cluster = np.uint64(clusters[i])
        for k in range(scores.shape[1]):
            score = scores[i, k].conjugate()
            first = np.uint64(k * (m + 1))
            sums[cluster, first] += score
            for j in range(m):
                sums[cluster, first + np.uint64(j + 1)] += score * rows[i, j]


@compiled
def add_rows(sums: Array, places: Array, rows: Array) -> None:
    """sums[places] += rows, without a copy."""
    for i in range(len(places)):
        if i + AHEAD < len(places):
            for j in range(0, min(rows.shape[1] + 7, 64), 8):
                prefetch(sums, places[i + AHEAD], min(j, rows.shape[1] - 1))
        place = np.uint64(places[i])
        for j in range(rows.shape[1]):
            sums[place, j] += rows[i, j]


def weight_facts(weights: Array) -> tuple[int, float, int]:
    """Of the positive weights: their number, their sum, and the sum of their binary exponents."""
    return _weight_facts(read_only(weights))


@compiled_sums
def _weight_facts(weights: Array) -> tuple[int, float, int]:
    count, total, exponents = 0, 0.0, 0
    for weight in weights:
        positive = weight > 0
        count += positive
        total += weight
        exponents += ((np.float64(weight).view(np.int64) >> 52) - 1023) * positive
    return count, total, exponents
