"""What the tasks of block RHQR compute. `block` wires them together.

A panel of U is not stored as such. What is parked is X, the panel of W after its update, and U = X M follows from
it. So one write serves the panel's own factorization and every later use.

An argument called `gate` is not used. It makes the task wait for whatever computes it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core import RowMap, cholesky, diagonal_signs
from .._kernels import Array, PairwiseSum, adjoint, blas, column_scale, narrow
from .._reads import Chunk, Ledger, Lot, Parked, Span, park, unpark, unpark_block
from .._sketch import Psi
from .reconstruct import Reflected, solve_chunk

_GRAM_ROWS = 4096

# An array that may have been parked.
Large = Parked | Array


class Sketched(NamedTuple):
    """Y = Psi W diag(scale), for some of W's columns."""

    Y: Large
    scale: Array


class Reflecting(NamedTuple):
    """A sketch after some panels of reflectors, and the coefficients of each panel."""

    Y: Array
    C: list[Array]


class Update(NamedTuple):
    """What the earlier reflectors do to a panel: it is scaled and loses each U_k C[k], and then starts with `above`."""

    C: list[Array]
    above: Array
    scale: Array


class Panel(NamedTuple):
    """The reflectors of one panel. `basis` turns rows of X into rows of U, except the `top` rows, which are S's."""

    basis: RowMap
    top: int
    heads: Large  # the top rows of U, and below them the rows that were taken out of `basis.top`
    S: Large
    T: Array
    R: Array
    ledger: Ledger


def scaled_sketch(lot: Lot | None, name: str, Y: Array, dtype: np.dtype) -> Sketched:
    scale = column_scale(narrow(Y, Y.dtype, "The sketch"), dtype)
    return Sketched(park(lot, name, Y * scale), scale)


def panel_sketch(lot: Lot | None, sketched: Sketched, columns: slice) -> Reflecting:
    return Reflecting(unpark(lot, sketched.Y)[:, columns].copy(), [])


def reflect_sketch(lot: Lot | None, before: Reflecting, panels: list[Panel], inverse: bool) -> Reflecting:
    """Apply these reflectors, or their inverses, to the sketch Y, and note their coefficients."""
    Y = before.Y.copy()
    C = list(before.C)
    for panel in panels:
        S = np.ascontiguousarray(unpark(lot, panel.S), Y.dtype)
        C.append((adjoint(panel.T) if inverse else panel.T) @ (adjoint(S) @ Y))
        blas.gemm(Y, S, C[-1], -1, 1)
    return Reflecting(Y, C)


def update(reflected: Reflecting, scale: Array) -> Update:
    """Psi copies the top rows, so the top rows of the reflected sketch are already rows of R."""
    return Update(reflected.C, reflected.Y[: sum(map(len, reflected.C))].copy(), scale)


def _load(chunk: Chunk, scale: Array) -> Array:
    X = chunk.spare()
    X = np.empty((chunk.rows, chunk.width), chunk.dtype) if X is None else X
    for row, tile in chunk.tiles(0):
        np.multiply(tile, scale, out=X[row : row + len(tile)])
    return X


def load_panels(chunk: Chunk, lot: Lot | None, name: str, scale: Array, ends: list[int], *gate: object) -> list[Large]:
    """Load a strip that is wider than a panel, and park each of its panels."""
    panels = np.split(_load(chunk, scale), ends[:-1], axis=1)
    return [park(lot, f"{name}.{chunk.index}.{j}", X.copy()) for j, X in enumerate(panels)]


class Term(NamedTuple):
    """One row chunk of U, in the form in which it is parked."""

    X: Large
    panel: Panel

    def subtract(self, lot: Lot | None, total: Array, C: Array, index: int) -> None:
        """total -= U C."""
        X, panel = self
        start = panel.ledger.rows_before(index)
        M = panel.basis.as_matrix() if start >= panel.top else None
        U = _rows_of_u(lot, X, panel, index, start) if M is None else unpark(lot, X)
        blas.gemm(total, U, np.ascontiguousarray(C if M is None else M @ C, total.dtype), -1, 1)


def _rows_of_u(lot: Lot | None, X: Large, panel: Panel, index: int, start: int) -> Array:
    basis = panel.basis
    top = np.empty((0, len(panel.T)))
    if start < panel.top:
        heads = unpark(lot, panel.heads)
        top = heads[start : panel.top]
        basis = basis._replace(top=heads[panel.top :])
    chunk = Chunk([unpark_block(lot, X)], [Span(None, 0, len(panel.T))], basis.top.dtype, index, start, sparse=False)
    chunk.expect(None, panel.ledger[index])
    U = solve_chunk(chunk, basis)
    U[: len(top)] = top[: chunk.rows]
    return U


