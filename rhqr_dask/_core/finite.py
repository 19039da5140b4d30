"""Checking an array that is in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.arrays import Array, working_dtype


def as_finite(X: Any, label: str = "W", ndims: tuple[int, ...] = (2,)) -> Array:
    """X as an array of a BLAS dtype."""
    X = X.toarray() if scipy.sparse.issparse(X) else X
    mask, X = np.ma.getmask(X), np.asarray(X)
    X = X.astype(working_dtype(X.dtype, label), copy=False)
    if X.ndim not in ndims:
        allowed = " or ".join(f"{ndim}-D" for ndim in ndims)
        raise ValueError(f"{label} must be {allowed}, but has shape {X.shape}. Reshape it first.")
    if mask.any() or not np.isfinite(X).all():
        where = np.argwhere(mask | ~np.isfinite(X))[0]
        place = ", ".join(f"{axis} {index}" for axis, index in zip(("row", "column"), where, strict=False))
        raise ValueError(f"{label} has a NaN, infinite or masked entry at {place}. Drop or fill it first.")
    return X
