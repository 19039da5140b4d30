"""What the tasks of block RHQR compute. `block` wires them together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.factorizations import Compact, diagonal_signs
from .._core.refine import orthonormalizer
from .._kernels import blas
from .._kernels.arrays import Array, adjoint, column_scale, narrow
from .._kernels.sums import PairwiseSum
from .._reads.chunk import ROWS, Chunk

_GRAM_ROWS = 4096


class Sketched(NamedTuple):
    """Y = Psi W diag(scale), for some of W's columns."""

    Y: Array
    scale: Array


class Update(NamedTuple):
    """A scaled panel less the sum of U_k C[k] has `above` in its first rows."""

    C: list[Array]
    above: Array
    scale: Array


def scaled_sketch(Y: Array, dtype: np.dtype) -> Sketched:
    scale = column_scale(narrow(Y, Y.dtype, "The sketch"), dtype)
    return Sketched(Y * scale, scale)


def join_ledgers(ledgers: list[Array]) -> Array:
    ledger = np.sum(ledgers, axis=0)
    ledger[:, ROWS] = ledgers[0][:, ROWS]
    return ledger


def coefficients(sketched: Sketched, columns: slice, earlier: list[Compact]) -> Update:
    """Apply the earlier reflectors to the panel's sketch. Psi copies the top rows, so those are R's."""
    Y, C = sketched.Y[:, columns].copy(), []
    for S, T, _ in earlier:
        C.append(adjoint(T) @ (adjoint(S) @ Y))
        Y -= S @ C[-1]
    return Update(C, Y[: sum(map(len, C))].copy(), sketched.scale[columns])


def load(chunk: Chunk, scale: Array, *gate: object) -> Array:
    X = np.empty((chunk.rows, chunk.width), chunk.dtype)
    for row, tile in chunk.tiles(0):
        np.multiply(tile, scale, out=X[row : row + len(tile)])
    return X


def load_panel(chunk: Chunk, update: Update, gate: object, U: Array | None = None) -> Array:
    """Taking the first update here keeps all panels of a row chunk on one worker."""
    X = load(chunk, update.scale)
    return X if U is None else subtract(X, U, update.C[0])


def cut(X: Array, columns: slice) -> Array:
    return X[:, columns].copy()


def subtract(X: Array, U: Array, C: Array) -> Array:
    result = X.copy()
    blas.gemm(result, np.ascontiguousarray(U), np.ascontiguousarray(C, X.dtype), -1, 1)
    return result


def assemble(panels: list[tuple[Update, Compact]]) -> Array:
    m = sum(len(compact.R) for _, compact in panels)
    R = np.zeros((m, m), panels[0][1].R.dtype)
    for update, compact in panels:
        first, end = len(update.above), len(update.above) + len(compact.R)
        with np.errstate(over="ignore", invalid="ignore"):
            R[:end, first:end] = np.concatenate([update.above, compact.R]) / update.scale
    signs = np.concatenate([diagonal_signs(compact.R) for _, compact in panels])
    return signs[:, None] * narrow(R, R.dtype)


class QPanel(NamedTuple):
    C: list[Array]
    signs: Array


def q_coefficients(compacts: list[Compact], first: int) -> QPanel:
    signs = diagonal_signs(compacts[-1].R)
    Y, C = identity_rows(compacts[-1].S, signs, first, 0), []
    for S, T, _ in reversed(compacts):
        C.append(T @ (adjoint(S) @ Y))
        Y -= S @ C[-1]
    return QPanel(C[::-1], signs)


def chunk_start(ledger: Array, index: int) -> int:
    return int(ledger[:index, ROWS].sum())


def identity_rows(like: Array, signs: Array, first: int, start: int) -> Array:
    """Rows from `start` on of the identity's columns from `first` on, with signs."""
    E = np.zeros(like.shape, like.dtype)
    rows = np.arange(max(first, start), min(first + len(signs), start + len(E)))
    E[rows - start, rows - first] = signs[rows - first]
    return E


def inner(X: Array, Y: Array) -> Array:
    total = PairwiseSum((X.shape[1], Y.shape[1]), X.dtype)
    for row in range(0, len(X), _GRAM_ROWS):
        total.add(adjoint(X[row : row + _GRAM_ROWS]) @ Y[row : row + _GRAM_ROWS])
    return total.total()


def refine(columns: list[list[Array]], R: Array) -> tuple[Array, Array]:
    G, first = np.zeros_like(R), 0
    for blocks in columns:
        end = first + blocks[0].shape[1]
        G[:end, first:end], first = np.concatenate(blocks), end
    return orthonormalizer(G, R)  # Cholesky reads the upper triangle alone


def negated_blocks(M: Array, spans: list[slice]) -> list[Array]:
    return [-M[span, spans[-1]] for span in spans]
