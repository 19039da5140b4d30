"""Exact principal components of a matrix with more features than samples, in two reads of its adjoint.

There a feature is a row, so centring and scaling it need nothing from other chunks. With the prepared X^H = Q R
and R sqrt(w) = U S V^H, the components are (Q U)^H and the scores R^H U.

Any R with R^H R = X X^H will do. For single-precision data, that Gram matrix in double precision gives one whose
singular values are off by under the data's eps of the largest, at less than half the work.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._core import Projection, Running, running, svd
from .._inputs import Problem
from .._jobs import Passes, Request, require_room, suits_gram
from .._kernels import Array, Gram, adjoint, column_norms, eps, one_blas_thread, working_dtype
from .._kernels.arrays import aligned_empty
from .._kernels.centring import Tile
from .._methods.tree import Group
from .._reads import BadEntryError, Chunk, add_up
from .._sketch import SketchSpec
from . import affine, components
from .components import Components
from .pca_result import Analysis
from .preparation import Piece, Preparation, Scaling, incomplete, weights_in_memory

# Centring a triangle anew may shrink it by this factor, and so lose a digit. Beyond that the data are read again.
_MOST_CANCELLED = 8

# The root of a weight, or a singular value, is faint under this share of the largest.
_FAINT = 1e-3


def analyze(problem: Problem, k: int | None, preparation: Preparation, progress: bool) -> Analysis:
    X = problem.A
    n, m = X.shape
    weights = weights_in_memory(problem, preparation)
    most = k or n
    require_room(32 * most * m, f"{most:,} components of {m:,} features take", "Ask for fewer, such as k={}.", most)
    passes = Passes(Request("X", X, SketchSpec.default(n), transposed=True, method="tree"), progress)

    kept = ~np.isnan(weights)
    preparation = keeping(preparation, weights, kept, k, m)
    by_gram = suits_gram(n, k, sparse=False) and eps(working_dtype(X.dtype)) > eps(float)
    compress = _by_gram if by_gram else _by_tree
    R, lacking = compress(passes, preparation)
    if (kept & lacking).any():  # the means, and any deviations, must be those of the samples that stay
        kept &= ~lacking
        preparation = keeping(preparation, weights, kept, k, m)
        mended = None if preparation.scale or (by_gram and preparation.center) else _centred_anew(R, preparation)
        R = compress(passes, preparation).R if mended is None else mended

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
    found = found.filling(features.mean.conj(), preparation)
    # R^H U is off by eps s[0] / root for a sample, or by eps s[0] / s of its size for a component, whichever is less.
    if roots[kept].min() < _FAINT * roots.max() and s[k - 1] <= _FAINT * s[0]:
        return Analysis(found, scores=read_scores(X, found, weights), sources=[X])
    scores = np.where(kept[:, None], adjoint(R) @ U[:, :k] * components.phases(vectors), np.nan)
    return Analysis(found, scores=da.from_array(scores.astype(working_dtype(X.dtype)), name=False), sources=[X])


def _centred_anew(R: Array, preparation: Preparation) -> Array | None:
    """R about the mean of the samples that stay. None if the others had pulled it so far away that digits are lost."""
    shares = preparation.shares
    assert shares is not None
    if not preparation.center:
        return R
    centred = R - (R @ shares)[:, None]
    before, after = (components.norm(column_norms(own * np.sqrt(shares))) for own in (R, centred))
    return centred if before <= _MOST_CANCELLED * after else None


def read_scores(X: da.Array, found: Components, weights: Array) -> da.Array:
    """The scores from one more read, lazily. A sample without a weight was dropped, so it has NaN."""
    scores = affine.apply({"X": X}, found.projection())
    if not (dropped := np.isnan(weights)).any():
        return scores
    return da.where(da.from_array(dropped[:, None], (scores.chunks[0], 1)), scores.dtype.type(np.nan), scores)


def keeping(preparation: Preparation, weights: Array, kept: Array, k: int | None, m: int) -> Preparation:
    """The preparation for the `kept` samples alone. It is an error if they are too few."""
    weights = np.where(kept, weights, 0)
    components.count(k, int(kept.sum()) if weights.any() else 0, m)
    return preparation._replace(shares=weights / weights.sum())


class _FeatureRows(NamedTuple):
    """Each field has a row for each feature."""

    values: Array
    mean: Array
    shift: Array
    divisor: Array
    present: Array


def _prepared(chunks: Iterable[Chunk], preparation: Preparation) -> Iterator[tuple[Piece, _FeatureRows]]:
    """Each piece, and its features centred and scaled. Their values overwrite those of the piece before."""
    buffer = np.empty((0, 0))
    for piece, present in preparation.features(chunks, dense=True):
        if len(buffer) < len(piece.values):
            buffer = aligned_empty(piece.values.shape, piece.values.dtype)
        yield piece, _features_of(piece, present, preparation, buffer[: len(piece.values)])


def _features_of(piece: Piece, present: Array, preparation: Preparation, out: Array) -> _FeatureRows:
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
            rest = np.subtract(rest, step[:, None], out=out)
            if piece.gaps is not None:
                rest[piece.gaps] = 0
    deviation = column_norms((rest * np.sqrt(shares)).T) if preparation.scale else np.ones(len(mean))
    scaling = preparation.scaling(mean, deviation)
    if preparation.scale or not preparation.center:
        np.divide(rest if preparation.center else piece.values, scaling.divisor[:, None], out=out)
    return _FeatureRows(out, mean, scaling.shift, scaling.divisor, present)


def _tiles(chunks: Iterable[Chunk], preparation: Preparation, lacking: Array) -> Iterator[tuple[int, Array]]:
    """The prepared tiles. The samples that lack a feature which others have are marked in `lacking`."""
    for piece, rows in _prepared(chunks, preparation):
        if piece.gaps is not None:
            lacking[incomplete(piece.gaps.T)] = True
        yield piece.row, rows.values


class _SampleFactor(NamedTuple):
    R: Array
    lacking: Array


class _SampleGram(NamedTuple):
    G: Array
    lacking: Array


class _SampleTriangle(NamedTuple):
    triangle: Running | Projection
    lacking: Array


def _by_gram(passes: Passes, preparation: Preparation) -> _SampleFactor:
    n = passes.width
    nbytes = n * n * passes.dtype.itemsize
    G, lacking = passes.reduce("gram", _gram, preparation, n, passes.dtype, join=_added, nbytes=nbytes)
    norms = np.sqrt(G.diagonal().real)  # each sample then has an error in proportion to its own size
    divisor = np.where(norms > 0, norms, 1)
    with one_blas_thread():
        values, V = np.linalg.eigh(G / divisor / divisor[:, None], UPLO="U")
    return _SampleFactor(np.sqrt(np.maximum(values, 0))[:, None] * adjoint(V) * norms, lacking)


def _gram(chunks: Iterator[Chunk], preparation: Preparation, n: int, dtype: np.dtype) -> _SampleGram:
    gram = Gram(n, dtype)
    lacking = np.zeros(n, bool)
    for _, tile in _tiles(chunks, preparation, lacking):
        gram.add(tile)
    return _SampleGram(gram.upper(), lacking)


def _added(parts: list[_SampleGram]) -> _SampleGram:
    return _SampleGram(add_up([part.G for part in parts]), np.logical_or.reduce([part.lacking for part in parts]))


def _by_tree(passes: Passes, preparation: Preparation) -> _SampleFactor:
    triangle, lacking = passes.merge(_add_group, preparation, passes.margin, merge=_merge)
    return _SampleFactor(running.closed(triangle).R, lacking)


def _add_group(
    group: Group, preparation: Preparation, margin: float, before: _SampleTriangle | None = None
) -> _SampleTriangle:
    n = group.width
    lacking = np.zeros(n, bool) if before is None else before.lacking.copy()
    triangle = running.extended(
        before and before.triangle,
        running.starts(None if before else _sample(group, preparation), n, margin),
        lambda: (Tile(tile) for _, tile in _tiles(group.chunks, preparation, lacking)),
        margin,
        lambda: group.project(lambda: _tiles(group.chunks, preparation, lacking), n, n),
    )
    return _SampleTriangle(triangle, lacking)


def _sample(group: Group, preparation: Preparation) -> Array | None:
    with suppress(BadEntryError):  # the read of all rows will say where it is
        if few := group.sampled(group.width):
            return np.concatenate([rows.values.copy() for _, rows in _prepared(few.chunks, preparation)])
    return None


def _merge(parts: list[_SampleTriangle]) -> _SampleTriangle:
    lacking = np.logical_or.reduce([part.lacking for part in parts])
    return _SampleTriangle(running.merge([part.triangle for part in parts]), lacking)


def _of_features(chunks: Iterator[Chunk], preparation: Preparation, M: Array) -> _FeatureRows:
    """The prepared features, with their values multiplied by M."""
    parts = [_FeatureRows(M[:0], np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))]
    parts += [rows._replace(values=rows.values @ M) for _, rows in _prepared(chunks, preparation)]
    return _stacked(parts)


def _stacked(parts: list[_FeatureRows]) -> _FeatureRows:
    return _FeatureRows(*map(np.concatenate, zip(*parts, strict=True)))
