"""Dtypes, tiles and column scaling."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

TILE_BYTES = 2**20


def working_dtype(dtype: DTypeLike, label: str = "W") -> np.dtype:
    """The BLAS dtype in which entries of `dtype` are factored."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char in "efdFD":
        return np.promote_types(dtype.char, np.float32)
    if dtype.kind in "fc":
        raise TypeError(
            f"{label} has dtype {dtype}, which BLAS does not support. "
            f"Round it first: {label}.astype('{'complex128' if dtype.kind == 'c' else 'float64'}')."
        )
    raise TypeError(f"{label} has dtype {dtype}, but must hold numbers. Convert it first: {label}.astype('float64').")


def double(dtype: DTypeLike) -> np.dtype:
    """float64 or complex128: the dtype of sketches and small factors."""
    return np.promote_types(dtype, np.float64)


def eps(dtype: DTypeLike) -> float:
    return float(np.finfo(np.dtype(dtype).name).eps)


def adjoint(X: Array) -> Array:
    return X.conj().T if X.dtype.kind == "c" else X.T


def as_real(X: Array) -> Array:
    """A C-ordered X with each complex column seen as two real ones."""
    return X.view(X.real.dtype)


def read_only(X: Array) -> Array:
    """A read-only view: Numba would otherwise compile a loop twice, once for each kind of input."""
    view = X.view()
    view.flags.writeable = False
    return view


def owner(X: Array) -> Array:
    """The array of which X is a view, or X itself."""
    return owner(X.base) if isinstance(X.base, np.ndarray) else X


def tile_rows(columns: int, dtype: DTypeLike) -> int:
    """Rows per tile: few enough to stay in cache, enough to repay BLAS for packing an m x m factor."""
    row_bytes = max(columns, 1) * np.dtype(dtype).itemsize
    rows = max(TILE_BYTES // row_bytes, min(1024, 16 * TILE_BYTES // row_bytes))
    return max(rows // 16 * 16, 16)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array that starts on a cache line. Some BLAS libraries round differently at other addresses."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def fortran_copy(X: Array, dtype: DTypeLike) -> Array:
    """A copy with contiguous columns. A few rows at a time is faster than NumPy's one sweep."""
    copy = np.empty(X.shape, dtype, order="F")
    for row in range(0, len(X), 64):
        copy[row : row + 64] = X[row : row + 64]
    return copy


def place(out: Array, block: Array) -> None:
    """out[...] = block. Short rows are copied as single items, which spares NumPy a loop for each."""
    rows = out.ndim == 2 and out.dtype == block.dtype and out.strides[1] == block.strides[1] == out.itemsize
    if rows and out.size:
        row = np.dtype((np.void, out.shape[1] * out.itemsize))
        out = out.view(row)
        block = block.view(row)
    np.copyto(out, block, casting="same_kind")


def scale_columns(X: Array, scale: Array, out: Array) -> None:
    """out[...] = X * scale. Short rows are taken many at a time, which spares NumPy a loop for each."""
    n, m = X.shape
    together = 256 // m if 0 < m <= 32 and X.flags.c_contiguous and out.flags.c_contiguous else 0
    done = together and n // together * together
    if done:
        np.multiply(X[:done].reshape(-1, together * m), np.tile(scale, together), out[:done].reshape(-1, together * m))
    np.multiply(X[done:], scale, out[done:])


def column_scale(X: Array, dtype: DTypeLike) -> Array:
    """Powers of two, normal numbers of `dtype`, that bring each column's largest entry near 1."""
    info = np.finfo(np.dtype(dtype).name)
    _, exponent = np.frexp(np.abs(X).max(axis=0, initial=0))
    return np.ldexp(1.0, np.clip(-exponent, info.minexp, info.maxexp - 1)).astype(info.dtype)


def column_norms(X: Array) -> Array:
    """The 2-norm of each column, without overflow or underflow."""
    scale = column_scale(X, np.float64)
    return np.linalg.norm(X * scale, axis=0) / scale


def narrow(X: Array, dtype: DTypeLike, label: str = "R") -> Array:
    """X rounded to `dtype`, or an error if it does not fit."""
    with np.errstate(over="ignore"):
        result = np.asarray(X).astype(dtype, copy=False)
    if not np.isfinite(result).all():
        fix = "Divide the input by a constant"
        if result.dtype != double(dtype):
            fix += f", or convert it with .astype('{double(dtype)}')"
        raise ValueError(f"{label} overflows {result.dtype}, although every input entry is finite. {fix}.")
    return result
