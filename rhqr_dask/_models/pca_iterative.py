"""A few principal components by the iterative method. It never forms the centred matrix, so sparse data stay sparse."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._inputs import Problem
from .._jobs import Passes, Request
from .._kernels import Array, column_norms, column_scale
from .._linalg.iterative import Stopping, iterate, normal_product
from .._methods import products
from .._methods.products import Scaled, blanked, moments, shifted
from .._reads import Chunk
from .._sketch import SketchSpec
from . import components, pca_means
from .components import Components
from .pca_result import Analysis
from .pca_wide import keeping, read_scores
from .preparation import Preparation, Scaling, columns_beside, incomplete, present_in_any, weights_in_memory


class _Statistics(NamedTuple):
    """The mean and deviation of each feature over some samples, with their number and total weight."""

    rows: int
    weight: float
    mean: Array
    deviation: Array
    present: Array


class _Prepared:
    """The scaling of the features that are present, and the size of the matrix that it gives."""

    def __init__(self, statistics: _Statistics, preparation: Preparation) -> None:
        mean = statistics.mean[statistics.present]
        deviation = statistics.deviation[statistics.present]
        self.divisor = preparation.scaling(mean, deviation).divisor
        # Without centring this leaves -0.0 for a negative mean, which the checksums of stored results include.
        self._scaling = Scaling(mean * preparation.center, self.divisor)
        self._statistics = statistics
        self._preparation = preparation
        spread = np.sqrt(statistics.weight) * components.norm(deviation / self.divisor)
        level = np.sqrt(statistics.weight) * components.norm(mean / self.divisor)
        self._norm = spread if preparation.center else float(np.hypot(spread, level))
        self.unit = float(column_scale(np.array([[self._norm]]), np.float64)[0])
        """A power of two that brings the Frobenius norm near 1, so that its square stays in range."""
        self.cancelling = min(level, 10 * self._norm) * self.unit if preparation.center else 0
        """How much may cancel in a product, in those units."""

    def components(self, V: Array, s: Array) -> Components:
        present = self._statistics.present
        vectors = components.orthonormal_rows(V[present])
        found = Components.of(vectors, s / self.unit, self._norm, self._scaling, present, self._statistics.rows)
        return found.filling(self._statistics.mean, self._preparation)


# Samples in rows


def analyze_tall(problem: Problem, k: int, preparation: Preparation, stopping: Stopping, progress: bool) -> Analysis:
    m = problem.A.shape[1]
    request = Request("X", problem.A, SketchSpec.default(m), method="iterative", k=k)
    passes = Passes(request, progress, columns_beside(problem))
    preparation = preparation._replace(weighted=problem.weights is not None)
    if preparation.fills:
        means = pca_means.read(passes, preparation, deviations=True)
        statistics = _Statistics(means.rows, means.weight, means.mean, means.deviation, means.present)
        preparation = preparation._replace(fill=means.mean)
    else:
        statistics = passes.reduce("means", _of_columns, preparation, m, join=_join)
    present = statistics.present
    components.count(k, statistics.rows if statistics.weight else 0, int(present.sum()))
    prepared = _Prepared(statistics, preparation)
    factor = np.nan_to_num(components.spread(prepared.unit / prepared.divisor, present))[:, None]
    shift = statistics.mean if preparation.center else None

    def product(X: Array) -> Array:
        return factor * normal_product(passes, factor * X, _samples, preparation, present, shift=shift)

    s, V, convergence = iterate(passes, product, k, stopping, prepared.cancelling)
    return Analysis.after(passes, prepared.components(V, s), convergence)


def _of_columns(chunks: Iterator[Chunk], preparation: Preparation, m: int) -> _Statistics:
    total = _nothing(np.zeros(m, bool))
    for piece in preparation.pieces(chunks):
        if rows := piece.values.shape[0]:
            present = np.ones(m, bool) if piece.gaps is None else ~piece.gaps[:, :m].all(axis=0)
            kept = np.ones(rows, bool) if piece.gaps is None else ~incomplete(piece.gaps, present)
            # The products apply the root of each weight twice.
            weights = kept * (1.0 if piece.weights is None else np.square(np.sqrt(piece.weights)))
            mean, deviation = moments(piece.values, weights / (weights.sum() or 1), axis=0)
            total = _join([total, _Statistics(int(kept.sum()), weights.sum(), mean, deviation, present)])
    return total


def _nothing(present: Array) -> _Statistics:
    return _Statistics(0, 0.0, np.zeros(len(present)), np.zeros(len(present)), present)


def _join(parts: list[_Statistics]) -> _Statistics:
    present = present_in_any([part.present for part in parts])
    parts = [part for part in parts if np.array_equal(part.present, present)] or [_nothing(present)]
    weight = sum(part.weight for part in parts)
    shares = np.array([part.weight / (weight or 1) for part in parts])
    base = max(parts, key=lambda part: part.weight).mean
    offsets = np.array([part.mean - base for part in parts])
    within_and_between = np.concatenate([[part.deviation for part in parts], offsets - shares @ offsets])
    deviation = column_norms(within_and_between * np.sqrt(np.tile(shares, 2))[:, None])
    return _Statistics(sum(part.rows for part in parts), weight, base + shares @ offsets, deviation, present)


def _samples(chunks: Iterator[Chunk], preparation: Preparation, present: Array) -> Iterator[Scaled]:
    for piece in preparation.pieces(chunks):
        weights = piece.weights_without(None if piece.gaps is None else incomplete(piece.gaps, present))
        yield Scaled(blanked(piece.values, weights, 0), None if weights is None else np.sqrt(weights))


# Samples in columns


def analyze_wide(problem: Problem, k: int, preparation: Preparation, stopping: Stopping, progress: bool) -> Analysis:
    """Iterate on the samples. With T = X^H, the prepared matrix is diag(f) T P sqrt(w), where P centres."""
    X = problem.A
    n, m = X.shape
    given = weights_in_memory(problem, preparation)
    passes = Passes(Request("X", X, SketchSpec.default(n), transposed=True, method="iterative", k=k), progress)
    kept = ~np.isnan(given)
    if preparation.drop:
        kept &= ~passes.reduce("gaps", _lacking, preparation, n, join=np.logical_or.reduce)
    preparation = keeping(preparation, given, kept, k, m)
    weights = np.where(kept, given, 0)
    shares = weights / weights.sum()
    features = passes.reduce("means", _of_rows, preparation, join=_stacked)
    statistics = features._replace(rows=int(kept.sum()), weight=weights.sum())
    components.count(k, n, int(statistics.present.sum()))
    prepared = _Prepared(statistics, preparation)
    roots = prepared.unit * np.sqrt(weights)[:, None]

    def centred(V: Array) -> Array:
        return roots * V - np.outer(shares, (roots * V).sum(axis=0)) if preparation.center else roots * V

    def product(V: Array) -> Array:
        Z = normal_product(passes, centred(V), _features, preparation)
        return roots * (Z - shares @ Z if preparation.center else Z)

    s, V, convergence = iterate(passes, product, k, stopping, prepared.cancelling)
    V = np.ascontiguousarray(centred(V), passes.dtype)
    vectors = passes.reduce("components", _features_times, V, preparation._replace(scale=False), join=np.concatenate)
    vectors[statistics.present] /= prepared.divisor[:, None]
    found = prepared.components(vectors, s)
    return Analysis(found, convergence, read_scores(X, found, given), [X])


def _lacking(chunks: Iterator[Chunk], preparation: Preparation, n: int) -> Array:
    """The samples that lack a feature which others have."""
    lacking = [incomplete(piece.gaps.T) for piece in preparation.pieces(chunks) if piece.gaps is not None]
    return np.logical_or.reduce([np.zeros(n, bool), *lacking])


def _of_rows(chunks: Iterator[Chunk], preparation: Preparation) -> _Statistics:
    assert preparation.shares is not None
    parts = [_nothing(np.empty(0, bool))]
    for piece, present in preparation.features(chunks):
        mean, deviation = moments(piece.values, preparation.shares, axis=1)
        parts.append(_Statistics(0, 0.0, mean.conj(), deviation, present))
    return _stacked(parts)


def _stacked(parts: list[_Statistics]) -> _Statistics:
    """Join the statistics of several runs of features. The caller fills in `rows` and `weight`."""
    arrays = zip(*((part.mean, part.deviation, part.present) for part in parts), strict=True)
    return _Statistics(0, 0.0, *map(np.concatenate, arrays))


def _features(chunks: Iterator[Chunk], preparation: Preparation) -> Iterator[Scaled]:
    """The prepared features, as rows. P centres them anyway; centring full rows here too spares cancellation."""
    shares = preparation.shares
    assert shares is not None
    for piece, _ in preparation.features(chunks):
        T = blanked(piece.values, shares, 1)
        factors = 1 / preparation.scaling(*moments(T, shares, axis=1)).divisor if preparation.scale else None
        yield Scaled(shifted(T, T @ shares, axis=1).values if preparation.center else T, factors)


def _features_times(chunks: Iterator[Chunk], V: Array, preparation: Preparation) -> Array:
    return np.concatenate([V[:0], *(products.times(piece.values, V) for piece in _features(chunks, preparation))])
