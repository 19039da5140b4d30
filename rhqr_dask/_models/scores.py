"""The tasks of the read for robust errors. They sum the scores of the rows, as `_core/sandwich.py` describes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from dask.utils import format_bytes

from .._core import running
from .._core.crossings import Crossings, spans
from .._core.sandwich import Checks, Design
from .._inputs import Labels
from .._jobs.memory import Room
from .._kernels import CarefulGram, adjoint
from .._kernels.arrays import Array, aligned_empty, tile_rows
from .._kernels.centring import Tile
from .._kernels.keys import Numbering
from .._kernels.levels import LevelSums, add_rows, add_scores, less_effects, scored
from .._methods.tree import Group
from .._reads import Chunk
from .factors import Factor, sizes_of
from .preparation import Preparation
from .samples import Coded, Samples

# The scores of so many rows are held for their levels, before those of one cluster and level are added up.
_HELD_ROWS = 2**23


class Scoring(NamedTuple):
    """What each task needs to score its rows."""

    design: Design
    preparation: Preparation
    m: int  # how many columns of A are read
    present: Array  # for each of those and each response, whether a gap in it drops the row
    columns: Array  # those that the design takes
    labels: Sequence[int | str]  # the names of the categorical columns that are read
    factors: Sequence[Factor]  # the first of those, which the design takes
    room: Room

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of responses, of columns in [1 X], and of levels."""
        return (*self.design.coef.shape, len(self.design.effects))  # type: ignore[return-value]


class Meat(NamedTuple):
    """The middle of the sandwich, with a first axis for the responses, and what shows that the rows are the fit's."""

    M: Array
    checks: Checks
    clusters: int | None = None


class _Scored(NamedTuple):
    within: slice
    X: Array  # [X y], as for the Design
    scores: Array
    codes: Array
    dropped: Array | None


class _Scorer:
    """Scores chunks, and keeps their Checks."""

    def __init__(self, scoring: Scoring) -> None:
        self._scoring = scoring
        count, width, _ = scoring.shape
        self.checks = Checks(0, np.zeros(width + count, scoring.design.coef.dtype), np.zeros(count))
        self._buffer = np.empty((0, 0))

    def tiles(self, chunk: Chunk) -> Iterator[_Scored]:
        """Each may overwrite the one before."""
        scoring = self._scoring
        design, columns, factors = scoring.design, scoring.columns, scoring.factors
        group = Group(iter([chunk]))
        labels = Coded.of(group, scoring.labels)
        samples = Samples(group, scoring.preparation, scoring.m, scoring.present, labels)
        codes = _among(factors, labels)
        every = np.array_equal(columns, np.arange(len(scoring.present)))
        probed, squares = np.zeros_like(self.checks.probed), np.zeros_like(self.checks.squares)
        for within, values, weights, dropped in samples.rows():
            if len(self._buffer) < len(values):
                self._buffer = aligned_empty((len(values), len(columns)), design.coef.dtype)
            own = _without_unseen(codes[:, within], weights, factors, labels, within)
            X = less_effects(self._buffer, values if every else values[:, columns], design.shift, design.effects, own)
            scores, along, residuals = scored(X, design.coef, design.units, design.probe, weights)
            probed += along
            squares += residuals
            yield _Scored(within, X, scores, own, dropped)
        self.checks = _total([self.checks, Checks(samples.kept, probed, squares)])


