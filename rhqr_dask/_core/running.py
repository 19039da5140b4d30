"""A least-squares problem that takes in rows at the cost of one triangular solve and one Gram matrix.

The rows of [A b] are summed in a guessed Frame, and each addition is checked as `guessing.py` describes. That check
takes m^3 / 3 flops, and nothing else of that order is done between the guess and the Projection.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from .._kernels import Gram, PairwiseSum, blas, substitute, times_triangle
from .._kernels.arrays import Array, adjoint, aligned_empty, column_scale, eps, narrow, tile_rows
from .._kernels.centring import Tile
from .._kernels.few_columns import MOST_COLUMNS, NarrowGram
from . import guessing, least_squares
from .guessing import checked_root, guessed_root, root, solved_adjoint
from .least_squares import PRECISE_COLUMNS, Projection, Sums, combine_norms, floored_triangle, signed_root

# A sum of squares under this may have lost terms to underflow.
_FAINT = 2.0**-600

# What rounding may leave of a dependent column, as a share of it. Equal terms, as in dummies, cost hundreds of eps.
_NOISE = 2.0**-43

# Added to the squares of such a remainder, as a share of them, so that a root exists. It moves the data by eps / 8.
_LIFT = 2.0**-24

# A triangle with a pivot under this, in a column of size 1, is too nearly singular to be its own frame.
_LEAST_PIVOT = 2.0**-24


class Frame(NamedTuple):
    """A diag(scale[:m]) = Y U and b diag(scale[m:]) = Y y + r, where U has a unit diagonal. None is the identity."""

    scale: Array
    U: Array | None
    y: Array
    empty: Array  # the columns that were zero in the rows that it was guessed from, so that their scale is unknown

    @classmethod
    def of(cls, T: Array, t: Array, scale: Array, empty: Array) -> Self:
        """For scaled rows whose triangle is about [T t]."""
        pivots = T.diagonal()[:, None]
        return cls(scale, np.ascontiguousarray(T / pivots), t / pivots, empty)

    @classmethod
    def by_householder(cls, rows: Array, m: int, scale: Array, empty: Array) -> Self:
        """For scaled rows of any rank. What is left of a dependent column is noise, so no other is fitted to it."""
        T, t = floored_triangle(rows, m, rows.dtype)
        dependent = T.diagonal().real <= _NOISE * np.linalg.norm(T, axis=0)
        T[dependent] = np.eye(m)[dependent]
        t[dependent] = 0
        return cls.of(T, t, scale, empty)


class Running(NamedTuple):
    """The sums of Y and r over the rows so far. `norms` are residuals that were split off before."""

    frame: Frame
    sums: Sums | None
    norms: Array

    def grown(self, tiles: Iterable[Tile], margin: float) -> "Running | None":
        """With these rows too, or None if the frame does not suit them."""
        frame = self.frame
        seen = np.zeros(len(frame.empty), bool)
        with np.errstate(all="ignore"):
            sums = _sum(_watching(tiles, frame.empty, seen), frame)
            total = self._replace(sums=sums if self.sums is None else Sums(*map(np.add, self.sums, sums)))
            underflows = (total._squares[frame.empty[seen]] < _FAINT).any()
            return total if not underflows and total._is_sound(margin) else None

    @property
    def _squares(self) -> Array:
        """Those of each column of Y, and then of r."""
        assert self.sums
        return np.concatenate([self.sums.gram.diagonal().real, self.sums.squares])

    def _data_squares(self) -> Array:
        """Those of each scaled column of A and b, to within a small factor if the sums are sound."""
        _, U, y, _ = self.frame
        of_y, of_r = np.split(self._squares, [len(y)])
        return np.concatenate([of_y if U is None else _squares_of(of_y, U), of_r + _squares_of(of_y, y)])

    def _idle(self, data_squares: Array) -> Array:
        """The columns of Y that add no more than rounding errors to any column of the data, as dependent ones do."""
        _, U, y, _ = self.frame
        m = len(y)
        squares = self._squares[:m]
        limits = _NOISE**2 * data_squares
        idle = squares <= limits[:m]
        shares = np.hstack([np.zeros((idle.sum(), m)) if U is None else U[idle], y[idle]])
        idle[idle] = (squares[idle, None] * np.abs(shares) ** 2 <= limits).all(axis=1)
        return idle

    def _diagonal(self, idle: Array, lift: float) -> Array:
        squares = self._squares[: len(idle)]
        return np.where(idle & (squares < _FAINT), 1, squares * (1 + lift * idle))

    def _is_sound(self, margin: float) -> bool:
        """Whether Y is well conditioned, but for its idle columns, and r is nearly least or all but zero."""
        assert self.sums
        G, inner, squares = self.sums
        if not np.isfinite(data_squares := self._data_squares()).all():
            return False
        if (idle := self._idle(data_squares)).any():
            np.fill_diagonal(G := G.copy(), self._diagonal(idle, 1))
        if (C := checked_root(G, margin)) is None:
            return False
        cosines = (inner / np.sqrt(G.diagonal().real)[:, None] / np.sqrt(squares)).astype(C.dtype)
        explained = np.square(np.abs(solved_adjoint(C, cosines))).sum(axis=0)
        exact = squares <= guessing.FINE * eps(float) * data_squares[len(G) :]
        return bool((exact | (explained <= 1 - margin)).all())

    def closed(self) -> Projection:
        """The triangle of sums that have passed the check."""
        assert self.sums
        scale, U, y, _ = self.frame
        G, inner, squares = self.sums
        m = len(G)
        idle = self._idle(self._data_squares())
        C = root(G, self._diagonal(idle, _LIFT))
        assert C is not None
        step = solved_adjoint(C, inner)
        C[idle & (self._squares[:m] < _FAINT)] = 0
        left = signed_root(squares - np.square(np.abs(step)).sum(axis=0))
        y = C @ y + step
        R = C if U is None else times_triangle(C, U)
        with np.errstate(over="ignore", invalid="ignore"):
            norms = combine_norms([self.norms, left / scale[m:]])
            return Projection(narrow(R / scale[:m], R.dtype), narrow(y / scale[m:], y.dtype, "The fit of b"), norms)


def _squares_of(squares: Array, M: Array) -> Array:
    """Those of the columns of Y M, if the columns of Y are orthogonal and have these."""
    return np.einsum("i,ij,ij->j", squares, M, M.conj()).real


def closed(rows: Running | Projection) -> Projection:
    return rows.closed() if isinstance(rows, Running) else rows


def starts(sample: Array | None, m: int, margin: float) -> Iterator[Running]:
    """Empty sums in the frames that are worth trying for rows like these, the cheapest first."""
    if sample is None or not np.isfinite(sample).all():
        return
    count = sample.shape[1] - m
    scale = column_scale(sample, float)
    empty = np.flatnonzero(~sample.any(axis=0))
    # Nearly all single-precision data pass as they are. An exact fit does not, so b is guessed where that is cheap.
    as_they_are = margin == guessing.COARSE and (not count or m > PRECISE_COLUMNS)
    if as_they_are:
        yield Running(Frame(scale, None, np.zeros((m, count), sample.dtype), empty), None, np.zeros(count))
    # Without a b, a frame without a solve would be the one that has just failed. An infinite margin rules it out.
    frame = _guessed(sample * scale, m, scale, empty, np.inf if as_they_are and not count else 2 * margin)
    del sample  # or it would stay in memory while the rows are summed
    yield Running(frame, None, np.zeros(count))


def frame_of(rows: Array, margin: float) -> Frame:
    """A frame for the data that these few rows stand for, such as those of its triangle."""
    scale = column_scale(rows, float)
    return _guessed(rows * scale, rows.shape[1], scale, np.flatnonzero(~rows.any(axis=0)), margin)


def gram_in(frame: Frame, tiles: Iterable[Tile]) -> Array:
    """Y^H Y, in full."""
    upper = np.triu(_sum(tiles, frame).gram)
    return upper + adjoint(np.triu(upper, 1))


def _guessed(rows: Array, m: int, scale: Array, empty: Array, margin: float) -> Frame:
    """A frame for scaled rows. It needs no solve if they pass the check with this margin as they are."""
    G = np.zeros((m, m), rows.dtype)
    blas.add_gram(G, rows[:, :m])
    zero = empty[empty < m]
    G[zero, zero] = 1
    if (T := guessed_root(G)) is None:
        return Frame.by_householder(rows, m, scale, empty)
    t = solved_adjoint(T, adjoint(rows[:, :m]) @ rows[:, m:])
    if margin < 1 and checked_root(G, margin) is not None:
        return Frame(scale, None, scipy.linalg.solve_triangular(T, t, check_finite=False) if t.size else t, empty)
    return Frame.of(T, t, scale, empty)


def resumed(before: Running | Projection) -> Running:
    """Sums to go on from. A triangle is their frame."""
    if isinstance(before, Running):
        return before
    m, count = before.y.shape
    rows = np.hstack([before.R, before.y])
    scale = column_scale(rows, float)
    empty = np.flatnonzero(~rows.any(axis=0))
    T, t = np.split(scaled := rows * scale, [m], axis=1)
    pivots = np.abs(T.diagonal())
    zero = ~(T.any(axis=0) | scaled.any(axis=1))
    if (zero | (pivots > _LEAST_PIVOT)).all():
        sums = Sums(np.diag(pivots**2).astype(T.dtype), np.zeros_like(t), np.zeros(count))
        return Running(Frame.of(T + np.diag(zero), t, scale, empty), sums, before.norms)
    frame = Frame.by_householder(scaled, m, scale, empty)
    return Running(frame, _sum([Tile(rows)], frame), before.norms)


def extended(
    before: Running | Projection | None,
    guesses: Iterable[Running],
    tiles: Callable[[], Iterable[Tile]],
    margin: float,
    sketched: Callable[[], Projection],
) -> Running | Projection:
    """The rows `before`, and more. They are tried in that frame or else in the `guesses`, and last of all sketched."""
    for start in guesses if before is None else [resumed(before)]:
        if total := start.grown(tiles(), margin):
            return total
    return sketched() if before is None else merge([before, sketched()])


def merge(parts: Sequence[Running | Projection]) -> Projection:
    """The Projection of the rows of all parts. Where m^3 flops matter, the others are tried as rows of the first."""
    first, *others = map(closed, parts)
    if others and len(first.R) > PRECISE_COLUMNS:
        tiles = (Tile(np.hstack([part.R, part.y])) for part in others)
        if total := resumed(first).grown(tiles, guessing.FINE):
            return total._replace(norms=combine_norms([part.norms for part in (first, *others)])).closed()
    return least_squares.merge([first, *others])


def _watching(tiles: Iterable[Tile], columns: Array, seen: Array) -> Iterator[Tile]:
    """The same tiles. `seen` notes which of these columns have an entry that is not zero."""
    for tile in tiles:
        if not seen.all():
            seen |= tile.has_entries(columns)
        yield tile


def _sum(tiles: Iterable[Tile], frame: Frame) -> Sums:
    few = len(frame.scale) <= MOST_COLUMNS and frame.y.dtype.kind != "c"
    return (_sum_in_one_loop if few else _sum_by_blas)(tiles, frame)


def _sum_in_one_loop(tiles: Iterable[Tile], frame: Frame) -> Sums:
    scale, U, y, _ = frame
    m, count = y.shape
    whole = np.block([[np.eye(m) if U is None else U, y], [np.zeros((count, m)), np.eye(count)]])
    gram = NarrowGram(scale, whole, m if U is None else 0)
    for tile in tiles:
        gram.add(tile)
    G = gram.upper()
    return Sums(G[:m, :m].copy(), G[:m, m:].copy(), G.diagonal()[m:].copy())


def _sum_by_blas(tiles: Iterable[Tile], frame: Frame) -> Sums:
    scale, U, y, _ = frame
    m, count = y.shape
    y = np.ascontiguousarray(y)
    gram = Gram(m, y.dtype)
    inner = PairwiseSum((m, count), y.dtype)
    squares = PairwiseSum((count,), float)
    buffer = aligned_empty((tile_rows(m + count, y.dtype), m + count), y.dtype)
    for tile in (part for whole in tiles for part in whole.cut(len(buffer))):
        Y, r = np.split(tile.write(buffer, scale), [m], axis=1)
        if U is not None:
            substitute(Y, U)
        gram.add(Y)
        if count:
            r = r - Y @ y
            inner.add(adjoint(adjoint(r) @ Y).copy())
            squares.add(np.square(np.abs(r)).sum(axis=0))
    return Sums(gram.upper(), inner.total(), squares.total())
