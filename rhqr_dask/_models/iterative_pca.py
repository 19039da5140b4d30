"""A few principal components by the iterative method, which never forms the centred matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.block_krylov import Convergence
from .._core.factorizations import householder_qr
from .._inputs import Problem
from .._kernels.arrays import Array, adjoint, column_scale
from .._linalg.iterative import Reads, Stopping
from .._methods.products import Rows
from . import affine, components, statistics
from .components import Components
from .gathering import Options, sample_weights, side_by_side
from .principal import Scores, projection_on


class _Treated(NamedTuple):
    """What is known of (X - shift) / divisor before iterating, for the features that are present."""

    shift: Array
    divisor: Array
    total: float
    unit: float
    """A power of two that brings the total near 1, so that its square stays in range."""
    size: float
    """How much may cancel in a product, in those units."""

    @classmethod
    def of(cls, mean: Array, deviation: Array, weight: float, options: Options) -> _Treated:
        divisor = components.deviation_scale(deviation, mean) if options.scale else np.ones(len(mean))
        spread, level = (np.sqrt(weight) * components.norm((part / divisor)[:, None]) for part in (deviation, mean))
        total = spread if options.center else float(np.hypot(spread, level))
        unit = float(column_scale(np.array([[total]]), np.float64)[0])
        return cls(mean * options.center, divisor, total, unit, min(level, 10 * total) * unit * options.center)

    def components(self, V: Array, s: Array, present: Array, rows: int) -> Components:
        vectors = adjoint(householder_qr(V[present])[0])
        fields = vectors / components.phases(vectors)[:, None], self.shift, self.divisor
        vectors, shift, divisor = (components.spread(values, present) for values in fields)
        return Components(vectors, s / self.unit, self.total, shift, divisor, rows)


def tall(problem: Problem, options: Options, stopping: Stopping) -> tuple[Components, Scores, Convergence]:
    arrays, m, weighted = side_by_side(problem, "X"), problem.A.shape[1], problem.weights is not None
    reads = Reads(arrays, options.k or 0, options.progress)
    rows = Rows(m, weighted, np.zeros(m + weighted, bool) if options.drop else None)
    count, weight, mean, deviation, present = reads("means", statistics.of_columns, rows, join=statistics.join)
    k = components.count(options.k, count if weight else 0, int(present.sum()))
    rows = rows._replace(needed=np.append(present, [True] * weighted).astype(bool)) if options.drop else rows
    treated = _Treated.of(mean[present], deviation[present], weight, options)
    factor = np.nan_to_num(components.spread(treated.unit / treated.divisor, present))[:, None]

    def product(X: Array) -> Array:
        return factor * reads.normal_product(rows, factor * X, mean if options.center else None)

    s, V, convergence = reads.triplets(product, k, stopping, 0, treated.size)
    found = treated.components(V, s, present, count)
    assert reads.ledger is not None
    scores = affine.apply(arrays, projection_on(found), reads.ledger)
    return found, Scores(scores, None, list(arrays.values()), reads.ledger), convergence


def wide(problem: Problem, options: Options, stopping: Stopping) -> tuple[Components, Scores, Convergence]:
    """It iterates on the samples. With T = X^H, the treated matrix is diag(f) T P sqrt(w), where P centres."""
    X, weights = problem.A, sample_weights(problem, options.drop)
    reads, n = Reads({"X": X}, options.k or 0, options.progress), len(X)
    rows, kept = Rows(n, needed=np.zeros(n, bool) if options.drop else None), ~np.isnan(weights)
    if options.drop:
        kept &= ~reads("gaps", statistics.incomplete_columns, rows, join=np.logical_or.reduce)
    weights = np.where(kept, weights, 0)
    components.count(options.k, int(kept.sum()) if weights.any() else 0, X.shape[1])
    rows = rows._replace(shares=(shares := weights / weights.sum()))
    table = reads("means", statistics.of_rows, rows, join=np.concatenate)
    present = ~np.isnan(table[:, 0])
    k = components.count(options.k, n, int(present.sum()))
    treated = _Treated.of(table[present, 0].conj(), table[present, 1].real, weights.sum(), options)
    rows, roots = rows._replace(center=options.center), treated.unit * np.sqrt(weights)[:, None]

    def centred(V: Array) -> Array:
        return np.ascontiguousarray(roots * V - np.outer(shares, (roots * V).sum(axis=0)) * options.center, reads.dtype)

    def product(V: Array) -> Array:
        Z = reads.normal_product(rows._replace(scale=options.scale), centred(V))
        return roots * (Z - shares @ Z * options.center)

    s, V, convergence = reads.triplets(product, k, stopping, 0, treated.size)
    vectors = reads("components", statistics.rows_times, rows, centred(V), join=np.concatenate)
    vectors[present] /= treated.divisor[:, None]
    found = treated.components(vectors, s, present, int(kept.sum()))
    return found, Scores(affine.apply({"X": X}, projection_on(found)), None, [X]), convergence