def _total(parts: Sequence[Checks]) -> Checks:
    return Checks(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


def _among(factors: Sequence[Factor], labels: Coded) -> Array:
    """The level of each row among those of all the `factors`, or -1 for a gap or a level that they lack."""
    codes = np.empty((len(factors), labels.codes.shape[1]), np.int32)
    for j, span in enumerate(spans(sizes_of(factors))):
        places = np.append(factors[j].places(labels.factors[j].levels), -1)
        codes[j] = np.where(places < 0, -1, span.start + places).astype(np.int32)[labels.codes[j]]
    return codes


def _without_unseen(
    codes: Array, weights: Array | None, factors: Sequence[Factor], labels: Coded, within: slice
) -> Array:
    """Only a row without weight may lack a level. It gets the first."""
    if codes.min(initial=0) == 0:
        return codes
    if len(unseen := np.argwhere((codes < 0) & (weights is None or weights > 0))):
        j, row = unseen[0]
        level = labels.factors[j].levels[labels.codes[j, within][row]]
        raise other_data(f"its column {factors[j].name!r} has the level {level!r}, which they did not have")
    return np.maximum(codes, np.array([span.start for span in spans(sizes_of(factors))], np.int32)[:, None])


def other_data(sign: str) -> ValueError:
    """The error for rows that are not the fitted ones. `sign` says how that shows."""
    return ValueError(
        f"These are not the rows that were fitted: {sign}. robust needs all of them once more, in any order, with the "
        "same b and weights. If the data have changed, summarize them again."
    )


class ByRow(NamedTuple):
    """The Gram matrix of the scores of single rows. Each block has a first axis for the responses."""

    checks: Checks
    YY: Array
    DX: Array  # with [1 X] in place of Y
    DD: Array


@np.errstate(over="ignore", invalid="ignore")  # only other data overflow, and the Checks refuse those
def sum_by_row(chunks: Iterator[Chunk], scoring: Scoring) -> ByRow:
    count, width, levels = scoring.shape
    design = scoring.design
    scorer = _Scorer(scoring)
    origin = np.zeros(width - 1, design.coef.dtype)
    sizes = sizes_of(scoring.factors)
    by_level = [LevelSums(levels, origin) for _ in range(count if levels else 0)]
    DD = np.zeros((count, levels, levels))

    def squared() -> Iterator[tuple[Array, Array]]:
        """Tiles of X, with their squared scores. Those of the levels are summed on the way."""
        for chunk in chunks:
            held = []
            for tile in scorer.tiles(chunk):
                squares = (tile.scores * tile.scores.conj()).real
                for j, sums in enumerate(by_level):
                    sums.add(tile.X[:, : width - 1], tile.codes, squares[:, j])
                held += [(tile.codes, squares.T)] if len(sizes) > 1 else []
                yield tile.X[:, : width - 1], squares
            if held:
                codes, squares = (np.hstack(own) for own in zip(*held, strict=True))
                every = range(len(sizes))
                for j in range(count):
                    DD[j] += Crossings.of(np.zeros(levels), codes, sizes, squares[j]).block(every, every)

    if count == 1:
        YY = running.gram_in(design.frame, (Tile(X, origin, squares[:, 0]) for X, squares in squared()))[None]
    else:
        YY = np.zeros((count, width, width), origin.dtype)
        for X, squares in squared():
            _add_weighted_grams(YY, design.in_frame(np.hstack([np.ones((len(X), 1)), X])), squares)
    DX = np.array([sums.total() for sums in by_level], origin.dtype).reshape(count, levels, width)
    DD[:, range(levels), range(levels)] = DX[:, :, 0].real
    return ByRow(scorer.checks, YY, DX, DD)


def _add_weighted_grams(grams: Array, Y: Array, weights: Array) -> None:
    """Y^H diag(w) Y for each column w of the weights, in as few products as can be."""
    if len(grams) < Y.shape[1]:
        for j, gram in enumerate(grams):
            gram += adjoint(Y) @ (weights[:, j, None] * Y)
    else:
        for j in range(Y.shape[1]):
            grams[:, j] += weights.T @ (Y[:, j, None].conj() * Y)


def join_by_row(parts: Sequence[ByRow]) -> ByRow:
    checks, *blocks = zip(*parts, strict=True)
    return ByRow(_total(checks), *map(sum, blocks))  # type: ignore[arg-type]


@np.errstate(over="ignore", invalid="ignore")
def finish_by_row(total: ByRow, scoring: Scoring) -> Meat:
    DY = scoring.design.in_frame(total.DX.reshape(-1, total.DX.shape[-1])).reshape(total.DX.shape)
    return Meat(scoring.design.meat(total.YY, DY, total.DD), total.checks)


class ByCluster(NamedTuple):
    """The scores of each cluster, with those of all responses side by side."""

    checks: Checks
    keys: Array
    X: Array  # in the columns [1 X]
    D: scipy.sparse.csr_array
    scoring: Scoring


class _Clusters:
    """Sums for each cluster, in the order in which the clusters come."""

    def __init__(self, scoring: Scoring) -> None:
        count, width, levels = scoring.shape
        self._scoring = scoring
        self._numbering = Numbering()
        self.X = np.zeros((1, count * width), scoring.design.coef.dtype)
        self._D = scipy.sparse.csr_array((1, count * levels), dtype=self.X.dtype)
        self._held: list[tuple[Array, Array, Array]] = []

    def places(self, keys: Array) -> Array:
        """The row of each key, for which there is then room."""
        known = self._numbering.count
        places = self._numbering.numbers(keys)
        count = self._numbering.count
        room = self._scoring.room
        # A task holds its own sums and those that it merges, with room for more. An entry of D takes about 16 bytes.
        nbytes = 4 * (count * self.X[0].nbytes + 16 * self._D.nnz)
        if nbytes > room.nbytes:
            raise MemoryError(
                f"cluster has at least {count:,} clusters, whose sums take {format_bytes(nbytes)}, but {room.where} "
                f"has room for {format_bytes(int(room.nbytes))}. Use more memory, fewer columns or larger clusters. "
                "If each row is a cluster of its own, pass none."
            )
        if count > len(self.X):
            # Rows that are never written take no memory.
            before, self.X = self.X, np.zeros((4 * count, self.X.shape[1]), self.X.dtype)
            self.X[:known] = before[:known]
        return places

    def add_to_levels(self, places: Array, columns: Array, scores: Array) -> None:
        self._held.append((places, columns, scores))
        if sum(len(own[0]) for own in self._held) > max(_HELD_ROWS, self._D.nnz):
            self._settle()

    def _settle(self) -> None:
        if self._D.shape[1]:
            self._D.resize((max(self._numbering.count, 1), self._D.shape[1]))
        if self._held:
            places, columns, scores = map(np.concatenate, zip(*self._held, strict=True))
            self._D += scipy.sparse.csr_array((scores, (places, columns)), self._D.shape)
        self._held = []

    def total(self, checks: Checks) -> ByCluster:
        self._settle()
        return ByCluster(checks, self._numbering.keys, self.X[: self._numbering.count], self._D, self._scoring)


def sum_by_cluster(chunks: Iterator[Chunk], scoring: Scoring) -> ByCluster:
    count, width, levels = scoring.shape
    scorer = _Scorer(scoring)
    clusters = _Clusters(scoring)
    for chunk in chunks:
        keys, gaps = Labels.of(chunk.beside[-1]).keys()
        for within, X, scores, codes, dropped in scorer.tiles(chunk):
            kept = slice(None) if dropped is None else ~dropped
            if gaps is not None and gaps[within][kept].any():
                raise ValueError(
                    "cluster has a gap in a row that was fitted. Give such rows a cluster, as with fillna, or leave "
                    "them out of the summary too."
                )
            places = clusters.places(keys[within][kept])
            add_scores(clusters.X, places, X[kept], width - 1, scores[kept])
            for own in codes:
                for j in range(count):
                    clusters.add_to_levels(places, j * levels + own[kept], scores[kept, j].conj())
    return clusters.total(scorer.checks)


def join_by_cluster(parts: Sequence[ByCluster]) -> ByCluster:
    if len(parts) == 1:
        return parts[0]
    clusters = _Clusters(parts[0].scoring)
    for part in parts:
        places = clusters.places(part.keys)
        add_rows(clusters.X, places, part.X)
        if part.D.nnz:
            entries = part.D.tocoo()
            clusters.add_to_levels(places[entries.row], entries.col, entries.data)
    return clusters.total(_total([part.checks for part in parts]))


@np.errstate(over="ignore", invalid="ignore")
def finish_by_cluster(total: ByCluster, scoring: Scoring) -> Meat:
    count, width, levels = scoring.shape
    design = scoring.design
    YY, DY, DD = (np.zeros((count, *own), total.X.dtype) for own in ((width, width), (levels, width), (levels, levels)))
    for j in range(count if len(total.keys) else 0):
        X = total.X[:, j * width : (j + 1) * width]
        YY[j] = running.gram_in(design.frame, Tile(X).cut(tile_rows(width, X.dtype)))
        if levels:
            D = total.D[:, j * levels : (j + 1) * levels] if count > 1 else total.D
            DY[j] = design.in_frame(D.conj().T @ X)
            (gram := CarefulGram(levels, X.dtype)).add(D)
            DD[j] = gram.total()
    return Meat(design.meat(YY, DY, DD), total.checks, len(total.keys))
