"""Putting a matrix together from columns or rectangles, however narrow they are."""

import math
from collections.abc import Sequence

import numpy as np

from .arrays import Array, read_only
from .jit import compiled

_BAND_ROWS = 128
_BAND_BYTES = 2**22

_LEAST_TILE_ROWS = 2048
_TILE_BYTES = 2**19


@compiled
def _copy(out: Array, words: Array, rectangles: Array, band: Array) -> None:
    for top in range(0, len(out), len(band)):
        bottom = min(top + len(band), len(out))
        for start, row, rows, column, width in rectangles:
            first = max(top, row)
            end = min(bottom, row + rows)
            if first >= end:
                continue
            source = words[start + (first - row) * width : start + (end - row) * width]
            target = band[first - top : end - top, column : column + width]
            if width == 1:
                for i in range(end - first):
                    target[i, 0] = source[i]
            else:
                for i in range(end - first):
                    for j in range(width):
                        target[i, j] = source[np.uint64(i * width + j)]
        for i in range(bottom - top):
            row_out = out[top + i]
            row_in = band[i]
            for j in range(len(row_out)):
                row_out[j] = row_in[j]


def fill_from_rectangles(out: Array, data: Array, starts: Array, corners: Array, shapes: Array) -> None:
    """Fill the C-ordered matrix `out` from C-ordered rectangles of its dtype, which must cover it.

    Rectangle i has the shape shapes[i], begins at byte starts[i] of `data`, and belongs at corners[i]. The rows pass
    through a band that stays in cache. NumPy would sweep all of `out` once for each rectangle.
    """
    size = math.gcd(out.itemsize, 8)
    count = out.itemsize // size
    words = out.view(f"u{size}")
    columns = [starts // size, corners[:, 0], shapes[:, 0], corners[:, 1] * count, shapes[:, 1] * count]
    rows = min(max(_BAND_BYTES // max(words[0].nbytes, 1), 1), _BAND_ROWS)
    band = np.empty((rows, words.shape[1] + 64 // size), words.dtype)  # rows a power of two apart share cache lines
    _copy(words, read_only(data.view(words.dtype)), np.stack(columns, axis=1).astype(np.int64), band)


@compiled
def _transpose(out: Array, tile: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = tile[j, i]


def fill_rows(out: Array, columns: Sequence[Array]) -> None:
    """out[:, j] = columns[j], through a tile that stays in cache."""
    if len(columns) != out.shape[1]:
        raise ValueError(f"{len(columns)} columns do not fit a matrix of shape {out.shape}.")
    if len(columns) == 1:
        out[:, 0] = columns[0]
        return
    # Columns a power of two apart would share cache lines.
    step = max(_TILE_BYTES // max(len(columns) * out.itemsize, 1), _LEAST_TILE_ROWS) - 8
    tile = np.empty((len(columns), min(step, len(out))), out.dtype)
    for row in range(0, len(out), step):
        part = out[row : row + step]
        for j, column in enumerate(columns):
            tile[j, : len(part)] = column[row : row + len(part)]
        _transpose(part, tile)
