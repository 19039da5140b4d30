"""Exact principal components of a matrix with more features than samples, in two reads of its adjoint.

There a feature is a row, so centring and scaling it need nothing from other chunks. With the prepared X^H = Q R
and R sqrt(w) = U S V^H, the components are (Q U)^H and the scores R^H U.
"""

from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._core import Projection, least_squares, svd
from .._inputs import Problem
from .._jobs import Passes, Request, require_room
from .._kernels import Array, adjoint, column_norms, one_blas_thread, working_dtype
from .._methods.tree import Group
from .._reads import Chunk
from .._sketch import SketchSpec
from . import components
from .components import Components
from .pca_result import Analysis
from .preparation import Piece, Preparation, Scaling, incomplete, weights_in_memory


def analyze(problem: Problem, k: int | None, preparation: Preparation, progress: bool) -> Analysis:
    X = problem.A
    n, m = X.shape
    weights = weights_in_memory(problem, preparation)
    most = k or n
    require_room(32 * most * m, f"{most:,} components of {m:,} features take", "Ask for fewer, such as k={}.", most)
    passes = Passes(Request("X", X, SketchSpec.default(n), transposed=True, method="tree"), progress)

    kept = ~np.isnan(weights)
    preparation = keeping(preparation, weights, kept, k, m)
    triangle, lacking = passes.merge(_of_group, preparation, merge=_merge)
    R = triangle.R
    if (kept & lacking).any():  # the means, and any deviations, must be those of the samples that stay
        kept &= ~lacking
        preparation = keeping(preparation, weights, kept, k, m)
        if preparation.scale:
            R = passes.merge(_of_group, preparation, merge=_merge).triangle.R
        elif preparation.center:
            R = R - (R @ preparation.shares)[:, None]

    rows = int(kept.sum())
    roots = np.sqrt(np.where(kept, weights, 0))
    with one_blas_thread():
        U, s, Vh = svd(R * roots)
    M = roots[:, None] * adjoint(Vh[: components.count(k, rows, m)])
    features = passes.reduce("components", _of_features, preparation, M, join=_stacked)
    present = features.present
    k = components.count(k, rows, int(present.sum()))
    vectors = components.orthonormal_rows(features.values[present, :k])
    scaling = Scaling(features.shift[present].conj(), features.divisor[present])
    found = Components.of(vectors, s[:k], components.norm(s), scaling, present, rows)
    scores = np.where(lacking[:, None], np.nan, adjoint(R) @ U[:, :k] * components.phases(vectors))
    return Analysis(found, scores=da.from_array(scores.astype(working_dtype(X.dtype)), name=False), sources=[X])


def keeping(preparation: Preparation, weights: Array, kept: Array, k: int | None, m: int) -> Preparation:
    """The preparation for the `kept` samples alone. It is an error if they are too few."""
    weights = np.where(kept, weights, 0)
    components.count(k, int(kept.sum()) if weights.any() else 0, m)
    return preparation._replace(shares=weights / weights.sum())


class _FeatureRows(NamedTuple):
    """Each field has a row for each feature."""

    values: Array
    shift: Array
    divisor: Array
    present: Array


def _prepared(piece: Piece, preparation: Preparation) -> _FeatureRows:
    """Centre and scale each feature, which is a row here, over the samples in which it has no gap."""
    shares = preparation.shares
    assert shares is not None
    mean = np.zeros(len(piece.values), piece.values.dtype)
    rest = piece.values
    weight = 1 if piece.gaps is None else np.maximum(~piece.gaps @ shares, np.finfo(float).tiny)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(2):  # the second round takes out the rounding error of the first
            step = rest @ shares / weight
            mean = mean + step
            rest = rest - step[:, None]
            if piece.gaps is not None:
                rest[piece.gaps] = 0
    deviation = column_norms((rest * np.sqrt(shares)).T) if preparation.scale else np.ones(len(mean))
    scaling = preparation.scaling(mean, deviation)
    values = (rest if preparation.center else piece.values) / scaling.divisor[:, None]
    return _FeatureRows(values, scaling.shift, scaling.divisor, piece.rows_with_values())


class _SampleTriangle(NamedTuple):
    triangle: Projection
    lacking: Array  # the samples that lack a feature which others have


def _of_group(group: Group, preparation: Preparation) -> _SampleTriangle:
    lacking = np.zeros(group.width, bool)

    def tiles() -> Iterator[tuple[int, Array]]:
        for piece in preparation.pieces(group.chunks, dense=True):
            if piece.gaps is not None:
                lacking[incomplete(piece.gaps.T)] = True
            yield piece.row, _prepared(piece, preparation).values

    return _SampleTriangle(group.project(tiles, group.width, group.width), lacking)


def _merge(parts: list[_SampleTriangle]) -> _SampleTriangle:
    lacking = np.logical_or.reduce([part.lacking for part in parts])
    return _SampleTriangle(least_squares.merge([part.triangle for part in parts]), lacking)


def _of_features(chunks: Iterator[Chunk], preparation: Preparation, M: Array) -> _FeatureRows:
    """The prepared features, with their values multiplied by M."""
    parts = [_FeatureRows(M[:0], np.empty(0), np.empty(0), np.empty(0, bool))]
    for piece in preparation.pieces(chunks, dense=True):
        rows = _prepared(piece, preparation)
        parts.append(rows._replace(values=rows.values @ M))
    return _stacked(parts)


def _stacked(parts: list[_FeatureRows]) -> _FeatureRows:
    return _FeatureRows(*map(np.concatenate, zip(*parts, strict=True)))
