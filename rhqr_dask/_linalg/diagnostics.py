"""Measuring a factorization in one read, in double precision."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import dask.array as da
import numpy as np

from .._jobs import Grid, Tabulated
from .._kernels import Array, Gram, adjoint, column_scale, double, eps
from .._methods.embedding import Embedding
from .._reads import Chunk, Graph, Ledger, Reader, add_up, join_blocks, lazily, now, whole
from .._sketch import Part, Psi, SketchSpec, join_parts


class _Figures(NamedTuple):
    cond: float
    """The condition number of Q."""
    backward_error: float | None
    """The largest |w_j - Q r_j| / |w_j|; None without a W to compare with."""
    orthogonality_loss: float
    """|Q^H Q - I|."""
    sketch_orthogonality_loss: float
    """|(Psi Q)^H Psi Q - I|."""


class Diagnostics(Tabulated, _Figures):
    """A named tuple of four figures, in the 2-norm. It prints each beside its promise, and `ok` says if all hold."""

    _basis = ""
    _bounds: tuple[float | None, ...] = (None,) * 4

    @classmethod
    def _of(cls, figures: _Figures, basis: str, dtype: np.dtype, m: int) -> Self:
        # The bound on orthogonality is promised up to 1000 columns, and grows like sqrt(m) beyond.
        rounding = 300 * eps(dtype) * math.sqrt(max(m / 1000, 1))
        losses = (rounding if basis == name else None for name in ("orthonormal", "sketch-orthonormal"))
        result = cls(*figures)
        result._basis = basis
        result._bounds = (4, 100 * eps(dtype), *losses)
        return result

    @property
    def ok(self) -> bool:
        return "FAILED" not in map(_verdict, self, self._bounds)

    def _grids(self) -> list[Grid]:
        rows = [
            [name, "" if value is None else f"{value:.3g}", f"<= {bound:.2g}" if bound else "", _verdict(value, bound)]
            for name, value, bound in zip(self._fields, self, self._bounds, strict=True)
        ]
        title = f"Diagnostics for basis={self._basis!r}" if self._basis else "Diagnostics"
        return [Grid(title, [["", "measured", "promised", "verdict"], *rows])]


def _verdict(value: float | None, bound: float | None) -> str:
    if bound is None or value is None:
        return "not promised" if bound is None else "no source"
    return "ok" if value <= bound else "FAILED"


class _Measured(NamedTuple):
    gram: Array
    squares: Array  # of the scaled columns of W - Q R and of W
    sketch: Part  # of Q under one Psi; with a Psi per chunk, `bottom` is the Gram matrix of the sketches


def diagnose(
    W: da.Array | None, Q: da.Array, R: da.Array, record: da.Array, embedding: Embedding, basis: str, progress: bool
) -> Diagnostics:
    graph = Graph(inputs=[Q, R, record] if W is None else [Q, R, record, W])
    reader = Reader.of(graph, {"Q": Q})
    reader = reader if W is None else reader.beside(W)
    reader.take_sizes(lazily(Ledger, whole(record)))
    spec = embedding.spec
    psi = None if embedding.per_chunk else reader.psi(spec)
    sums = reader.reduce("measure", _measure, whole(R), spec, psi, join=_join, nbytes=reader.sketch_bytes(spec))
    (figures,) = now(graph, graph.add("diagnostics", _finish, sums, psi, W is not None), progress=progress)
    return Diagnostics._of(figures, basis, Q.dtype, R.shape[1])


def _measure(chunks: Iterator[Chunk], R: Array, spec: SketchSpec, psi: Psi | None) -> _Measured:
    k, m = R.shape
    dtype = double(R.dtype)
    scale = column_scale(R, np.float64)
    R = R * scale
    gram = Gram(k, dtype)
    squares = np.zeros((2, m))

    def tiles(chunk: Chunk, start: int) -> Iterator[tuple[int, Array]]:
        for row, tile in chunk.tiles(0):
            Q = tile.astype(dtype, copy=False)
            gram.add(Q)
            if chunk.beside:
                blocks = [block[row : row + len(Q)] for block in chunk.beside]
                W = join_blocks(blocks, np.result_type(dtype, *(block.dtype for block in blocks))) * scale
                squares[...] += np.linalg.norm([W - Q @ R, W], axis=1) ** 2
            yield start + row, Q

    if psi is not None:
        sketch = psi.part((tile for chunk in chunks for tile in tiles(chunk, chunk.start or 0)), k, dtype)
    else:
        G = np.zeros((k, k), dtype)
        for chunk in chunks:
            own = spec.psi(chunk.rows, chunk.index)
            Z = own.of_tiles(tiles(chunk, 0), k, dtype)
            G += adjoint(Z) @ Z
        sketch = Part(G[:0], G)
    return _Measured(gram.total(), squares, sketch)


def _join(sums: list[_Measured]) -> _Measured:
    grams, squares, sketches = zip(*sums, strict=True)
    return _Measured(add_up(grams), add_up(squares), join_parts(sketches))


def _distance_from_identity(G: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(G - np.eye(len(G)))).max(initial=0))


def _finish(sums: _Measured, psi: Psi | None, compared: bool) -> _Figures:
    Z = None if psi is None else psi.finish(sums.sketch)
    sketch_gram = sums.sketch.bottom if Z is None else adjoint(Z) @ Z
    assert sketch_gram is not None
    values = np.linalg.eigvalsh(sums.gram) if sums.gram.size else np.ones(1)
    cond = float(np.sqrt(values[-1] / values[0])) if values[0] > 0 else np.inf
    residual, size = sums.squares
    with np.errstate(divide="ignore", invalid="ignore"):
        error = float(np.sqrt(np.where(residual == 0, 0, residual / size)).max(initial=0))
    losses = _distance_from_identity(sums.gram), _distance_from_identity(sketch_gram)
    return _Figures(cond, error if compared else None, *losses)
