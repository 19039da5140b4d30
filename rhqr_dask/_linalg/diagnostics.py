"""Measuring a factorization in one read, in double precision."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._jobs.display import html_grid, text_grid
from .._kernels.arrays import Array, adjoint, column_scale, double, eps
from .._kernels.sums import Gram
from .._methods.embedding import Embedding
from .._reads.blocks import join_blocks
from .._reads.chunk import Chunk
from .._reads.execute import now
from .._reads.graph import Graph, whole
from .._reads.reader import Reader
from .._reads.tasks import add_up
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


class Diagnostics(_Figures):
    """A named tuple of four figures, in the 2-norm. It prints each beside its promise, and `ok` says if all hold."""

    _basis = ""
    _bounds: tuple[float | None, ...] = (None,) * 4

    def _promised(self, basis: str, dtype: np.dtype, m: int) -> Diagnostics:
        # The bound on orthogonality is promised up to 1000 columns, and grows like sqrt(m) beyond.
        rounding = 300 * eps(dtype) * math.sqrt(max(m / 1000, 1))
        losses = (rounding if basis == name else None for name in ("orthonormal", "sketch-orthonormal"))
        self._basis, self._bounds = basis, (4, 100 * eps(dtype), *losses)
        return self

    @property
    def ok(self) -> bool:
        return all(
            value <= bound for value, bound in zip(self, self._bounds, strict=True) if value is not None and bound
        )

    def _table(self) -> tuple[str, list[list[str]]]:
        rows = [["", "measured", "promised", "verdict"]]
        for name, value, bound in zip(self._fields, self, self._bounds, strict=True):
            verdict = (
                "not promised"
                if bound is None
                else "no source"
                if value is None
                else "ok"
                if value <= bound
                else "FAILED"
            )
            rows.append([name, "" if value is None else f"{value:.3g}", f"<= {bound:.2g}" if bound else "", verdict])
        return "Diagnostics" + f" for basis={self._basis!r}" * bool(self._basis), rows

    def __repr__(self) -> str:
        return text_grid(*self._table())

    def _repr_html_(self) -> str:
        return html_grid(*self._table())


class _Sums(NamedTuple):
    gram: Array
    squares: Array  # of the scaled columns of W - Q R and of W
    sketch: Part  # of Q under one Psi; with a Psi per chunk, `bottom` is the Gram matrix of the sketches


def diagnose(
    W: da.Array | None, Q: da.Array, R: da.Array, ledger: da.Array, embedding: Embedding, basis: str, progress: bool
) -> Diagnostics:
    beside = [] if W is None else [W]
    graph = Graph(uuid.uuid4().hex, inputs=[Q, R, ledger, *beside])
    reader, spec = Reader.of(graph, {"Q": Q}), embedding.spec
    if not reader.known:
        reader = reader.counted_by(whole(ledger))
    psi = None if embedding.per_chunk else reader.psi(spec)
    nbytes = reader.sketch_bytes(spec)
    sums, _ = reader.reduce("measure", _measure, whole(R), spec, psi, join=_join, nbytes=nbytes, beside=beside)
    (figures,) = now(graph, graph.add("diagnostics", _finish, sums, psi, W is not None), progress=progress)
    return Diagnostics(*figures)._promised(basis, Q.dtype, R.shape[1])


def _measure(chunks: Iterator[Chunk], R: Array, spec: SketchSpec, psi: Psi | None) -> _Sums:
    (k, m), dtype = R.shape, double(R.dtype)
    scale = column_scale(R, np.float64)
    R, gram, squares = R * scale, Gram(k, dtype), np.zeros((2, m))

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
            Z = own.finish(own.part(tiles(chunk, 0), k, dtype))
            G += adjoint(Z) @ Z
        sketch = Part(G[:0], G)
    return _Sums(gram.total(), squares, sketch)


def _join(sums: list[_Sums]) -> _Sums:
    grams, squares, sketches = map(list, zip(*sums, strict=True))
    return _Sums(add_up(grams), add_up(squares), join_parts(sketches))


def _distance_from_identity(G: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(G - np.eye(len(G)))).max(initial=0))


def _finish(sums: _Sums, psi: Psi | None, compared: bool) -> _Figures:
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
