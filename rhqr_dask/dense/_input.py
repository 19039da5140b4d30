"""Preparing in-memory input: its Psi, its storage dtype and a scaled copy."""

import numpy as np
from numpy.typing import DTypeLike

from .._kernels.arrays import Array, column_scale, tile_rows
from .._sketch import Psi, SketchSpec


def psi_for(W: Array, sketch: str, sketch_size: int | None, seed: int) -> Psi:
    n, m = W.shape
    return SketchSpec.checked(sketch, sketch_size, seed, m, least=m).psi(n).remember(n)


def storage_dtype(storage: DTypeLike | None, dtype: np.dtype) -> np.dtype:
    if storage is None:
        return dtype
    storage = np.dtype(storage)
    if storage.char not in "efdFD" or (dtype.kind == "c" and storage == np.float16):
        raise ValueError(f"storage={storage} cannot hold a {dtype} matrix. Use float32, or float16 if it is real.")
    return np.promote_types(storage, np.complex64) if dtype.kind == "c" else np.finfo(storage.name).dtype


def scaled_copy(W: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """W diag(scale) with contiguous columns and entries up to 1, so that nothing overflows; and the scale."""
    step = max(tile_rows(W.shape[1], W.dtype) // 4, 16)
    tiles = [slice(row, row + step) for row in range(0, len(W), step)]
    largest = [np.zeros(W.shape[1]), *(np.abs(W[rows]).max(axis=0) for rows in tiles)]
    scale = column_scale(np.array(largest), W.dtype)
    copy = np.empty(W.shape, dtype, order="F")
    for rows in tiles:
        copy[rows] = W[rows] * scale
    return copy, scale
