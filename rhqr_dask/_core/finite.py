"""Checking an array that is in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._extras import is_instance
from .._kernels import Array, working_dtype


def as_numpy(X: Any, label: str) -> Array:
    """NumPy takes any other object with a length for nested lists, and may never finish walking it."""
    offers = any(hasattr(type(X), name) for name in ("__array__", "__array_interface__", "__array_struct__"))
    if offers or isinstance(X, Sequence) or not hasattr(type(X), "__getitem__"):
        return np.asarray(X)
    if is_instance(X, "anndata", "AnnData"):
        raise TypeError(f"{label} is an AnnData. Pass its matrix, {label}.X, or one of its layers.")
    try:
        return np.asarray(memoryview(X))
    except TypeError:
        raise TypeError(
            f"{label} is a {type(X).__name__}, which is no kind of array that is known here. Convert it to a NumPy, "
            "Dask or Zarr array, or to a data frame."
        ) from None


def as_finite(X: Any, label: str = "W", ndims: tuple[int, ...] = (2,)) -> Array:
    """X as an array of a BLAS dtype."""
    X = X.toarray() if scipy.sparse.issparse(X) else X
    mask = np.ma.getmask(X)
    X = as_numpy(X, label)
    X = X.astype(working_dtype(X.dtype, label), copy=False)
    if X.ndim not in ndims:
        allowed = " or ".join(f"{ndim}-D" for ndim in ndims)
        raise ValueError(f"{label} must be {allowed}, but has shape {X.shape}. Reshape it first.")
    if mask.any() or not np.isfinite(X).all():
        where = np.argwhere(mask | ~np.isfinite(X))[0]
        place = ", ".join(f"{axis} {index}" for axis, index in zip(("row", "column"), where, strict=False))
        raise ValueError(f"{label} has a NaN, infinite or masked entry at {place}. Drop or fill it first.")
    return X
