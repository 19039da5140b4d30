"""The arithmetic that measures a factorization, in double precision: sums over tiles, and the figures they give."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, Gram, adjoint, column_scale, double, times
from .._kernels.arrays import aligned_empty, as_real
from .._reads import Chunk, add_up, join_blocks
from .._sketch import Part, Psi, SketchSpec, join_parts


class Figures(NamedTuple):
    """The fields of `Diagnostics`, which defines them."""

    cond: float
    backward_error: float | None
    orthogonality_loss: float
    sketch_orthogonality_loss: float | None


class RowSums(NamedTuple):
    """What consecutive rows add to the figures."""

    gram: Array
    misfit: Array  # the squared norms of the scaled columns of W - Q R
    size: Array  # and of W
    sketch: Part | None  # of Q under one Psi; with a Psi per chunk, `bottom` is the Gram matrix of the sketches


class Rows(NamedTuple):
    """One chunk of Q."""

    number: int
    start: int
    height: int
    tiles: Iterable[tuple[int, Array]]  # in double precision, each with its first row within the chunk


class Sketching(NamedTuple):
    """How Q is sketched: by `psi`, or if that is None, by a Psi for each chunk."""

    spec: SketchSpec
    psi: Psi | None

    def part(self, chunks: Iterable[Rows], k: int, dtype: np.dtype) -> Part:
        """What these chunks of k columns add to the sketch."""
        if k == 1:
            return self._part_of_one_column(chunks, dtype)
        if self.psi is not None:
            return self.psi.part(((own.start + row, tile) for own in chunks for row, tile in own.tiles), k, dtype)
        G = np.zeros((k, k), dtype)
        for own in chunks:
            G += _gram_of(self.spec.psi(own.height, own.number).of_tiles(own.tiles, k, dtype))
        return Part(G[:0], G)

    def _part_of_one_column(self, chunks: Iterable[Rows], dtype: np.dtype) -> Part:
        """It is taken twice. Alone it is sketched in longer running sums, whose rounding would pass for a loss."""
        twice = (own._replace(tiles=((row, tile.repeat(2, axis=1)) for row, tile in own.tiles)) for own in chunks)
        top, bottom = self.part(twice, 2, dtype)
        if bottom is not None:
            bottom = bottom[:1, :1] if self.psi is None else bottom[:, :1]
        return Part(top[:, :1], bottom)

    def gram(self, part: Part) -> Array:
        """(Psi Q)^H Psi Q, from the part of all rows."""
        if self.psi is not None:
            return _gram_of(self.psi.finish(part))
        assert part.bottom is not None
        return part.bottom


class Gauge:
    """Adds up tiles. A tile of W goes to `before`, which copies it, and then its rows of Q go to `after`."""

    def __init__(self, R: Array) -> None:
        self.k, m = R.shape
        self.dtype = double(R.dtype)
        self._scale = column_scale(R, np.float64)
        self._R = times(R * self._scale, self.dtype)
        self._zero_columns = np.flatnonzero(~R.any(axis=0))
        self._gram = Gram(self.k, self.dtype)
        self._misfit = np.zeros(m)
        self._size = np.zeros(m)
        self._buffers: dict[str, Array] = {}
        self._W: Array | None = None

    def before(self, tile: Array) -> None:
        W = self._buffer("W", tile.shape, np.result_type(tile.dtype, self.dtype))
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(tile, self._scale, out=W)
            # R gives no scale for these. Any entry in them is missed in full, however small its square would be.
            W[:, self._zero_columns] = tile[:, self._zero_columns] != 0
            self._size += _column_squares(W)
        self._W = W

    def after(self, tile: Array) -> Array:
        """Returns the tile in double precision, which the next one may overwrite."""
        Q = tile
        if tile.dtype != self.dtype:
            Q = self._buffer("Q", tile.shape, self.dtype)
            Q[...] = tile
        with np.errstate(over="ignore", invalid="ignore"):
            self._gram.add(Q)
            if (W := self._W) is not None:
                product = self._buffer("QR", W.shape, self.dtype)
                self._R.apply(Q, product)
                W -= product
                self._misfit += _column_squares(W)
        return Q

    def sums(self, sketch: Part | None) -> RowSums:
        """Ends the accumulation."""
        with np.errstate(over="ignore", invalid="ignore"):
            return RowSums(self._gram.total(), self._misfit, self._size, sketch)

    def _buffer(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < shape[0] or buffer.dtype != dtype:
            buffer = self._buffers[name] = aligned_empty(shape, dtype)
        return buffer[: shape[0]]


def _column_squares(X: Array) -> Array:
    parts = as_real(X)
    squares = np.einsum("ij,ij->j", parts, parts)
    return squares[::2] + squares[1::2] if X.dtype.kind == "c" else squares


def _gram_of(Z: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return adjoint(Z) @ Z


def measure(chunks: Iterable[Chunk], R: Array, sketching: Sketching | None) -> RowSums:
    """The sums of chunks of Q, which may have those of W beside them."""
    gauge = Gauge(R)

    def tiles(chunk: Chunk) -> Iterator[tuple[int, Array]]:
        for row, tile in chunk.tiles(0):
            if blocks := [block[row : row + len(tile)] for block in chunk.beside]:
                gauge.before(join_blocks(blocks, np.result_type(gauge.dtype, *(block.dtype for block in blocks))))
            yield row, gauge.after(tile)

    rows = (Rows(chunk.index, chunk.start or 0, chunk.rows, tiles(chunk)) for chunk in chunks)
    if sketching:
        return gauge.sums(sketching.part(rows, gauge.k, gauge.dtype))
    for own in rows:
        for _ in own.tiles:  # each passes through the gauge
            pass
    return gauge.sums(None)


def join_sums(parts: Sequence[RowSums]) -> RowSums:
    """The sums of consecutive runs of rows, added in their order."""
    sketches = [part.sketch for part in parts if part.sketch is not None]
    with np.errstate(over="ignore", invalid="ignore"):
        gram = add_up([part.gram for part in parts])
        misfit = add_up([part.misfit for part in parts])
        size = add_up([part.size for part in parts])
    return RowSums(gram, misfit, size, join_parts(sketches) if sketches else None)


def figures_of(sums: RowSums, sketching: Sketching | None, compared: bool) -> Figures:
    """The figures, from the sums of all rows. `compared` says whether they had a W."""
    with np.errstate(divide="ignore", invalid="ignore"):
        error = float(np.sqrt(np.where(sums.misfit == 0, 0, sums.misfit / sums.size)).max(initial=0))
    sketch_loss = None
    if sketching and sums.sketch:
        sketch_loss = _distance_from_identity(sketching.gram(sums.sketch))
    return Figures(_cond(sums.gram), error if compared else None, _distance_from_identity(sums.gram), sketch_loss)


def _cond(G: Array) -> float:
    if not np.isfinite(G).all():
        return math.nan
    values = np.linalg.eigvalsh(G).tolist() or [1]
    return math.sqrt(values[-1] / values[0]) if values[0] > 0 else math.inf


def _distance_from_identity(G: Array) -> float:
    if not np.isfinite(G).all():
        return math.nan
    return float(np.abs(np.linalg.eigvalsh(G - np.eye(len(G)))).max(initial=0))
