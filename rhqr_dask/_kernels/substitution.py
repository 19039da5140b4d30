"""X R^-1 by substitution, at nearly the speed of a matrix product.

OpenBLAS solves with the diagonal blocks of R in scalar code, which takes most of the time up to hundreds of columns.
Here a few rows stay in vector registers, a strip of columns at a time. The width of a strip changes no bit.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from . import blas
from .arrays import Array, aligned_empty, read_only
from .jit import compiled
from .vectors import HAS_WIDE_REGISTERS, Vectors, emitted

_LINE_BYTES = 64

# Six cache lines and their operands fill the registers of AVX2.
_ROWS = 6
_BLOCK_ROWS = 8 * _ROWS

# AVX-512 needs strips of two cache lines to be kept busy. That pays for rows of this many lines or more.
_LONG_ROW_LINES = 6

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
        line = _LINE_BYTES // X.itemsize
        lines = (0, 1) if HAS_WIDE_REGISTERS and m >= _LONG_ROW_LINES * line else (0,)
        lanes = len(lines) * line
        strips = -(-m // lanes)
        panels = aligned_empty((strips, strips * lanes, lanes), X.dtype)
        stride = (strips * len(lines) | 1) * line  # an even number of lines would share cache sets
        _solve(X, read_only(R), panels, aligned_empty((_BLOCK_ROWS, stride), X.dtype), lines)


@compiled
def _solve(X: Array, R: Array, panels: Array, block: Array, lines: tuple[int, ...]) -> None:
    """With R = D U for a diagonal D and a unit triangle U, this is (X U^-1) D^-1.

    `lines` numbers the cache lines of a strip. Numba compiles for the length of a tuple, as the registers need.
    """
    m = len(R)
    strips, _, lanes = panels.shape
    ones, reciprocals = np.ones(m, R.dtype), np.empty(m, R.dtype)
    for k in range(m):
        reciprocals[k] = 1 / R[k, k]
    _fill_panels(panels, R)
    block[:] = 0
    for top in range(0, len(X), _BLOCK_ROWS):
        part = X[top : top + _BLOCK_ROWS]
        _copy(block, part, len(part), ones)
        for strip in range(strips):
            panel = panels[strip]
            for row in range(0, len(part), _ROWS):
                _solve_strip(block, row, strip * lanes, m, panel, lines)
        _copy(part, block, len(part), reciprocals)


@compiled
def _fill_panels(panels: Array, R: Array) -> None:
    """A panel has one strip of I - U, down to the diagonal."""
    m = len(R)
    strips, _, lanes = panels.shape
    row = np.zeros(strips * lanes, R.dtype)
    for k in range(m):
        pivot, source, target = R[k, k], np.ascontiguousarray(R[k, k + 1 :]), row[k + 1 :]
        row[k] = 0
        for j in range(len(source)):
            target[j] = -source[j] / pivot
        for strip in range(k // lanes, strips):
            for j in range(lanes):
                panels[strip, k, j] = row[np.uint64(strip * lanes + j)]


@compiled
def _copy(target: Array, source: Array, rows: int, factors: Array) -> None:
    """Short rows are taken column by column, or the loop would be all overhead."""
    if len(factors) < 16:
        for j in range(len(factors)):
            factor = factors[j]
            for i in range(rows):
                target[i, j] = source[i, j] * factor
    elif len(factors) >= 128 and target.strides[1] == source.strides[1] == target.itemsize:
        for i in range(rows):
            # These are views. Numba uses vector instructions only for rows that it knows to be contiguous.
            row_out, row_in = np.ascontiguousarray(target[i]), np.ascontiguousarray(source[i])
            for j in range(len(factors)):
                row_out[j] = row_in[j] * factors[j]
    else:
        for i in range(rows):
            for j in range(len(factors)):
                target[i, j] = source[i, j] * factors[j]


def _solve_strip_plainly(block: Array, row: int, column: int, m: int, panel: Array, lines: tuple[int, ...]) -> None:
    """Solve the strip from this column on, in _ROWS rows whose earlier columns are solved already.

    Only the first m columns of the block count.
    """
    rows, end = block[row : row + _ROWS], column + panel.shape[1]
    for k in range(min(end, m) - 1):
        rows[:, column:end] += rows[:, k, None] * panel[k]


@emitted(_solve_strip_plainly)
def _solve_strip(_: Any, block: Any, row: Any, column: Any, m: Any, panel: Any, lines: Any) -> Any:
    lanes = len(lines) * 8 * _LINE_BYTES // block.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = Vectors(context, builder, signature.args, arguments, lanes)
        block, row, column, m, panel, _ = arguments
        integer = row.type
        rows = [builder.add(row, integer(i)) for i in range(_ROWS)]
        parts = [cgutils.alloca_once_value(builder, vectors.load(block, i, column)) for i in rows]

        def eliminate(k: Any, solved: list[Any]) -> None:
            """Take column k, which has these entries, from each row's part of the strip."""
            factors = vectors.load(panel, k, integer(0))
            for part, value in zip(parts, solved, strict=True):
                builder.store(vectors.add(builder.load(part), value, factors), part)

        with cgutils.for_range(builder, column) as earlier:
            eliminate(earlier.index, [vectors.entry(block, i, earlier.index) for i in rows])
        for lane in range(lanes - 1):
            with builder.if_then(builder.icmp_signed("<", builder.add(column, integer(lane + 1)), m)):
                solved = [builder.extract_element(builder.load(part), integer(lane)) for part in parts]
                eliminate(builder.add(column, integer(lane)), solved)
        for i, part in zip(rows, parts, strict=True):
            vectors.store(builder.load(part), block, i, column)
        return context.get_dummy_value()

    return types.none(block, types.intp, types.intp, types.intp, panel, lines), emit