def subtract(lot: Lot | None, name: str | None, total: Large, terms: list, index: int, reuse: bool = False) -> Large:
    """`total` less X C for each (X, C) in `terms`, where X is a matrix or a Term. With a `name` it is parked.

    `index` numbers the row chunk. With `reuse`, `total` may be overwritten.
    """
    total = unpark(lot, total) if reuse or isinstance(total, Parked) else total.copy()
    total = total if total.flags.writeable else total.copy()
    for X, C in terms:
        if isinstance(X, Term):
            X.subtract(lot, total, C, index)
        else:
            blas.gemm(total, unpark(lot, X), np.ascontiguousarray(C, total.dtype), -1, 1)
    return park(lot, name, total)


def update_chunk(chunk: Chunk, lot: Lot | None, name: str | None, scale: Array, gate: object, terms: list) -> Large:
    """Load a chunk of a panel and subtract the `terms`. With a `name` no terms follow, and the result is parked."""
    return subtract(lot, f"{name}.{chunk.index}" if name else None, _load(chunk, scale), terms, chunk.index, reuse=True)


def keep_panel(lot: Lot | None, name: str, reflected: Reflected, psi: Psi, ledger: Ledger) -> Panel:
    basis, (S, T, R) = reflected
    heads = park(lot, f"{name}-heads", np.concatenate([S[: psi.top], basis.top], dtype=basis.top.dtype))
    return Panel(basis._replace(top=basis.top[:0].copy()), psi.top, heads, park(lot, f"{name}-S", S), T, R, ledger)


def columns_of_r(update: Update, panel: Panel) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.concatenate([update.above, panel.R]) / update.scale


def assemble(columns: list[Array]) -> Array:
    """The upper triangle with these blocks of columns."""
    M = np.zeros((len(columns[-1]),) * 2, columns[0].dtype)
    for block in columns:
        end, width = block.shape
        M[:end, end - width : end] = block
    return M


def assemble_r(columns: list[Array], signs: list[Array]) -> Array:
    R = assemble(columns)
    R *= np.concatenate(signs)[:, None]
    return narrow(R, R.dtype)


def identity_rows(panel: Panel, first: int, start: int, rows: int, dtype: np.dtype) -> Array:
    """Rows from `start` on of the identity's columns from `first` on, with the signs that make diag(R) positive."""
    E = np.zeros((rows, len(panel.T)), dtype)
    signs = diagonal_signs(panel.R)
    own = np.arange(max(first, start), min(first + len(signs), start + rows))
    E[own - start, own - first] = signs[own - first]
    return E


def identity_sketch(panel: Panel, first: int, psi: Psi) -> Reflecting:
    return Reflecting(identity_rows(panel, first, 0, psi.size, panel.T.dtype), [])


def identity_chunk(panel: Panel, first: int, index: int) -> Array:
    return identity_rows(panel, first, panel.ledger.rows_before(index), panel.ledger[index].rows, panel.basis.top.dtype)


def inner(lot: Lot | None, left: Large, right: Large | None = None) -> Array:
    """left^H right. Without `right` it is left^H left, for which NumPy calls another routine."""
    X = unpark(lot, left)
    Y = X if right is None else unpark(lot, right)
    total = PairwiseSum((X.shape[1], Y.shape[1]), X.dtype)
    for row in range(0, len(X), _GRAM_ROWS):
        total.add(adjoint(X[row : row + _GRAM_ROWS]) @ Y[row : row + _GRAM_ROWS])
    return total.total()


def gram_root(columns: list[list[Array]]) -> Array:
    return cholesky(assemble([np.concatenate(blocks) for blocks in columns]))  # it reads the upper triangle alone


def refined_r(root: Array, R: Array) -> Array:
    product = np.array(root, R.dtype, order="C")
    blas.trmm(product, np.ascontiguousarray(R))
    return product


def negated_inverse(root: Array, spans: list[slice]) -> list[Array]:
    """The blocks of -root^-1 in the last of these spans of columns."""
    first = spans[-1].start
    end = spans[-1].stop
    M = scipy.linalg.solve_triangular(root[:end, :end], -np.eye(end, end - first, -first))
    return [M[span].copy() for span in spans]


def zeros_like(X: Large) -> Array:
    return np.zeros(X.shape, X.dtype)
