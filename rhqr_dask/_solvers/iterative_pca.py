"""A few principal components by the iterative method. The mean is taken out of the products, never of the data."""

from __future__ import annotations

import numpy as np

from .._core import components
from .._core.block_krylov import Convergence
from .._core.components import Components
from .._core.factorizations import householder_qr
from .._inputs import Problem
from .._kernels.arrays import Array, adjoint, eps
from .._methods import affine, statistics
from .._methods.products import Rows
from .gathering import Options, sample_weights, side_by_side
from .iterative import Reads, Stopping
from .principal import Scores, projection_on


def tall(problem: Problem, options: Options, stopping: Stopping) -> tuple[Components, Scores, Convergence]:
    arrays, m, weighted = side_by_side(problem, "X"), problem.A.shape[1], problem.weights is not None
    reads = Reads(arrays, options.k or 0, options.progress)
    rows = Rows(m, weighted, np.zeros(m + weighted, bool) if options.drop else None)
    count, weight, mean, squares, present = reads("means", statistics.of_columns, rows, join=statistics.join)
    k = components.count(options.k, count if weight else 0, int(present.sum()))
    rows = rows._replace(needed=np.append(present, [True] * weighted).astype(bool)) if options.drop else rows
    deviations = np.sqrt(squares / weight)
    divisor = np.where(deviations > 64 * eps(float) * np.abs(mean), deviations, 1) if options.scale else np.ones(m)
    factor, shift = (present / divisor)[:, None], mean * options.center

    def product(X: Array) -> Array:
        Z, total = reads.normal_product(rows, factor * X, shift @ (factor * X))
        return factor * (Z - np.outer(shift.conj(), total))

    size = np.sqrt(weight) * components.norm(factor * mean[:, None])
    s, V, convergence = reads.triplets(product, k, stopping, 0, size * options.center)
    vectors = adjoint(householder_qr(V[present])[0])
    total = np.hypot(components.norm(factor * np.sqrt(squares)[:, None]), size * (not options.center))
    fields = vectors / components.phases(vectors)[:, None], shift[present], divisor[present]
    vectors, shift, divisor = (components.spread(values, present) for values in fields)
    found = Components(vectors, s, total, shift, divisor, count)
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
    k = components.count(options.k, int(kept.sum()) if weights.any() else 0, X.shape[1])
    shares, roots = weights / weights.sum(), np.sqrt(weights)[:, None]
    rows = rows._replace(shares=shares if options.scale else None)

    def centred(V: Array) -> Array:
        return roots * V - np.outer(shares, (roots * V).sum(axis=0)) * options.center

    def product(V: Array) -> Array:
        Z, _ = reads.normal_product(rows, centred(V))
        return roots * (Z - shares @ Z * options.center)

    def features(V: Array) -> tuple[Array, Array, Array, Array, Array]:
        table = reads(
            "components", statistics.of_rows, rows, shares, np.ascontiguousarray(V, reads.dtype), join=np.concatenate
        )
        present = ~np.isnan(table[:, -1])
        mean, divisor, variance = table[present, -3:].T
        divisor = divisor.real if options.scale else np.ones(len(mean))
        return table[present, :-3] / divisor[:, None], mean, divisor, variance.real, present

    _, mean, divisor, variance, present = features(np.empty((n, 0)))
    k, size = (
        components.count(k, n, int(present.sum())),
        np.sqrt(weights.sum()) * components.norm((mean / divisor)[:, None]),
    )
    s, V, convergence = reads.triplets(product, k, stopping, 0, size * options.center)
    vectors = adjoint(householder_qr(features(centred(V))[0])[0])
    total = np.hypot(np.sqrt(weights.sum() * np.sum(variance / divisor**2)), size * (not options.center))
    fields = vectors / components.phases(vectors)[:, None], mean.conj() * options.center, divisor
    vectors, mean, divisor = (components.spread(values, present) for values in fields)
    found = Components(vectors, s, total, mean, divisor, int(kept.sum()))
    return found, Scores(affine.apply({"X": X}, projection_on(found)), None, [X]), convergence
