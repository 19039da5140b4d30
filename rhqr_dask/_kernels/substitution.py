"""X R^-1 by substitution, at the speed of a matrix product.

OpenBLAS solves with the diagonal blocks of R in scalar code, which takes most of the time up to hundreds of columns.
Here a few rows stay in vector registers, a cache line of each at a time.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from . import blas
from .arrays import Array, aligned_empty, read_only
from .jit import compiled
from .vectors import Vectors, emitted

_LINE_BYTES = 64

# Six cache lines and their operands fill the registers of AVX2.
_ROWS = 6
_BLOCK_ROWS = 8 * _ROWS

# A wider triangle is halved, and BLAS multiplies by its corner.
_MOST_COLUMNS = 600


def substitute(X: Array, R: Array) -> None:
    """X <- X R^-1, for upper triangular R of the same dtype. X has contiguous rows."""
    m = X.shape[1]
    if R.shape != (m, m) or R.dtype != X.dtype:
        raise ValueError(f"Rows of {m} {X.dtype} cannot be divided by a triangle of {R.shape} {R.dtype}.")
    if X.dtype.kind == "c":
        blas.trsm(X, R)
    elif m > _MOST_COLUMNS:
        half = m // 32 * 16
        left, right = X[:, :half], X[:, half:]
        substitute(left, R[:half, :half])
        blas.gemm(right, left, R[:half, half:], -1, 1)
        substitute(right, R[half:, half:])
    elif X.size:
        lanes = _LINE_BYTES // X.itemsize
        lines = -(-m // lanes)
        panels = aligned_empty((lines, lines * lanes, lanes), X.dtype)
        block = aligned_empty((_BLOCK_ROWS, (lines | 1) * lanes), X.dtype)  # even strides would share cache sets
        _solve(X, read_only(R), panels, block)


@compiled
def _solve(X: Array, R: Array, panels: Array, block: Array) -> None:
    """With R = D U for a diagonal D and a unit triangle U, this is (X U^-1) D^-1."""
    m = len(R)
    lines, _, lanes = panels.shape
    ones, reciprocals = np.ones(m, R.dtype), np.empty(m, R.dtype)
    panels[:] = 0
    for k in range(m):
        reciprocals[k] = 1 / R[k, k]
        for line in range(k // lanes, lines):
            first = line * lanes
            for j in range(max(k + 1, first), min(first + lanes, m)):
                panels[line, k, j - first] = -R[k, j] / R[k, k]
    block[:] = 0
    for top in range(0, len(X), _BLOCK_ROWS):
        part = X[top : top + _BLOCK_ROWS]
        _copy(block, part, len(part), ones)
        for line in range(lines):
            panel = panels[line]
            for row in range(0, len(part), _ROWS):
                _solve_lines(block, row, line * lanes, m, panel)
        _copy(part, block, len(part), reciprocals)


@compiled
def _copy(target: Array, source: Array, rows: int, factors: Array) -> None:
    """Short rows are taken column by column, or the loop would be all overhead."""
    if len(factors) < 16:
        for j in range(len(factors)):
            factor = factors[j]
            for i in range(rows):
                target[i, j] = source[i, j] * factor
    else:
        for i in range(rows):
            for j in range(len(factors)):
                target[i, j] = source[i, j] * factors[j]


def _solve_lines_plainly(block: Array, row: int, column: int, m: int, panel: Array) -> None:
    """Solve the cache line from this column on, in _ROWS rows whose earlier columns are solved already.

    `panel` has that line of each row of I - U. Only the first m columns of the block count.
    """
    rows, end = block[row : row + _ROWS], column + panel.shape[1]
    for k in range(min(end, m) - 1):
        rows[:, column:end] += rows[:, k, None] * panel[k]


@emitted(_solve_lines_plainly)
def _solve_lines(_: Any, block: Any, row: Any, column: Any, m: Any, panel: Any) -> Any:
    lanes = 8 * _LINE_BYTES // block.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = Vectors(context, builder, signature.args, arguments, lanes)
        block, row, column, m, panel = arguments
        integer = row.type
        rows = [builder.add(row, integer(i)) for i in range(_ROWS)]
        lines = [cgutils.alloca_once_value(builder, vectors.load(block, i, column)) for i in rows]

        def eliminate(k: Any, solved: list[Any]) -> None:
            """Take column k, which has these entries, from the lines."""
            factors = vectors.load(panel, k, integer(0))
            for line, value in zip(lines, solved, strict=True):
                builder.store(vectors.add(builder.load(line), value, factors), line)

        with cgutils.for_range(builder, column) as earlier:
            eliminate(earlier.index, [vectors.entry(block, i, earlier.index) for i in rows])
        for lane in range(lanes - 1):
            with builder.if_then(builder.icmp_signed("<", builder.add(column, integer(lane + 1)), m)):
                solved = [builder.extract_element(builder.load(line), integer(lane)) for line in lines]
                eliminate(builder.add(column, integer(lane)), solved)
        for i, line in zip(rows, lines, strict=True):
            vectors.store(builder.load(line), block, i, column)
        return context.get_dummy_value()

    return types.none(block, types.intp, types.intp, types.intp, panel), emit
